"""Linear Fourier conduction by modal superposition: diagonalise once, and integrate exactly.

The modes V solve K V = M V Λ with Vᵀ M V = 1, for the stiffness K and the mass M. With

    u = u0 + V z + L d(t),

where d is the change of the Dirichlet nodes and L the lift that leaves the enthalpy of the others
alone, each mode obeys z' = -λ z + f(t). The forcing f is taken as the straight line through its two
Gauss points on each interval, which is exact for tables.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffheat.model.linearity import boundary_values, sources_of
from diffheat.model.problem import Problem
from diffheat.numerics import linalg
from diffheat.numerics.arrays import AnyArray
from diffheat.numerics.exponential_step import exponential_step, linear_recurrence
from diffheat.numerics.operators import Operator
from diffheat.numerics.state_space import Steps
from diffheat.solvers.base import Histories, Reading
from diffheat.solvers.spectral.weak_form import Nodal, System
from diffheat.solvers.time_grid import TimeGrid

# A long record goes in pieces of about this many modes times intervals, which bounds the memory.
_PIECE_ENTRIES = 2**20
_SHORTEST_PIECE = 32
_LONGEST_PIECE = 8192


class Eigenbasis(NamedTuple):
    """u0, λ, V and L; and the `coupling` Vᵀ K L, by which d forces the modes."""

    start: Nodal
    rates: Float[Array, "modes"]
    shapes: Float[Array, "nodes modes"] | Operator
    lift: Float[Array, "nodes dirichlet"] | Operator
    coupling: Float[Array, "modes dirichlet"] | Operator


def diagonalise(system: System, time_grid: TimeGrid) -> Eigenbasis:
    """The modes from the dense matrices of the whole mesh."""
    start = system.initial()
    t = time_grid.inside(time_grid.knots[-1])
    stiffness = jax.jacfwd(lambda u: system.conduction(u) - system.loads(u, t))(start)
    mass = jax.jacfwd(system.enthalpy_gain)(start, start)
    free = np.flatnonzero(~system.is_dirichlet)
    dirichlet = np.flatnonzero(system.is_dirichlet)
    pencil = stiffness, mass
    if system.dirichlet_faces:
        pencil = stiffness[free][:, free], mass[free][:, free]
    # K + shift M must be definite, though an insulated body has a zero rate.
    shift = 1 / time_grid.duration
    if _may_run_away(system.problem):
        shift += 2 * _growth_rate(*jax.lax.stop_gradient(pencil))
    rates, shapes = linalg.modes(*pencil, jax.lax.stop_gradient(shift))
    lift = jnp.eye(len(start))[:, dirichlet]
    if system.dirichlet_faces:
        shapes = jnp.eye(len(start))[:, free] @ shapes
        lift -= shapes @ (shapes.T @ mass[:, dirichlet])
    return Eigenbasis(start, rates, shapes, lift, shapes.T @ stiffness @ lift)


def _may_run_away(problem: Problem) -> bool:
    """Whether a load depends on the temperature, so that a mode may grow."""
    values = [value for layer in problem.layers for value in sources_of(layer)]
    values += [value for face in problem.boundaries for value in boundary_values(problem, face)]
    return "T" in problem.scope(np).reads(*values)


def _growth_rate(stiffness: Float[Array, "free free"], mass: Float[Array, "free free"]) -> Array:
    """Of the fastest growing mode, or 0 if all decay."""
    inverse = linalg.inverse_cholesky(mass)
    rates = linalg.one_by_one(jnp.linalg.eigvalsh, inverse @ stiffness @ inverse.T)
    return jnp.maximum(0.0, -rates[0])


class Modes:
    """The states z: the body's modes, followed by one more for each sensor if sensors lag.

    The `system` that a method takes may differ from the diagonalised one in its inputs.
    """

    def __init__(self, system: System, basis: Eigenbasis, duration: Array) -> None:
        self._basis = basis
        self._dirichlet = np.flatnonzero(system.is_dirichlet)
        self._initial_forcing = -system.conduction(basis.start) @ basis.shapes
        self._lag = None
        self.rates = basis.rates
        if system.probes.lag is not None:
            sensing = system.sensing(basis.start)
            shapes = sensing @ basis.shapes
            lift = sensing @ basis.lift
            self._lag = system.probes.lag.partial_fractions(basis.rates, shapes, lift, duration)
            self.rates = jnp.concatenate([basis.rates, self._lag.rates])

    def dirichlet_change(self, system: System, t: Array) -> Float[Array, "dirichlet"]:
        """d(t)."""
        return (system.dirichlet_values(t) - self._basis.start)[self._dirichlet]

    def forcing(self, system: System, t: Array) -> Float[Array, "states"]:
        """f(t)."""
        forcing = self._initial_forcing
        change = self.dirichlet_change(system, t)
        for basis, heat in system.load_terms(self._basis.start, t):
            forcing += _apply((basis @ self._basis.shapes).T, heat)
        if system.dirichlet_faces:
            forcing -= _apply(self._basis.coupling, change)
        if self._lag is None:
            return forcing
        return jnp.concatenate([forcing, self._lag.forcing(forcing, change)])

    def observe(
        self,
        system: System,
        z: Float[Array, "states"],
        t: Array,
        change: Float[Array, "dirichlet"] | None = None,
    ) -> Reading:
        """`change` is the d that the modes saw, if it is not that at `t`."""
        basis = self._basis
        modes = len(basis.rates)
        u = basis.start + basis.shapes @ z[:modes]
        if system.dirichlet_faces:
            u += _apply(basis.lift, self.dirichlet_change(system, t) if change is None else change)
            u = jnp.where(system.is_dirichlet, system.dirichlet_values(t), u)
        reading = system.observe(u, t)
        if self._lag is None:
            return reading
        lagged = self._lag.lagged(system.sensed(basis.start), z[:modes], z[modes:])
        return reading._replace(temperature=lagged)


def _apply(matrix: AnyArray | Operator, vector: Array) -> Array:
    """A product that fuses with its neighbours when the vector has one entry, as a face's has."""
    if len(vector) == 1 and not isinstance(matrix, Operator):
        return jnp.multiply(matrix[:, 0], vector[0])
    return jnp.asarray(matrix @ vector)


def integrate(modes: Modes, system: System, time_grid: TimeGrid, parallel: bool) -> Reading:
    """The readings at the outputs. `parallel` chains the intervals by an associative scan."""

    def advance(
        z: Float[Array, "states"], ends: Float[Array, "2 intervals"]
    ) -> tuple[Float[Array, "states"], Reading]:
        middle = (ends[0] + ends[1]) / 2
        width = ends[1] - ends[0]
        gauss = [time_grid.inside(middle + side * width / np.sqrt(12)) for side in (-1, 1)]
        early, late = (jax.vmap(lambda t: modes.forcing(system, t))(at) for at in gauss)
        # The lift must end on the same straight line that the modes saw; else the mesh rings.
        first, second = (jax.vmap(lambda t: modes.dirichlet_change(system, t))(at) for at in gauss)
        change = (first + second) / 2 + (second - first) * np.sqrt(3) / 2
        decay, mean, rise = exponential_step(modes.rates[None], width[:, None])
        gain = mean * (early + late) / 2 + rise * (late - early) * np.sqrt(3)
        states = linear_recurrence(z, decay, gain, parallel)
        observe = jax.vmap(lambda z, t, change: modes.observe(system, z, t, change))
        return states[-1], observe(states, time_grid.inside(ends[1]), change)

    knots = time_grid.knots
    at_rest = jnp.zeros_like(modes.rates)
    # A first interval of no length gives the reading at the start.
    ends = jnp.stack([jnp.concatenate([knots[:1], knots[:-1]]), knots])
    piece = int(np.clip(_PIECE_ENTRIES // len(at_rest), _SHORTEST_PIECE, _LONGEST_PIECE))
    if len(knots) <= piece or parallel:
        readings = advance(at_rest, ends)[1]
    else:
        padded = jnp.pad(ends, ((0, 0), (0, -len(knots) % piece)), mode="edge")
        pieces = padded.reshape(2, -1, piece).swapaxes(0, 1)
        readings = jax.lax.scan(jax.checkpoint(advance), at_rest, pieces)[1]
        readings = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), readings)
    return jax.tree.map(lambda x: x[time_grid.outputs], readings)


def modal_state_space(
    modes: Modes,
    system: System,
    time_grid: TimeGrid,
    histories: Histories,
    widths: Float[Array, "times"],
) -> tuple[Steps, Float[Array, "sensors states"]]:
    """The exact steps of time-invariant histories, and the output matrix. The states are z."""
    t = time_grid.knots[-1]

    def effect(z: Float[Array, "states"], row: Float[Array, "inputs"]) -> tuple[Array, Array]:
        driven = system.with_inputs(histories.constant(time_grid.knots, row))
        return modes.forcing(driven, t), modes.observe(driven, z, t).temperature

    at_rest = jnp.zeros_like(modes.rates)
    (_, forcing), (output, direct) = jax.jacfwd(effect, (0, 1))(at_rest, histories.values[0])
    decay, mean, rise = exponential_step(modes.rates[None], widths[:, None])
    before = (mean / 2 - rise)[:, :, None] * forcing[None]
    after = (mean / 2 + rise)[:, :, None] * forcing[None]
    if system.problem.starts_steady:  # the first values have always acted
        after = after.at[0].set(forcing / modes.rates[:, None])
    return Steps(widths, decay, before, after, direct[None]), output
