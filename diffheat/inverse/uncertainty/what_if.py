"""What a small error in each property and each depth would do to the answer.

These usually dwarf the noise, but are in no error bar until they are given a tolerance. Each is
changed in turn and the model solved again, and the fit's `response` carries the change of the
residuals over to the unknowns.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from diffheat.inverse.methods.base import Response
from diffheat.inverse.objective.jacobian import Vector
from diffheat.inverse.objective.misfit import Misfit, Record
from diffheat.inverse.uncertainty.quoted import Figures
from diffheat.model.bodies import Layered
from diffheat.model.slots import Slot, replace, slots, transform
from diffheat.model.unknowns import Uncertain, Unknown, UnknownFunction
from diffheat.model.values.fields import ValueField, quantity
from diffheat.model.values.gradings import Grading
from diffheat.model.values.scope import Scope, Value, Varying
from diffheat.model.values.tables import Table
from diffheat.numerics.arrays import XpArray

_PROPERTIES = ("conductivity", "density", "specific_heat")
_PROPERTY_ERROR = 0.01
_DEPTH_ERROR = 1e-4
# A sensor is moved by this fraction of the body, which may well be thinner than that error.
_DEPTH_STEP = 1e-3


class _Scaled(Varying):
    """A formula or a callable, times a factor."""

    value: ValueField = quantity(None)
    factor: float

    def evaluate(self, scope: Scope) -> XpArray:
        return self.factor * scope(self.value)


class _Change(NamedTuple):
    """An input's path, and the step that it takes: relative for a property, in m for a depth."""

    path: str
    step: float
    is_depth: bool = False

    @property
    def label(self) -> str:
        return f"{self.path} +0.1 mm" if self.is_depth else f"{self.path} +1%"

    @property
    def steps_in_error(self) -> float:
        return (_DEPTH_ERROR if self.is_depth else _PROPERTY_ERROR) / self.step


def _times(value: Value, factor: float) -> Value:
    """Only a formula or a callable changes its kind, and so needs a compilation."""
    if not isinstance(value, Varying):
        return None if value is None else factor * value
    if isinstance(value, Table):
        return replace(value, value=factor * value.value)
    if isinstance(value, Grading):
        return replace(
            value, **{end: _times(getattr(value, end), factor) for end in ("start", "end")}
        )
    return _Scaled(value, factor)


def _changes(record: Record) -> Iterator[_Change]:
    """Of the inputs that are neither unknown nor have a tolerance."""
    scope = record.problem.scope(np)
    body = record.problem.body

    def is_taken_as_exact(*values: Value) -> bool:
        return not any(
            isinstance(one, Unknown | UnknownFunction | Uncertain) for one in scope.reached(*values)
        )

    for path, value, _ in slots(body):
        name = path.rpartition(".")[2]
        has_effect = name == _PROPERTIES[0] or (name in _PROPERTIES and not record.is_steady)
        amplitudes = (
            [getattr(value, end) for end in ("start", "end")]
            if isinstance(value, Grading)
            else [value]
        )
        if has_effect and is_taken_as_exact(*amplitudes):
            yield _Change(path, _PROPERTY_ERROR)
    if not isinstance(body, Layered):
        return
    low, high = body.extent(scope)[body.axis]
    for sensor in record.sensors:
        path, depth, _ = slots(sensor)[0]
        if sensor.fit and not isinstance(depth, Varying):
            inward = 1 if depth < (low + high) / 2 else -1
            yield _Change(f"{sensor.name}.{path}", inward * _DEPTH_STEP * float(high - low), True)


def _changed(misfit: Misfit, changes: Sequence[_Change], made: _Change | None) -> Misfit:
    """With one of the `changes` `made`. Each such misfit has the same structure."""
    by_path = {one.path: one for one in changes}

    def apply(slot: Slot) -> Value:
        change = by_path.get(slot.path)
        if change is None or isinstance(slot.value, Unknown | UnknownFunction | Uncertain):
            return slot.value
        step = change.step if change is made else 0.0
        if change.is_depth:
            return slot.value if isinstance(slot.value, Varying) else slot.value + step
        return _times(slot.value, 1 + step)

    records = []
    for record in misfit.records:
        problem, sensors = transform((record.problem, record.sensors), apply)
        records.append(replace(record, problem=problem, sensors=sensors))
    return replace(misfit, records=tuple(records))


def effects(
    misfit: Misfit, x: Vector, response: Response, figures: Mapping[str, Figures]
) -> dict[str, dict[str, float]]:
    """As `FitResult.what_if`. `figures` are those of each unknown function."""
    changes = list(
        {one.path: one for record in misfit.records for one in _changes(record)}.values()
    )
    if not changes:
        return {}

    def residuals(made: _Change | None) -> np.ndarray:
        return misfit.residuals_of(_changed(misfit, changes, made).solutions(x))

    base = residuals(None)
    columns = np.column_stack([(residuals(one) - base) * one.steps_in_error for one in changes])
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
        change.label: {name: float(values[index]) for name, values in found.items()}
        for index, change in enumerate(changes)
    }
