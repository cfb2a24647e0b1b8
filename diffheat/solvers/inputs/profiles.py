"""The values that vary across a layered body, and features in them that a mesh may not see."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from diffheat.model.bodies import Layered
from diffheat.model.checks import typical_temperature
from diffheat.model.clock import from_start
from diffheat.model.problem import Problem
from diffheat.model.slots import slots
from diffheat.model.values.curves import Curve, may_hide
from diffheat.model.values.scope import SPACE, Scope
from diffheat.numerics.arrays import AnyArray
from diffheat.numerics.survey import bisect, survey
from diffheat.solvers.inputs.breakpoints import OUTLINE_TOLERANCE, outline_inputs, strongest_moments
from diffheat.solvers.time_grid import time_breakpoints

_MOMENTS = 24
# The meshes follow a feature whose outline has knots this far apart, as a share of the layer.
_RESOLVED = 1 / 200
# They shrink toward ends and breakpoints, and so follow one within this many knots of those too.
_GRADED_REACH = 20


class Profile(NamedTuple):
    """The value at a `path` against one coordinate, at a few moments and places."""

    path: str
    curve: Curve
    ends: np.ndarray


def spread(items: np.ndarray, count: int) -> np.ndarray:
    """`count` of the items, from the first to the last."""
    return items[np.linspace(0, len(items) - 1, count).round().astype(int)]


def region_scope(problem: Problem, region: str) -> Scope:
    """Points all over a layer or a face, at its initial temperature."""
    start = typical_temperature(problem, region)
    scope = problem.body.samples(problem.scope(np), region)
    return scope.at(T=300.0 - problem.kelvin if start is None else start)


def telling_moments(problem: Problem, times: np.ndarray | None) -> np.ndarray:
    """A few times, spread over whatever the inputs do."""
    if times is None:
        return np.zeros(_MOMENTS)
    outline = outline_inputs(problem, times)
    events = [np.linspace(0, times[-1], 9), time_breakpoints(problem, problem.scope(np))]
    events += [] if outline is None else [outline.knots]
    knots = np.unique(np.clip(np.concatenate(events), 0, times[-1]))
    strongest = list(strongest_moments(problem, times).values())
    return np.append(spread(0.618 * knots[1:] + 0.382 * knots[:-1], _MOMENTS), strongest)


def profiles(problem: Problem, index: int, coordinate: str, moments: np.ndarray) -> list[Profile]:
    """What varies along a coordinate in one layer, or on a face that runs that way."""
    body, layer, found = problem.layered_body, f"layer{index + 1}", []
    along = {face for face in body.faces if body.face(face)[0] != coordinate}
    for path, value, _ in slots(problem):
        region = layer if path == "initial_temperature" else path.split(".")[0]
        variables = {coordinate, *["position"] * (region in along or coordinate == body.axis)}
        if region in {layer, *along} and problem.scope(np).reads(value) & variables:
            scope = region_scope(problem, region)
            few = {
                key: spread(at, len(moments)) for key, at in scope.variables.items() if key != "T"
            }
            curve = Curve.of(value, scope.at(t=moments, **few), *sorted(variables))
            found.append(Profile(path, curve, np.array(scope.extent[coordinate], float)))
    return found


def narrow_feature_warnings(problem: Problem, times: Float[AnyArray, "times"] | None) -> list[str]:
    """Formulas and callables with a peak or a jump in space that no breakpoint marks."""
    body, values = problem.body, [slot.value for slot in slots(problem)]
    if not isinstance(body, Layered) or not may_hide(problem.scope(np), SPACE, *values):
        return []
    problem, elapsed = from_start(problem, times)
    moments = telling_moments(problem, None if elapsed is None else np.asarray(elapsed))
    found = {}
    for index in range(len(body.layers)):
        for coordinate in body.coordinates:
            for path, curve, ends in profiles(problem, index, coordinate, moments):
                if curve.may_hide and (at := _narrowest(curve, ends)) is not None:
                    found[path] = (
                        f"{path} has a narrow peak or a jump near {coordinate} = {at:.4g} m, which "
                        "the mesh may not follow. Give it as a table, or let a layer end there."
                    )
    return list(found.values())


def _narrowest(curve: Curve, ends: np.ndarray) -> float | None:
    """Where a curve changes too fast for a mesh. Samples alone decide, which compiles nothing."""
    given = curve.knots(ends)
    with np.errstate(all="ignore"):
        seen = survey(curve.sample, None, given)
        knots = bisect(curve.sample, seen, given, OUTLINE_TOLERANCE, 1 << 12)[0]
    middles, widths = (knots[1:] + knots[:-1]) / 2, np.diff(knots)
    after = np.searchsorted(given, middles).clip(1, len(given) - 1)
    distances = np.minimum(given[after] - middles, middles - given[after - 1])
    narrow = (widths < _RESOLVED * np.ptp(ends)) & (distances > _GRADED_REACH * widths)
    narrow &= np.abs(np.diff(curve.sample(knots))) > OUTLINE_TOLERANCE * np.ptp(seen.values)
    return float(middles[narrow][np.argmin(widths[narrow])]) if narrow.any() else None
