"""Marching in space, from a sensor to the face whose history is unknown.

Between them ρc (T_t + κ T_tt) = (A k T_s)_s / A, for s the distance marched and A the area.
Behind the sensor the problem is a direct one, whose solution gives the heat flux at the sensor.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from diffheat.model.bodies import Layered, Slab
from diffheat.model.boundaries import Temperature
from diffheat.model.problem import Problem
from diffheat.model.slots import replace
from diffheat.model.values.tables import SampledTable
from diffheat.solvers.base import Solver, simulate
from diffheat.solvers.spectral.method import Spectral


class Piece(NamedTuple):
    """Part or all of a layer, from `start` to `end` (m), and the conductance that leads into it."""

    layer: Any
    start: float
    end: float
    contact: Any


def split(problem: Problem, position: float, face: str) -> tuple[list[Piece], list[Piece]]:
    """The pieces from `position` to `face`, in that order; and those behind, in the body's."""
    body = problem.body
    assert isinstance(body, Layered)
    edges, layers = np.array(body.interfaces(problem.scope(np)), float), body.layers
    thin, low, high = 1e-9 * np.ptp(edges), [], []
    # A sensor on a joint reads the layer before it.
    for index, layer in enumerate(layers):
        if edges[index] < position - thin:
            end = min(edges[index + 1], position)
            joint = layer.contact_conductance if edges[index + 1] < position - thin else None
            low.append(Piece(layer, end, edges[index], joint))
        if edges[index + 1] > position + thin:
            begins = index > 0 and edges[index] >= position - thin
            joint = layers[index - 1].contact_conductance if begins else None
            high.append(Piece(layer, max(edges[index], position), edges[index + 1], joint))
    return (high, low) if body.face(face)[1] else (low[::-1], high)


def _sampled(times: Any, values: Any) -> SampledTable:
    return SampledTable(time=times, value=values)  # type: ignore[call-arg]


def flux_at_sensor(
    problem: Problem, behind: list[Piece], face: str, times: np.ndarray, temperatures: np.ndarray
) -> np.ndarray:
    """The heat flux away from `face` in W/m², for each column of the sensor's temperatures."""
    far = [name for name in problem.body.faces if name != face]
    if not behind:
        scope = problem.scope(np).at(t=times[:, None], T=temperatures)
        return 0 * temperatures - (problem.inflow(far[0], scope) if far else 0.0)
    layers = [replace(one.layer, thickness=abs(one.end - one.start)) for one in behind]
    layers[-1] = replace(layers[-1], contact_conductance=None)
    body = replace(problem.body, layers=tuple(layers))
    if not isinstance(body, Slab) and face == "inner":
        body = replace(body, inner_radius=behind[0].start)
    held = Temperature(_sampled(times, temperatures[:, 0]))
    rest = replace(problem, body=body, boundaries={**problem.boundaries, face: (held,)})
    return np.asarray(_inflows(Spectral().prepare(rest, times), rest, times, temperatures, face))


@jax.jit(static_argnames="face")
def _inflows(solver: Solver, problem: Problem, times: Any, columns: Any, face: str) -> jax.Array:
    def one(values: jax.Array) -> jax.Array:
        held = replace(problem.boundaries[face][0], value=_sampled(times, values))
        own = replace(problem, boundaries={**problem.boundaries, face: (held,)})
        origin = own.body.grid(own.scope(jnp))[:1]
        solution = simulate(solver, own, times, origin)
        return jnp.where(solution.ok, solution.net_flux[face], np.nan)

    return jax.lax.map(one, columns.T).T


def diffusivity(problem: Problem, piece: Piece, temperatures: np.ndarray) -> float:
    """The least over some temperatures, in m²/s."""
    scope, material = problem.scope(np).at(T=temperatures), piece.layer.material
    return float(np.min(material.conductivity_at(scope) / material.capacity_at(scope)))


def march(
    problem: Problem,
    pieces: list[tuple[Piece, int]],
    temperature: np.ndarray,
    flux: np.ndarray,
    stride: int,
    step: float,
    relaxation_time: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The temperature and the inward flux at the end of some pieces, each with its cells.

    Rows are evenly spaced times. The central differences in time reach `stride` rows, which is
    `step` seconds, each way.
    """
    scope, power = problem.scope(np), getattr(problem.body, "curvature", 0)

    def stored(material: Any, now: np.ndarray, low: float, high: float) -> np.ndarray:
        padded = np.pad(now, ((stride, stride), (0, 0)), "reflect", reflect_type="odd")
        early, late = padded[: -2 * stride], padded[2 * stride :]
        rate = (late - early) / (2 * step) + relaxation_time * (late - 2 * now + early) / step**2
        volume = abs(high ** (power + 1) - low ** (power + 1)) / (power + 1)
        return volume * material.capacity_at(scope.at(T=now)) * rate

    for piece, cells in pieces:
        material, flow = piece.layer.material, flux * piece.start**power
        if piece.contact is not None:
            temperature = temperature + flux / scope.at(T=temperature)(piece.contact)
        nodes = np.linspace(piece.start, piece.end, cells + 1)
        for low, high in itertools.pairwise(nodes):
            middle = (low + high) / 2
            flow = flow + stored(material, temperature, low, middle)
            drive = flow * abs(high - low) / middle**power
            half = temperature + drive / (2 * material.conductivity_at(scope.at(T=temperature)))
            temperature = temperature + drive / material.conductivity_at(scope.at(T=half))
            flow = flow + stored(material, temperature, middle, high)
        flux = flow / piece.end**power
    return temperature, flux
