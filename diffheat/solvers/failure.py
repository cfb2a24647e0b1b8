"""Why a solve failed, read from the state in which it stopped."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from diffheat.errors import SolverError
from diffheat.model import checks
from diffheat.model.problem import Problem
from diffheat.model.slots import Slot, slots
from diffheat.model.values.scope import SPACE
from diffheat.numerics.arrays import AnyArray
from diffheat.solvers.solution import Solution

_UNEXPLAINED = (
    "Look for a property that becomes negative or undefined at the temperatures reached, a source "
    "that runs away, or a steady problem in which the heat has no way out."
)
_IN_A_PLATE = " In a plate, look too for a conductivity that is not smooth or changes too fast."
# The march stops short of what stops it, so values are tried this fraction of the range beyond.
_BEYOND = 0.02
_SAMPLES = 2001
_ZOOMS = 4
# A jump is this many times any change over the next few samples.
_ABRUPT = 20.0
_NEIGHBOURS = 5
# No solid is this hot, in K.
_RUNAWAY = 1e4


def require_ok(
    solution: Solution,
    problem: Problem | None = None,
    times: Float[AnyArray, "times"] | None = None,
) -> None:
    """With the `problem` and its `times`, the error says what stopped the steps."""
    if np.asarray(solution.ok):
        return
    if problem is None or times is None or solution.stopped_after is None:
        in_a_plate = _IN_A_PLATE if solution.heat_balance is not None else ""
        raise SolverError(f"The solver did not converge. {_UNEXPLAINED}{in_a_plate}")
    time = float(times[0]) + float(solution.stopped_after)
    with np.errstate(all="ignore"):
        cause = next(_causes(solution, problem, time), _UNEXPLAINED)
    raise SolverError(f"The solver did not converge, and stopped at {time:.6g} s. {cause}")


def _causes(solution: Solution, problem: Problem, time: float) -> Iterator[str]:
    """The surest come first."""
    ranges = {region: np.asarray(ends) for region, ends in solution.ranges.items()}
    whole = np.array([np.min(list(ranges.values())), np.max(list(ranges.values()))])
    if not np.isfinite(whole).all():
        return
    unit = "°C" if problem.temperature_unit == "C" else "K"
    scope = problem.scope(np)
    tried = []
    for slot in slots(problem):
        if slot.path not in problem.parameters and scope.reads(slot.value) & {"T", "t"}:
            low, high = ranges.get(checks.region_of(slot), whole)
            margin = _BEYOND * max(high - low, 1.0)
            temperatures = np.linspace(low - margin, high + margin, _SAMPLES)
            tried.append((slot, temperatures, _values(problem, slot, time, temperatures)))
    for slot, temperatures, values in tried:
        if _is_bad(slot, values).any():
            edge = _edge(problem, slot, time, temperatures)
            where = " then" if edge is None else f" at {edge:.4g} {unit}"
            what = "falls to 0" if np.isfinite(values).all() else "becomes undefined"
            yield f"{slot.path} {what}{where}. Give a law that holds at every temperature reached."
    for slot, temperatures, values in tried:
        is_load = slot.quantity.unit != "T" and "t" in slot.quantity.variables
        if is_load and (at := _switch(temperatures, values)) is not None:
            yield (
                f"{slot.path} switches at {at:.4g} {unit}, as a thermostat does, and holds the "
                "body there by turning on and off without end. Give it a proportional band, as in "
                f"min(max(({at:.4g} - T) / 0.1, 0), 1) in place of T < {at:.4g}, or prescribe the "
                "temperature."
            )
    rising = [slot.path for slot, _, values in tried if values[-1] > max(values[0], 0)]
    loads = [path for path in rising if path.endswith(("source", "flux", "strength"))]
    if loads or np.abs(whole).max() > _RUNAWAY:
        driver = f", as {loads[0]} grows with it" if loads else ""
        yield (
            f"The temperature runs away{driver}: it has reached {max(whole, key=abs):.4g} {unit}. "
            "End the solve earlier, or check the sources and the losses."
        )


def _values(
    problem: Problem, slot: Slot, time: float, temperatures: Float[np.ndarray, "samples"]
) -> Float[np.ndarray, "samples"]:
    """The least over the slot's region."""
    scope = problem.scope(np)
    if scope.reads(slot.value) & SPACE:
        scope = problem.body.samples(scope, checks.region_of(slot))
    column = temperatures[:, None]
    return np.min(scope.at(t=time, T=column)(slot.value) + 0 * column, axis=1)


def _is_bad(slot: Slot, values: Float[np.ndarray, "samples"]) -> np.ndarray:
    return ~np.isfinite(values) | (slot.quantity.positive & (values <= 0))


def _edge(
    problem: Problem, slot: Slot, time: float, temperatures: Float[np.ndarray, "samples"]
) -> float | None:
    """Where a value turns bad. The last step may have gone very far, so the search closes in."""
    for _ in range(_ZOOMS):
        edges = np.flatnonzero(np.diff(_is_bad(slot, _values(problem, slot, time, temperatures))))
        if not len(edges):
            return None
        temperatures = np.linspace(temperatures[edges[0]], temperatures[edges[0] + 1], _SAMPLES)
    return round(float(temperatures[0]), 4) + 0.0


def _switch(
    temperatures: Float[np.ndarray, "samples"], values: Float[np.ndarray, "samples"]
) -> float | None:
    """The temperature of the largest jump, if there is one."""
    changes = np.abs(np.diff(values))
    at = int(np.argmax(changes))
    around = np.sort(changes[max(at - _NEIGHBOURS, 0) : at + _NEIGHBOURS + 1])
    if not around[-1] > _ABRUPT * around[-2]:
        return None
    step = temperatures[1] - temperatures[0]
    return float(np.round(temperatures[at] + step / 2, -int(np.ceil(np.log10(step)))))
