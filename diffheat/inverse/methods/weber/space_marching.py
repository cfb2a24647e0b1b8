"""Marching in space, from a sensor to the face whose history is unknown.

Between them ρc (T_t + κ T_tt) = (A k T_s)_s / A, for s the distance marched and A the area.
Behind the sensor the problem is a direct one, whose solution gives the heat flux at the sensor.

C. F. Weber, "Analysis and solution of the ill-posed inverse heat conduction problem", International
Journal of Heat and Mass Transfer 24 (1981), 1783-1792.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffheat.model.bodies import Layer, Slab
from diffheat.model.boundaries import Temperature
from diffheat.model.materials import Material, Mixture
from diffheat.model.problem import Problem
from diffheat.model.slots import replace
from diffheat.model.values.scope import Value
from diffheat.model.values.tables import SampledTable, Table
from diffheat.numerics.arrays import AnyArray
from diffheat.solvers.base import Solver, simulate
from diffheat.solvers.registry import choose_method

# As a fraction of the body: a sensor this near an interface is on it.
_THIN = 1e-9


class Piece(NamedTuple):
    """Part or all of a layer, from `start` to `end` (m), and the conductance that leads into it."""

    layer: Layer
    start: float
    end: float
    contact: Value

    @property
    def length(self) -> float:
        return abs(self.end - self.start)


class MarchGrid(NamedTuple):
    """The grid in space and time of a march.

    Attributes:
        pieces: in the order of the march, each with its number of cells.
        stride: how many rows the central differences in time reach each way.
        time_step: Δt, which is that many rows in s.
        relaxation_time: κ in s.
        stability: the largest (κ/α)(Δx/Δt)².
    """

    pieces: list[tuple[Piece, int]]
    stride: int
    time_step: float
    relaxation_time: float
    stability: float


def split(problem: Problem, position: float, face: str) -> tuple[list[Piece], list[Piece]]:
    """The pieces from `position` to `face`, in that order; and those behind, in the body's."""
    body = problem.layered_body
    layers = body.layers
    edges = np.array(body.interfaces(problem.scope(np)), float)
    thin = _THIN * np.ptp(edges)
    low = []
    high = []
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


def _sampled(times: Float[AnyArray, "times"], values: Float[AnyArray, "times"]) -> Table:
    kind: type[Table] = SampledTable
    return kind(time=times, value=values)


def flux_at_sensor(
    problem: Problem,
    behind: list[Piece],
    face: str,
    times: Float[np.ndarray, "times"],
    temperatures: Float[np.ndarray, "times columns"],
) -> Float[np.ndarray, "times columns"]:
    """The heat flux away from `face` in W/m², for each column of the sensor's temperatures."""
    far = [name for name in problem.body.faces if name != face]
    if not behind:
        scope = problem.scope(np).at(t=times[:, None], T=temperatures)
        return 0 * temperatures - (problem.inflow(far[0], scope) if far else 0.0)
    layers = [replace(one.layer, thickness=one.length) for one in behind]
    layers[-1] = replace(layers[-1], contact_conductance=None)
    body = replace(problem.body, layers=tuple(layers))
    if not isinstance(body, Slab) and face == "inner":
        body = replace(body, inner_radius=behind[0].start)
    dirichlet = Temperature(_sampled(times, temperatures[:, 0]))
    rest = replace(problem, body=body, boundaries={**problem.boundaries, face: (dirichlet,)})
    solver = choose_method(rest, steady=False).prepare(rest, times)
    return np.asarray(_inflows(solver, rest, times, temperatures, face))


@jax.jit(static_argnames="face")
def _inflows(
    solver: Solver,
    problem: Problem,
    times: Float[Array, "times"],
    columns: Float[Array, "times columns"],
    face: str,
) -> Float[Array, "times columns"]:
    """The flux into a Dirichlet face, for each column of its temperatures."""

    def one(values: Float[Array, "times"]) -> Float[Array, "times"]:
        dirichlet = replace(problem.boundaries[face][0], value=_sampled(times, values))
        own = replace(problem, boundaries={**problem.boundaries, face: (dirichlet,)})
        origin = own.body.grid(own.scope(jnp))[:1]
        solution = simulate(solver, own, times, origin)
        return jnp.where(solution.ok, solution.net_flux[face], np.nan)

    return jax.lax.map(one, columns.T).T


def diffusivity(problem: Problem, piece: Piece, temperatures: Float[np.ndarray, "times"]) -> float:
    """The least over some temperatures, in m²/s."""
    scope = problem.scope(np).at(T=temperatures)
    material = piece.layer.material
    return float(np.min(material.conductivity_at(scope) / material.capacity_at(scope)))


def march(
    problem: Problem,
    grid: MarchGrid,
    temperature: Float[np.ndarray, "times columns"],
    flux: Float[np.ndarray, "times columns"],
) -> tuple[Float[np.ndarray, "times columns"], Float[np.ndarray, "times columns"]]:
    """The temperature and the inward flux at the end of the grid, at evenly spaced times."""
    scope = problem.scope(np)
    power = problem.layered_body.curvature
    pieces, stride, step, relaxation_time, _ = grid

    def stored(
        material: Material | Mixture, now: np.ndarray, low: float, high: float
    ) -> np.ndarray:
        """The heat that goes into the stretch from `low` to `high` in a second."""
        padded = np.pad(now, ((stride, stride), (0, 0)), "reflect", reflect_type="odd")
        early = padded[: -2 * stride]
        late = padded[2 * stride :]
        rate = (late - early) / (2 * step) + relaxation_time * (late - 2 * now + early) / step**2
        volume = abs(high ** (power + 1) - low ** (power + 1)) / (power + 1)
        return volume * material.capacity_at(scope.at(T=now)) * rate

    for piece, cells in pieces:
        material = piece.layer.material
        flow = flux * piece.start**power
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
