"""A problem with a linear interior, as a ladder and the inputs that drive it."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from diffheat.model.boundaries import Condition, Flux
from diffheat.model.linearity import boundary_values, sources_of
from diffheat.model.problem import Problem
from diffheat.model.values.base import SPACE, Scope, Value
from diffheat.solvers.laplace.cells import Cutting, Stratum, build_cells, layer_scope
from diffheat.solvers.laplace.tridiagonal import RIGID, Ladder, Loads

# The frequencies are taken in pieces of about this many cells times frequencies.
_PIECE = 1 << 14


class Input(NamedTuple):
    """k signals. `at` takes times (n,) to (k, n), and `place` their transforms (k, n) to loads."""

    at: Callable[[jax.Array], jax.Array]
    timed: bool
    place: Callable[[jax.Array], jax.Array]
    in_cells: bool = False


class Network:
    """`coupled` are the faces whose inflow is not a + b T with a constant b.

    Their other terms are left out of the ladder and the inputs; `excess` gives them. With
    `linearise` it gives their tangent at that temperature, or if True at the initial one.
    """

    def __init__(
        self,
        problem: Problem,
        cuttings: tuple[Cutting, ...],
        middle: Any,
        linearise: bool | float,
        softening: Any,
    ) -> None:
        self.problem, self.body, self.scope = problem, problem.layered_body, problem.scope(jnp)
        self._middle, self._linearise, self._softening = middle, linearise, softening
        self.cells, strata = build_cells(problem, cuttings)
        self.size = len(self.cells.start)
        bounds = self.body.extent(self.scope)["position"]
        self.sides = {name: self.body.face(name)[1] for name in self.body.faces}
        self.face_positions = jnp.stack([bounds[side] for side in self.sides.values()])
        self.reference = self.initial_at(bounds[1][None])[0]
        self.losses, self.admittances = jnp.zeros(self.size), jnp.zeros(self.size + 1)
        self.inputs: list[Input] = []
        self.coupled: dict[str, list[Condition]] = {}
        self._initial: Any = None
        for index, stratum in enumerate(strata):
            self._add_layer(index, stratum)
        for name in problem.boundaries:
            self._add_face(name)

    def initial_at(self, x: jax.Array) -> jax.Array:
        value = self.problem.initial_temperature
        if not self.scope.reads(value) & SPACE:
            return self.scope(value) + jnp.zeros(len(x))
        found = layer_scope(self.problem, 0, x, jnp)(value)
        for index, low in enumerate(self.body.interfaces(self.scope)[1:-1], 1):
            inside = layer_scope(self.problem, index, x, jnp)(value)
            found = jnp.where(x > low * (1 + 1e-12), inside, found)
        return found

    def face_scope(self, name: str, **variables: Any) -> Scope:
        side = self.sides[name]
        x = self.body.extent(self.scope)["position"][side]
        index = side * (len(self.body.layers) - 1)
        return layer_scope(self.problem, index, x, jnp).at(**variables)

    def _slope(self, function: Callable[[Scope], jax.Array], scope: Scope) -> jax.Array:
        """The derivative in temperature of something linear in it."""

        def at(temperature: jax.Array) -> jax.Array:
            return function(scope.at(t=self._middle, T=temperature))

        return jax.jvp(at, (self.reference,), (jnp.ones(()),))[1]

    def _signal(self, function: Callable[[Scope], Any], scope: Scope) -> Callable[..., jax.Array]:
        return lambda t: (function(scope.at(t=t, T=self.reference)) + jnp.zeros(len(t)))[None]

    def _add_point(
        self, function: Callable[[Scope], Any], scope: Scope, node: Any, timed: bool
    ) -> None:
        """Heat per unit area, linear in the temperature of one node."""
        area = (jnp.arange(self.size + 1) == node) * scope["position"] ** self.body.curvature
        self.admittances -= area * self._slope(function, scope)
        self.inputs.append(Input(self._signal(function, scope), timed, lambda x: area[:, None] * x))

    def _add_face(self, name: str) -> None:
        scope, node = self.face_scope(name), self.sides[name] * self.size
        timed = "t" in scope.reads(*boundary_values(self.problem, name))
        held = self.problem.fixed_temperature(name)
        if held is not None:
            self._add_point(lambda at: RIGID * (at(held) - at["T"]), scope, node, timed)
            return
        terms = self.problem.boundaries[name]
        linear = [term for term in terms if term.is_linear(scope)]
        if linear:
            self._add_point(functools.partial(self._inflow, linear), scope, node, timed)
        if len(linear) < len(terms):
            self.coupled[name] = [term for term in terms if not term.is_linear(scope)]

    def _inflow(self, terms: Sequence[Condition], scope: Scope) -> jax.Array:
        return sum((term.inflow(scope, self.problem.kelvin) for term in terms), jnp.zeros(()))

    def _add_layer(self, index: int, stratum: Stratum) -> None:
        layer, cells = self.body.layers[index], stratum.cells
        edges = jnp.append(cells.start, cells.start[-1] + cells.width[-1])
        for plane in layer.plane_sources:
            x = self.scope(plane.position)
            node = stratum.offset + jnp.argmin(jnp.abs(edges - x))
            strength = functools.partial(Scope.__call__, value=plane.strength)
            timed = "t" in self.scope.reads(plane.strength)
            self._add_point(strength, layer_scope(self.problem, index, x, jnp), node, timed)
        if layer.source is not None:
            self._add_source(layer.source, stratum)
        if self.scope.reads(start := self.problem.initial_temperature) & SPACE:
            own = self._padded(stratum, stratum.project(stratum.scope(start) - self.reference))
            self._initial = own if self._initial is None else self._initial + own

    def _padded(self, stratum: Stratum, ends: jax.Array) -> jax.Array:
        after = self.size - stratum.offset - ends.shape[1]
        return jnp.pad(ends, ((0, 0), (stratum.offset, after), (0, 0)))

    def _add_source(self, source: Value, stratum: Stratum) -> None:
        reads = self.scope.reads(source)
        if "T" in reads:
            rates = -self._slope(lambda at: at(source), stratum.scope) / stratum.capacity
            mean = jnp.sum(stratum.heat * rates, axis=1)
            self.losses += self._padded(stratum, mean[None])[0, :, 0]
        if reads & SPACE:

            def at(t: jax.Array) -> jax.Array:
                heat = stratum.scope.at(t=t[None, None], T=self.reference)(source)
                ends = stratum.project(heat / stratum.capacity) + jnp.zeros((1, 1, len(t)))
                return ends.reshape(-1, len(t))

            def place(x: jax.Array) -> jax.Array:
                return self._padded(stratum, x.reshape(2, -1, x.shape[-1]))

            self.inputs.append(Input(at, "t" in reads, place, True))
        else:
            shape = self._padded(stratum, stratum.project(1 / stratum.capacity))
            signal = self._signal(lambda at: at(source), self.scope)
            self.inputs.append(Input(signal, "t" in reads, lambda x: shape * x[None], True))

    def excess(self, name: str, t: jax.Array, temperature: jax.Array) -> jax.Array:
        """The inflow (W/m²) by the terms of a coupled face that the ladder leaves out."""

        def inflow(temperature: jax.Array) -> jax.Array:
            scope = self.face_scope(name, t=t, T=temperature)
            return self._inflow(self.coupled[name], scope) + 0 * temperature

        if self._linearise is False:
            return inflow(temperature)
        start = self.initial_at(self.face_scope(name)["position"][None])[0]
        start = (start if self._linearise is True else self._linearise) + jnp.zeros(t.shape)
        value, change = jax.jvp(inflow, (start,), (temperature - start,))
        return value + change

    def net_flux(self, name: str, t: jax.Array, temperature: jax.Array) -> jax.Array:
        """The whole inflow (W/m²) of a face that has no prescribed temperature."""
        scope = self.face_scope(name, t=t, T=temperature)
        terms = [term for term in self.problem.boundaries.get(name, ()) if term.is_linear(scope)]
        rest = self.excess(name, t, temperature) if name in self.coupled else 0 * temperature
        return self._inflow(terms, scope) + rest

    def ladder(self, s: jax.Array) -> Ladder:
        factor = self.problem.law.factor(s, self.scope) * (1 + self._softening * s)
        return Ladder(self.cells, self.losses, self.admittances, s, factor)

    def loads(self, spectra: Sequence[jax.Array], count: int) -> Loads:
        """The loads of the inputs and the initial temperature, at `count` frequencies."""
        nodes, cells = jnp.zeros((self.size + 1, count), complex), self._initial
        for one, spectrum in zip(self.inputs, spectra, strict=True):
            if one.in_cells:
                cells = one.place(spectrum) + (0 if cells is None else cells)
            else:
                nodes += one.place(spectrum)
        return Loads(nodes, cells)

    def face_loads(self) -> jax.Array:
        """The loads of a unit flux into each coupled face, shape (faces, nodes)."""
        areas = [self.face_scope(name)["position"] ** self.body.curvature for name in self.coupled]
        return np.eye(self.size + 1)[self.face_nodes()] * jnp.stack(areas)[:, None]

    def face_nodes(self) -> np.ndarray:
        return np.array([self.sides[name] * self.size for name in self.coupled])

    def sweep(self, function: Callable[..., Any], s: jax.Array, spectra: Any, rows: int = 0) -> Any:
        """`function(s, spectra)` in pieces of the frequencies, which bounds its memory."""
        size = max(64, _PIECE >> int(np.log2(self.size + rows)))
        if len(s) <= size or len(s) % size:
            return function(s, spectra)

        def split(x: jax.Array) -> jax.Array:
            return jnp.moveaxis(x.reshape(*x.shape[:-1], -1, size), -2, 0)

        def join(x: jax.Array) -> jax.Array:
            return jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)

        pieces = jax.tree.map(split, (s, spectra))
        return jax.tree.map(join, jax.lax.map(jax.checkpoint(lambda x: function(*x)), pieces))

    def growth(self, duration: jax.Array) -> tuple[Any, Any]:
        """A bound on (rate of growth * duration - 3), and whether one was found.

        Only a source or a flux that rises with temperature makes it positive.
        """
        values = [value for layer in self.body.layers for value in sources_of(layer)]
        for terms in self.problem.boundaries.values():
            values += [t.value for t in terms if isinstance(t, Flux) and t.is_linear(self.scope)]
        if "T" not in self.scope.reads(*values):
            return 0.0, True
        trials = 3.0 * np.arange(1, 33)
        # Waves grow, with no real pole to show it, if the gain outruns their damping.
        tau = self.problem.law.lags(self.scope).relaxation_time
        calm = tau * (-jnp.min(self.losses) - 2 * trials / duration) < 1
        stable = self.ladder(trials / duration + 0j).is_stable() & calm
        return jnp.max(jnp.where(stable, 0.0, trials)), stable[-1]
