"""The material properties that a fit takes as exact, and the same problem with them scaled."""

from collections.abc import Mapping

import numpy as np

from diffheat.model.problem import Problem
from diffheat.model.slots import Slot, replace, slots, transform
from diffheat.model.unknowns import Uncertain, Unknown, UnknownFunction
from diffheat.model.values.fields import ValueField, quantity
from diffheat.model.values.gradings import Grading
from diffheat.model.values.scope import Scope, Value, Varying
from diffheat.model.values.stand_ins import Infinite
from diffheat.model.values.tables import Table
from diffheat.numerics.arrays import Scalar, XpArray

_TRANSPORT = ("conductivity", "diffusivity")
_CAPACITY = ("density", "specific_heat")
_ENDS = ("start", "end")  # A grading is in proportion to these.


def exact_properties(problem: Problem, steady: bool) -> list[str]:
    """The paths of those that have an effect, and of which no part is unknown or uncertain."""
    everything = slots(problem.body)
    given = {slot.path for slot in everything}
    found = []
    for path, value, _ in everything:
        owner, _, name = path.rpartition(".")
        stores = not steady or f"{owner}.diffusivity" in given
        has_effect = name in _TRANSPORT or (name in _CAPACITY and stores)
        if has_effect and not isinstance(value, Infinite) and _is_exact(problem, value):
            found.append(path)
    return found


def _is_exact(problem: Problem, value: Value) -> bool:
    amplitudes = [getattr(value, end) for end in _ENDS] if isinstance(value, Grading) else [value]
    reached = problem.scope(np).reached(*amplitudes)
    return not any(isinstance(one, Unknown | UnknownFunction | Uncertain) for one in reached)


def with_factors(problem: Problem, factors: Mapping[str, Scalar]) -> Problem:
    """With the property at each path multiplied by its factor."""

    def scale(slot: Slot) -> Value:
        return _times(slot.value, factors[slot.path]) if slot.path in factors else slot.value

    return replace(problem, body=transform(problem.body, scale))


class _Scaled(Varying):
    """A formula or a callable, times a factor."""

    value: ValueField = quantity(None)
    factor: Scalar

    def evaluate(self, scope: Scope) -> XpArray:
        return self.factor * scope(self.value)


def _times(value: Value, factor: Scalar) -> Value:
    """Tables and gradings keep their kind, which solvers make use of."""
    if not isinstance(value, Varying):
        return None if value is None else factor * value
    if isinstance(value, Table):
        return replace(value, value=factor * value.value)
    if isinstance(value, Grading):
        return replace(value, **{end: _times(getattr(value, end), factor) for end in _ENDS})
    return _Scaled(value, factor)
