"""A body's response in time, over one window of the Laplace inversion.

The inputs are transformed, the system is solved at each s, and the result is inverted along the
Bromwich line. Faces whose inflow is nonlinear are iterated on in time.
"""

from collections.abc import Callable
from typing import NamedTuple, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from diffheat.model.problem import Problem
from diffheat.model.slots import replace
from diffheat.model.values.tables import SampledTable
from diffheat.numerics.arrays import Scalar
from diffheat.numerics.roots import relax
from diffheat.solvers.base import Solver
from diffheat.solvers.laplace.bromwich_fft import BLUR, BromwichWindow, Rule
from diffheat.solvers.laplace.cells import Cutting
from diffheat.solvers.laplace.sources import Sources
from diffheat.solvers.laplace.tridiagonal import RightHandSide, locate
from diffheat.solvers.sensors import Probes
from diffheat.solvers.solution import Solution
from diffheat.solvers.time_grid import time_breakpoints, timed_slots

SHARP = 2
"""The order of the filter where something jumps."""
SMOOTH = 8
"""Its order where nothing does."""
# An input jumps at an output if, within these fractions of the window about it, it changes by more
# than the second fraction of its size.
_AROUND = np.array([-1e-12, 1e-12, 1e-9, 1e-7])
_JUMP = 1e-3
# About so many samples of an input give its size.
_SIZE_SAMPLES = 1024
# As a fraction of the absolute temperature: a correction of the faces that counts as rounding.
_ROUNDING = 1e-11
# Where in the record a coefficient is evaluated that does not vary in time. It is not a round
# fraction, since a formula is most often singular at a round time.
_MIDDLE = 0.4142

Spectra: TypeAlias = list[Complex[Array, "rows s"]]
"""The transform of each of the inputs."""
Splines: TypeAlias = Float[Array, "places coefficients"]
"""Series in time, as a window's `invert` gives them."""


class Series(NamedTuple):
    """Rises in temperature and heat fluxes: at the probes, then at the faces.

    A flux sensor's `temperature` is its flux. `limits` are each face's lowest and highest rise.
    """

    temperature: Float[Array, "places times"]
    heat_flux: Float[Array, "places times"]
    limits: Float[Array, "2 faces"]
    ok: Bool[Array, ""]

    def joined(self, temperature: Array, heat_flux: Array) -> "Series":
        """One series from a stack of them, given the values picked from it."""
        limits = jnp.stack([self.limits[:, 0].min(axis=0), self.limits[:, 1].max(axis=0)])
        return Series(temperature, heat_flux, limits, jnp.all(self.ok))


class Response:
    """Times are counted from `start`, except where a value is evaluated."""

    def __init__(
        self,
        sources: Sources,
        probes: Probes,
        start: Array,
        breakpoints: Float[Array, "breakpoints"],
    ) -> None:
        self.sources = sources
        self.lag = probes.lag
        self.start = start
        self.breakpoints = breakpoints - start
        self.sensors = len(probes.positions)
        self.positions = jnp.concatenate([probes.positions[:, 0], sources.face_positions])
        body = sources.body
        self.places = locate(sources.cells, self.positions, body.curvature, len(body.faces) == 1)
        self.initial = sources.initial_at(self.positions) - sources.reference
        self.initial_flux = sources.initial_flux_at(self.positions)
        self.is_flux = None
        if probes.is_flux is not None:
            self.is_flux = np.pad(probes.is_flux, (0, len(sources.sides)))
            self.initial = jnp.where(self.is_flux, self.initial_flux, self.initial)

    def clock(self, elapsed: Array, duration: Array) -> Array:
        """The time just before `elapsed`, when an input has yet to jump; but after the start."""
        t = self.start + elapsed
        t -= 2e-15 * jax.lax.stop_gradient(jnp.abs(t) + jnp.abs(elapsed))
        earliest = self.start + 1e-15 * jax.lax.stop_gradient(duration + jnp.abs(self.start))
        return jnp.where(t < earliest, earliest, t)

    def over(
        self, duration: Array, times: Float[Array, "times"], steps: int, order: int, damping: Scalar
    ) -> Series:
        """The response at `times`, from a window of `steps` steps over `duration`."""
        sources = self.sources
        growth, ok = sources.growth(duration)
        window = BromwichWindow(duration, steps, order, damping + growth)
        rule = window.rule(self.breakpoints)
        t = self.clock(rule.times, duration)
        spectra = [
            window.transform(rule, one.at(t.ravel()).reshape(-1, *t.shape))
            if one.timed
            else one.at(self.clock(duration[None], duration)) / window.s[None]
            for one in sources.inputs
        ]
        inflows = None
        if sources.coupled:
            inflows, converged = self._inflows(window, rule, t, spectra)
            ok &= converged
        found = sources.sweep(self._transformed, window.s, (spectra, inflows), len(self.positions))
        temperature, flux = (window.invert(part) for part in found)
        faces = jax.lax.stop_gradient(temperature[self.sensors :, BLUR : steps + 2])
        read = self._reader(window, times, t) if order == SHARP else lambda x: window.read(x, times)
        limits = jnp.stack([faces.min(axis=1), faces.max(axis=1)])
        return Series(read(temperature), read(flux), limits, jnp.asarray(ok))

    def _transformed(
        self, s: Complex[Array, "s"], given: tuple[Spectra, Complex[Array, "coupled s"] | None]
    ) -> tuple[Complex[Array, "places s"], Complex[Array, "places s"]]:
        """The temperature and the flux, from the inputs and the coupled faces' inflows."""
        sources = self.sources
        spectra, inflows = given
        loads = sources.right_hand_side(spectra, len(s))
        if inflows is not None:
            heat = jnp.sum(sources.face_loads()[:, :, None] * inflows[:, None], axis=0)
            loads = loads._replace(nodes=loads.nodes + heat)
        temperature, flux = sources.system(s).read(loads, self.places)
        if self.is_flux is not None:
            temperature = jnp.where(self.is_flux[:, None], flux, temperature)
        if self.lag is not None:
            temperature = self.lag.padded(len(sources.sides)).transfer(temperature, self.initial, s)
        return temperature, flux

    def _inflows(
        self, window: BromwichWindow, rule: Rule, t: Array, spectra: Spectra
    ) -> tuple[Complex[Array, "coupled s"], Array]:
        """The transforms of the coupled faces' excess inflows, and whether they were found.

        The faces' temperatures solve T = free + Z q(T), with Z the body's impedance. Each
        correction is divided by 1 + h Z, with h about half the largest -dq/dT; since the body is
        passive, that makes the iteration a contraction.
        """
        sources = self.sources
        names = list(sources.coupled)

        def at_faces(
            s: Complex[Array, "s"], spectra: Spectra
        ) -> tuple[Complex[Array, "coupled s"], Complex[Array, "coupled coupled s"]]:
            system = sources.system(s)
            nodes = sources.face_nodes()
            units = sources.face_loads()[:, :, None] + jnp.zeros((1, 1, len(s)), complex)
            each = jax.vmap(
                lambda unit: system.temperatures(RightHandSide(unit, None))[nodes], 0, 1
            )
            return system.temperatures(sources.right_hand_side(spectra, len(s)))[nodes], each(units)

        def excess(rises: Array) -> Array:
            pairs = zip(names, sources.reference + rises, strict=True)
            return jnp.stack([sources.excess(name, t, at) for name, at in pairs])

        def inflows(x: Splines) -> Complex[Array, "coupled s"]:
            return window.transform(rule, excess(window.read(x, rule.times)))

        def residual(x: Splines) -> Splines:
            return x - window.invert(free + jnp.sum(impedance * inflows(x)[None], axis=1))

        def precondition(x: Splines) -> Callable[[Splines], Splines]:
            rises = window.read(x, rule.times)
            slopes = -jax.jvp(excess, (rises,), (jnp.ones_like(rises),))[1].reshape(len(names), -1)
            slopes = jnp.where(jnp.isfinite(slopes) & (slopes > 0), slopes, 0.0)
            shift = 0.6 * slopes.max(axis=1) + 0.4 * slopes.min(axis=1)
            gains = jax.lax.stop_gradient(_inverse_less_one(loop * shift[None, :, None]))
            return lambda right: right + window.convolve(gains, right)

        free, impedance = sources.sweep(at_faces, window.s, spectra)
        loop = impedance * window.round_trip()[None, None]
        rows = np.array([self.sensors + list(sources.sides).index(name) for name in names])
        start = self.initial[rows, None] + jnp.zeros((1, window.length))
        floor = _ROUNDING * (jnp.abs(sources.reference) + sources.problem.kelvin) + 1e-300
        root, ok = relax(residual, precondition, start, jax.lax.stop_gradient(floor))
        return inflows(root), ok

    def _reader(
        self, window: BromwichWindow, times: Array, t: Array
    ) -> Callable[[Splines], Float[Array, "places times"]]:
        """An output on a jump of an input is continued from before it, where no blur reaches."""
        sources = self.sources
        signals = [one.at for one in sources.inputs if one.timed]
        signals += [
            lambda t, name=name: sources.excess(name, t, sources.reference + 1 + 0 * t)[None]
            for name in sources.coupled
        ]
        if not signals:
            return lambda x: window.read(x, times)
        around = times[None] + window.duration * _AROUND[:, None]
        around = self.clock(around, window.duration).ravel()
        jumps = jnp.zeros(len(times), bool)
        for signal in signals:
            near = signal(around).reshape(-1, len(_AROUND), len(times))
            size = jnp.max(jnp.abs(signal(t[0, :: max(1, window.steps // _SIZE_SAMPLES)])))
            jumps |= jnp.any(jnp.abs(near[:, 1:] - near[:, :1]) > _JUMP * size, axis=(0, 1))
        back = jnp.where(jumps & (times > 3 * BLUR * window.step), BLUR * window.step, 0.0)
        return lambda x: 2 * window.read(x, times - back) - window.read(x, times - 2 * back)

    def solution(self, series: Series, times: Array) -> Solution:
        sources = self.sources
        sensors = self.sensors
        elapsed = times - self.start
        begun = (elapsed > 0)[None]
        t = self.clock(elapsed, elapsed[-1])
        rises = jnp.where(begun, series.temperature, self.initial[:, None])
        temperature = sources.reference + rises
        if self.is_flux is not None:
            temperature = jnp.where(self.is_flux[:, None], rises, temperature)
        flux = jnp.where(begun, series.heat_flux, self.initial_flux[:, None])
        probes = temperature[:sensors]
        surface = {}
        net = {}
        ranges = {}
        for index, (name, side) in enumerate(sources.sides.items()):
            surface[name] = own = temperature[sensors + index]
            prescribed = sources.problem.fixed_temperature(name)
            if prescribed is None:
                net[name] = sources.net_flux(name, t, own)
            else:
                net[name] = (1 - 2 * side) * flux[sensors + index]
                surface[name] = jnp.where(begun[0], sources.face_scope(name, t=t)(prescribed), own)
                probes += self._on_face(index)[:, None] * (surface[name] - own)[None]
            if name in sources.coupled:
                reached = jnp.append(series.limits[:, index], self.initial[sensors + index])
                ranges[name] = sources.reference + jnp.stack([reached.min(), reached.max()])
        ranges = jax.lax.stop_gradient(ranges)
        return Solution(probes.T, flux[:sensors].T, surface, net, ok=series.ok, ranges=ranges)

    def _on_face(self, index: int) -> Bool[Array, "sensors"]:
        """Which probes read a face's own temperature."""
        distance = jnp.abs(self.positions[: self.sensors] - self.positions[self.sensors + index])
        close = distance <= 1e-12 * self.positions[-1]
        if self.is_flux is not None:
            close &= ~self.is_flux[: self.sensors]
        return close if self.lag is None else close & self.lag.is_prompt


def _inverse_less_one(matrix: Complex[Array, "faces faces s"]) -> Complex[Array, "faces faces s"]:
    """(1 + A)⁻¹ - 1, for one face or two."""
    if len(matrix) == 1:
        return -matrix / (1 + matrix)
    (a, b), (c, d) = matrix
    cross = a * d - b * c
    rows = jnp.stack([jnp.stack([a + cross, b]), jnp.stack([c, d + cross])])
    return -rows / (1 + a + d + cross)[None, None]


class Inversion(Solver):
    """What the solvers that invert a transform share. They differ in their windows.

    The inputs' quadrature is cut at the `added_breakpoints`, beside their own.
    `gradient_lag` in s adds to the law's own. A fit first widens the fronts with it.
    """

    cuttings: tuple[Cutting, ...]
    steps: int = eqx.field(static=True)
    order: int = eqx.field(static=True)
    gradient_lag: float = eqx.field(default=0.0, kw_only=True)
    linearise: bool | float = eqx.field(static=True, default=False, kw_only=True)
    warnings: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True)

    def series(self, response: Response, elapsed: Float[Array, "times"]) -> Series:
        raise NotImplementedError

    def with_gradient_lag(self, lag: Scalar) -> Self:
        return replace(self, gradient_lag=lag)

    def __call__(
        self, problem: Problem, times: Float[Array, "times"] | None, probes: Probes
    ) -> Solution:
        assert times is not None
        middle = jax.lax.stop_gradient(times[0] + _MIDDLE * (times[-1] - times[0]))
        sources = Sources(problem, self.cuttings, middle, self.linearise, self.gradient_lag)
        breakpoints = [self.added_breakpoints.times, time_breakpoints(problem, sources.scope)]
        if is_sampled(problem):
            breakpoints.insert(0, times)
        response = Response(sources, probes, times[0], jnp.sort(jnp.concatenate(breakpoints)))
        solution = response.solution(self.series(response, times - times[0]), times)
        return replace(solution, warnings=self.warnings)


def is_sampled(problem: Problem) -> bool:
    """Whether an input has a kink at every output, which its breakpoints do not list."""
    values = (slot.value for slot in timed_slots(problem))
    return any(isinstance(value, SampledTable) for value in problem.scope(np).reached(*values))
