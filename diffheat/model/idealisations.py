"""Half spaces, lumped layers and steady starts: where each makes sense, and what stands in for it.

A half space is cut where it cannot matter. At a distance d from a disturbance, the temperature up
to the time t is bounded by exp(s t - d / ℓ) of it for any s > 0, where ℓ = √(α m(s) / s) is the
decay length in the Laplace domain (Chernoff's bound). With s = N / t and d = 2 N ℓ that is e^-N
under every law. Under Fourier's, d = 2 √(N α t).
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from diffheat.errors import InputError
from diffheat.model.bodies import INTERFACE_SLACK, Layer, Layered
from diffheat.model.boundaries import Convection, Radiation, Temperature
from diffheat.model.linearity import boundary_values
from diffheat.model.problem import Problem
from diffheat.model.sensor import Sensor
from diffheat.model.slots import replace
from diffheat.model.values.gradings import Grading
from diffheat.model.values.scope import Scope
from diffheat.model.values.stand_ins import Infinite, SteadyStart
from diffheat.numerics.arrays import AnyArray, ArrayModule, Scalar
from diffheat.numerics.jax_tools import if_concrete, primal

# N above. The cut then changes a temperature by about 1e-11 of the rise.
_DECAYS = 25.0
# A diffusivity that varies is tried at these multiples of the absolute initial temperature. What a
# formula gives far outside its range may be absurd, so its rise counts up to the second factor.
_TRIED_TEMPERATURES = np.array([0.25, 0.5, 0.7, 0.85, 1.0, 1.2, 1.5, 2.0, 3.0, 5.0])
_LARGEST_RISE = 100.0
# Heat that spreads this many times faster than the cut allows for has begun to feel it.
_OUTRUN = 3.0
# Over the record, for a solver that gives a lumped layer a conductivity. Rounding allows no more.
_LUMPED_FOURIER_NUMBER = 1e10
_ROOM_TEMPERATURE = 300.0  # K


def check_idealisations(problem: Problem, steady: bool) -> None:
    """Raise `InputError` where one makes no sense. It looks at no number."""
    for index, layer in enumerate(problem.layers):
        if layer.is_lumped:
            _check_lumped(problem, index)
    if problem.body.missing_face is not None:
        _check_half_space(problem, steady)


def _check_lumped(problem: Problem, index: int) -> None:
    body = problem.layered_body
    start = f"layer{index + 1} has conductivity = inf"
    if body.dimensions > 1:
        raise InputError(f"{start}, which needs a one-dimensional body. Give its conductivity.")
    for face in body.faces:
        touches = index == body.face(face)[1] * (len(body.layers) - 1)
        if touches and problem.fixed_temperature(face) is not None:
            raise InputError(
                f"{start}, so all of it is at the temperature that is prescribed on {face}. Leave "
                "the layer out, or give its conductivity."
            )


def _check_half_space(problem: Problem, steady: bool) -> None:
    body = problem.layered_body
    layer = body.layers[-1]
    scope = problem.scope(np)
    start = f"layer{len(body.layers)} has thickness = inf"
    if steady or problem.starts_steady:
        raise InputError(
            f"{start}, so the body has no steady state to {'find' if steady else 'start in'}. "
            "Give it a thickness, and a condition on its far face."
        )
    if scope.reads(*layer.material.values()) & {body.axis, "position"}:
        raise InputError(
            f"{start}, so its properties cannot vary with {body.axis}. Put the part that varies in "
            "a layer of its own before it."
        )
    sides = [face for face in problem.boundaries if body.face(face)[0] != body.axis]
    spread = [layer.source, problem.initial_temperature]
    spread += [value for face in sides for value in boundary_values(problem, face)]
    if any(isinstance(value, Grading) for value in scope.reached(*spread)):
        raise InputError(
            f"{start}, so a grading has no end to run to. Give a formula in {body.axis} instead."
        )


def made_finite(
    problem: Problem,
    times: Float[AnyArray, "times"] | None,
    places: Sequence[Sensor] | Float[AnyArray, "places dimensions"] | None,
) -> Problem:
    """The problem with stand-ins that suit these times, which begin with the start, and places."""
    if problem.starts_steady:
        if times is None:
            return replace(problem, initial_temperature=None)
        level = _number(boundary_temperature, problem, times[0])
        problem = replace(problem, initial_temperature=SteadyStart(level))
    if not any(layer.is_lumped or layer.is_unbounded for layer in problem.layers) or times is None:
        return problem
    duration = times[-1] - times[0]
    layers = list(problem.layers)
    for index, layer in enumerate(layers):
        if layer.is_lumped:
            conductivity = Infinite(_number(_lumped_conductivity, problem, index, duration))
            layers[index] = replace(
                layer, material=replace(layer.material, conductivity=conductivity)
            )
        elif layer.is_unbounded:
            depth = _number(_cut_depth, problem, duration, places)
            layers[index] = replace(layer, thickness=Infinite(depth))
    return replace(problem, body=replace(problem.body, layers=tuple(layers)))


def _number(compute: Callable[..., Scalar], *arguments: object) -> Scalar:
    """On the host if possible, so that a mesh can be fitted to it. No result depends on it."""
    known = if_concrete(lambda: float(compute(np, *primal(arguments))))
    return jax.lax.stop_gradient(compute(jnp, *arguments)) if known is None else known


def boundary_temperature(xp: ArrayModule, problem: Problem, t: Scalar) -> Scalar:
    """The mean of the temperatures that the faces are held at, or exchange heat with."""
    room = _ROOM_TEMPERATURE - problem.kelvin
    known = []
    for face, terms in problem.boundaries.items():
        scope = problem.body.samples(problem.scope(xp), face).at(t=t)
        for term in terms:
            if isinstance(term, Temperature):
                known.append(xp.mean(scope(term.value)))
            elif isinstance(term, Convection):
                known.append(xp.mean(scope(term.ambient)))
            elif isinstance(term, Radiation):  # it has no slope at absolute zero
                known.append(xp.maximum(xp.mean(scope(term.ambient)), room))
    return xp.mean(xp.stack(known)) if known else room


def _at_start(problem: Problem, index: int, xp: ArrayModule) -> Scope:
    """Points across a layer, at their mean initial temperature."""
    scope = problem.body.samples(problem.scope(xp), f"layer{index + 1}")
    return scope.at(T=xp.mean(scope(problem.initial_temperature)))


def _lumped_conductivity(xp: ArrayModule, problem: Problem, index: int, duration: Scalar) -> Scalar:
    layer = problem.layers[index]
    scope = _at_start(problem, index, xp)
    capacity = xp.mean(layer.material.capacity_at(scope))
    return _LUMPED_FOURIER_NUMBER * capacity * scope(layer.thickness) ** 2 / xp.asarray(duration)


def _diffusivity(layer: Layer, scope: Scope) -> AnyArray:
    """0 where the properties make no sense."""
    xp = scope.xp
    conductivity = layer.material.conductivity_at(scope)
    capacity = layer.material.capacity_at(scope)
    return xp.where((conductivity > 0) & (capacity > 0), conductivity / capacity, 0.0)


def _greatest_diffusivity(problem: Problem, xp: ArrayModule) -> Scalar:
    """Of the last layer, at any temperature that it may reach."""
    layer = problem.layers[-1]
    scope = _at_start(problem, len(problem.layers) - 1, xp)
    initial = xp.max(_diffusivity(layer, scope))
    if "T" not in scope.reads(*layer.material.values()):
        return initial
    multiples = (scope["T"] + problem.kelvin) * _TRIED_TEMPERATURES - problem.kelvin
    tried = xp.concatenate([multiples, scope.breakpoints({"T"}, *layer.material.values())])
    greatest = xp.max(_diffusivity(layer, scope.at(T=tried[:, None])))
    return xp.clip(greatest, initial, _LARGEST_RISE * initial)


def _cut_depth(
    xp: ArrayModule,
    problem: Problem,
    duration: Scalar,
    places: Sequence[Sensor] | Float[AnyArray, "places dimensions"] | None,
) -> Scalar:
    """The last layer's thickness: to its deepest sensor or plane source, and d beyond."""
    body = problem.layered_body
    scope = problem.scope(xp)
    axis = body.coordinates.index(body.axis)
    low = body.interfaces(scope)[-2]
    reached = [low, *(scope(plane.position) for plane in body.layers[-1].plane_sources)]
    if isinstance(places, Sequence):
        reached += [sensor.location(scope)[axis] for sensor in places]
    elif places is not None:
        reached.append(xp.max(xp.asarray(places)[:, axis]))
    s = _DECAYS / xp.asarray(duration)
    decay_length = xp.sqrt(_greatest_diffusivity(problem, xp) * problem.law.factor(s, scope) / s)
    return xp.max(xp.stack(reached)) - low + 2 * _DECAYS * decay_length


def cut_warnings(problem: Problem, temperatures: Float[np.ndarray, "reached"]) -> list[str]:
    """Whether heat has outrun the cut of a half space, at the `temperatures` in it."""
    scope = _at_start(problem, len(problem.layers) - 1, np).at(T=temperatures[:, None])
    ratio = np.max(_diffusivity(problem.layers[-1], scope)) / _greatest_diffusivity(problem, np)
    if not ratio > _OUTRUN:
        return []
    return [
        f"The diffusivity of layer{len(problem.layers)} rises {ratio:.2g} times higher than was "
        "allowed for in cutting it off, so the cut may matter. Give it a large, finite thickness."
    ]


def in_lumped_layer(body: Layered, scope: Scope, x: Float[AnyArray, "places"]) -> AnyArray:
    """Which positions belong to a lumped layer. An interface belongs to the layer before it."""
    starts = body.interfaces(scope)[1:-1]
    index = sum((x > start * INTERFACE_SLACK for start in starts), np.zeros(len(x), int))
    return scope.xp.asarray([layer.is_lumped for layer in body.layers])[index]
