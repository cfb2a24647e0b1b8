"""Choose the elements of a layered body, in one dimension or in two.

Each coordinate is cut at its layers and its mesh breakpoints (stretches.py). The pieces are
refined until polynomials follow whatever varies along them (resolution.py). And elements shrink
geometrically toward the places where the temperature changes fastest, to the sizes wanted there
(length_scales.py). A line is graded first and then refined; a cylinder the other way round.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from diffheat.model.problem import Problem
from diffheat.model.slots import replace
from diffheat.model.values.scope import SPACE
from diffheat.numerics.arrays import AnyArray, ArrayModule, Scalar
from diffheat.numerics.jax_tools import if_concrete
from diffheat.solvers.inputs.breakpoints import shortest_interval
from diffheat.solvers.mesh.axis import GROWTH, Axis, Division, plan_division
from diffheat.solvers.mesh.elements import subdivide
from diffheat.solvers.mesh.length_scales import (
    TRACED_FRACTION,
    CylinderScales,
    EndSizes,
    layer_sizes,
)
from diffheat.solvers.mesh.resolution import resolved_stretch, split_needed
from diffheat.solvers.mesh.stretches import fields_along, layer_landmarks, layer_values, stretches

# The most elements that grading adds at one end of a segment of a cylinder.
_MAX_LEVELS = 6


def plan_layer(
    problem: Problem, index: int, times: AnyArray | None, degree: int, elements: int | None = None
) -> Division:
    """The division of one layer of a one-dimensional body."""
    body = problem.layered_body
    shortest = None if times is None else shortest_interval(problem, times)
    wanted = functools.partial(layer_sizes, problem, index, times, shortest)
    known = if_concrete(lambda: np.asarray(wanted(np)))
    sizes = jax.lax.stop_gradient(wanted(jnp)) if known is None else known
    loaded = {body.face(name) for name in problem.boundaries}
    uneven = bool(problem.scope(np).reads(*layer_values(problem, index)) & SPACE)
    hollow = body.axis == "r" and "inner" in body.faces
    graded = (
        index > 0 or uneven or hollow or (body.axis, 0) in loaded,
        index < len(body.layers) - 1 or uneven or (body.axis, 1) in loaded,
    )
    describe = functools.partial(layer_landmarks, problem, index)
    division = plan_division(describe, sizes, graded, elements)
    if uneven and elements is None:
        parts = if_concrete(lambda: split_needed(problem, index, times, division, degree))
        division = replace(division, split=parts or 1)
    return division


def plan_axes(
    problem: Problem, times: AnyArray | None, elements: int | None, refinement: int, least: int = 1
) -> list[Axis]:
    """A cylinder's two axes, with a degree of 1 and at `least` about so many elements on each.

    `refinement` sets how small the graded elements are.
    """
    layout = {}
    for name in "rz":
        layers = stretches(problem, name)
        layout[name] = [
            resolved_stretch(problem, times, name, layer).spread(least / len(layers))
            for layer in layers
        ]

    def end_sizes(xp: ArrayModule) -> tuple[dict[str, list[list[EndSizes]]], bool]:
        scales = CylinderScales(problem, times, layout, refinement, xp)
        found = {name: [scales.end_sizes(stretch) for stretch in layout[name]] for name in layout}
        return found, scales.guessed

    # Concrete sizes fix how many elements there are. Traced ones may still place them.
    nominal, guessed = if_concrete(lambda: end_sizes(np)) or ({}, True)
    xp = jnp if guessed else np
    wanted = end_sizes(jnp)[0] if guessed else nominal
    nominal = nominal or jax.tree.map(lambda _: 2 * TRACED_FRACTION, wanted)
    axes = []
    for name, along in layout.items():
        cuts: list[AnyArray]
        if is_uniform(problem, name):
            cuts = [np.array([0.0, 1.0])]
        elif elements is None:
            cuts = [
                _graded(stretch.cuts, wanted[name][i], nominal[name][i], xp)
                for i, stretch in enumerate(along)
            ]
        else:
            cuts = [_counted(elements, sizes, xp) for sizes in wanted[name]]
        axes.append(Axis(tuple(stretch.division for stretch in along), tuple(cuts), name, 1))
    return axes


def is_uniform(problem: Problem, coordinate: str) -> bool:
    """Whether nothing can make the temperature vary along a coordinate."""
    body = problem.layered_body
    layers = stretches(problem, coordinate)
    return not (
        len(layers) > 1
        or any(body.face(name)[0] == coordinate for name in problem.boundaries)
        or fields_along(problem, coordinate, layers[0])
        or (coordinate == body.axis and body.layers[0].plane_sources)
    )


def split(axis: Axis, parts: int) -> tuple[AnyArray, ...]:
    """An axis's cuts with every element divided equally."""
    return tuple(
        subdivide(np if isinstance(cuts, np.ndarray) else jnp, cuts, parts) for cuts in axis.cuts
    )


def _graded(
    cuts: Float[np.ndarray, "pieces+1"],
    wanted: list[EndSizes],
    nominal: list[EndSizes],
    xp: ArrayModule,
) -> Float[AnyArray, "elements+1"]:
    """The cuts, with elements that shrink geometrically toward the ends of each segment."""
    parts: list[AnyArray] = []
    for index, (sizes, (low, high)) in enumerate(zip(wanted, nominal, strict=True)):
        own = cuts[(cuts >= index) & (cuts <= index + 1)]
        if len(own) == 2 and low is not None and high is not None:
            # One piece cannot be graded both ways: halve it, or serve the end that needs it more.
            if low < 0.5 and high < 0.5:
                own = subdivide(np, own, 2)
            elif high < low:
                low = None
            else:
                high = None
        widths = np.diff(own)
        from_low = _geometric_edges(widths[0], sizes.low, low, xp)
        from_high = _geometric_edges(widths[-1], sizes.high, high, xp)
        parts += [own[:1], index + from_low, own[1:-1], index + 1 - from_high[::-1]]
    return xp.concatenate([*parts, cuts[-1:]])


def _geometric_edges(
    width: float, first: Scalar | None, nominal: Scalar | None, xp: ArrayModule
) -> Float[AnyArray, "levels"]:
    """The inner edges of elements on [0, width] that grow from a `first` size, if there is one.

    `nominal` is a concrete number like `first`, which decides how many there are.
    """
    if first is None or nominal is None:
        return np.zeros(0)
    levels = -np.log(nominal / width) / np.log(GROWTH)
    count = int(np.clip(np.ceil(levels - 0.2), 0, _MAX_LEVELS))
    powers = np.arange(count, 0, -1) / max(count, 1)
    return width * xp.clip(first / width, 8.0**-count / 4, 0.4**count) ** powers


def _counted(
    elements: int, wanted: list[EndSizes], xp: ArrayModule
) -> Float[AnyArray, "segments*elements+1"]:
    """Cuts with so many elements in each segment, graded as far as they allow."""
    parts = []
    for index, (low, high) in enumerate(wanted):
        smallest = xp.stack([1.0 if low is None else low, 1.0, 1.0 if high is None else high])
        division = Division(smallest, (elements,), graded=(low is not None, high is not None))
        start = xp.asarray(float(index))
        end = xp.asarray(index + 1.0)
        parts.append(division.edges(xp, start, end, np.zeros(0), np.zeros(0))[:-1])
    return xp.concatenate([*parts, np.array([float(len(wanted))])])
