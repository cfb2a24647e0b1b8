"""A problem with a linear interior, as a tridiagonal system and the sources that drive it.

An inflow or a source a(t) + b T is split in two: -b joins the system's diagonal, and a(t) is an
`Input`, whose transform joins the right-hand side.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float, Int

from diffheat.model.bodies import INTERFACE_SLACK
from diffheat.model.boundaries import Condition, Flux
from diffheat.model.linearity import boundary_values, sources_of
from diffheat.model.problem import Problem
from diffheat.model.values.scope import SPACE, Scope, Value
from diffheat.numerics.arrays import Scalar
from diffheat.solvers.laplace.cells import Cutting, LayerCells, build_cells, layer_scope
from diffheat.solvers.laplace.tridiagonal import (
    DIRICHLET_ADMITTANCE,
    RightHandSide,
    TridiagonalSystem,
)

# The frequencies are taken in pieces of about this many cells times frequencies.
_PIECE = 1 << 14
_FEWEST_FREQUENCIES = 64
# The values of (rate of growth * duration) at which stability is tried.
_GROWTH_TRIALS = 3.0 * np.arange(1, 33)

Spectra = TypeVar("Spectra")
Swept = TypeVar("Swept")


class Input(NamedTuple):
    """Signals that drive the system.

    Attributes:
        at: their values.
        timed: whether those vary.
        place: takes their transforms to a right-hand side's `nodes`, or if `in_cells` its `cells`.
    """

    at: Callable[[Float[Array, "times"]], Float[Array, "signals times"]]
    timed: bool
    place: Callable[[Complex[Array, "signals frequencies"]], Complex[Array, "... frequencies"]]
    in_cells: bool = False


class Sources:
    """The cells, the diagonal terms and the inputs of a problem, at any frequency.

    `coupled` are the faces whose inflow is not a + b T with a constant b. Their other terms are
    left out of the system and the inputs; `excess` gives them. With `linearise` it gives their
    tangent at that temperature, or if True at the initial one.

    Each b is evaluated at the time `middle`. `gradient_lag` adds to the law's own, in s.
    """

    def __init__(
        self,
        problem: Problem,
        cuttings: tuple[Cutting, ...],
        middle: Scalar,
        linearise: bool | float,
        gradient_lag: Scalar,
    ) -> None:
        self.problem = problem
        self.body = problem.layered_body
        self.scope = problem.scope(jnp)
        self._middle = middle
        self._linearise = linearise
        self._gradient_lag = gradient_lag
        self.cells, by_layer = build_cells(problem, cuttings)
        self.size = len(self.cells.start)
        bounds = self.body.extent(self.scope)["position"]
        self.sides = {name: self.body.face(name)[1] for name in self.body.faces}
        self.face_positions = jnp.stack([bounds[side] for side in self.sides.values()])
        self.reference = self.initial_at(bounds[1][None])[0]
        self.losses = jnp.zeros(self.size)
        self.admittances = jnp.zeros(self.size + 1)
        self.inputs: list[Input] = []
        self.coupled: dict[str, list[Condition]] = {}
        self._initial: Float[Array, "2 cells 1"] | None = None
        for index, layer_cells in enumerate(by_layer):
            self._add_layer(index, layer_cells)
        for name in problem.boundaries:
            self._add_face(name)

    def initial_at(self, x: Float[Array, "places"]) -> Float[Array, "places"]:
        value = self.problem.initial_temperature
        if not self.scope.reads(value) & SPACE:
            return self.scope(value) + jnp.zeros(len(x))
        found = layer_scope(self.problem, 0, x, jnp)(value)
        for index, low in enumerate(self.body.interfaces(self.scope)[1:-1], 1):
            inside = layer_scope(self.problem, index, x, jnp)(value)
            found = jnp.where(x > low * INTERFACE_SLACK, inside, found)
        return found

    def initial_flux_at(self, x: Float[Array, "places"]) -> Float[Array, "places"]:
        """Fourier's flux. Under a law with a lag the heat starts from rest."""
        found = jnp.zeros(len(x))
        if (
            self.problem.law.has_lag
            or not self.scope.reads(self.problem.initial_temperature) & SPACE
        ):
            return found
        _, slope = jax.jvp(self.initial_at, (x,), (jnp.ones_like(x),))
        for index, low in enumerate(self.body.interfaces(self.scope)[:-1]):
            material = self.body.layers[index].material
            conductivity = material.conductivity_at(layer_scope(self.problem, index, x, jnp))
            found = jnp.where(
                (x > low * INTERFACE_SLACK) | (index == 0), -conductivity * slope, found
            )
        return found

    def face_scope(self, name: str, **variables: Scalar) -> Scope:
        side = self.sides[name]
        x = self.body.extent(self.scope)["position"][side]
        index = side * (len(self.body.layers) - 1)
        return layer_scope(self.problem, index, x, jnp).at(**variables)

    def _slope(self, function: Callable[[Scope], Array], scope: Scope) -> Array:
        """The derivative in temperature of something linear in it."""

        def at(temperature: Array) -> Array:
            return function(scope.at(t=self._middle, T=temperature))

        return jax.jvp(at, (self.reference,), (jnp.ones(()),))[1]

    def _signal(
        self, function: Callable[[Scope], Array], scope: Scope
    ) -> Callable[[Float[Array, "times"]], Float[Array, "1 times"]]:
        return lambda t: (function(scope.at(t=t, T=self.reference)) + jnp.zeros(len(t)))[None]

    def _add_point(
        self,
        function: Callable[[Scope], Array],
        scope: Scope,
        node: int | Int[Array, ""],
        timed: bool,
    ) -> None:
        """Heat per unit area, linear in the temperature of one node."""
        area = (jnp.arange(self.size + 1) == node) * scope["position"] ** self.body.curvature
        self.admittances -= area * self._slope(function, scope)
        self.inputs.append(Input(self._signal(function, scope), timed, lambda x: area[:, None] * x))

    def _add_face(self, name: str) -> None:
        scope = self.face_scope(name)
        node = self.sides[name] * self.size
        timed = "t" in scope.reads(*boundary_values(self.problem, name))
        prescribed = self.problem.fixed_temperature(name)
        if prescribed is not None:
            self._add_point(
                lambda at: DIRICHLET_ADMITTANCE * (at(prescribed) - at["T"]), scope, node, timed
            )
            return
        terms = self.problem.boundaries[name]
        linear = [term for term in terms if term.is_linear(scope)]
        if linear:
            self._add_point(functools.partial(self._inflow, linear), scope, node, timed)
        if len(linear) < len(terms):
            self.coupled[name] = [term for term in terms if not term.is_linear(scope)]

    def _inflow(self, terms: Sequence[Condition], scope: Scope) -> Array:
        return sum((term.inflow(scope, self.problem.kelvin) for term in terms), jnp.zeros(()))

    def _add_layer(self, index: int, layer_cells: LayerCells) -> None:
        layer = self.body.layers[index]
        cells = layer_cells.cells
        edges = jnp.append(cells.start, cells.start[-1] + cells.width[-1])
        for plane in layer.plane_sources:
            x = self.scope(plane.position)
            node = layer_cells.offset + jnp.argmin(jnp.abs(edges - x))
            strength = functools.partial(Scope.__call__, value=plane.strength)
            timed = "t" in self.scope.reads(plane.strength)
            self._add_point(strength, layer_scope(self.problem, index, x, jnp), node, timed)
        if layer.source is not None:
            self._add_source(layer.source, layer_cells)
        if self.scope.reads(start := self.problem.initial_temperature) & SPACE:
            own = self._padded(
                layer_cells, layer_cells.project(layer_cells.scope(start) - self.reference)
            )
            self._initial = own if self._initial is None else self._initial + own

    def _padded(self, layer_cells: LayerCells, ends: Array) -> Array:
        """Values for one layer's cells, along the second axis, with zeros for all the others."""
        after = self.size - layer_cells.offset - ends.shape[1]
        return jnp.pad(ends, ((0, 0), (layer_cells.offset, after), (0, 0)))

    def _add_source(self, source: Value, layer_cells: LayerCells) -> None:
        reads = self.scope.reads(source)
        if "T" in reads:
            rates = -self._slope(lambda at: at(source), layer_cells.scope) / layer_cells.capacity
            mean = jnp.sum(layer_cells.heat * rates, axis=1)
            self.losses += self._padded(layer_cells, mean[None])[0, :, 0]
        if reads & SPACE:

            def at(t: Float[Array, "times"]) -> Float[Array, "signals times"]:
                heat = layer_cells.scope.at(t=t[None, None], T=self.reference)(source)
                ends = layer_cells.project(heat / layer_cells.capacity) + jnp.zeros((1, 1, len(t)))
                return ends.reshape(-1, len(t))

            def place(x: Array) -> Array:
                return self._padded(layer_cells, x.reshape(2, -1, x.shape[-1]))

            self.inputs.append(Input(at, "t" in reads, place, in_cells=True))
        else:
            shape = self._padded(layer_cells, layer_cells.project(1 / layer_cells.capacity))
            signal = self._signal(lambda at: at(source), self.scope)
            self.inputs.append(
                Input(signal, "t" in reads, lambda x: shape * x[None], in_cells=True)
            )

    def excess(
        self, name: str, t: Float[Array, "*times"], temperature: Float[Array, "*times"]
    ) -> Float[Array, "*times"]:
        """The inflow (W/m²) by the terms of a coupled face that the system leaves out."""

        def inflow(temperature: Array) -> Array:
            scope = self.face_scope(name, t=t, T=temperature)
            return self._inflow(self.coupled[name], scope) + 0 * temperature

        if self._linearise is False:
            return inflow(temperature)
        start = self.initial_at(self.face_scope(name)["position"][None])[0]
        start = (start if self._linearise is True else self._linearise) + jnp.zeros(t.shape)
        value, change = jax.jvp(inflow, (start,), (temperature - start,))
        return value + change

    def net_flux(
        self, name: str, t: Float[Array, "*times"], temperature: Float[Array, "*times"]
    ) -> Float[Array, "*times"]:
        """The whole inflow (W/m²) of a face that has no prescribed temperature."""
        scope = self.face_scope(name, t=t, T=temperature)
        terms = [term for term in self.problem.boundaries.get(name, ()) if term.is_linear(scope)]
        rest = self.excess(name, t, temperature) if name in self.coupled else 0 * temperature
        return self._inflow(terms, scope) + rest

    def system(self, s: Complex[Array, "frequencies"]) -> TridiagonalSystem:
        factor = self.problem.law.factor(s, self.scope) * (1 + self._gradient_lag * s)
        return TridiagonalSystem(self.cells, self.losses, self.admittances, s, factor)

    def right_hand_side(
        self, spectra: Sequence[Complex[Array, "_signals frequencies"]], count: int
    ) -> RightHandSide:
        """The right-hand side of the inputs and the initial state, at `count` frequencies."""
        nodes = jnp.zeros((self.size + 1, count), complex)
        cells = self._initial
        for one, spectrum in zip(self.inputs, spectra, strict=True):
            if one.in_cells:
                cells = one.place(spectrum) + (0 if cells is None else cells)
            else:
                nodes += one.place(spectrum)
        return RightHandSide(nodes, cells)

    def face_loads(self) -> Float[Array, "coupled nodes"]:
        """The right-hand side from a unit flux into each coupled face."""
        areas = [self.face_scope(name)["position"] ** self.body.curvature for name in self.coupled]
        return np.eye(self.size + 1)[self.face_nodes()] * jnp.stack(areas)[:, None]

    def face_nodes(self) -> Int[np.ndarray, "coupled"]:
        return np.array([self.sides[name] * self.size for name in self.coupled])

    def sweep(
        self,
        function: Callable[[Array, Spectra], Swept],
        s: Complex[Array, "frequencies"],
        spectra: Spectra,
        rows: int = 0,
    ) -> Swept:
        """`function(s, spectra)` in pieces of the frequencies, which bounds its memory.

        `spectra` and the result are pytrees. `rows` is how many it holds beside the cells'.
        """
        size = max(_FEWEST_FREQUENCIES, _PIECE >> int(np.log2(self.size + rows)))
        if len(s) <= size or len(s) % size:
            return function(s, spectra)

        def split(x: Array) -> Array:
            return jnp.moveaxis(x.reshape(*x.shape[:-1], -1, size), -2, 0)

        def join(x: Array) -> Array:
            return jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)

        pieces = jax.tree.map(split, (s, spectra))
        return jax.tree.map(join, jax.lax.map(jax.checkpoint(lambda x: function(*x)), pieces))

    def growth(self, duration: Float[Array, ""]) -> tuple[Scalar, bool | Bool[Array, ""]]:
        """A bound on (rate of growth * duration - 3), and whether one was found.

        Only a source or a flux that rises with temperature makes it positive.
        """
        values = [value for layer in self.body.layers for value in sources_of(layer)]
        for terms in self.problem.boundaries.values():
            values += [t.value for t in terms if isinstance(t, Flux) and t.is_linear(self.scope)]
        if "T" not in self.scope.reads(*values):
            return 0.0, True
        # Waves grow, with no real pole to show it, if the gain outruns their damping.
        tau = self.problem.law.lags(self.scope).relaxation_time
        calm = tau * (-jnp.min(self.losses) - 2 * _GROWTH_TRIALS / duration) < 1
        stable = self.system(_GROWTH_TRIALS / duration + 0j).is_stable() & calm
        return jnp.max(jnp.where(stable, 0.0, _GROWTH_TRIALS)), stable[-1]
