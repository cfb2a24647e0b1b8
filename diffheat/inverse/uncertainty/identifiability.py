"""Where the data say little about an unknown function."""

from collections.abc import Mapping, Sequence

import numpy as np

from diffheat.inverse.objective.parameters import Block
from diffheat.inverse.result import FunctionEstimate, Run
from diffheat.inverse.uncertainty.covariance import listing
from diffheat.model.boundaries import Convection
from diffheat.model.problem import Problem

# A sensor is too deep for the sampling if heat takes more samples than this to reach it.
_SAMPLES = 5


def delay(times: np.ndarray, responses: np.ndarray) -> float:
    """The time until a step of the history moves some sensor at half its greatest rate, in s."""
    rates = np.abs(np.diff(responses, axis=0)) / np.diff(times)[:, None]
    reached = (rates >= rates.max(axis=0) / 2) & (rates > 0)
    return float(times[np.argmax(reached.any(axis=1))] - times[0])


def stretches(axis: np.ndarray, marked: np.ndarray, unit: str) -> str:
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
    parts = [f"{axis[low]:.4g} to {axis[high - 1]:.4g}" for low, high in edges[:3]]
    return f"{', '.join(parts)} {unit}{' and elsewhere' * (len(edges) > 3)}"


def record_end(
    block: Block, run: Run, response: np.ndarray | None, std: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """The samples at the end of a history that come too late for the sensors, and the warnings.

    `response` is that of the run's fitted sensors to a step, and `std` has a row a sample.
    """
    times, found = np.asarray(block.points[0]), []
    step = float(np.median(np.diff(times)))
    late = 0.0 if response is None else delay(times, response)
    if late > _SAMPLES * step and block.scale.is_linear:
        found.append(
            f"The sensors are too deep for this sampling: a change of {block.path} takes about "
            f"{late:.2g} s, or {late / step:.0f} samples, to reach them. Faster changes are "
            "smoothed away. A sensor nearer to it would show them."
        )
    read = np.any([np.isfinite(run.measured[one.name]) for one in run.sensors if one.fit], axis=0)
    marked = times >= times[read][-1] - (late if block.scale.is_linear else 0.0)
    # The band flares over the last stretch, which the readings only begin to feel.
    tail = max(20, len(times) // 10)
    flared = std > 1.5 * np.nanmedian(std[-2 * tail :])
    marked[-tail:] |= np.logical_and.accumulate(flared[::-1])[::-1][-tail:]
    since = times[np.argmax(marked)]
    found.append(
        f"The data cannot determine {block.path} at the end of the record, from {since:.6g} s on: "
        "too few readings follow. Leave that stretch out of any conclusion."
    )
    return marked, found


def drive(block: Block, problem: Problem, surface: Mapping[str, np.ndarray]) -> np.ndarray:
    """For an unknown h(t), |surface - fluid| over the difference below which h is undetermined.

    That is 0.5% of the largest difference: there, an ordinary error in the fluid's temperature
    outweighs the signal. For any other history it is infinite.
    """
    scope, path = problem.scope(np), block.targets[0][1]
    differences = []
    for face, terms in problem.boundaries.items():
        for term in (term for term in terms if isinstance(term, Convection)):
            if path == f"{face}.convection.coefficient" or path in scope.reads(term.coefficient):
                places = problem.body.samples(scope, face)
                middle = {name: np.mean(at) for name, at in places.variables.items()}
                ambient = places.at(t=block.points[0], **middle)(term.ambient)
                differences.append(np.abs(surface[face] - ambient))
    if not differences:
        return np.full(block.shape[0], np.inf)
    difference = np.max(differences, axis=0)
    return difference / max(0.005 * difference.max(), 1e-300)


def band_warnings(path: str, estimate: FunctionEstimate) -> list[str]:
    """A band as wide as the estimate itself. A temperature has no size to compare it with."""
    if (
        estimate.unit in ("K", "°C")
        or np.median(estimate.std) <= 0.2 * np.abs(estimate.value).max()
    ):
        return []
    return [
        f"The band of {path} is as wide as the estimate, which is mostly noise. Check that the "
        "sensors feel it within the record. If the logger filters its readings, their noise "
        "drifts and is taken for signal: use fewer samples, or set the smoothing."
    ]


def crowding_warnings(blocks: Sequence[Block], runs: Sequence[Run]) -> list[str]:
    found = []
    for index, run in enumerate(runs):
        paths = [block.path for block in blocks if block.is_history and block.run == index]
        if len(paths) > (count := sum(sensor.fit for sensor in run.sensors)):
            found.append(
                f"{count} fitted sensor(s) cannot separate the histories {listing(paths)}: the "
                "smoothing alone decides their shares. Use a sensor for each."
            )
    return found


def blind_spots(
    block: Block, run: Run, response: np.ndarray | None, std: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Where a function is undetermined, in its own shape, and the warnings that say so.

    `std` is that of the block's coordinates, so that for a positive function it is relative.
    """
    std, axis = std.reshape(block.shape[0], -1), np.asarray(block.points[0])
    marked, found = np.zeros(len(axis), bool), list[str]()
    unit = {"time": "s", "position": "m"}.get(
        block.of[0], "°C" if run.problem.temperature_unit == "C" else "K"
    )
    if block.is_history:
        marked, found = record_end(block, run, response, std.max(axis=1))
        still = drive(block, run.problem, run.surface_temperature) < 1
        if still.any():
            found.append(
                f"{block.path} is undetermined from {stretches(axis, still, unit)}, where the "
                "surface is at the fluid's temperature. It is held nearly still there."
            )
        marked |= still
    loose = ~(std <= 0.5) if not block.scale.is_linear else ~np.isfinite(std)
    if (fresh := loose.any(axis=1) & ~marked).any():
        found.append(
            f"{block.path} is at a bound, or undetermined, from {stretches(axis, fresh, unit)}."
        )
    return (marked[:, None] | loose).reshape(block.shape), found
