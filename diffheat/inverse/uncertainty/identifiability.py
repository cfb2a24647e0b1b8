"""What the data cannot determine: stretches of a function, and unknowns that act alike."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float

from diffheat.inverse.objective.parameters import Block
from diffheat.inverse.result import Estimate, FunctionEstimate, Run
from diffheat.inverse.uncertainty.covariance import listing
from diffheat.inverse.uncertainty.record_end import end_warnings
from diffheat.inverse.uncertainty.statistics import TINY, errors_and_correlation
from diffheat.model.boundaries import Convection
from diffheat.model.problem import Problem
from diffheat.numerics.arrays import AnyArray

# The error to be expected in (surface - fluid), as a fraction of its largest value in the test.
# It is an error of the instruments and of a fluid that is not uniform, which the residuals cannot
# show, so it is assumed. For scale, standard thermocouples are good to 0.4% to 0.75%.
_DIFFERENCE_ERROR = 0.005
# A sensor is too deep for the sampling if heat takes more samples than this to reach it.
_MOST_DELAY_SAMPLES = 5
# The band has flared where it is this many times its recent median. That is looked for in the last
# tenth of a history, but in no fewer samples than these.
_FLARE = 1.5
_LEAST_TAIL_SAMPLES = 20
# With this standard error, as a fraction of the peak, a 95% band is 0.8 of the peak wide.
_WIDEST_BAND = 0.2
# With this standard error in its logarithm, a value is known only to a factor of e either way.
_LARGEST_LOG_ERROR = 0.5
# Beyond this correlation, each number's error is over 20 times what it would be with the other
# one known.
_LARGEST_CORRELATION = 0.999
_STRETCHES_SHOWN = 3
_TEMPERATURE_UNITS = ("K", "°C")


def response_delay(
    times: Float[np.ndarray, "times"], responses: Float[np.ndarray, "times sensors"]
) -> float:
    """The time until a step of the history moves some sensor at half its greatest rate, in s."""
    rates = np.abs(np.diff(responses, axis=0)) / np.diff(times)[:, None]
    reached = (rates >= rates.max(axis=0) / 2) & (rates > 0)
    return float(times[np.argmax(reached.any(axis=1))] - times[0])


def difference_over_error(
    block: Block, problem: Problem, surface: Mapping[str, AnyArray]
) -> Float[np.ndarray, "times"]:
    """For an unknown h(t), the difference ΔT = |surface - fluid| in units of its own error δ.

    The readings determine the flux q, and h = q / ΔT has the relative error δ / ΔT. So h is
    undetermined where this is under 1: not even the sign of ΔT is known there. For any other
    history it is infinite.
    """
    scope = problem.scope(np)
    path = block.slot_path
    differences = []
    for face, terms in problem.boundaries.items():
        for term in (term for term in terms if isinstance(term, Convection)):
            if path == f"{face}.convection.coefficient" or path in scope.reads(term.coefficient):
                places = problem.body.samples(scope, face)
                middle = {name: np.mean(at) for name, at in places.variables.items()}
                ambient = places.at(t=block.axis, **middle)(term.ambient)
                differences.append(np.abs(surface[face] - ambient))
    if not differences:
        return np.full(block.length, np.inf)
    difference = np.max(differences, axis=0)
    return difference / max(_DIFFERENCE_ERROR * difference.max(), TINY)


def blind_spots(
    block: Block,
    run: Run,
    response: Float[np.ndarray, "times sensors"] | None,
    u: Float[np.ndarray, "size"],
    std: Float[np.ndarray, "size"],
) -> tuple[Bool[np.ndarray, "*shape"], list[str]]:
    """Where a function is undetermined, in its own shape, and the warnings that say so.

    `response` is that of the run's fitted sensors to a step of a history. `std` is that of the
    block's coordinates `u`, so that for a positive function it is relative.
    """
    std = std.reshape(block.length, block.width)
    temperature_unit = "°C" if run.problem.temperature_unit == "C" else "K"
    unit = {"time": "s", "position": "m", "temperature": temperature_unit}[block.of[0]]
    marked = np.zeros(block.length, bool)
    found: list[str] = []
    if block.is_history:
        marked, found = _record_end(block, run, response, std.max(axis=1))
        still = difference_over_error(block, run.problem, run.surface_temperature) < 1
        u = u.reshape(std.shape)
        value = np.where(still[:, None], np.nan, block.scale.value(u))
        errors = std * block.scale.slope(u)
        is_temperature = block.unit in _TEMPERATURE_UNITS
        found += end_warnings(block.path, block.axis, value, errors, marked, is_temperature)
        if still.any():
            found.append(
                f"{block.path} is undetermined from {_stretches(block, still, unit)}, where the "
                "surface is at the fluid's temperature. It is held nearly still there."
            )
        marked |= still
    loose = ~np.isfinite(std) if block.scale.is_linear else ~(std <= _LARGEST_LOG_ERROR)
    unmentioned = loose.any(axis=1) & ~marked
    if unmentioned.any():
        where = _stretches(block, unmentioned, unit)
        found.append(f"{block.path} is at a bound, or undetermined, from {where}.")
    return (marked[:, None] | loose).reshape(block.shape), found


def _record_end(
    block: Block,
    run: Run,
    response: Float[np.ndarray, "times sensors"] | None,
    std: Float[np.ndarray, "times"],
) -> tuple[Bool[np.ndarray, "times"], list[str]]:
    """The samples at the end of a history that come too late for the sensors, and any warning."""
    times = block.axis
    step = float(np.median(np.diff(times)))
    delay = 0.0
    if response is not None and block.scale.is_linear:
        delay = response_delay(times, response)
    found = []
    if delay > _MOST_DELAY_SAMPLES * step:
        found.append(
            f"The sensors are too deep for this sampling: a change of {block.path} takes about "
            f"{delay:.2g} s, or {delay / step:.0f} samples, to reach them. Faster changes are "
            "smoothed away. A sensor nearer to it would show them."
        )
    read = np.any([np.isfinite(run.counted[one.name]) for one in run.sensors if one.fit], axis=0)
    marked = times >= times[read][-1] - delay
    # The band flares over the last stretch, which the readings only begin to feel.
    tail = max(_LEAST_TAIL_SAMPLES, len(times) // 10)
    flared = std > _FLARE * np.nanmedian(std[-2 * tail :])
    marked[-tail:] |= np.logical_and.accumulate(flared[::-1])[::-1][-tail:]
    return marked, found


def _stretches(block: Block, marked: Bool[np.ndarray, "length"], unit: str) -> str:
    """The marked parts of a block's axis in words, as "0 to 2, 5 to 6 s"."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
    shown = ", ".join(
        f"{block.axis[start]:.4g} to {block.axis[stop - 1]:.4g}"
        for start, stop in edges[:_STRETCHES_SHOWN]
    )
    return f"{shown} {unit} and elsewhere" if len(edges) > _STRETCHES_SHOWN else f"{shown} {unit}"


def band_warnings(path: str, estimate: FunctionEstimate) -> list[str]:
    """A band as wide as the estimate itself. A temperature has no size to compare it with."""
    if estimate.unit in _TEMPERATURE_UNITS:
        return []
    if np.median(estimate.std) <= _WIDEST_BAND * np.abs(estimate.value).max():
        return []
    return [
        f"The band of {path} is as wide as the estimate, which is mostly noise. Check that the "
        "sensors feel it within the record, and that it is large enough to show above their noise."
    ]


def crowding_warnings(blocks: Sequence[Block], runs: Sequence[Run]) -> list[str]:
    """A run with more unknown histories than fitted sensors."""
    found = []
    for index, run in enumerate(runs):
        paths = [block.path for block in blocks if block.is_history and block.run == index]
        count = sum(sensor.fit for sensor in run.sensors)
        if len(paths) > count:
            found.append(
                f"{count} fitted sensor(s) cannot separate the histories {listing(paths)}: the "
                "smoothing alone decides their shares. Use a sensor for each."
            )
    return found


def missing_error_warnings(estimates: Mapping[str, Estimate]) -> list[str]:
    return [
        f"{path} has no standard error, because {estimate.note}. Do not rely on its value."
        for path, estimate in estimates.items()
        if estimate.note
    ]


def number_warnings(
    estimates: Mapping[str, Estimate], covariance: Float[np.ndarray, "numbers numbers"]
) -> list[str]:
    """Numbers with no standard error, and pairs that the data can hardly tell apart.

    `covariance` is that of the noise alone: a nuisance parameter that moves two numbers together
    does not blur them.
    """
    found = missing_error_warnings(estimates)
    paths = list(estimates)
    determined = np.array([not estimate.note for estimate in estimates.values()], bool)
    _, correlation = errors_and_correlation(covariance, determined)
    for one, other in np.argwhere(np.triu(np.abs(correlation) > _LARGEST_CORRELATION, 1)):
        # A gain and its offset go together only because the zero of temperature is far away.
        if paths[other] == paths[one].removesuffix(".gain") + ".offset":
            continue
        found.append(
            f"The data can hardly separate {paths[one]} from {paths[other]}: their correlation is "
            f"{correlation[one, other]:.4f}. Fix one of them, or add a sensor."
        )
    return found
