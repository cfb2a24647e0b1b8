"""Modes and implicit steps for a cylinder in (r, z) that never form a matrix of the whole mesh."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffheat.numerics.arrays import Map, Scalar
from diffheat.numerics.operators import Operator
from diffheat.numerics.roots import conjugate_residuals, newton_krylov
from diffheat.solvers.spectral.fast_diagonalisation import SeparatedShapes, Separation
from diffheat.solvers.spectral.modal import Eigenbasis
from diffheat.solvers.spectral.sdirk import Sdirk, Stage, StageRoot
from diffheat.solvers.spectral.weak_form import Fields, Nodal, System
from diffheat.solvers.time_grid import TimeGrid

# The damping ratio of the shortest wave that a mesh carries, and of those far shorter.
_EDGE_DAMPING = 0.15
_MOST_DAMPING = 0.7
# Newton-Krylov tests the error before its last correction, and the chord method that after it.
_KRYLOV_SLACK = 10
# A rough solve: the relative residual, and the most iterations.
_ROUGH_TOLERANCE = 1e-4
_ROUGH_ITERATIONS = 100


def separated_eigenbasis(separation: Separation) -> Eigenbasis:
    """The same modes as `diagonalise` finds, with operators in place of its matrices."""
    start = separation.initial()
    dirichlet = np.flatnonzero(separation.system.is_dirichlet)
    size = separation.system.space.size
    shapes = separation.shapes.operator()
    spread = Operator(
        lambda d: jnp.zeros(size).at[dirichlet].set(d, unique_indices=True),
        lambda u: u[dirichlet],
        (size, len(dirichlet)),
    )
    enthalpy = shapes.T @ separation.mass @ spread
    lift = spread - shapes @ enthalpy
    coupling = shapes.T @ separation.stiffness @ spread - separation.rates[:, None] * enthalpy
    return Eigenbasis(start, separation.rates, shapes, lift, coupling)


class Preconditioner(eqx.Module):
    """V diag(gains) Vᵀ, which stands in for the inverse Jacobian of an implicit stage."""

    shapes: SeparatedShapes
    gains: Float[Array, "modes"]

    def __matmul__(self, heat: Nodal) -> Nodal:
        return self.shapes.to_nodes(self.gains * self.shapes.to_modes(heat))


class SeparatedSystem(System):
    """A system that knows its modes, and under a law with memory damps those it cannot carry.

    Waves too short for the mesh would run ahead of a front and ring, worst of all on the axis.
    So in those modes a fraction `prompt` of the conduction acts at once, as a gradient lag would
    make it. No steady state changes, and the enthalpy is kept.
    """

    def __init__(self, separation: Separation) -> None:
        vars(self).update(vars(separation.system))
        self._separation = separation
        self._damped = self.problem.law.has_lag
        self.prompt = self._prompt_fractions() if self._damped else jnp.zeros_like(separation.rates)

    def _prompt_fractions(self) -> Float[Array, "modes"]:
        """A mode has the damping ratio (1 + λ (δ + fraction τ)) / (2 √(λτ)) when α = 1."""
        tau, delta, alpha = self.problem.law.lags(self.scope)
        rates = self._separation.rates
        fineness = self._separation.fineness()
        wanted = _MOST_DAMPING * jnp.tanh(_EDGE_DAMPING / _MOST_DAMPING * fineness**2)
        swing = jnp.sqrt(jnp.abs(rates) * tau + 1e-12)  # the root has no derivative at 0
        natural = 1 + jnp.abs(rates) * delta + np.pi / 2 * (1 - alpha) * swing
        # This tends to 2 wanted / swing, or to 0 if the law damps enough. A kink would ring.
        return 4 * wanted**2 / (4 * wanted**2 + 2 * wanted * swing + natural)

    def _at_once(self, conduction: Nodal) -> Nodal:
        shapes = self._separation.shapes
        return self._separation.mass @ shapes.to_nodes(self.prompt * shapes.to_modes(conduction))

    def conduction(self, u: Nodal) -> Nodal:
        whole = super().conduction(u)
        return whole - self._at_once(whole) if self._damped else whole

    def loads(self, u: Nodal, t: Scalar) -> Nodal:
        loads = super().loads(u, t)
        return loads - self._at_once(super().conduction(u)) if self._damped else loads

    def initial(self) -> Nodal:
        return self._separation.initial()


class IterativeSdirk(Sdirk):
    """Each stage is solved by Newton-Krylov, preconditioned by the nearest separable problem."""

    def __init__(
        self, separation: Separation, time_grid: TimeGrid, tolerance: Scalar, exponentials: int = 0
    ) -> None:
        system = SeparatedSystem(separation)
        super().__init__(system, time_grid, tolerance, exponentials)
        self._shapes = jax.lax.stop_gradient(separation.shapes)
        self._rates = jax.lax.stop_gradient(separation.rates)
        self._prompt = jax.lax.stop_gradient(system.prompt)

    def _blank_inverse(self) -> Preconditioner:
        return Preconditioner(self._shapes, jnp.ones_like(self._rates))

    def _root(
        self, residual: Callable[[Nodal], Nodal], stage: Stage, tolerance: Array, weight: Array
    ) -> StageRoot:
        weights = jax.lax.stop_gradient(weight + self._prompt * (stage.h - weight))
        inverse = Preconditioner(self._shapes, 1 / (1 + weights * self._rates))
        is_dirichlet = self.system.is_dirichlet
        prescribed = stage.guess
        if self.system.dirichlet_faces:
            prescribed = stage.guess - residual(stage.guess)

        # With the Dirichlet nodes taken out, the Jacobian is nearly symmetric.
        def free_residual(u: Nodal) -> Nodal:
            return jnp.where(is_dirichlet, u, residual(jnp.where(is_dirichlet, prescribed, u)))

        guess = jnp.where(is_dirichlet, 0.0, stage.guess)
        u, ok = newton_krylov(free_residual, inverse.__matmul__, guess, _KRYLOV_SLACK * tolerance)
        return StageRoot(jnp.where(is_dirichlet, prescribed, u), inverse, ok)

    def resolvent(
        self, linear: Map, rate: Array, rights: Fields, adjoint_rights: Fields
    ) -> tuple[Fields, Fields]:
        inverse = Preconditioner(self._shapes, 1 / (rate + self._rates))

        def solve(apply: Map, right: Nodal) -> Nodal:
            return conjugate_residuals(
                apply, inverse.__matmul__, right, _ROUGH_TOLERANCE, 0.0, _ROUGH_ITERATIONS
            )[0]

        adjoint = jax.linear_transpose(linear, self.start)
        return (
            jax.vmap(lambda right: solve(linear, right))(rights),
            jax.vmap(lambda right: solve(lambda y: adjoint(y)[0], right))(adjoint_rights),
        )
