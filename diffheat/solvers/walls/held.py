"""The flux that gives one face of a slab a known temperature, for many histories side by side.

Finite volumes, and fixed steps of the backward difference formula of order 2 in the enthalpy.
Neither adapts to a history, so the errors of two problems on one mesh largely cancel.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffheat.model.clock import from_start
from diffheat.model.problem import Problem
from diffheat.model.slots import Node
from diffheat.numerics.arrays import AnyArray
from diffheat.numerics.stored_programs import compiled
from diffheat.numerics.tridiagonal import TridiagonalInverse
from diffheat.solvers.finite_volume.method import FiniteVolume
from diffheat.solvers.finite_volume.stepper import CellStepper
from diffheat.solvers.mesh.quadrature import Mesh
from diffheat.solvers.sensors import Probes
from diffheat.solvers.spectral.weak_form import Nodal, System

_CELLS = 2
_STEPS_A_FRAME = 2
_NODES = {"front": 0, "back": -1}


class HeldWall(Node):
    """A mesh and times. The `heated` face is held, and the `seen` one is read."""

    mesh: Mesh
    times: Float[AnyArray, "times"]
    seen: str = eqx.field(static=True)
    heated: str = eqx.field(static=True)

    @classmethod
    def of(
        cls, problem: Problem, times: Float[np.ndarray, "times"], seen: str, heated: str
    ) -> "HeldWall":
        stepper = FiniteVolume(cells=_CELLS).prepare(problem, times)
        assert isinstance(stepper, CellStepper)
        return cls(stepper.mesh, times, seen, heated)


class HeldResponse(NamedTuple):
    """The flux in W/m², beside the problem's own loads; and the temperature that is seen."""

    flux: Float[Array, "times columns"]
    seen: Float[Array, "times columns"]


class _Past(NamedTuple):
    """The temperatures, and their change and that of the enthalpy in the last step of `width` s."""

    temperature: Nodal
    change: Nodal
    gain: Nodal
    width: Float[Array, ""]


def _subdivided(series: Float[AnyArray, "times"]) -> Float[Array, "frames steps"]:
    shares = np.arange(1, _STEPS_A_FRAME + 1) / _STEPS_A_FRAME
    return jnp.add(series[:-1, None], jnp.diff(series)[:, None] * shares[None])


@compiled
def held_response(
    wall: HeldWall, problem: Problem, temperatures: Float[AnyArray, "times columns"]
) -> HeldResponse:
    """The `problem` is `made_finite`, and the `temperatures` are straight between the times."""
    problem, elapsed = from_start(problem, wall.times)
    system = System(wall.mesh.build(problem), problem, Probes(jnp.zeros((1, 1))))
    start = system.initial()
    is_held = np.arange(len(start)) == _NODES[wall.heated] % len(start)
    is_given = is_held | system.is_dirichlet
    ends = _subdivided(elapsed).ravel()
    widths = jnp.diff(ends, prepend=0.0)

    def step(past: _Past, row: tuple[Array, Array, Array]) -> tuple[_Past, tuple[Array, Array]]:
        t, width, held = row
        ratio = width / past.width

        def imbalance(u: Nodal) -> tuple[Nodal, Nodal]:
            gain = system.enthalpy_gain(u, past.temperature)
            stored = ((1 + 2 * ratio) * gain - ratio**2 * past.gain) / ((1 + ratio) * width)
            return stored + system.conduction(u) - system.loads(u, t), gain

        # One of Newton's steps will do, from a guess whose error is of second order.
        given = jnp.where(is_held, held, system.dirichlet_values(t))
        guess = jnp.where(is_given, given, past.temperature + jnp.minimum(ratio, 1) * past.change)
        (residual, gain), linear = jax.linearize(imbalance, guess)
        inverse = TridiagonalInverse.of(lambda v: jnp.where(is_given, v, linear(v)[0]), len(start))
        move = -(inverse @ jnp.where(is_given, 0.0, residual))
        residual, gain = jax.tree.map(jnp.add, (residual, gain), linear(move))
        u = guess + move
        # In the sum, the rounding of the conduction through a thin layer cancels.
        flux = jnp.sum(jnp.where(system.is_dirichlet, 0.0, residual))
        return _Past(u, u - past.temperature, gain, width), (flux, u[_NODES[wall.seen]])

    def march(history: Float[AnyArray, "times"]) -> HeldResponse:
        rest = _Past(start, 0 * start, 0 * start, jnp.asarray(jnp.inf))
        found = jax.lax.scan(step, rest, (ends, widths, _subdivided(history).ravel()))[1]
        flux, seen = (one[_STEPS_A_FRAME - 1 :: _STEPS_A_FRAME] for one in found)
        return HeldResponse(jnp.append(flux[0], flux), jnp.append(start[_NODES[wall.seen]], seen))

    return jax.vmap(march, 1, 1)(temperatures)
