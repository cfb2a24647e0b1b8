"""The Kalman filter's two recursions as associative scans, whose depth is logarithmic in time.

Each step comes as an affine map [A | b]: its first n columns multiply the state, and the rest
are added to it. Two such steps join into one of the same form.

Särkkä and García-Fernández, "Temporal parallelization of Bayesian smoothers" (2021).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from diffheat.numerics import linalg


class _ForwardSpan(NamedTuple):
    """Some steps of the filter from a known state s, after which the state is N(A s + b, C).

    Their readings have a likelihood proportional to exp(ηᵀ s - sᵀ J s / 2).
    """

    mean: Float[Array, "states states+columns"]
    """[A | b]"""
    covariance: Float[Array, "states states"]
    """C"""
    likelihood: Float[Array, "states states+columns"]
    """[-J | η]"""


class _BackwardSpan(NamedTuple):
    """Some steps of the smoother, which take λ to A λ + b, and Λ to A Λ Aᵀ + `information`."""

    adjoint: Float[Array, "states states+columns"]
    """[A | b]"""
    information: Float[Array, "states states"]


def _compose(outer: Array, inner: Array) -> Array:
    """The affine map that applies `inner` and then `outer`."""
    n = len(inner)
    return (outer[:, :n] @ inner).at[:, n:].add(outer[:, n:])


def _join_forward(early: _ForwardSpan, late: _ForwardSpan) -> _ForwardSpan:
    n = len(early.covariance)
    weight = linalg.inverse(jnp.eye(n) - early.covariance @ late.likelihood[:, :n])
    # The state between the two spans, given the readings of both.
    between = weight @ early.mean.at[:, n:].add(early.covariance @ late.likelihood[:, n:])
    surprise = _compose(late.likelihood, early.mean)
    transition = late.mean[:, :n]
    return _ForwardSpan(
        mean=_compose(late.mean, between),
        covariance=transition @ weight @ early.covariance @ transition.T + late.covariance,
        likelihood=(weight @ early.mean[:, :n]).T @ surprise + early.likelihood,
    )


def _join_backward(late: _BackwardSpan, early: _BackwardSpan) -> _BackwardSpan:
    matrix = early.adjoint[:, : len(early.information)]
    return _BackwardSpan(
        adjoint=_compose(early.adjoint, late.adjoint),
        information=matrix @ late.information @ matrix.T + early.information,
    )


def _shifted(series: Float[Array, "times ..."], step: int) -> Float[Array, "times ..."]:
    """Moved by one sample, with zeros coming in."""
    edge = 0 if step > 0 else -1
    return jnp.roll(series, step, axis=0).at[edge].set(0)


def filtered_before(
    means: Float[Array, "times states states+columns"],
    covariances: Float[Array, "times states states"],
    white: Float[Array, "times sensors states+columns"],
) -> tuple[Float[Array, "times states columns"], Float[Array, "times states states"]]:
    """The filter's mean and covariance before each step, from rest.

    `means`, `covariances` and the whitened innovations are those of each step from a known state.
    """
    n = covariances.shape[1]
    steps = _ForwardSpan(means, covariances, -white[:, :, :n].mT @ white)
    joined = jax.lax.associative_scan(jax.vmap(_join_forward), steps)
    return _shifted(joined.mean[:, :, n:], 1), _shifted(joined.covariance, 1)


def adjoint_after(
    adjoints: Float[Array, "times states states+columns"],
    informations: Float[Array, "times states states"],
) -> tuple[Float[Array, "times states columns"], Float[Array, "times states states"]]:
    """The smoother's λ and Λ after each step, from zero at the end."""
    n = informations.shape[1]
    steps = _BackwardSpan(adjoints, informations)
    joined = jax.lax.associative_scan(jax.vmap(_join_backward), steps, reverse=True)
    return _shifted(joined.adjoint[:, :, n:], -1), _shifted(joined.information, -1)
