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
from diffheat.model.unknowns import Uncertain, Unknown, UnknownFunction
from diffheat.model.values.fields import ValueField, quantity
from diffheat.model.values.gradings import Grading
from diffheat.model.values.scope import Scope, Value, Varying
from diffheat.model.values.stand_ins import Infinite
from diffheat.model.values.tables import Table
from diffheat.numerics.arrays import XpArray
from diffheat.numerics.batching import side_by_side

_PROPERTIES = ("conductivity", "diffusivity", "density", "specific_heat")
_ENDS = ("start", "end")  # A grading is in proportion to these.
_PROPERTY_ERROR = 0.01
_DEPTH_ERROR = 1e-4
# A sensor is moved by this fraction of its layer, which may well be thinner than that error.
_DEPTH_STEP = 1e-3
# In a half space, by no more than this fraction of its depth.
_HALF_SPACE_STEP = 1e-2
# As a fraction of the body, for the rounding in a sum of thicknesses.
_ON_JOINT = 1e-9


class _Scaled(Varying):
    """A formula or a callable, times a factor."""

    value: ValueField = quantity(None)
    factor: float

    def evaluate(self, scope: Scope) -> XpArray:
        return self.factor * scope(self.value)


def _times(value: Value, factor: float) -> Value:
    """Only a formula or a callable changes its kind, and so needs a compilation."""
    if not isinstance(value, Varying):
        return None if value is None else factor * value
    if isinstance(value, Table):
        return replace(value, value=factor * value.value)
    if isinstance(value, Grading):
        return replace(value, **{end: _times(getattr(value, end), factor) for end in _ENDS})
    return _Scaled(value, factor)


def _is_exact(record: Record, *values: Value) -> bool:
    """Whether no part of them is unknown, or has a tolerance."""
    reached = record.problem.scope(np).reached(*values)
    return not any(isinstance(one, Unknown | UnknownFunction | Uncertain) for one in reached)


def _property_steps(record: Record) -> Iterator[tuple[str, float]]:
    given = {slot.path for slot in slots(record.problem.body) if slot.value is not None}
    for path, value, _ in slots(record.problem.body):
        name = path.rpartition(".")[2]
        stores = not record.is_steady or f"{path.rpartition('.')[0]}.diffusivity" in given
        has_effect = name in _PROPERTIES[:2] or (name in _PROPERTIES and stores)
        amplitudes = (
            [getattr(value, end) for end in _ENDS] if isinstance(value, Grading) else [value]
        )
        if has_effect and not isinstance(value, Infinite) and _is_exact(record, *amplitudes):
            yield path, _PROPERTY_ERROR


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


def _changed(record: Record, made: str | None) -> Record:
    """With a step in the input whose path is `made`. Every such record has the same structure.

    Each sensor takes one step in any case, which frees it from a face or a joint.
    """
    properties = dict(_property_steps(record))
    depths = dict(_depth_steps(record))

    def apply(slot: Slot) -> Value:
        if slot.path in properties:
            return _times(slot.value, 1 + _PROPERTY_ERROR * (slot.path == made))
        if slot.path in depths:
            return slot.value + depths[slot.path] * (1 + (slot.path == made))
        return slot.value

    problem, sensors = transform((record.problem, record.sensors), apply)
    return replace(record, problem=problem, sensors=sensors)


def _residual_changes(misfit: Misfit, x: Vector) -> dict[str, Residuals]:
    """By the label of each error."""

    def residuals(made: str | None) -> Residuals:
        changed = replace(misfit, records=tuple(_changed(one, made) for one in misfit.records))
        return misfit.residuals_of(changed.solutions(x))

    base = residuals(None)
    sizes = [record.measured.size for record in misfit.records]
    found = {}
    for steps_of, error, words in (
        (_property_steps, _PROPERTY_ERROR, "+1%"),
        (_depth_steps, _DEPTH_ERROR, "+0.1 mm"),
    ):
        steps = [dict(steps_of(record)) for record in misfit.records]
        paths = list(dict.fromkeys(path for own in steps for path in own))
        for path, changed in zip(paths, side_by_side(residuals, paths), strict=True):
            factors = np.repeat([error / own.get(path, np.inf) for own in steps], sizes)
            found[f"{path} {words}"] = factors * (changed - base)
    return found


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
