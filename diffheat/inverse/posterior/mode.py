"""From the fit to the posterior's mode, and to the chart around it.

The two differ most on a bound. There the fit's coordinate has run toward infinity, while the mode,
which the prior's Jacobian holds back, is about one standard error inside.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffheat.errors import InputError, SolverError
from diffheat.inverse.objective.parameters import Scale
from diffheat.inverse.posterior.chart import Chart
from diffheat.inverse.posterior.density import Density
from diffheat.inverse.uncertainty.covariance import invert_information, listing

# A step gains about 1 in a logarithm that has run off, and those end at 300.
_MOST_STEPS = 400
_HALVINGS = 12
_LONGEST_LOG_STEP = 2.0
# The search ends when a step would gain less log density than this.
_CLOSE_ENOUGH = 1e-3
# Keeps the information invertible until the numbers that make it singular have been refused.
_RIDGE = 1e-12
# A number is probed this far in its logarithm, a factor of about 1000, toward each end.
_PROBE = 7.0
# With a smaller deviation of its logarithm, a number is over five of them from its bound.
_CLEAR_OF_BOUND = 0.2
# It reaches the bound if the log likelihood there is within this of the mode's: five deviations.
_REACHES = 12.5
# Between two bounds, a logit beyond this is close to one alone: within an eighth of the range.
_ONE_SIDED = 2.0
# Against the prior's pull of 1 on a logarithm, a slope or a curvature under this is no resistance.
_SLACK = 0.5


class Local(NamedTuple):
    """The log density, its gradient, and a Jacobian J whose JᵀJ is the readings' information."""

    value: Float[np.ndarray, ""]
    gradient: Float[np.ndarray, "point"]
    jacobian: Float[np.ndarray, "readings point"]

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in self)


@jax.jit
def _local(density: Density, chart: Chart, w: Float[Array, "point"]) -> tuple[Array, Array, Array]:
    def both(at: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        point, log_jacobian = chart.place(at)
        whitened = jnp.asarray(density.whitened(point))
        value = density.likelihood.log(whitened) + density.log_prior(point) + log_jacobian
        return (value, whitened), (value, whitened)

    (gradient, columns), (value, whitened) = jax.jacfwd(both, has_aux=True)(w)
    return value, gradient, jnp.sqrt(density.likelihood.precision(whitened))[:, None] * columns


def local(density: Density, w: Float[np.ndarray, "point"], chart: Chart | None = None) -> Local:
    """In the coordinates of a `chart`, or else in those of the point."""
    return Local(*jax.device_get(_local(density, chart or Chart.identity(len(w)), w)))


def chart_near(density: Density, start: Float[np.ndarray, "point"]) -> Chart:
    """Around the mode that is reached from `start`.

    Raises:
        InputError: the posterior is improper, since nothing limits some number.
    """
    mode, there = climb(density, start)
    _refuse_unlimited(density, mode, there)
    covariance = _covariance(density, there)
    sides = np.zeros(len(mode))
    for index, block in enumerate(density.misfit.blocks):
        side = _nearer_side(block.scale, mode[index])
        if side and covariance[index, index] > _CLEAR_OF_BOUND**2:
            # The others move as they would if the readings were linear in the physical value.
            probe = mode - side * covariance[index] / covariance[index, index]
            probe[index] = mode[index] - side * _PROBE
            if local(density, probe).value + _PROBE > there.value - _REACHES:
                sides[index] = side
    return Chart.around(mode, covariance, sides)


def _covariance(density: Density, at: Local) -> Float[np.ndarray, "point point"]:
    """At the mode, a flat prior adds 1 to the curvature in a logarithm."""
    prior = np.append(density.misfit.is_logarithmic, density.widths**-2.0)
    information = at.jacobian.T @ at.jacobian + np.diag(prior)
    units = np.sqrt(np.where(np.diag(information) > 0, np.diag(information), 1.0))
    scales = np.outer(units, units)
    inverse = np.linalg.inv(information / scales + _RIDGE * np.eye(len(units))) / scales
    return (inverse + inverse.T) / 2


def climb(
    density: Density, point: Float[np.ndarray, "point"]
) -> tuple[Float[np.ndarray, "point"], Local]:
    """To the mode, by Gauss-Newton steps, each halved until it gains."""
    here = local(density, point)
    if not here.is_finite:
        raise SolverError(
            "The model has no derivative at the fit's estimate, so it cannot be sampled. Read the "
            "warnings of fit, and try other guesses or bounds."
        )
    logarithms = np.flatnonzero(density.misfit.is_logarithmic)
    for _ in range(_MOST_STEPS):
        step = _covariance(density, here) @ here.gradient
        if step @ here.gradient < _CLOSE_ENOUGH:
            break
        step /= max(np.abs(step[logarithms]).max(initial=0) / _LONGEST_LOG_STEP, 1)
        for trial in point + 0.5 ** np.arange(_HALVINGS)[:, None] * step:
            there = local(density, trial)
            if there.is_finite and there.value > here.value:
                break
        else:
            break
        point, here = trial, there
    return point, here


def open_side(scale: Scale) -> int:
    """+1 for a number with only a lower bound, -1 with only an upper one, and else 0."""
    return (scale.upper is None) - (scale.lower is None)


def _nearer_side(scale: Scale, u: float) -> float:
    if scale.lower is None or scale.upper is None:
        return open_side(scale)
    return -np.sign(u) * (abs(u) > _ONE_SIDED)


def _refuse_unlimited(density: Density, mode: Float[np.ndarray, "point"], there: Local) -> None:
    blocks = [one for one in density.misfit.blocks if not np.isfinite(one.scale.bounds).all()]
    if not blocks:
        return
    _, _, notes = invert_information(there.jacobian[:, [one.start for one in blocks]], blocks)
    unlimited = list(notes)
    for block in blocks:
        if side := open_side(block.scale):
            column = there.jacobian[:, block.start]
            is_running = side * there.gradient[block.start] > _SLACK > column @ column
            far = mode + side * _PROBE * np.eye(len(mode))[block.start]
            if is_running or local(density, far).value > there.value - _SLACK:
                unlimited.append(block.path)
    if unlimited:
        raise InputError(
            f"The data set no limit to {listing(list(dict.fromkeys(unlimited)))}, so there is no "
            "posterior to draw from. Give each two bounds, or a value with a tolerance."
        )
