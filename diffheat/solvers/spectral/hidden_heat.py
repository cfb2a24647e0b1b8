"""The heat that a time step may miss by passing over a narrow peak in temperature.

A step samples ρc(T) and its loads at a few temperatures, and so does its error estimate. Bounds
over all the temperatures that it crosses show what both leave out.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from diffheat.model.linearity import boundary_values, sources_of
from diffheat.model.values.curves import may_hide
from diffheat.model.values.means import cut_at_breakpoints
from diffheat.model.values.scope import Scope, Value
from diffheat.numerics.enclosure import Function, enclose
from diffheat.solvers.mesh.quadrature import Points
from diffheat.solvers.spectral.weak_form import System

# Bounds overstate as the square of an interval, so in four parts smooth laws cost no more steps.
_PARTS = 4
# A share of the temperature, or of the step: what keeps a part off the breakpoint at its end.
_MARGIN = 1e-10
# At a jump the bound is near the true error, which every node adds to as it crosses.
_JUMP_WEIGHT = 16.0

Law = Callable[[Scope], jax.Array]


def hidden_heat(
    system: System, old: jax.Array, new: jax.Array, t: jax.Array, width: jax.Array
) -> jax.Array | None:
    """A bound at each node, for a step of `width` s about `t`; None if nothing can hide."""
    old, new = jax.lax.stop_gradient((old, new))
    found = []

    def crossed(points: Points, values: list[Value]) -> tuple[Scope, jax.Array]:
        scope = points.scope(system.scope, t=t)
        ends = points.basis @ old, points.basis @ new
        return scope, cut_at_breakpoints(scope, values, jnp.minimum(*ends), jnp.maximum(*ends))

    for layer, points in zip(system.layers, system.space.layers, strict=True):
        if may_hide(system.scope, {"T"}, *layer.material.capacity_values()):
            scope, edges = crossed(points, layer.material.capacity_values())
            deviations, spans = _deviations(layer.material.capacity_at, scope, edges)
            found.append((points.weights * jnp.sum(deviations * spans, axis=0)) @ points.basis)
    for law, values, points in _loads(system):
        if "T" not in system.scope.reads(*values):
            continue
        # A load that stalls the body acts for the whole step, however narrow its peak.
        scope, edges = crossed(points, values)
        if len(edges) > 2:
            found.append(width * (points.weights * _overshoot(law, scope, edges)) @ points.basis)
        if may_hide(system.scope, {"T"}, *values):
            greatest = _deviations(law, scope, edges)[0].max(axis=0)
            found.append(width * (points.weights * greatest) @ points.basis)
        # The breakpoints in time were found at one temperature, and the load may differ at this.
        if any("T" in scope.reads(one) and may_hide(scope, {"t"}, one) for one in values):
            mean = _deviation_in_time(law, scope.at(T=points.basis @ new), t, width)
            found.append(width * (points.weights * mean) @ points.basis)
    return jax.lax.stop_gradient(jnp.sum(jnp.stack(found), axis=0)) if found else None


def _loads(system: System) -> list[tuple[Law, list[Value], Points]]:
    """Each inflow and source, with the values that it is made of and where it acts."""
    problem, space = system.problem, system.space
    found: list[tuple[Law, list[Value], Points]] = []
    for name in (name for name in problem.boundaries if name not in system.dirichlet_faces):
        inflow, values = functools.partial(problem.inflow, name), boundary_values(problem, name)
        found += [(inflow, values, points) for points in space.faces[name].pieces.values()]
    for index, layer in enumerate(system.layers):
        places = [space.layers[index], *space.planes[index]]
        for source, points in zip(sources_of(layer), places, strict=True):
            found.append((functools.partial(Scope.__call__, value=source), [source], points))
    return found


def _deviations(law: Law, scope: Scope, edges: jax.Array) -> tuple[jax.Array, jax.Array]:
    """How far a law can be from its chord in each part of each piece, and the parts' spans in K."""
    spans = jnp.repeat(jnp.diff(edges, axis=0) / _PARTS, _PARTS, axis=0)
    low = jnp.repeat(edges[:-1], _PARTS, axis=0)
    low += spans * np.tile(np.arange(_PARTS), len(edges) - 1)[:, None]
    margin = _MARGIN * (1 + jnp.abs(low))
    found = _enclosed(lambda T: law(scope.at(T=T)) + 0 * T, low + margin, low + spans - margin)
    return jnp.where(spans > 2 * margin, found, 0.0), spans


def _deviation_in_time(law: Law, scope: Scope, middle: jax.Array, width: jax.Array) -> jax.Array:
    """How far a law can be from its chords, on average over the parts of a step."""
    edges = middle + width * (1 - _MARGIN) * np.linspace(-0.5, 0.5, _PARTS + 1)
    return _enclosed(lambda t: law(scope.at(t=t)) + 0 * scope["T"], edges[:-1], edges[1:]).mean(0)


def _enclosed(function: Function, lows: jax.Array, highs: jax.Array) -> jax.Array:
    bounds = jax.vmap(functools.partial(enclose, function))(lows, highs)
    return bounds.deviation * jnp.where(bounds.may_jump, _JUMP_WEIGHT, 1.0)


def _overshoot(law: Law, scope: Scope, edges: jax.Array) -> jax.Array:
    """How far a law at its breakpoints is outside its values at the two ends."""
    values = jax.vmap(lambda T: law(scope.at(T=T)) + 0 * T)(edges)
    ends = values[np.array([0, -1])]
    return jnp.maximum(values.max(axis=0) - ends.max(axis=0), ends.min(axis=0) - values.min(axis=0))
