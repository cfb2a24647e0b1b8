"""The Kalman filter's two recursions as associative scans (Särkkä and García-Fernández, 2021).

Each step comes as an affine map [A | b]: its first n columns multiply the state, and the rest
are added to it.
"""

from typing import Any

import jax
import jax.numpy as jnp

from diffheat.numerics import linalg


def _shifted(arrays: Any, step: int) -> Any:
    """Moved by one sample, with zeros coming in."""
    edge = 0 if step > 0 else -1
    return jax.tree.map(lambda x: jnp.roll(x, step, axis=0).at[edge].set(0), arrays)


def filtered_before(means: jax.Array, covariances: jax.Array, white: jax.Array) -> Any:
    """The filter's (mean, covariance) before each step, from rest.

    `means`, `covariances` and the whitened innovations are those of each step from a known state.
    """
    n = covariances.shape[1]
    # [-J | η]: what each step's readings say about the state before it.
    seen = -white[:, :, :n].mT @ white

    def join(early: Any, late: Any) -> Any:
        (one, spread, seen), (other, later_spread, later_seen) = early, late
        weight = linalg.inverse(jnp.eye(n) - spread @ later_seen[:, :n])
        known = weight @ one.at[:, n:].add(spread @ later_seen[:, n:])
        surprise = (later_seen[:, :n] @ one).at[:, n:].add(later_seen[:, n:])
        return (
            (other[:, :n] @ known).at[:, n:].add(other[:, n:]),
            other[:, :n] @ weight @ spread @ other[:, :n].T + later_spread,
            (weight @ one[:, :n]).T @ surprise + seen,
        )

    means, covariances, _ = jax.lax.associative_scan(jax.vmap(join), (means, covariances, seen))
    return _shifted((means[:, :, n:], covariances), 1)


def adjoint_after(adjoints: jax.Array, informations: jax.Array) -> Any:
    """The backward pass's (adjoint, information) after each step, from zero at the end."""
    n = informations.shape[1]

    def join(late: Any, early: Any) -> Any:
        matrix = early[0][:, :n]
        return (matrix @ late[0]).at[:, n:].add(early[0][:, n:]), matrix @ late[
            1
        ] @ matrix.T + early[1]

    joined = jax.lax.associative_scan(jax.vmap(join), (adjoints, informations), reverse=True)
    return _shifted((joined[0][:, :, n:], joined[1]), -1)
