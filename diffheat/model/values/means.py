"""The mean of a property between two temperatures, exact across its breakpoints."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffheat.model.values.latent import LatentPeak
from diffheat.model.values.scope import Scope, Value
from diffheat.model.values.tables import Table
from diffheat.numerics import safe_math
from diffheat.numerics.arrays import Map, XpArray

# Between two temperatures that are relatively nearer than this, a mean is the value at the middle:
# the quotient would be rounding over rounding.
_SAME_TEMPERATURE = 1e-9


def mean_between(
    law: Callable[[Scope], XpArray],
    values: list[Value],
    scope: Scope,
    one: Float[Array, "n"],
    other: Float[Array, "n"],
    is_linear: bool = True,
) -> Float[Array, "n"]:
    """Of a `law` that is made of `values`, by Gauss's rule between each two breakpoints.

    `is_linear` says that the law is so in each one of the values, as a product is.
    """
    varying = [value for value in values if "T" in scope.reads(value)]
    if not varying:
        return law(scope)
    curved = [value for value in varying if not isinstance(value, LatentPeak)]
    straight = len(curved) <= 1 and all(isinstance(value, Table) for value in curved)

    def at(temperature: Array) -> Array:
        return law(scope.at(T=temperature)) + 0 * temperature

    if straight and is_linear:
        return _mean_of_lines(at, jnp.sort(scope.breakpoints({"T"}, *varying)), one, other)
    nodes, weights = np.polynomial.legendre.leggauss(3)
    edges = cut_at_breakpoints(scope, varying, one, other)
    spans = jnp.diff(edges, axis=0)
    temperatures = edges[None, :-1] + spans[None] * (nodes[:, None, None] + 1) / 2
    means = jnp.sum(weights[:, None, None] / 2 * jax.vmap(jax.vmap(at))(temperatures), axis=0)
    if len(means) == 1:
        return means[0]
    apart = jnp.abs(other - one) > _SAME_TEMPERATURE * (1 + jnp.abs(one))
    mean = jnp.sum(spans * means, axis=0) / jnp.where(apart, other - one, 1)
    return jnp.where(apart, mean, at((one + other) / 2))


def _mean_of_lines(
    at: Map, corners: Float[Array, "corners"], one: Float[Array, "n"], other: Float[Array, "n"]
) -> Float[Array, "n"]:
    """Of a law that is straight between rising `corners`, and level beyond them.

    Each line is found from two fixed temperatures, so that no table is searched at each point.
    """
    outside = 1 + jnp.abs(corners).max()
    ends = jnp.concatenate([corners[:1] - outside, corners, corners[-1:] + outside])[:, None]
    centres, quarters = (ends[1:] + ends[:-1]) / 2, jnp.diff(ends, axis=0) / 4
    early, late = (jax.vmap(at)(centres + side * quarters) for side in (-1, 1))
    slopes = (late - early) / jnp.where(quarters > 0, 2 * quarters, 1)
    lows, highs = ends[:-1].at[0].set(-jnp.inf), ends[1:].at[-1].set(jnp.inf)
    first, last = (safe_math.clip(jnp, end[None], lows, highs) for end in (one, other))
    means = (early + late) / 2 + slopes * ((first + last) / 2 - centres)
    apart = jnp.abs(other - one) > _SAME_TEMPERATURE * (1 + jnp.abs(one))
    middle = (one + other)[None] / 2
    shares = (last - first) / jnp.where(apart, other - one, 1)[None]
    return jnp.sum(jnp.where(apart[None], shares, (middle > lows) & (middle <= highs)) * means, 0)


def cut_at_breakpoints(
    scope: Scope, values: list[Value], one: Float[Array, "n"], other: Float[Array, "n"]
) -> Float[Array, "edges n"]:
    """Edges in temperature, from `one` to `other` by way of any breakpoints."""
    breakpoints = scope.breakpoints({"T"}, *values)
    if not breakpoints.size:
        return jnp.stack([one, other])
    rising = jnp.sort(jnp.nan_to_num(breakpoints))[:, None]
    first, last = one[None], other[None]
    upward = safe_math.clip(jnp, rising, first, last)
    downward = safe_math.clip(jnp, rising[::-1], last, first)
    return jnp.concatenate([first, jnp.where(first <= last, upward, downward), last])
