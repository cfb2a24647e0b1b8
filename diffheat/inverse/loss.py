"""The misfit, for users with a training loop of their own."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from diffheat.inverse.objective.build import build, cases_at, gather, with_solvers
from diffheat.inverse.objective.misfit import Misfit
from diffheat.solvers.base import Method
from diffheat.solvers.registry import with_fallback


class Loss(eqx.Module):
    """The mean squared residual in K², as a pure function of one flat vector: a JAX pytree.

    The arguments are those of `fit`. The vector has no bounds: a bounded unknown enters by its
    logarithm or logit, and any other over the size of its guess. `start` stands for the guesses.
    There is no smoothness penalty; build one from `values` for an unknown function.
    """

    start: jax.Array
    _misfit: Misfit

    def __init__(
        self, problem: Any, data: Any, sensors: Any, *, solver: Method | str | None = None
    ) -> None:
        misfit, start = build(gather(problem, data, sensors))
        self.start = jnp.asarray(start)
        self._misfit = with_fallback(
            lambda wanted: with_solvers(misfit, start, wanted),
            cases_at(misfit, start),
            solver,
            failed=lambda tried: not all(solution.ok for solution in tried.solutions(start)),
        )

    def __hash__(self) -> int:
        return id(self)  # jax.jit(loss) needs one, and arrays have none

    def __eq__(self, other: object) -> bool:
        return self is other

    @jax.jit
    def __call__(self, x: jax.Array) -> jax.Array:
        count = sum(jnp.sum(record.fitted) for record in self._misfit.records)
        return jnp.sum(self._misfit.residuals(x) ** 2) / count

    @jax.jit
    def residuals(self, x: jax.Array) -> jax.Array:
        """Modelled less measured in K, by log, time and sensor; 0 where nothing is fitted."""
        return self._misfit.residuals(x)

    def values(self, x: jax.Array) -> dict[str, jax.Array]:
        """The physical value of each unknown, by its name or path."""
        return {block.path: block.values(x, jnp) for block in self._misfit.blocks}
