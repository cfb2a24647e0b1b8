"""Which values a problem is made of, and whether it is linear."""

import numpy as np

from diffheat.model.bodies import Layer
from diffheat.model.problem import Problem
from diffheat.model.slots import slots
from diffheat.model.values.scope import Value


def sources_of(layer: Layer) -> list[Value]:
    return [layer.source, *(plane.strength for plane in layer.plane_sources)]


def boundary_values(problem: Problem, face: str) -> list[Value]:
    return [slot.value for slot in slots(tuple(problem.boundaries.get(face, ())))]


def has_linear_interior(problem: Problem) -> bool:
    """Whether the equation inside the body is linear, with coefficients constant in time."""
    scope = problem.scope(np)
    return all(
        not scope.reads(*layer.material.values(), layer.contact_conductance) & {"t", "T"}
        and all(scope.is_affine(source, "T") for source in sources_of(layer))
        for layer in problem.layers
    )


def has_linear_boundaries(problem: Problem) -> bool:
    scope = problem.scope(np)
    return all(term.is_linear(scope) for terms in problem.boundaries.values() for term in terms)


def is_linear(problem: Problem) -> bool:
    """Whether the problem is linear in temperature, with coefficients constant in time."""
    return has_linear_interior(problem) and has_linear_boundaries(problem)
