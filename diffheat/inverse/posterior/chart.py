"""The sampler's coordinates w, in which the posterior is close to a standard normal one.

Mostly the point is m + y, with y = R w, for the mode m and a root R of the covariance C there.

A number whose posterior reaches its bound is different. In its logarithm the density has a long
tail on one side and a cliff on the other, and a straight valley with another number is bent. So
its distance d from the bound, over that of the mode, is made linear in y except close to the bound,

    d = s softplus((1 ± y) / s),    u = m ± log d,

with s its deviation in C. The other numbers follow d, and not y, by their regression in C. A chart
changes only how fast the chains mix, since its Jacobian is in their density.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


class Chart(NamedTuple):
    """Attributes:
    sides: +1 or -1 for a number that reaches its lower or its upper bound, and else 0.
    regression: of the other entries on those; zero elsewhere.
    """

    centre: Float[np.ndarray, "point"]
    root: Float[np.ndarray, "point point"]
    sides: Float[np.ndarray, "point"]
    regression: Float[np.ndarray, "point point"]

    @classmethod
    def identity(cls, size: int) -> Self:
        return cls(np.zeros(size), np.eye(size), np.zeros(size), np.zeros((size, size)))

    @classmethod
    def around(
        cls,
        mode: Float[np.ndarray, "point"],
        covariance: Float[np.ndarray, "point point"],
        sides: Float[np.ndarray, "point"],
    ) -> Self:
        near = sides != 0
        regression = np.zeros_like(covariance)
        regression[np.ix_(~near, near)] = np.linalg.solve(
            covariance[np.ix_(near, near)], covariance[np.ix_(near, ~near)]
        ).T
        return cls(mode, np.linalg.cholesky(covariance), sides, regression)

    def place(self, w: Float[Array, "point"]) -> tuple[Float[Array, "point"], Float[Array, ""]]:
        """The point, and log |det d(point)/dw| up to a constant."""
        near = self.sides != 0
        y = self.root @ w
        softness = jnp.where(near, jnp.linalg.norm(self.root, axis=1), 1.0)
        reach = (1 + self.sides * y) / softness
        distance = softness * jax.nn.softplus(reach)
        followed = y + self.regression @ (self.sides * (distance - 1) - y)
        point = self.centre + jnp.where(near, self.sides * jnp.log(distance), followed)
        return point, jnp.sum(jnp.where(near, jax.nn.log_sigmoid(reach) - jnp.log(distance), 0))
