"""Laplace inversion by the Riemann sum, as used by Saedodin and Nasirikia (2014):

T(t) = exp(γt) / t * (F(γ) / 2 + Re Σ (-1)ⁿ F(γ + inπ/t)),   γt = 4.7.

The sum is accelerated by weights that fall smoothly to zero, as Euler's do.
"""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from diffheat.errors import InputError
from diffheat.model.boundaries import Condition, Convection
from diffheat.model.problem import Problem
from diffheat.model.values.scope import Scope
from diffheat.numerics.arrays import AnyArray
from diffheat.numerics.jax_tools import if_concrete
from diffheat.solvers.base import Solver
from diffheat.solvers.laplace.inversion import SHARP, SMOOTH, Inversion, Response, Series
from diffheat.solvers.laplace.method import Transformed
from diffheat.solvers.laplace.sampling import measure_needs, power_of_two
from diffheat.validation import is_number, refuse, require_between, require_count, require_switch

# The range of the terms that are chosen by default.
_FEWEST_TERMS = 256
_MOST_TERMS = 4096
_MAX_DAMPING = 12.0
# Each refinement adds this to the damping, which quarters its error: a finer solve must show it.
_DAMPING_STEP = 0.7


class RiemannSums(Inversion):
    """The sum for the time t is the inverse transform at the end of a window of length t."""

    def affords_balance(self, problem: Problem) -> bool:
        return False

    damping: float

    def series(self, response: Response, elapsed: Float[Array, "times"]) -> Series:
        def solve(t: Float[Array, ""]) -> Series:
            return response.over(
                jax.lax.stop_gradient(t), t[None], self.steps, self.order, self.damping
            )

        each = jax.lax.map(jax.checkpoint(solve), jnp.where(elapsed > 0, elapsed, elapsed[-1]))
        return each.joined(each.temperature[..., 0].T, each.heat_flux[..., 0].T)


class Riemann(Transformed):
    """The published Riemann sum: one series for each output time.

    Args:
        terms: of each series. By default 256 to 4096, as the law and the inputs need.
        damping: γt. The sum is off by exp(-2 damping) T(3t), which is 8e-5 T(3t) at 4.7.
        linearise: replace a nonlinear boundary by its tangent, as the paper does for radiation.
            The solution then carries a warning.
        about: the temperature at which the tangent is taken; by default the initial one.
        cells: in each stretch of a layer that needs more than one.
    """

    name: ClassVar[str] = "riemann"
    terms: int | None = eqx.field(static=True, default=None, kw_only=True)
    damping: float = eqx.field(static=True, default=4.7, kw_only=True)
    linearise: bool = eqx.field(static=True, default=True, kw_only=True)
    about: float | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        require_count("terms", self.terms, 128, 1 << 22)
        require_between("damping", self.damping, 1, _MAX_DAMPING)
        require_switch("linearise", self.linearise)
        if self.about is None:
            return
        if not (is_number(self.about) and np.isfinite(float(self.about))):
            refuse("about", "a temperature", self.about)
        if not self.linearise:
            raise InputError("`about` needs linearise to be true. Set that, or leave `about` out.")

    @property
    def is_automatic(self) -> bool:
        return False

    def _prepare(self, problem: Problem, times: AnyArray | None) -> Solver:
        assert times is not None
        added = self.added_breakpoints(problem, times)
        needs = if_concrete(lambda: measure_needs(problem, times, added))
        terms = self.terms or _MOST_TERMS
        order = SHARP
        warnings = self._linearisation_warnings(problem)
        if needs is not None:
            wanted = np.maximum(needs.smooth_step, 1e-12 * needs.elapsed)
            least = _MOST_TERMS if needs.jumps else np.max(needs.elapsed / wanted)
            terms = self.terms or power_of_two(least, _FEWEST_TERMS, _MOST_TERMS)
            if not needs.jumps and np.all(needs.elapsed / terms <= needs.front):
                order = SMOOTH
            warnings += needs.warnings(needs.elapsed / (terms << self.refinement), "terms")
        terms <<= self.refinement
        damping = min(float(self.damping) + _DAMPING_STEP * self.refinement, _MAX_DAMPING)
        cuttings = self.cuttings(problem, times, added, terms * len(times))
        linearise = self.linearise if self.about is None else float(self.about)
        return RiemannSums(
            cuttings,
            terms,
            order,
            damping,
            added_breakpoints=added,
            linearise=linearise,
            warnings=warnings,
        )

    def _linearisation_warnings(self, problem: Problem) -> tuple[str, ...]:
        scope = problem.scope(np)
        faces = [
            name
            for name, terms in problem.boundaries.items()
            if not all(term.is_linear(scope) or _is_newtons(term, scope) for term in terms)
        ]
        if not (faces and self.linearise):
            return ()
        return (
            f"The inflow at {' and '.join(faces)} is linearised, as published, which is wrong "
            "where its temperature changes much. Set linearise to false, or use the "
            "default solver.",
        )


def _is_newtons(term: Condition, scope: Scope) -> bool:
    """Whether it is convection whose coefficient may vary, but not with temperature."""
    return isinstance(term, Convection) and "T" not in scope.reads(term.coefficient)
