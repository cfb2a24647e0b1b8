"""A two-dimensional body's response to small changes of its histories, in a few dozen states.

A filter costs the cube of its states, so it cannot keep every node. The change of temperature is
taken as W z, and the tangent of the heat equation along the present solution is projected on W:

    d/dt (M z + N θ) = -A z + B θ,    θ the change of the histories.

W spans the fields that each history drives and that each sensor sees, at rates from the slowest
to the fastest in the record. Only the steps and bands of a fit use this; its residuals do not.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from diffheat.numerics import linalg
from diffheat.numerics.adaptive_steps import march
from diffheat.numerics.krylov import conjugate_residuals
from diffheat.numerics.state_space import Steps
from diffheat.solvers.spectral.matrix_free import IterativeScheme, Preconditioner, separate
from diffheat.solvers.spectral.method import Spectral
from diffheat.solvers.spectral.weak_form import System
from diffheat.solvers.time_grid import TimeGrid

_RATES = 6
_MOMENTS = np.array([0.03, 0.12, 0.35, 0.8])
_MAX_STATES = 160
# Each interval takes this many steps of the L-stable scheme of order 2 with this diagonal.
_SUBSTEPS, _GAMMA = 3, 1 - np.sqrt(0.5)

Between = Callable[[jax.Array, jax.Array], System]


class Tangent:
    """The heat equation about a solution, which is known at every knot of the timeline."""

    def __init__(self, solver: Any, system: System, time_grid: TimeGrid, between: Between) -> None:
        self.system, self.time_grid, self._between = system, time_grid, between
        self.separation = separate(solver.mesh, system, time_grid)
        # A tangent needs a far less exact solution than a residual does.
        scheme = IterativeScheme(self.separation, time_grid, 30 * Spectral().tolerance)
        knots = time_grid.knots
        start, every = scheme.initial(), jnp.arange(len(knots))
        self.fields, self.ok = march(
            scheme.step, lambda now: now.temperature, start, knots, every, 1
        )

    def at(self, index: Any, level: jax.Array) -> Callable[[jax.Array, jax.Array], Any]:
        """The linear map at a knot from changes of the free nodes and of the histories to those
        of the heat content, of the heat gained, and of the temperature at the sensors."""
        knots, fixed, old = self.time_grid.knots, self.system.is_fixed, self.fields[index]
        t = self.time_grid.inside(knots[index])

        def balance(change: jax.Array, level: jax.Array) -> tuple[jax.Array, ...]:
            system = self._between(knots[np.array([0, -1])], jnp.stack([level, level]))
            held = system.prescribed(t)
            u = old + jnp.where(fixed, held - jax.lax.stop_gradient(held), change)
            gained = system.loads(u, t) - system.conduction(u)
            return system.content(u, old), gained, system.probe_basis @ u

        return jax.linearize(balance, jnp.zeros_like(old), level)[1]

    def snapshots(self, index: Any, level: jax.Array, rate: jax.Array) -> jax.Array:
        """Rows of the fields that the histories drive, and that the sensors see, at one rate."""
        linear, fixed = self.at(index, level), self.system.is_fixed
        rest = jnp.zeros(len(fixed))
        inverse = Preconditioner(self.separation.shapes, 1 / (rate + self.separation.rates))

        def imbalance(change: jax.Array, histories: jax.Array) -> jax.Array:
            content, gained, _ = linear(change, histories)
            return jnp.where(fixed, 0.0, rate * content - gained)

        def solve(apply: Any, rights: jax.Array) -> jax.Array:
            def one(right: jax.Array) -> jax.Array:
                return conjugate_residuals(apply, inverse.__matmul__, right, 1e-4, 0.0, 100)[0]

            return jax.vmap(one)(rights)

        def forward(change: jax.Array) -> jax.Array:
            return imbalance(change, jnp.zeros_like(level))

        backward = jax.linear_transpose(forward, rest)
        driven = solve(forward, jax.vmap(imbalance, (None, 0))(rest, jnp.eye(len(level))))
        return jnp.concatenate([driven, solve(lambda y: backward(y)[0], self.system.probe_basis)])

    def basis(self, levels: jax.Array, shortest: jax.Array) -> jax.Array:
        """W, with orthonormal columns that are zero at the fixed nodes."""
        slowest, free = 0.5 / self.time_grid.duration, np.flatnonzero(~self.system.is_fixed)
        rates = slowest * (4 / shortest / slowest) ** np.linspace(0, 1, _RATES)
        indices = np.ceil(_MOMENTS * (len(self.time_grid.outputs) - 1)).astype(int)
        indices = jnp.repeat(jnp.asarray(self.time_grid.outputs)[indices], _RATES)
        cases = indices, levels[indices], jnp.tile(rates, len(_MOMENTS))
        rows = jax.lax.map(lambda case: self.snapshots(*case), cases)
        count = min(12 + 7 * rows.shape[1], len(free), _MAX_STATES)
        rows = rows.reshape(-1, rows.shape[2])[:, free]
        rows /= jnp.linalg.norm(rows, axis=1, keepdims=True) + 1e-300
        columns = jnp.linalg.svd(rows.T, full_matrices=False)[0][:, :count]
        return jnp.zeros((len(self.system.is_fixed), count)).at[free].set(columns)

    def projected(self, basis: jax.Array, index: Any, level: jax.Array) -> tuple[jax.Array, Any]:
        """[M N] and [-A B], stacked, and the sensors' rows; lagging sensors are further states."""
        linear, count, lags = (
            self.at(index, level),
            basis.shape[1],
            self.system.probes.time_constants,
        )
        changes = jnp.pad(basis, ((0, 0), (0, len(level))))
        histories = jnp.eye(len(level), count + len(level), count)
        content, gained, seen = jax.vmap(linear, 1, 1)(changes, histories)
        both = jnp.stack([basis.T @ content, basis.T @ gained])
        if lags is None:
            return both, seen
        own = jnp.eye(len(lags), len(lags) + seen.shape[1])
        widened = jnp.pad(seen, ((0, 0), (len(lags), 0)))
        sensors = jnp.stack(
            [(lags[:, None] + 1e-12 * self.time_grid.duration) * own, widened - own]
        )
        return jnp.concatenate([sensors, jnp.pad(both, ((0, 0), (0, 0), (len(lags), 0)))], 1), own


def _cross(effect: jax.Array, ends: jax.Array, shares: jax.Array, width: Any, begun: Any) -> Any:
    """Carry dz / d(z, θ) at the last sample and θ at the next over one interval.

    `ends` are the projected matrices at its two ends, and `shares` how far those are from the one
    sample to the next. `begun` says of each end whether a fixed node has left its initial value.
    """
    count = len(effect)
    inputs = ends.shape[-1] - count

    def histories(part: Any) -> jax.Array:
        share, unit = shares[0] + part * (shares[1] - shares[0]), jnp.eye(inputs)
        return jnp.hstack([jnp.zeros((inputs, count)), (1 - share) * unit, share * unit])

    def stage(known: jax.Array, part: Any) -> tuple[jax.Array, jax.Array]:
        content, gained = ends[0] + part * (ends[1] - ends[0])
        matrix = content - _GAMMA * width / _SUBSTEPS * gained
        right = known - begun[1] * matrix[:, count:] @ histories(part)
        z = linalg.inverse(matrix[:, :count]) @ right
        return z, content @ jnp.vstack([z, begun[1] * histories(part)])

    def substep(number: jax.Array, carry: Any) -> Any:
        heat = carry[1]
        early = stage(heat, (number + _GAMMA) / _SUBSTEPS)[1]
        return stage(heat + (1 / _GAMMA - 1) * (early - heat), (number + 1) / _SUBSTEPS)

    heat = ends[0, 0] @ jnp.vstack([effect, begun[0] * histories(0.0)])
    return jax.lax.fori_loop(0, _SUBSTEPS, substep, (effect, heat))[0]


def reduced_steps(
    solver: Any, system: System, time_grid: TimeGrid, between: Between, values: Any, widths: Any
) -> tuple[jax.Array, Steps]:
    """The sensors' rows and the steps, for histories with `values` (samples, w).

    The steps are NaN if the march that they follow has failed.
    """
    tangent, (knots, outputs) = Tangent(solver, system, time_grid, between), time_grid
    times, every = knots[outputs], jnp.arange(len(knots))
    levels = jax.vmap(lambda column: jnp.interp(knots, times, column), 1, 1)(values)
    basis = tangent.basis(levels, jnp.median(widths[1:]))
    count, inputs = basis.shape[1], values.shape[1]
    count += 0 if system.probes.time_constants is None else len(system.probe_basis)
    fresh = jnp.eye(count, count + 2 * inputs)

    def advance(carry: Any, index: jax.Array) -> tuple[Any, Any]:
        effect, before = carry
        after, seen = tangent.projected(basis, index, levels[index])
        sample = jnp.minimum(jnp.searchsorted(outputs, index), len(times) - 1)
        ends = jnp.stack([knots[jnp.maximum(index - 1, 0)], knots[index]])
        shares = 1 - (times[sample] - ends) / jnp.where(widths[sample] > 0, widths[sample], 1.0)
        matrices = jnp.stack([jnp.where(index > 0, before, after), after])
        effect = _cross(effect, matrices, shares, ends[1] - ends[0], 1.0 * (ends > knots[0]))
        return (jnp.where(jnp.asarray(outputs)[sample] == index, fresh, effect), after), (
            effect,
            seen,
        )

    start = fresh, jnp.zeros((2, count, count + inputs))
    effects, seen = (part[outputs] for part in jax.lax.scan(advance, start, every)[1])
    effects = jnp.where(tangent.ok, effects, jnp.nan)
    own, before, after = jnp.split(effects, [count, count + inputs], axis=2)
    return seen[0, :, :count], Steps(widths, own, before, after, seen[:, :, count:])
