"""Solvers count time from the start, so that a result does not depend on the clock's origin.

At 1.7e9 s, a Unix time of today, neighbouring floats are 0.2 µs apart: too coarse to place a
step, or to tell the two sides of a jump.
"""

import operator
from typing import TypeVar

import equinox as eqx
import jax

from diffheat.model.problem import Problem
from diffheat.model.values.fields import ValueField, quantity
from diffheat.model.values.scope import Scope
from diffheat.numerics.arrays import AnyArray, ArrayModule, Scalar

_Times = TypeVar("_Times", bound=AnyArray | None)


class ElapsedProblem(Problem):
    """A problem whose scope counts t from `origin`. Its values still read the user's clock."""

    origin: Scalar = eqx.field(kw_only=True)

    def scope(self, xp: ArrayModule) -> Scope:
        return Scope(self.parameters, xp, origin=self.origin)


class DelayedProblem(Problem):
    """A problem in which everything happens `input_delay` s later than its clock says."""

    input_delay: ValueField = quantity("s", kw_only=True)

    @classmethod
    def of(cls, problem: Problem) -> "DelayedProblem":
        delayed = object.__new__(cls)
        vars(delayed).update(vars(problem), input_delay=0.0)
        return delayed


def counted_from(origin: Scalar, problem: Problem) -> Problem:
    """The problem for times in s since `origin`."""
    moved = object.__new__(ElapsedProblem)
    vars(moved).update(vars(problem), origin=origin)
    vars(moved).pop("input_delay", None)
    return moved


def from_start(problem: Problem, times: _Times) -> tuple[Problem, _Times]:
    """The problem and its times, counted from `times[0]`. A steady problem has no times."""
    if times is None:
        return problem, times
    # A derivative with respect to the start stays with the first time.
    origin = jax.lax.stop_gradient(times[0]) if isinstance(times, jax.core.Tracer) else times[0]
    return counted_from(origin, problem), operator.sub(times, origin)
