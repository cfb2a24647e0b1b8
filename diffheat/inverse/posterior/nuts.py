"""BlackJAX's No-U-Turn sampler, with all chains under one `vmap`.

One compiled program advances every chain by a few transitions. The host calls it again and again,
so it can show progress and keep to a time limit. In the warm-up the chains share what they learn:
one step size, by dual averaging, and one dense metric. Both are then fixed.

Hoffman and Gelman, "The No-U-Turn sampler", Journal of Machine Learning Research 15 (2014).
"""

import importlib.util
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from diffheat.errors import missing_extra
from diffheat.inverse.posterior.chart import Chart
from diffheat.inverse.posterior.density import Density
from diffheat.inverse.posterior.mode import local
from diffheat.progress import Progress
from diffheat.time_limit import is_out_of_time

_TRANSITIONS = 25  # in one call of the compiled program
# Above the usual 0.8, for shorter steps in the bends of a valley.
_ACCEPTANCE = 0.9
# All chains wait for the longest path, so that is kept to 255 steps.
_MOST_DOUBLINGS = 8
_FIRST_STEP = 0.5  # in standard deviations
# The metric is renewed at these fractions of the warm-up, from the draws since the last renewal.
_RENEWALS = (0.25, 0.6)
# The metric so far counts as this many draws for each coordinate.
_METRIC_WEIGHT = 5
# Chains start this many deviations apart, so that R-hat can show a failure to mix. A start is
# drawn in if its log density is lower than the mode's by more than the second, for each coordinate.
_DISPERSION = 1.5
_DEEPEST_START = 10.0
_HALVINGS = 30
# With up to so many coordinates, forward mode gives the gradient sooner than reverse mode.
_FEW_COORDINATES = 8


class ChainStates(NamedTuple):
    """Where the chains are in the chart, with the log density there and its gradient."""

    position: Float[Array, "chains point"]
    value: Float[Array, "chains"]
    gradient: Float[Array, "chains point"]


class Transitions(NamedTuple):
    """Some successive transitions of every chain: in the chart, and as points of the density."""

    positions: Float[np.ndarray, "transitions chains point"]
    points: Float[np.ndarray, "transitions chains point"]
    diverged: Bool[np.ndarray, "transitions chains"]


def require_blackjax() -> None:
    if importlib.util.find_spec("blackjax") is None:
        raise missing_extra("Unknown numbers are sampled by NUTS", "blackjax")


def _by_forward_mode(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The same scalar function, whose gradient is found by forward mode whoever asks for it."""
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        gradient, value = jax.jacfwd(lambda at: (function(at),) * 2, has_aux=True)(*primals)
        return value, gradient @ tangents[0]

    return wrapped


@jax.jit
def _advance(
    density: Density,
    chart: Chart,
    metric: Float[Array, "point point"],
    carried: tuple[ChainStates, Float[Array, "5"]],
    is_warming: Bool[Array, ""],
    seed: UInt32[Array, ""],
) -> tuple[tuple[ChainStates, Float[Array, "5"]], tuple[Array, Array, Array]]:
    """`metric` is the inverse mass matrix. The chains are `carried` with their `_averaging`."""
    from blackjax.adaptation import step_size
    from blackjax.mcmc import hmc, nuts

    def log_density(w: Array) -> Array:
        point, log_jacobian = chart.place(w)
        return density(point) + log_jacobian

    target = _by_forward_mode(log_density) if len(metric) <= _FEW_COORDINATES else log_density
    kernel = nuts.build_kernel()
    _, update, _ = step_size.dual_averaging_adaptation(_ACCEPTANCE)

    def transition(
        before: tuple[ChainStates, Array], keys: Array
    ) -> tuple[tuple[ChainStates, Array], tuple[Array, Array, Array]]:
        averaging = step_size.DualAveragingAdaptationState(*before[1])
        step = jnp.exp(jnp.where(is_warming, averaging.log_step_size, averaging.log_step_size_avg))
        states, info = jax.vmap(
            lambda key, state: kernel(key, state, target, step, metric, _MOST_DOUBLINGS)
        )(keys, hmc.HMCState(*before[0]))
        updated = jnp.stack(update(averaging, jnp.mean(info.acceptance_rate)))
        after = ChainStates(*states), jnp.where(is_warming, updated, before[1])
        points, _ = jax.vmap(chart.place)(states.position)
        return after, (states.position, points, info.is_divergent)

    keys = jax.random.split(jax.random.key(seed), (_TRANSITIONS, len(carried[0].value)))
    return jax.lax.scan(transition, carried, keys)


def _averaging(step: float) -> Float[Array, "5"]:
    """The state of dual averaging, begun afresh at this step size."""
    from blackjax.adaptation import step_size

    begin, _, _ = step_size.dual_averaging_adaptation(_ACCEPTANCE)
    return jnp.asarray(np.array(begin(step)._replace(log_step_size_avg=np.log(step)), float))


def _starts(
    density: Density, chart: Chart, chains: int, generator: np.random.Generator
) -> ChainStates:
    size = len(chart.centre)
    lowest = local(density, np.zeros(size), chart).value - _DEEPEST_START * size
    found = []
    for drawn in _DISPERSION * generator.standard_normal((chains, size)):
        for w in 0.5 ** np.arange(_HALVINGS)[:, None] * drawn:
            there = local(density, w, chart)
            if there.is_finite and there.value > lowest:
                break
        found.append((w, there.value, there.gradient))
    return ChainStates(*(jnp.asarray(np.array(part)) for part in zip(*found, strict=True)))


def _renewed(
    metric: Float[np.ndarray, "point point"], stretches: list[Transitions]
) -> Float[np.ndarray, "point point"]:
    positions = np.concatenate([one.positions for one in stretches]).reshape(-1, len(metric))
    deviations = positions - positions.mean(axis=0)
    weight = _METRIC_WEIGHT * len(metric)
    return (deviations.T @ deviations + weight * metric) / (len(positions) + weight)


def run_chains(
    density: Density,
    chart: Chart,
    *,
    chains: int,
    warmup: int,
    draws: int,
    generator: np.random.Generator,
    progress: Progress,
) -> Transitions:
    """The transitions after the warm-up: `draws` of them, or fewer if the time is up."""
    warming = math.ceil(warmup / _TRANSITIONS)
    total = warming + math.ceil(draws / _TRANSITIONS)
    renewals = {round(share * warming) for share in _RENEWALS} - {warming}
    metric = np.eye(len(chart.centre))
    carried = _starts(density, chart, chains, generator), _averaging(_FIRST_STEP)
    recent: list[Transitions] = []
    kept: list[Transitions] = []
    for done in range(total):
        is_warming = done < warming
        if is_out_of_time() and (is_warming or kept):
            continue
        progress("Warming up the chains" if is_warming else "Sampling", done / total)
        seed = generator.integers(1 << 32, dtype=np.uint32)
        carried, stretch = _advance(density, chart, metric, carried, is_warming, seed)
        (recent if is_warming else kept).append(Transitions(*jax.device_get(stretch)))
        if done + 1 in renewals:
            metric = _renewed(metric, recent)
            carried = carried[0], _averaging(_FIRST_STEP)
            recent = []
    return Transitions(*(np.concatenate(part)[:draws] for part in zip(*kept, strict=True)))
