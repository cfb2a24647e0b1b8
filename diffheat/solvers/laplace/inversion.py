"""A network's response in time, over one window of the Laplace inversion."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from diffheat.model.problem import Problem
from diffheat.model.slots import replace
from diffheat.model.values.tables import SampledTable
from diffheat.numerics.arrays import Scalar
from diffheat.numerics.relaxation import relax
from diffheat.solvers.base import Probes, Solver
from diffheat.solvers.laplace.bromwich_fft import BLUR, Rule, Window
from diffheat.solvers.laplace.cells import Cutting
from diffheat.solvers.laplace.sources import Network
from diffheat.solvers.laplace.tridiagonal import Loads, locate
from diffheat.solvers.solution import Solution
from diffheat.solvers.time_grid import time_breakpoints, timed_slots

SHARP, SMOOTH = 2, 8
"""The orders of the filter where something jumps, and where nothing does."""


class Series(NamedTuple):
    """Rises in temperature and heat fluxes (places, times): at the probes, then at the faces.

    `limits` (2, faces) are the lowest and highest rise of each face.
    """

    temperature: jax.Array
    heat_flux: jax.Array
    limits: jax.Array
    ok: jax.Array

    def joined(self, temperature: jax.Array, heat_flux: jax.Array) -> "Series":
        """One series from a stack of them, given the values picked from it."""
        limits = jnp.stack([self.limits[:, 0].min(axis=0), self.limits[:, 1].max(axis=0)])
        return Series(temperature, heat_flux, limits, jnp.all(self.ok))


class Response:
    """Times are counted from `start`, except where a value is evaluated."""

    def __init__(self, network: Network, probes: Probes, start: Any, events: jax.Array) -> None:
        self.network, self.probes, self.start, self.events = network, probes, start, events - start
        self.count = len(probes.positions)
        self.positions = jnp.concatenate([probes.positions[:, 0], network.face_positions])
        body = network.body
        self.places = locate(network.cells, self.positions, body.curvature, len(body.faces) == 1)
        self.initial = network.initial_at(self.positions) - network.reference

    def clock(self, elapsed: jax.Array, duration: Any) -> jax.Array:
        """The time just before `elapsed`, when an input has yet to jump; but after the start."""
        t = self.start + elapsed
        t -= 2e-15 * jax.lax.stop_gradient(jnp.abs(t) + jnp.abs(elapsed))
        earliest = self.start + 1e-15 * jax.lax.stop_gradient(duration + jnp.abs(self.start))
        return jnp.where(t < earliest, earliest, t)

    def over(self, duration: Any, times: jax.Array, steps: int, order: int, damping: Any) -> Series:
        """The response at `times`, from a window of `steps` steps over `duration`."""
        network = self.network
        growth, ok = network.growth(duration)
        window = Window(duration, steps, order, damping + growth)
        rule = window.rule(self.events)
        t = self.clock(rule.times, duration)
        spectra = [
            window.transform(rule, one.at(t.ravel()).reshape(-1, *t.shape))
            if one.timed
            else one.at(self.clock(duration[None], duration)) / window.s[None]
            for one in network.inputs
        ]
        inflows = None
        if network.coupled:
            inflows, converged = self._inflows(window, rule, t, spectra)
            ok &= converged
        found = network.sweep(self._transformed, window.s, (spectra, inflows), len(self.positions))
        temperature, flux = (window.invert(part) for part in found)
        faces = jax.lax.stop_gradient(temperature[self.count :, BLUR : steps + 2])
        read = self._reader(window, times, t) if order == SHARP else lambda x: window.read(x, times)
        limits = jnp.stack([faces.min(axis=1), faces.max(axis=1)])
        return Series(read(temperature), read(flux), limits, jnp.asarray(ok))

    def _transformed(self, s: jax.Array, given: Any) -> tuple[jax.Array, jax.Array]:
        network, (spectra, inflows) = self.network, given
        loads = network.loads(spectra, len(s))
        if inflows is not None:
            heat = jnp.sum(network.face_loads()[:, :, None] * inflows[:, None], axis=0)
            loads = loads._replace(nodes=loads.nodes + heat)
        temperature, flux = network.ladder(s).read(loads, self.places)
        if self.probes.time_constants is not None:
            tau = jnp.pad(self.probes.time_constants, (0, len(network.sides)))[:, None]
            temperature = (temperature + tau * self.initial[:, None]) / (1 + tau * s[None])
        return temperature, flux

    def _inflows(self, window: Window, rule: Rule, t: jax.Array, spectra: Any) -> tuple[Any, Any]:
        """The transforms of the coupled faces' excess inflows, and whether they were found.

        The faces' temperatures solve T = free + Z q(T), with Z the body's impedance. Each
        correction is divided by 1 + h Z, with h about half the largest -dq/dT; since the body is
        passive, that makes the iteration a contraction.
        """
        network, names = self.network, list(self.network.coupled)

        def at_faces(s: jax.Array, spectra: Any) -> tuple[jax.Array, jax.Array]:
            ladder, nodes = network.ladder(s), network.face_nodes()
            units = network.face_loads()[:, :, None] + jnp.zeros((1, 1, len(s)), complex)
            each = jax.vmap(lambda unit: ladder.temperatures(Loads(unit, None))[nodes], 0, 1)
            return ladder.temperatures(network.loads(spectra, len(s)))[nodes], each(units)

        def excess(rises: jax.Array) -> jax.Array:
            pairs = zip(names, network.reference + rises, strict=True)
            return jnp.stack([network.excess(name, t, at) for name, at in pairs])

        def inflows(x: jax.Array) -> jax.Array:
            return window.transform(rule, excess(window.read(x, rule.times)))

        def residual(x: jax.Array) -> jax.Array:
            return x - window.invert(free + jnp.sum(impedance * inflows(x)[None], axis=1))

        def precondition(x: jax.Array) -> Callable[[jax.Array], jax.Array]:
            rises = window.read(x, rule.times)
            slopes = -jax.jvp(excess, (rises,), (jnp.ones_like(rises),))[1].reshape(len(names), -1)
            slopes = jnp.where(jnp.isfinite(slopes) & (slopes > 0), slopes, 0.0)
            shift = 0.6 * slopes.max(axis=1) + 0.4 * slopes.min(axis=1)
            gains = jax.lax.stop_gradient(_inverse_less_one(loop * shift[None, :, None]))
            return lambda right: right + window.convolve(gains, right)

        free, impedance = network.sweep(at_faces, window.s, spectra)
        loop = impedance * window.round_trip()[None, None]
        rows = np.array([self.count + list(network.sides).index(name) for name in names])
        start = self.initial[rows, None] + jnp.zeros((1, window.length))
        floor = 1e-11 * (jnp.abs(network.reference) + network.problem.kelvin) + 1e-300
        root, ok = relax(residual, precondition, start, jax.lax.stop_gradient(floor))
        return inflows(root), ok

    def _reader(self, window: Window, times: jax.Array, t: jax.Array) -> Callable[..., jax.Array]:
        """An output on a jump of an input is continued from before it, where no blur reaches."""
        network = self.network
        signals = [one.at for one in network.inputs if one.timed]
        signals += [
            lambda t, name=name: network.excess(name, t, network.reference + 1 + 0 * t)[None]
            for name in network.coupled
        ]
        if not signals:
            return lambda x: window.read(x, times)
        around = times[None] + window.duration * np.array([-1e-12, 1e-12, 1e-9, 1e-7])[:, None]
        around = self.clock(around, window.duration).ravel()
        jumps = jnp.zeros(len(times), bool)
        for signal in signals:
            near = signal(around).reshape(-1, 4, len(times))
            size = jnp.max(jnp.abs(signal(t[0, :: max(1, window.steps // 1024)])))
            jumps |= jnp.any(jnp.abs(near[:, 1:] - near[:, :1]) > 1e-3 * size, axis=(0, 1))
        back = jnp.where(jumps & (times > 3 * BLUR * window.step), BLUR * window.step, 0.0)
        return lambda x: 2 * window.read(x, times - back) - window.read(x, times - 2 * back)

    def solution(self, series: Series, times: jax.Array) -> Solution:
        network, count, elapsed = self.network, self.count, times - self.start
        begun, t = (elapsed > 0)[None], self.clock(elapsed, elapsed[-1])
        rises = jnp.where(begun, series.temperature, self.initial[:, None])
        temperature, flux = network.reference + rises, jnp.where(begun, series.heat_flux, 0.0)
        probes, surface, net, ranges = temperature[:count], {}, {}, {}
        for index, (name, side) in enumerate(network.sides.items()):
            surface[name] = own = temperature[count + index]
            held = network.problem.fixed_temperature(name)
            if held is None:
                net[name] = network.net_flux(name, t, own)
            else:
                net[name] = (1 - 2 * side) * flux[count + index]
                surface[name] = jnp.where(begun[0], network.face_scope(name, t=t)(held), own)
                probes += self._on_face(index)[:, None] * (surface[name] - own)[None]
            if name in network.coupled:
                reached = jnp.append(series.limits[:, index], self.initial[count + index])
                ranges[name] = network.reference + jnp.stack([reached.min(), reached.max()])
        ranges = jax.lax.stop_gradient(ranges)
        return Solution(probes.T, flux[:count].T, surface, net, ok=series.ok, ranges=ranges)

    def _on_face(self, index: int) -> jax.Array:
        """Which probes read a face's own temperature."""
        distance = jnp.abs(self.positions[: self.count] - self.positions[self.count + index])
        close = distance <= 1e-12 * self.positions[-1]
        lags = self.probes.time_constants
        return close if lags is None else close & (lags == 0)


def _inverse_less_one(matrix: jax.Array) -> jax.Array:
    """(1 + A)⁻¹ - 1, for matrices of shape (1, 1, n) or (2, 2, n)."""
    if len(matrix) == 1:
        return -matrix / (1 + matrix)
    (a, b), (c, d) = matrix
    cross = a * d - b * c
    rows = jnp.stack([jnp.stack([a + cross, b]), jnp.stack([c, d + cross])])
    return -rows / (1 + a + d + cross)[None, None]


class Inversion(Solver):
    """What the solvers that invert a transform share. They differ in their windows.

    The inputs' quadrature is cut at the `stops`, beside their breakpoints.
    `softening` is a further gradient lag in s, with which a fit first widens the fronts.
    """

    cuttings: tuple[Cutting, ...]
    steps: int = eqx.field(static=True)
    order: int = eqx.field(static=True)
    softening: float = eqx.field(default=0.0, kw_only=True)
    linearise: bool | float = eqx.field(static=True, default=False, kw_only=True)
    warnings: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True)

    def series(self, response: Response, elapsed: jax.Array) -> Series:
        raise NotImplementedError

    def with_gradient_lag(self, lag: Scalar) -> Self:
        return replace(self, softening=lag)

    def __call__(self, problem: Problem, times: Any, probes: Probes) -> Solution:
        # Not a round share, since a formula is most often singular at a round time.
        middle = times[0] + 0.4142 * (times[-1] - times[0])
        middle = jax.lax.stop_gradient(middle)
        network = Network(problem, self.cuttings, middle, self.linearise, self.softening)
        events = [times] * is_sampled(problem)
        events += [self.added_breakpoints.times, time_breakpoints(problem, network.scope)]
        response = Response(network, probes, times[0], jnp.sort(jnp.concatenate(events)))
        solution = response.solution(self.series(response, times - times[0]), times)
        return replace(solution, warnings=self.warnings)


def is_sampled(problem: Problem) -> bool:
    """Whether an input has a kink at every output, which its breakpoints do not list."""
    values = (slot.value for slot in timed_slots(problem))
    return any(isinstance(value, SampledTable) for value in problem.scope(np).reached(*values))
