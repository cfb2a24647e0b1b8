"""Readings that pass the stated temperature of a fluid, where the model cannot follow them.

Near that temperature h = q / ΔT divides by next to nothing, so a small error in it moves h far.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from diffheat.inverse.objective.noise.sensor import SensorNoise
from diffheat.inverse.result import Run
from diffheat.logs.spikes import find_spikes
from diffheat.model.boundaries import Convection
from diffheat.model.problem import Problem
from diffheat.model.unknowns import Uncertain, Unknown, UnknownFunction
from diffheat.model.values.scope import SPACE
from diffheat.report.formatting import unit_text

# The readings are averaged over so many, but at most this fraction of the log.
_AVERAGED = 15
_MOST_AVERAGED = 0.05
# The standard errors of that mean which it must pass by. It has many chances to.
_SURE = 5.0
# The deviations of a stated tolerance that need no warning.
_TOLERATED = 2.0


def fluid_warnings(run: Run, given: Problem, noise: Sequence[SensorNoise]) -> list[str]:
    """`given` is the run's problem with its unknowns, and `noise` that of its fitted sensors."""
    if run.times is None:
        return []
    unit = unit_text("T", run.problem)
    found = []
    for path, fluid, tolerance in _stated_fluids(run, given):
        passed = {}
        for one in noise:
            sensor = run.sensors[one.series.column]
            if sensor.reads_temperature and sensor.gain is sensor.offset is sensor.drift is None:
                passed[sensor.name] = _passed(run, sensor.name, fluid, one, tolerance)
        name = max(passed, key=lambda name: abs(passed[name]), default=None)
        if name is not None and passed[name]:
            stated = f"{fluid[0]:g} {unit}" if np.ptp(fluid) == 0 else "as given"
            found.append(
                f"{run.prefix}{name} reads up to {abs(passed[name]):.2g} K "
                f"{'above' if passed[name] > 0 else 'below'} the fluid's temperature ({path}, "
                f"{stated}), which the model cannot pass. Either that temperature or the sensor is "
                "off, and h and its error are sensitive to it. Correct it, or make it unknown."
            )
    return found


def _stated_fluids(
    run: Run, given: Problem
) -> Iterator[tuple[str, Float[np.ndarray, "times"], float]]:
    """The path, the course and the tolerance of each known fluid temperature."""
    scope = given.scope(np)
    assert run.times is not None
    for face, terms in given.boundaries.items():
        for term in (term for term in terms if isinstance(term, Convection)):
            parts = list(scope.reached(term.ambient))
            is_known = not any(isinstance(one, Unknown | UnknownFunction) for one in parts)
            if is_known and not scope.reads(term.ambient) & SPACE:
                course = scope.at(t=run.times)(term.ambient) + 0 * run.times
                stds = [one.std for one in parts if isinstance(one, Uncertain)]
                yield f"{face}.convection.ambient", course, _TOLERATED * max(stds, default=0.0)


def _passed(
    run: Run, name: str, fluid: Float[np.ndarray, "times"], noise: SensorNoise, tolerance: float
) -> float:
    """How far the readings get to the side of the fluid that the model never reaches, or 0."""
    assert run.times is not None
    readings = run.counted[name]
    kept = np.isfinite(readings) & ~find_spikes(run.times, readings)
    count = int(np.clip(_MOST_AVERAGED * kept.sum(), 1, _AVERAGED))
    error = np.sqrt(
        min(np.max(noise.long_run_variance) / count, np.max(noise.random_deviation) ** 2)
    )
    allowed = max(_SURE * error, noise.series.rounding_step, noise.series.least)
    allowed += tolerance + np.ptp(noise.hum) / 2
    modelled = (run.modelled[name] - fluid)[kept]
    side = np.sign(modelled[np.argmax(np.abs(modelled))])
    if np.min(side * modelled) < -allowed / 2:
        return 0.0
    means = np.convolve((readings - fluid)[kept], np.full(count, 1 / count), "valid")
    beyond = float(np.max(-side * means))
    return -side * beyond if beyond > allowed else 0.0
