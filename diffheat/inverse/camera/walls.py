"""The slab behind the pixels, as a camera's fit uses it."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from diffheat.inverse.camera.experiment import Sought, without_unknown
from diffheat.inverse.camera.face import FaceGrid
from diffheat.logs.frames.video import Video
from diffheat.model.checks import check
from diffheat.model.idealisations import made_finite
from diffheat.model.linearity import is_linear
from diffheat.model.problem import Problem
from diffheat.model.slots import replace, transform
from diffheat.model.values.callables import as_of_now
from diffheat.numerics.state_space import StateSpace, respond
from diffheat.solvers.walls.linear import HEATED, LinearWall, prepared_wall
from diffheat.solvers.walls.linear_part import linear_part


class Walls(NamedTuple):
    """The problem without its unknown: as `given`, its `linear` part, and the `true` one.

    `true` is None if the linear part is all. `unheated` is the linear wall's, and `spread` is
    √(α t) of the record, in m.
    """

    given: Problem
    linear: LinearWall
    true: Problem | None
    unheated: Float[np.ndarray, "times 2"]
    spread: float

    @classmethod
    def of(cls, problem: Problem, sought: Sought, video: Video, face: FaceGrid) -> "Walls":
        times = video.times
        problem = as_of_now(problem)
        given = without_unknown(problem, video.start)
        # The unknown's own term has a fluid to check.
        whole = replace(given, boundaries=problem.boundaries)
        check(
            transform(whole, lambda one: 0.0 if one.path == sought.path else one.value), times, ()
        )
        finite = made_finite(given, times, None)
        typical = float(given.initial_temperature) + max(video.reach, key=abs) / 2
        linear = linear_part(finite, typical, float(np.mean(times)))
        diffusivities = _diffusivities(linear)
        finest = face.wavenumbers_squared().max() * diffusivities.max(initial=0)
        shortest = 1 / finest if finest else np.inf
        wall, unheated = prepared_wall(linear, times, video.camera.face, sought.face, shortest)
        spread = np.sqrt(_mean_diffusivity(linear) * np.ptp(times))
        return cls(given, wall, None if is_linear(finite) else finite, unheated, float(spread))

    def step_response(self, responses: StateSpace, duration: float) -> float:
        """The heated face's rise in K, after a uniform flux of 1 W/m² for so many seconds."""
        times = np.asarray(self.linear.times)
        uniform = jax.tree.map(lambda one: one[0], responses)
        rises = respond(uniform, jax.numpy.ones((len(times), 1, 1)))[:, HEATED, 0]
        return float(np.interp(duration, times - times[0], rises))


def _properties(problem: Problem) -> Float[np.ndarray, "3 layers"]:
    """The thickness, k and ρc of each layer of a linear problem that is not lumped."""
    found = []
    for number, layer in enumerate(problem.layers, 1):
        scope = problem.body.samples(problem.scope(np), f"layer{number}")
        own = (
            scope(layer.thickness),
            layer.material.conductivity_at(scope),
            layer.material.capacity_at(scope),
        )
        if not layer.is_lumped:
            found.append(list(map(np.mean, own)))
    return np.reshape(found, (-1, 3)).T


def _diffusivities(problem: Problem) -> Float[np.ndarray, "layers"]:
    _, conductivity, capacity = _properties(problem)
    return conductivity / capacity


def _mean_diffusivity(problem: Problem) -> float:
    """Along the face. It is NaN if every layer is lumped."""
    thickness, conductivity, capacity = _properties(problem)
    return float(thickness @ conductivity / (thickness @ capacity)) if len(thickness) else np.nan
