"""The layers' nodes together, and the heat that crosses their joints.

At a perfect joint the flux is the one that keeps both sides at one temperature.
"""

from collections.abc import Iterable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffheat.model.bodies import INTERFACE_SLACK
from diffheat.model.problem import Problem
from diffheat.solvers.base import Reading
from diffheat.solvers.compact.layer import Gauges, LayerField, LayerNodes, end_line
from diffheat.solvers.sensors import Probes

Intervals: TypeAlias = tuple[tuple[int, ...], ...]
"""For each layer, the intervals along the stack and, in two dimensions, across it."""
Joint: TypeAlias = tuple[int, int]
"""The layers before and after it."""


class Nodes:
    """A `state` is the temperatures of all layers, end to end in one vector."""

    def __init__(
        self,
        problem: Problem,
        probes: Probes,
        intervals: Intervals,
        order: int,
    ) -> None:
        self.problem = problem
        self._probes = probes
        positions = probes.positions
        self._body = body = problem.layered_body
        self._layers = [LayerNodes(problem, i, own, order) for i, own in enumerate(intervals)]
        count = len(self._layers)
        joints = [(i, (i + 1) % count) for i, layer in enumerate(self._layers) if layer.is_joined]
        self._perfect = [(i, j) for i, j in joints if body.layers[i].contact_conductance is None]
        self._imperfect = [joint for joint in joints if joint not in self._perfect]
        self._gauges = [Gauges(layer, positions) for layer in self._layers]
        x = positions[:, body.coordinates.index(body.axis)]
        beyond = (x > layer.rows[0].low * INTERFACE_SLACK for layer in self._layers[1:])
        self._owner = sum(beyond, jnp.zeros(len(x), int))

    def _split(self, state: Float[Array, "nodes"]) -> list[LayerField]:
        ends = np.cumsum([np.prod(layer.shape) for layer in self._layers])[:-1]
        pairs = zip(jnp.split(state, ends), self._layers, strict=True)
        return [part.reshape(layer.shape) for part, layer in pairs]

    def initial(self) -> Float[Array, "nodes"]:
        value = self.problem.initial_temperature
        fields = [jnp.broadcast_to(layer.scope(value), layer.shape) for layer in self._layers]
        for i, j in self._perfect:
            mean = (fields[i][-1] + fields[j][0]) / 2
            fields[i] = fields[i].at[-1].set(mean)
            fields[j] = fields[j].at[0].set(mean)
        return _join(fields)

    def impose(self, state: Float[Array, "nodes"], t: Array) -> Float[Array, "nodes"]:
        """The state with its Dirichlet values."""
        pairs = zip(self._layers, self._split(state), strict=True)
        return _join([layer.impose(u, t) for layer, u in pairs])

    def rate(self, state: Float[Array, "nodes"], t: Array) -> Float[Array, "nodes"]:
        layers = self._layers
        fields = self._split(state)
        properties = [layer.properties(u) for layer, u in zip(layers, fields, strict=True)]
        rates = [layer.rate(properties[i], fields[i], t) for i, layer in enumerate(layers)]

        def crossing(
            rates: list[LayerField], joints: list[Joint], fluxes: Iterable[Float[Array, "across"]]
        ) -> list[LayerField]:
            rates = list(rates)
            for (i, j), flux in zip(joints, fluxes, strict=True):
                rates[i] += layers[i].warming(properties[i], 0, 1, -flux[None])
                rates[j] += layers[j].warming(properties[j], 0, 0, flux[None])
            return rates

        def gaps(rates: list[LayerField]) -> Float[Array, "across joints"]:
            return jnp.stack([rates[i][-1] - rates[j][0] for i, j in self._perfect], axis=1)

        fluxes = [self._contact_flux(i, fields[i][-1], fields[j][0], t) for i, j in self._imperfect]
        rates = crossing(rates, self._imperfect, fluxes)
        if self._perfect:
            still = [jnp.zeros_like(u) for u in fields]
            by_flux = jax.vmap(lambda unit: gaps(crossing(still, self._perfect, unit)), out_axes=2)
            matrices = by_flux(jnp.eye(len(self._perfect))[:, :, None])
            rates = crossing(rates, self._perfect, _solve(matrices, -gaps(rates)).T)
        return _join(rates)

    def _contact_flux(
        self, index: int, before: Float[Array, "across"], after: Float[Array, "across"], t: Array
    ) -> Float[Array, "across"]:
        nodes = self._layers[index]
        at = {name: x[-1] for name, x in nodes.scope.variables.items()}
        scope = nodes.scope.at(t=t, T=(before + after) / 2, **at)
        return jnp.multiply(scope(nodes.layer.contact_conductance), before - after)

    def _owned(self, by_layer: list[Float[Array, "sensors ..."]]) -> Float[Array, "sensors ..."]:
        """For each position, the value from the layer that it is in."""
        owner = self._owner.reshape(-1, *[1] * (by_layer[0].ndim - 1))
        return jnp.sum(jnp.stack([jnp.where(owner == i, x, 0) for i, x in enumerate(by_layer)]), 0)

    def initial_readings(self) -> Float[Array, "sensors"]:
        """What the probes sense at the start. The temperature is read free of the grid."""
        value = self.problem.initial_temperature
        zeros = jnp.zeros(self._owner.shape)
        temperature = self._owned([zeros + gauges.scope(value) for gauges in self._gauges])
        return self._probes.sensed(temperature, self._fluxes(self.initial()))

    def _fluxes(self, state: Float[Array, "nodes"]) -> Float[Array, "sensors dimensions"]:
        pairs = zip(self._gauges, self._split(state), strict=True)
        return self._owned([gauges.flux(u) for gauges, u in pairs])

    def sensed(self, state: Float[Array, "nodes"]) -> Float[Array, "sensors"]:
        pairs = zip(self._gauges, self._split(state), strict=True)
        temperature = self._owned([gauges.temperature(u) for gauges, u in pairs])
        return self._probes.sensed(temperature, self._fluxes(state))

    def observe(self, state: Float[Array, "nodes"], t: Array) -> Reading:
        fields = self._split(state)
        flux = self._fluxes(state)
        surface = {}
        net = {}
        for name in self._body.faces:
            pairs = zip(self._layers, fields, strict=True)
            sums = [layer.face_sums(name, u, t) for layer, u in pairs if name in layer.faces]
            area, temperature, inflow = jnp.stack(sums).sum(0)
            surface[name] = temperature / area
            net[name] = inflow / area
        flux = flux[:, 0] if flux.shape[1] == 1 else flux
        return Reading(self.sensed(state), flux, surface, net)

    def ranges(
        self, low: Float[Array, "nodes"], high: Float[Array, "nodes"]
    ) -> dict[str, Float[Array, "2"]]:
        """The lowest and highest temperature of each layer and face, from those of each node."""
        found: dict[str, list[Array]] = {}
        for limit in (low, high):
            for index, (layer, u) in enumerate(zip(self._layers, self._split(limit), strict=True)):
                regions = {name: end_line(u, *end) for name, end in layer.faces.items()}
                for name, values in {f"layer{index + 1}": u, **regions}.items():
                    found.setdefault(name, []).append(values)
        return {name: jnp.stack([_join(x).min(), _join(x).max()]) for name, x in found.items()}


def _join(parts: list[Array]) -> Array:
    return jnp.concatenate([part.ravel() for part in parts])


def _solve(
    matrices: Float[Array, "across joints joints"], right: Float[Array, "across joints"]
) -> Float[Array, "across joints"]:
    """Gauss-Jordan elimination. The joints hardly affect each other, so it needs no pivots."""
    if right.shape[1] == 1:
        return right / matrices[:, 0]
    rows = jnp.concatenate([matrices, right[:, :, None]], axis=2)

    def eliminate(index: Array, rows: Array) -> Array:
        pivot = rows[:, index] / rows[:, index, index, None]
        return (rows - rows[:, :, index, None] * pivot[:, None]).at[:, index].set(pivot)

    return jax.lax.fori_loop(0, right.shape[1], eliminate, rows)[:, :, -1]
