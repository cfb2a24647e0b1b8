"""What a small error in each property and each depth would do to the answer.

These usually dwarf the noise, but are in no error bar until they are given a tolerance. Each is
changed in turn and the model solved again, and the fit's `response` carries the change of the
residuals over to the unknowns.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from diffheat.inverse.methods.base import Response
from diffheat.inverse.objective.jacobian import Residuals, Vector
from diffheat.inverse.objective.misfit import Misfit, Record
from diffheat.inverse.uncertainty.quoted import Figures
from diffheat.model.bodies import Layered
from diffheat.model.slots import Slot, replace, slots, transform
from diffheat.model.values.scope import Value, Varying
from diffheat.numerics.batching import side_by_side

_PROPERTY_ERROR = 0.01
_DEPTH_ERROR = 1e-4
# A sensor is moved by this fraction of its layer, which may well be thinner than that error.
_DEPTH_STEP = 1e-3
# In a half space, by no more than this fraction of its depth.
_HALF_SPACE_STEP = 1e-2
# As a fraction of the body, for the rounding in a sum of thicknesses.
_ON_JOINT = 1e-9


def _depth_steps(record: Record) -> Iterator[tuple[str, float]]:
    """In m, toward the middle of the sensor's own layer. On a joint that is the earlier layer."""
    body = record.problem.body
    if not isinstance(body, Layered):
        return
    scope = record.problem.scope(np)
    for sensor in (one for one in record.sensors if one.fit):
        for coordinate, (path, at, _) in zip(body.coordinates, slots((sensor,)), strict=False):
            if not isinstance(at, Varying):
                edges = (
                    body.interfaces(scope)
                    if coordinate == body.axis
                    else body.extent(scope)[coordinate]
                )
                layer = np.searchsorted(edges[1:-1], at - _ON_JOINT * np.ptp(edges))
                low, high = edges[layer], edges[layer + 1]
                if at == edges[0] and body.layers[0].is_unbounded:  # a surface gauge has no depth
                    continue
                step = _DEPTH_STEP * float(high - low)
                if body.layers[-1].is_unbounded:  # its cut may be far beyond what the heat reaches
                    step = min(step, _HALF_SPACE_STEP * float(at - edges[0]) or step)
                yield path, step * (1 if at < (low + high) / 2 else -1)


def _moved(record: Record, made: str | None) -> Record:
    """With a step in the depth whose path is `made`.

    Each sensor takes one step in any case, which frees it from a face or a joint.
    """
    depths = dict(_depth_steps(record))

    def move(slot: Slot) -> Value:
        if slot.path in depths:
            return slot.value + depths[slot.path] * (1 + (slot.path == made))
        return slot.value

    return replace(record, sensors=transform(record.sensors, move))


def _residual_changes(misfit: Misfit, x: Vector) -> dict[str, Residuals]:
    """By the label of each error."""

    def moved(made: str | None) -> Misfit:
        return replace(misfit, records=tuple(_moved(one, made) for one in misfit.records))

    freed = moved(None)
    base = misfit.residuals_of(freed.solutions(x))

    def by_property(path: str) -> Residuals:
        return misfit.residuals_of(freed.solutions_with_factor(x, path, 1 + _PROPERTY_ERROR)) - base

    steps = [dict(_depth_steps(record)) for record in misfit.records]
    sizes = [record.measured.size for record in misfit.records]

    def by_depth(path: str) -> Residuals:
        factors = np.repeat([_DEPTH_ERROR / own.get(path, np.inf) for own in steps], sizes)
        return factors * (misfit.residuals_of(moved(path).solutions(x)) - base)

    properties = misfit.exact_properties
    depths = list(dict.fromkeys(path for own in steps for path in own))
    labels = [f"{path} +1%" for path in properties] + [f"{path} +0.1 mm" for path in depths]
    changes = side_by_side(by_property, properties) + side_by_side(by_depth, depths)
    return dict(zip(labels, changes, strict=True))


def effects(
    misfit: Misfit, x: Vector, response: Response, figures: Mapping[str, Figures]
) -> dict[str, dict[str, float]]:
    """As `FitResult.what_if`. `figures` are those of each unknown function."""
    changes = _residual_changes(misfit, x)
    if not changes:
        return {}
    columns = np.column_stack(list(changes.values()))
    moves = np.where(np.isfinite(columns).all(axis=0), response(np.nan_to_num(columns)), np.nan)
    found = {
        block.path: block.scale.slope(x[block.start]) * moves[block.start]
        for block in misfit.numbers
    }
    for path, own in figures.items():
        part = moves[own.block.span]
        found |= {f"{path}.{name}": own.changes(name, part) for name in own.gradients()}
        if own.determined.any():
            values = (own.block.scale.slope(own.u)[:, None] * part)[own.determined]
            found[f"{path}.rms"] = np.sqrt(np.mean(values**2, axis=0))
    return {
        label: {name: float(values[index]) for name, values in found.items()}
        for index, label in enumerate(changes)
    }
