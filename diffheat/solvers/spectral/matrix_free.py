"""Solvers for a cylinder in (r, z) that never form a matrix of the whole mesh."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from diffheat.model.problem import Problem
from diffheat.numerics.krylov import newton_krylov
from diffheat.numerics.operators import Operator
from diffheat.solvers.base import Probes
from diffheat.solvers.mesh.quadrature import Mesh
from diffheat.solvers.mesh.tensor import TensorMesh
from diffheat.solvers.solution import Solution
from diffheat.solvers.spectral.fast_diagonalisation import Separation, Shapes
from diffheat.solvers.spectral.modal import Modal, Modes
from diffheat.solvers.spectral.sdirk import Scheme, State, Stepper
from diffheat.solvers.spectral.steady import Steady
from diffheat.solvers.spectral.weak_form import System
from diffheat.solvers.time_grid import TimeGrid

# The damping ratio of the shortest wave that a mesh carries, and of those far shorter.
_EDGE_DAMPING, _MOST_DAMPING = 0.15, 0.7


def separate(mesh: Mesh, system: System, time_grid: TimeGrid | None) -> Separation:
    assert isinstance(mesh, TensorMesh)
    grid = mesh.grid(system.problem)
    if time_grid is None:
        return Separation(grid, system, 0.0, None)
    return Separation(grid, system, time_grid.knots[0] + time_grid.duration / 2, time_grid.duration)


class SeparatedSteady(Steady):
    """The steady state of a problem that separates: u = d + V Λ⁻¹ Vᵀ (the imbalance at d)."""

    def __call__(self, problem: Problem, times: Any, probes: Probes) -> Solution:
        system = System(self.mesh.build(problem), problem, probes)
        separation = separate(self.mesh, system, None)
        shapes = separation.shapes

        def correct(u: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            imbalance = system.loads(u, 0.0) - system.conduction(u)
            change = shapes.to_nodes(shapes.to_modes(imbalance) / separation.rates)
            return u + change, jnp.max(jnp.abs(change))

        # Later passes remove the rounding of the first, or show that there is no steady state.
        u, changes = jax.lax.scan(correct, system.prescribed(0.0), length=3)
        ok = changes[-1] <= 1e-7 * jnp.max(jnp.abs(u))
        return system.solution(system.observe(u, 0.0), None, ok, (u, u))


class SeparatedModes(Modes):
    """The same modes as its base finds, with operators in place of its matrices."""

    def __init__(self, system: System, time_grid: TimeGrid, separation: Separation) -> None:
        self.start, self.rates = separation.initial(), separation.rates
        self._fixed = fixed = np.flatnonzero(system.is_fixed)
        size, shapes = system.space.size, separation.shapes.operator()
        spread = Operator(
            lambda d: jnp.zeros(size).at[fixed].set(d, unique_indices=True),
            lambda u: u[fixed],
            (size, len(fixed)),
        )
        content = shapes.T @ separation.mass @ spread
        self.shapes: Any = shapes
        self.lift: Any = spread - shapes @ content
        self._coupling = shapes.T @ separation.stiffness @ spread - self.rates[:, None] * content
        self._resting = -system.conduction(self.start) @ shapes
        self._lagged = system.probes.time_constants is not None
        if self._lagged:
            self._add_sensors(system, time_grid)


class SeparatedModal(Modal):
    def modes(self, system: System, time_grid: TimeGrid) -> Modes:
        return SeparatedModes(system, time_grid, separate(self.mesh, system, time_grid))


class Preconditioner(eqx.Module):
    """V diag(gains) Vᵀ, which stands in for the inverse Jacobian of an implicit stage."""

    shapes: Shapes
    gains: jax.Array

    def __matmul__(self, heat: jax.Array) -> jax.Array:
        return self.shapes.to_nodes(self.gains * self.shapes.to_modes(heat))


class SeparatedSystem(System):
    """A system that knows its modes, and under a law with memory damps those it cannot carry.

    Waves too short for the mesh would run ahead of a front and ring, worst of all on the axis.
    So in those modes a share `prompt` of the conduction acts at once, as a gradient lag would make
    it. No steady state changes, and the heat content is kept.
    """

    def __init__(self, separation: Separation) -> None:
        vars(self).update(vars(separation.system))
        self._separation, self._damped = separation, self.problem.law.has_lag
        self.prompt = self._prompt_shares() if self._damped else jnp.zeros_like(separation.rates)

    def _prompt_shares(self) -> jax.Array:
        """A mode has the damping ratio (1 + λ (δ + share τ)) / (2 √(λτ)) when α = 1."""
        tau, delta, alpha = self.problem.law.lags(self.scope)
        rates, fineness = self._separation.rates, self._separation.fineness()
        wanted = _MOST_DAMPING * jnp.tanh(_EDGE_DAMPING / _MOST_DAMPING * fineness**2)
        swing = jnp.sqrt(jnp.abs(rates) * tau + 1e-12)
        natural = 1 + jnp.abs(rates) * delta + np.pi / 2 * (1 - alpha) * swing
        # This tends to 2 wanted / swing, or to 0 if the law damps enough. A kink would ring.
        return 4 * wanted**2 / (4 * wanted**2 + 2 * wanted * swing + natural)

    def _at_once(self, conduction: jax.Array) -> jax.Array:
        shapes = self._separation.shapes
        return self._separation.mass @ shapes.to_nodes(self.prompt * shapes.to_modes(conduction))

    def conduction(self, u: jax.Array) -> jax.Array:
        whole = super().conduction(u)
        return whole - self._at_once(whole) if self._damped else whole

    def loads(self, u: jax.Array, t: Any) -> jax.Array:
        loads = super().loads(u, t)
        return loads - self._at_once(super().conduction(u)) if self._damped else loads

    def initial(self) -> jax.Array:
        return self._separation.initial()


class IterativeScheme(Scheme):
    """Each stage is solved by iteration, preconditioned by the nearest problem that separates."""

    def __init__(self, separation: Separation, time_grid: TimeGrid, *settings: Any) -> None:
        system = SeparatedSystem(separation)
        super().__init__(system, time_grid, *settings)
        modes = separation.shapes, separation.rates, system.prompt
        self._shapes, self._rates, self._prompt = jax.lax.stop_gradient(modes)

    def _no_inverse(self) -> Any:
        return Preconditioner(self._shapes, jnp.ones_like(self._rates))

    def _stage(self, old: State, known: Any, t: Any, h: Any, guess: Any) -> tuple[State, Any, Any]:
        return super()._stage(old, known, t, h, (guess[0], h))

    def _root(self, residual: Any, guess: Any, close: Any, weight: Any) -> tuple[Any, Any, Any]:
        weights = jax.lax.stop_gradient(weight + self._prompt * (guess[1] - weight))
        inverse = Preconditioner(self._shapes, 1 / (1 + weights * self._rates))
        fixed = self.system.is_fixed
        # With the fixed nodes taken out, the Jacobian is nearly symmetric.
        held = guess[0] - residual(guess[0]) if self.system.held else guess[0]

        def free(u: jax.Array) -> jax.Array:
            return jnp.where(fixed, u, residual(jnp.where(fixed, held, u)))

        u, ok = newton_krylov(free, inverse.__matmul__, jnp.where(fixed, 0.0, guess[0]), 10 * close)
        return jnp.where(fixed, held, u), inverse, ok


class IterativeStepper(Stepper):
    def scheme(self, system: System, time_grid: TimeGrid) -> Scheme:
        separation = separate(self.mesh, system, time_grid)
        return IterativeScheme(separation, time_grid, self.tolerance, self.terms)
