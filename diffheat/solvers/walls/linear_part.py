"""The linear problem that is nearest to a given one."""

import equinox as eqx
import numpy as np

from diffheat.model.bodies import Layer
from diffheat.model.boundaries import Flux
from diffheat.model.problem import Problem
from diffheat.model.slots import replace, transform
from diffheat.model.values.scope import SPACE, Scope, Value, Varying
from diffheat.numerics.arrays import XpArray


class Frozen(Varying):
    """A value at one temperature and time. It varies only with the `coordinates`."""

    original: Value
    temperature: float
    time: float
    coordinates: frozenset[str] = eqx.field(static=True)

    def evaluate(self, scope: Scope) -> XpArray:
        time = scope.elapsed(scope.xp.asarray(self.time))
        return scope.at(T=self.temperature, t=time)(self.original)

    def names(self) -> frozenset[str]:
        return self.coordinates

    def breakpoints(self, variable: str, scope: Scope) -> list[XpArray]:
        return [scope.breakpoints({variable}, self.original)] if variable in SPACE else []


def linear_part(problem: Problem, temperature: float, time: float) -> Problem:
    """With its properties taken at this temperature and time, and without its nonlinear loads."""
    scope = problem.scope(np)

    def frozen(value: Value) -> Value:
        reads = scope.reads(value)
        return Frozen(value, temperature, time, reads & SPACE) if reads & {"t", "T"} else value

    def if_affine(source: Value) -> Value:
        return source if scope.is_affine(source, "T") else 0.0

    def of_layer(layer: Layer) -> Layer:
        return replace(
            layer,
            material=transform(layer.material, lambda slot: frozen(slot.value)),
            contact_conductance=frozen(layer.contact_conductance),
            source=if_affine(layer.source),
            plane_sources=tuple(
                replace(plane, strength=if_affine(plane.strength)) for plane in layer.plane_sources
            ),
        )

    boundaries = {
        face: tuple(term if term.is_linear(scope) else Flux(0.0) for term in terms)
        for face, terms in problem.boundaries.items()
    }
    body = replace(problem.body, layers=tuple(map(of_layer, problem.layers)))
    return replace(problem, body=body, boundaries=boundaries)
