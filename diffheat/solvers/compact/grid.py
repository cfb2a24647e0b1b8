"""The heat equation at evenly spaced nodes, by compact differences:

    ρc T' = source + Σ over the directions of  k (T_xx + m T_x / x) + k_x T_x,

with m = 1 along a cylinder's radius, 2 along a sphere's and else 0. On the axis T_x / x is T_xx.
Each layer is a block of nodes with the shape (along the stack, across it). An inflow sets the
slope at a face. At a perfect joint the flux is the one that keeps both sides at one temperature.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from diffheat.model.problem import Problem
from diffheat.model.values.base import Scope
from diffheat.numerics import safe_math
from diffheat.solvers.compact.stencils import End, interpolation, stencil
from diffheat.solvers.spectral.weak_form import Reading


class Row(NamedTuple):
    """A block's nodes in one direction. `faces` names the body's face at each end, if any."""

    coordinate: str
    low: Any
    spacing: Any
    intervals: int
    ends: tuple[End, End]
    faces: tuple[str | None, str | None]
    curvature: int
    order: int

    @property
    def size(self) -> int:
        return self.intervals + (self.ends[0] != "periodic")

    @property
    def x(self) -> jax.Array:
        return self.low + self.spacing * np.arange(self.size)

    def derivative(self, which: int) -> tuple[jax.Array, jax.Array]:
        values, slopes = stencil(which, self.order, self.intervals, self.ends)
        return values / self.spacing**which, slopes / self.spacing ** (which - 1)

    def laplacian(self) -> list[jax.Array]:
        """T_xx + m T_x / x, as matrices on the values and on the slopes at the ends."""
        if not self.curvature:
            return list(self.derivative(2))
        axis = (np.arange(self.size) == 0)[:, None] & (self.ends[0] == "mirror")
        radii = jnp.where(axis, 1.0, self.x[:, None])
        return [
            second + self.curvature * jnp.where(axis, second, first / radii)
            for first, second in zip(self.derivative(1), self.derivative(2), strict=True)
        ]

    def slope_of_property(self) -> jax.Array:
        end: End = "periodic" if self.ends[0] == "periodic" else "free"
        return self._replace(ends=(end, end)).derivative(1)[0]

    def read(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The matrices that give the value and the slope at `x`, moved into the row if outside."""
        steps = safe_math.clip(jnp, (x - self.low) / self.spacing, -1e-9, self.intervals + 1e-9)
        periodic = self.ends[0] == "periodic"
        value, slope = interpolation(steps, self.intervals, periodic, min(self.order + 2, 8))
        return value, slope / self.spacing

    def weights(self) -> jax.Array:
        """The weights that integrate over the row, with its area factor."""
        gauss = 0.5 + np.array([-1, 1]) / np.sqrt(12)
        x = self.low + self.spacing * (np.arange(self.intervals)[:, None] + gauss).ravel()
        return self.spacing / 2 * x**self.curvature @ self.read(x)[0]


def _row(problem: Problem, layer: int, coordinate: str, intervals: int, order: int) -> Row:
    body = problem.layered_body
    count = len(body.layers) if coordinate == body.axis else 1
    faces: list[str | None] = [None, None]
    ends: list[End] = ["slope", "slope"]
    for side in (0, 1):
        if count == 1 or layer == side * (count - 1):
            faces[side] = next((f for f in body.faces if body.face(f) == (coordinate, side)), None)
            if (face := faces[side]) is not None:
                ends[side] = "slope" if problem.fixed_temperature(face) is None else "free"
            elif coordinate == "r" or count == 1:
                ends[side] = "mirror" if coordinate == "r" else "periodic"
    low, high = body.extent(problem.scope(jnp), layer)[coordinate]
    curvature = body.curvature if coordinate == "r" else 0
    spacing = (high - low) / intervals
    both = (ends[0], ends[1]), (faces[0], faces[1])
    return Row(coordinate, low, spacing, intervals, *both, curvature, order)


def _along(matrix: Any, array: jax.Array, direction: int) -> jax.Array:
    return array @ matrix.T if direction else matrix @ array


def _end(array: Any, direction: int, side: int) -> Any:
    """The first or last line of an array, which keeps both axes."""
    line = slice(-1, None) if side else slice(0, 1)
    return array[:, line] if direction else array[line]


class Block:
    """One layer. Its arrays have two axes; in one dimension the second has a single entry."""

    def __init__(
        self, problem: Problem, index: int, intervals: tuple[int, ...], order: int
    ) -> None:
        self.problem, self.body = problem, problem.layered_body
        self.layer = self.body.layers[index]
        names = sorted(self.body.coordinates, key=lambda name: name != self.body.axis)
        self.rows = [
            _row(problem, index, *one, order) for one in zip(names, intervals, strict=True)
        ]
        self.shape = (self.rows[0].size, self.rows[1].size if len(names) > 1 else 1)
        self.places = {
            row.coordinate: jnp.broadcast_to(jnp.expand_dims(row.x, 1 - d), self.shape)
            for d, row in enumerate(self.rows)
        }
        scope = problem.scope(jnp)
        extent = self.body.extent(scope, index)
        self.scope = scope.at(extent, position=self.places[self.body.axis], **self.places)
        self.faces = {
            name: (d, side)
            for d, row in enumerate(self.rows)
            for side, name in enumerate(row.faces)
            if name is not None
        }
        self._matrices = [
            (r.laplacian(), r.derivative(1), r.slope_of_property()) for r in self.rows
        ]
        reads = scope.reads(*self.layer.material.values())
        self._graded = bool(reads & {"T", "position", *names})
        self._constant = None if "T" in reads else self._evaluate(jnp.zeros(self.shape))

    def _evaluate(self, u: jax.Array) -> tuple[jax.Array, jax.Array, list[jax.Array]]:
        scope, material = self.scope.at(T=u), self.layer.material
        k = jnp.broadcast_to(material.conductivity_at(scope), self.shape)
        slopes = [_along(one[2], k, d) for d, one in enumerate(self._matrices) if self._graded]
        return k, material.capacity_at(scope), slopes

    def properties(self, u: jax.Array) -> tuple[jax.Array, jax.Array, list[jax.Array]]:
        """k, ρc, and the slopes of k if it has any."""
        return self._constant or self._evaluate(u)

    def on_face(self, name: str, u: jax.Array, t: Any) -> Scope:
        d, side = self.faces[name]
        along = self.rows[(d + 1) % len(self.rows)].coordinate
        at = {coordinate: _end(x, d, side) for coordinate, x in self.places.items()}
        extent = self.body.extent(self.scope)
        extent["position"] = extent[along]
        return self.scope.at(extent, t=t, T=_end(u, d, side), position=at[along], **at)

    def warming(self, properties: Any, d: int, side: int, inflow: jax.Array) -> jax.Array:
        """The rate of change of temperature that is due to an inflow at one end."""
        (k, capacity, slopes), (laplacian, first, _) = properties, self._matrices[d]
        gain = k * jnp.expand_dims(laplacian[1][:, side], 1 - d)
        if self._graded:
            gain += slopes[d] * jnp.expand_dims(first[1][:, side], 1 - d)
        return gain / capacity * ((2 * side - 1) * inflow / _end(k, d, side))

    def rate(self, properties: Any, u: jax.Array, t: Any) -> jax.Array:
        """T', if no heat crosses the joints."""
        k, capacity, slopes = properties
        heat = 0.0 if self.layer.source is None else self.scope.at(T=u, t=t)(self.layer.source)
        change = u - u[0, 0]  # so that a uniform temperature leaks no heat by rounding
        for d, (laplacian, first, _) in enumerate(self._matrices):
            heat += k * _along(laplacian[0], change, d)
            if self._graded:
                heat += slopes[d] * _along(first[0], change, d)
        rate = heat / capacity
        for name, (d, side) in self.faces.items():
            if name in self.problem.boundaries and self.rows[d].ends[side] == "slope":
                inflow = self.problem.inflow(name, self.on_face(name, u, t))
                rate += self.warming(properties, d, side, inflow)
        return rate

    def impose(self, u: jax.Array, t: Any) -> jax.Array:
        """`u` with the prescribed temperatures. A corner takes the mean of its faces."""
        total, holds = jnp.zeros(self.shape), np.zeros(self.shape)
        for name, (d, side) in self.faces.items():
            if (value := self.problem.fixed_temperature(name)) is not None:
                held = np.zeros(self.shape)
                _end(held, d, side)[:] = 1
                total, holds = total + held * self.on_face(name, u, t)(value), holds + held
        return jnp.where(holds > 0, total / np.maximum(holds, 1), u) if holds.any() else u

    def face_sums(self, name: str, u: jax.Array, t: Any) -> jax.Array:
        """The area, and the integrals of the temperature and the inflow, of its part of a face."""
        d, side = self.faces[name]
        if self.problem.fixed_temperature(name) is None:
            inflow = self.problem.inflow(name, self.on_face(name, u, t))
        else:
            slope = _along(self.rows[d].read(self.rows[d].x[np.array([-side])])[1], u, d)
            inflow = (2 * side - 1) * _end(self.properties(u)[0], d, side) * slope
        weights = self.rows[1 - d].weights() if len(self.rows) > 1 else np.ones(1)
        parts = jnp.broadcast_arrays(1.0, _end(u, d, side), inflow)
        return jnp.stack([part.ravel() @ weights for part in parts])


class Gauges:
    """Readings at positions (p, dimensions) from the nodes of one block."""

    def __init__(self, block: Block, positions: jax.Array) -> None:
        self.block, coordinates = block, block.body.coordinates
        at = {
            name: safe_math.clip(jnp, positions[:, i], *block.scope.extent[name])
            for i, name in enumerate(coordinates)
        }
        self.scope = block.scope.at(position=at[block.body.axis], **at)
        self._reads = [
            row.read(positions[:, coordinates.index(row.coordinate)]) for row in block.rows
        ]

    def _read(self, u: jax.Array, slope_along: str | None = None) -> jax.Array:
        pairs = zip(self._reads, self.block.rows, strict=True)
        first, *second = (read[row.coordinate == slope_along] for read, row in pairs)
        return jnp.sum((first @ u) * (second[0] if second else 1.0), axis=1)

    def temperature(self, u: jax.Array) -> jax.Array:
        return self._read(u)

    def flux(self, u: jax.Array) -> jax.Array:
        k = self.block.layer.material.conductivity_at(self.scope.at(T=self._read(u)))
        return jnp.stack([-k * self._read(u, name) for name in self.block.body.coordinates], axis=1)


class Nodes:
    """All the blocks. The state is their temperatures, end to end in one vector."""

    def __init__(self, problem: Problem, positions: Any, intervals: Any, order: int) -> None:
        self.problem, self.body = problem, problem.layered_body
        self.blocks = [Block(problem, i, own, order) for i, own in enumerate(intervals)]
        count = len(self.blocks)
        joints = [(i, (i + 1) % count) for i, one in enumerate(self.blocks) if _is_joined(one)]
        self._ties = [(i, j) for i, j in joints if self.body.layers[i].contact_conductance is None]
        self._contacts = [joint for joint in joints if joint not in self._ties]
        self._gauges = [Gauges(block, positions) for block in self.blocks]
        x = positions[:, self.body.coordinates.index(self.body.axis)]
        # A position on an interface belongs to the layer before it, whatever the rounding.
        beyond = (x > block.rows[0].low * (1 + 1e-12) for block in self.blocks[1:])
        self._owner = sum(beyond, jnp.zeros(len(x), int))

    def split(self, state: jax.Array) -> list[jax.Array]:
        stops = np.cumsum([np.prod(block.shape) for block in self.blocks])[:-1]
        pairs = zip(jnp.split(state, stops), self.blocks, strict=True)
        return [part.reshape(block.shape) for part, block in pairs]

    def initial(self) -> jax.Array:
        value = self.problem.initial_temperature
        parts = [jnp.broadcast_to(block.scope(value), block.shape) for block in self.blocks]
        for i, j in self._ties:
            mean = (parts[i][-1] + parts[j][0]) / 2
            parts[i], parts[j] = parts[i].at[-1].set(mean), parts[j].at[0].set(mean)
        return _join(parts)

    def impose(self, state: jax.Array, t: Any) -> jax.Array:
        return _join([b.impose(u, t) for b, u in zip(self.blocks, self.split(state), strict=True)])

    def rate(self, state: jax.Array, t: Any) -> jax.Array:
        fields = self.split(state)
        known = [block.properties(u) for block, u in zip(self.blocks, fields, strict=True)]
        rates = [b.rate(p, u, t) for b, p, u in zip(self.blocks, known, fields, strict=True)]

        def crossing(rates: list[Any], joints: list[tuple[int, int]], fluxes: Any) -> list[Any]:
            rates = list(rates)
            for (i, j), flux in zip(joints, fluxes, strict=True):
                rates[i] += self.blocks[i].warming(known[i], 0, 1, -flux[None])
                rates[j] += self.blocks[j].warming(known[j], 0, 0, flux[None])
            return rates

        def gaps(rates: list[jax.Array]) -> jax.Array:
            return jnp.stack([rates[i][-1] - rates[j][0] for i, j in self._ties], axis=1)

        fluxes = [self._contact_flux(i, fields[i][-1], fields[j][0], t) for i, j in self._contacts]
        rates = crossing(rates, self._contacts, fluxes)
        if self._ties:
            still, units = [jnp.zeros_like(u) for u in fields], jnp.eye(len(self._ties))[:, :, None]
            matrix = jax.vmap(lambda unit: gaps(crossing(still, self._ties, unit)), out_axes=2)(
                units
            )
            rates = crossing(rates, self._ties, _solve(matrix, -gaps(rates)).T)
        return _join(rates)

    def _contact_flux(self, index: int, before: jax.Array, after: jax.Array, t: Any) -> jax.Array:
        block = self.blocks[index]
        at = {name: x[-1] for name, x in block.scope.variables.items()}
        scope = block.scope.at(t=t, T=(before + after) / 2, **at)
        return scope(block.layer.contact_conductance) * (before - after)

    def _owned(self, by_layer: list[jax.Array]) -> jax.Array:
        owner = self._owner.reshape(-1, *[1] * (by_layer[0].ndim - 1))
        return jnp.sum(jnp.stack([jnp.where(owner == i, x, 0) for i, x in enumerate(by_layer)]), 0)

    def initial_readings(self) -> jax.Array:
        """The initial temperature at the positions, free of the grid."""
        value, zeros = self.problem.initial_temperature, jnp.zeros(self._owner.shape)
        return self._owned([gauges.scope(value) + zeros for gauges in self._gauges])

    def temperatures(self, state: jax.Array) -> jax.Array:
        pairs = zip(self._gauges, self.split(state), strict=True)
        return self._owned([gauges.temperature(u) for gauges, u in pairs])

    def observe(self, state: jax.Array, t: Any) -> Reading:
        fields, surface, net = self.split(state), {}, {}
        flux = self._owned([gauges.flux(u) for gauges, u in zip(self._gauges, fields, strict=True)])
        for name in self.body.faces:
            pairs = zip(self.blocks, fields, strict=True)
            sums = jnp.stack([b.face_sums(name, u, t) for b, u in pairs if name in b.faces]).sum(0)
            surface[name], net[name] = sums[1] / sums[0], sums[2] / sums[0]
        flux = flux[:, 0] if flux.shape[1] == 1 else flux
        return Reading(self.temperatures(state), flux, surface, net)

    def ranges(self, low: jax.Array, high: jax.Array) -> dict[str, jax.Array]:
        """The lowest and highest temperature of each layer and face, from those of each node."""
        found: dict[str, list[jax.Array]] = {}
        for limit in (low, high):
            for index, (block, u) in enumerate(zip(self.blocks, self.split(limit), strict=True)):
                regions = {name: _end(u, *end) for name, end in block.faces.items()}
                for name, values in {f"layer{index + 1}": u, **regions}.items():
                    found.setdefault(name, []).append(values)
        return {name: jnp.stack([_join(x).min(), _join(x).max()]) for name, x in found.items()}


def _is_joined(block: Block) -> bool:
    """Whether another layer follows it, which in a periodic stack the first does the last."""
    return block.rows[0].ends[1] == "slope" and block.rows[0].faces[1] is None


def _join(parts: list[jax.Array]) -> jax.Array:
    return jnp.concatenate([part.ravel() for part in parts])


def _solve(matrices: jax.Array, right: jax.Array) -> jax.Array:
    if right.shape[1] == 1:
        return right / matrices[:, 0]
    # The joints hardly affect each other, so elimination needs no pivots.
    rows = jnp.concatenate([matrices, right[:, :, None]], axis=2)

    def eliminate(index: jax.Array, rows: jax.Array) -> jax.Array:
        pivot = rows[:, index] / rows[:, index, index, None]
        return (rows - rows[:, :, index, None] * pivot[:, None]).at[:, index].set(pivot)

    return jax.lax.fori_loop(0, right.shape[1], eliminate, rows)[:, :, -1]
