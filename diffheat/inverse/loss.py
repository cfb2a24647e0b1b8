"""The misfit, for users with a training loop of their own."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffheat.inverse.objective.build import (
    Data,
    SensorSets,
    Starts,
    Windows,
    build,
    cases_at,
    gather,
    with_solvers,
)
from diffheat.inverse.objective.misfit import Misfit
from diffheat.model.problem import Problem
from diffheat.numerics.arrays import AnyArray
from diffheat.solvers.base import Method
from diffheat.solvers.registry import with_fallback


class Loss(eqx.Module):
    """The mean squared residual in K², as a pure function of one flat vector: a JAX pytree.

    The arguments are those of `fit`. The vector has no bounds: a bounded unknown enters by its
    logarithm or logit, and any other over the size of its guess. The attribute `start` stands for
    the guesses. There is no smoothness penalty; build one from `values` for an unknown function.
    A sensor in another unit than K counts by its noise against the thermometers'.
    """

    start: Float[Array, "size"]
    _misfit: Misfit

    def __init__(
        self,
        problem: Problem | Sequence[Problem],
        data: Data | Sequence[Data],
        sensors: SensorSets,
        *,
        start: Starts = None,
        fit_window: Windows = None,
        solver: Method | str | None = None,
    ) -> None:
        misfit, x = build(gather(problem, data, sensors, start, fit_window))
        self.start = jnp.asarray(x)
        self._misfit = with_fallback(
            lambda wanted: with_solvers(misfit, x, wanted),
            cases_at(misfit, x),
            solver,
            failed=lambda tried: not all(solution.ok for solution in tried.solutions(x)),
        )

    def __hash__(self) -> int:
        return id(self)  # jax.jit(loss) needs one, and arrays have none

    def __eq__(self, other: object) -> bool:
        return self is other

    @jax.jit
    def __call__(self, x: Float[AnyArray, "size"]) -> Float[Array, ""]:
        count = sum(jnp.sum(record.fitted) for record in self._misfit.records)
        return jnp.sum(self._misfit.residuals(x) ** 2) / count

    @jax.jit
    def residuals(self, x: Float[AnyArray, "size"]) -> Float[Array, "readings"]:
        """Modelled less measured in K, by log, time and sensor; 0 where nothing is fitted."""
        return self._misfit.residuals(x)

    def values(self, x: Float[AnyArray, "size"]) -> dict[str, Array]:
        """The physical value of each unknown, by its name or path."""
        return {block.path: block.values(jnp.asarray(x), jnp) for block in self._misfit.blocks}
