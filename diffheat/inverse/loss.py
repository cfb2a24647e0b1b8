"""The misfit and the log density, for users with a training loop or a sampler of their own."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffheat.errors import InputError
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
from diffheat.inverse.objective.noise.model import NoiseModel
from diffheat.inverse.posterior.density import Density
from diffheat.model.problem import Problem
from diffheat.model.sensor import checked_noise
from diffheat.numerics.arrays import AnyArray
from diffheat.solvers.base import Method
from diffheat.solvers.registry import with_fallback


class Loss(eqx.Module):
    """The mean squared residual in K², as a pure function of one flat vector: a JAX pytree.

    The arguments are those of `fit`. The vector has no bounds: a bounded unknown enters by its
    logarithm or logit, and any other over the size of its guess. The attribute `start` stands for
    the guesses. There is no smoothness penalty; build one from `values` for an unknown function.
    A sensor in another unit than K counts by its noise against the thermometers'.
    `noise` matters only to `log_density`.
    """

    start: Float[Array, "size"]
    _density: Density

    def __init__(
        self,
        problem: Problem | Sequence[Problem],
        data: Data | Sequence[Data],
        sensors: SensorSets,
        *,
        start: Starts = None,
        fit_window: Windows = None,
        noise: float | None = None,
        solver: Method | str | None = None,
    ) -> None:
        misfit, x = build(gather(problem, data, sensors, start, fit_window))
        self.start = jnp.asarray(x)
        solvable = with_fallback(
            lambda wanted: with_solvers(misfit, x, wanted),
            cases_at(misfit, x),
            solver,
            failed=lambda tried: not all(solution.ok for solution in tried.solutions(x)),
        )
        self._density = Density.white(solvable, NoiseModel(misfit.records, checked_noise(noise)))

    @property
    def _misfit(self) -> Misfit:
        return self._density.misfit

    @property
    def tolerances(self) -> tuple[str, ...]:
        """The paths of the known numbers that have an error, in the order of their `shifts`."""
        return tuple(block.path for block in self._misfit.nuisances)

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

    @jax.jit
    def log_density(
        self, x: Float[AnyArray, "size"], shifts: Float[AnyArray, "tolerances"] | None = None
    ) -> Float[Array, ""]:
        """The posterior's, up to a constant, as a density of `x` and `shifts`.

        The prior is flat in each unknown's physical value, within its bounds, and the Jacobian of
        the transform to `x` is included. `shifts` move the `tolerances` from their given values,
        in standard deviations, and have a normal prior. The noise is white, and its size is
        integrated out unless it was given; the `loss` of a result of `sample` has the noise that
        the fit found. Where a solve fails, the log density is -inf.
        """
        if functions := self._misfit.functions:
            raise InputError(
                f"log_density is for unknown numbers, and {functions[0].path} is a function. Use "
                "sample, or add a prior of your own to the residuals."
            )
        shifts = jnp.zeros(0) if shifts is None else shifts
        if jnp.shape(x) != self.start.shape or jnp.shape(shifts) != (len(self.tolerances),):
            raise InputError(
                f"log_density needs a vector of {self.start.size}, like `start`, and one shift for "
                f"each of the tolerances: {', '.join(self.tolerances) or 'there are none'}."
            )
        return self._density(jnp.concatenate([jnp.asarray(x), jnp.asarray(shifts)]))

    def values(self, x: Float[AnyArray, "size"]) -> dict[str, Array]:
        """The physical value of each unknown, by its name or path."""
        return {block.path: block.values(jnp.asarray(x), jnp) for block in self._misfit.blocks}


def loss_of(density: Density, start: Float[AnyArray, "size"]) -> Loss:
    """The `Loss` that has this density, with its solvers and its noise."""
    loss = object.__new__(Loss)
    object.__setattr__(loss, "start", jnp.asarray(start))
    object.__setattr__(loss, "_density", density)
    return loss
