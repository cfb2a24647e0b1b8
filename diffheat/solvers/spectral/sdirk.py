"""Any transient problem, by a singly diagonally implicit Runge-Kutta (SDIRK) scheme.

Each stage solves Y_i = Y_0 + Δt Σ_j a_ij Y'_j, whose a_ii are all γ. Y holds the enthalpy and not
the temperature, so the scheme conserves energy when ρc varies. Lagging sensors and a law's memory
are further parts of Y. An embedded scheme of lower order chooses the step.
"""

import copy
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffheat.model.problem import Problem
from diffheat.model.values.curves import may_hide
from diffheat.numerics import linalg
from diffheat.numerics.arrays import Map, Scalar
from diffheat.numerics.roots import chord
from diffheat.solvers.base import Reading
from diffheat.solvers.spectral.hidden_heat import hidden_heat
from diffheat.solvers.spectral.memory import LawMemory, MemoryState
from diffheat.solvers.spectral.weak_form import Fields, FourierTerms, Nodal, System
from diffheat.solvers.time_grid import TimeGrid


class ButcherTableau(NamedTuple):
    """A stiffly accurate SDIRK scheme: its weights b are the last row of `a`."""

    c: Float[np.ndarray, "stages"]
    a: Float[np.ndarray, "stages stages"]
    b_embedded: Float[np.ndarray, "stages"]

    @property
    def gamma(self) -> float:
        return float(self.a[0, 0])

    @property
    def b_error(self) -> Float[np.ndarray, "stages"]:
        return self.a[-1] - self.b_embedded


# The root of 6γ³ - 18γ² + 9γ - 1 that makes the scheme A-stable.
_G = 0.435866521508459
ALEXANDER_3 = ButcherTableau(
    c=np.array([_G, (1 + _G) / 2, 1.0]),
    a=np.array(
        [
            [_G, 0, 0],
            [(1 - _G) / 2, _G, 0],
            [(-6 * _G**2 + 16 * _G - 1) / 4, (6 * _G**2 - 20 * _G + 5) / 4, _G],
        ]
    ),
    b_embedded=np.array([_G / (1 - _G), (1 - 2 * _G) / (1 - _G), 0]),
)
"""L-stable and of order 3, with weights of order 2 on its first two stages.

R. Alexander, "Diagonally implicit Runge-Kutta methods for stiff O.D.E.'s", SIAM Journal on
Numerical Analysis 14 (1977), 1006-1021.
"""

DEFAULT_TOLERANCE = 2e-5
"""The error of a step, as a fraction of the change in temperature so far."""
# That change counts as no less than this many kelvin, since it starts from 0.
_LEAST_SPAN = 1e-3
_LEAST_FLUX = 1e-6  # W/m², likewise
# A stage is solved to this fraction of the step's allowed error, so as not to blur its estimate;
# but no closer than rounding allows, as a fraction of the temperature.
_STAGE_TOLERANCE = 1e-3
# Inside a peak of ρc, what is left of a kelvin is a hundred or more times the heat.
_PEAK_STAGE_TOLERANCE = 1e-5
_ROUNDING = 1e-13
# As a fraction of the record: keeps a step of no length from dividing 0 by 0.
_LEAST_STEP = 1e-30
_SLIVER = 1e-10
# A Jacobian serves on for a step that differs by this fraction, which is the rate of its iteration.
_SAME_WIDTH = 0.02


class InverseJacobian(Protocol):
    """The inverse of a stage's Jacobian, or something near it. It turns heat into kelvin."""

    def __matmul__(self, heat: Nodal, /) -> Nodal: ...


class SdirkState(NamedTuple):
    """`readings` is None unless a sensor lags, and `memory` and `lagged` unless the law does.

    `span` is the largest change of temperature so far, and `bounds` are `System.widened_bounds`.
    """

    temperature: Nodal
    readings: Float[Array, "sensors"] | None
    memory: MemoryState | None
    lagged: FourierTerms | None
    time: Float[Array, ""]
    span: Float[Array, ""]
    bounds: Float[Array, "2"]


class Memo(NamedTuple):
    """What a step leaves for the next: its `inverse` and the `h` of that, and what guides a guess.

    `rate` is dT/dt over the step. `bends` are the stages' distances from the line of the step
    before, over the square of the width.
    """

    inverse: InverseJacobian
    h: Float[Array, ""]
    rate: Nodal
    bends: Float[Array, "stages nodes"]


class Integrated(NamedTuple):
    """Y, with the enthalpy counted from the start of the step."""

    enthalpy: Array
    readings: Array | None
    memory: MemoryState | None


class Stage(NamedTuple):
    """The equation Y = `known` + `h` Y'(`time`), and where its iteration starts."""

    known: Integrated
    time: Array
    h: Array
    guess: Nodal
    inverse: InverseJacobian
    is_stale: Array


class StageRoot(NamedTuple):
    temperature: Nodal
    inverse: InverseJacobian
    converged: Array


class Sdirk:
    """The steps of one system: a `TimeStepper`. `exponentials` carry a fractional memory."""

    guesses_ahead: ClassVar[bool] = True
    """Whether a stage starts from an extrapolation, and not from the stage before it."""

    def __init__(
        self, system: System, time_grid: TimeGrid, tolerance: Scalar, exponentials: int = 0
    ) -> None:
        self.system = system
        self.time_grid = time_grid
        self.tolerance = tolerance
        capacities = [one for layer in system.layers for one in layer.material.capacity_values()]
        may_peak = may_hide(system.scope, {"T"}, *capacities)
        self._stage_tolerance = _PEAK_STAGE_TOLERANCE if may_peak else _STAGE_TOLERANCE
        self._hidden_weight: Scalar = 1.0
        self.start = system.initial()
        has_lag = system.problem.law.has_lag
        self._law = (
            LawMemory(system, self.start, time_grid.duration, exponentials) if has_lag else None
        )

    def with_inputs(self, problem: Problem) -> Self:
        other = copy.copy(self)
        other.system = self.system.with_inputs(problem)
        return other

    def initial(self) -> SdirkState:
        system = self.system
        memory = lagged = None
        if self._law is not None:
            lagged = self._law.resting
            memory = self._law.at_rest()
        readings = None if system.probes.lag is None else system.sensed(self.start, lagged)
        start = self.time_grid.knots[0]
        bounds = jax.lax.stop_gradient(jnp.stack([self.start.min(), self.start.max()]))
        return SdirkState(self.start, readings, memory, lagged, start, jnp.zeros(()), bounds)

    def observe(self, state: SdirkState) -> Reading:
        t = self.time_grid.inside(state.time)
        reading = self.system.observe(state.temperature, t, state.lagged)
        return reading if state.readings is None else reading._replace(temperature=state.readings)

    def first_memo(self) -> Memo:
        still = jnp.zeros((len(ALEXANDER_3.c), len(self.start)))
        return Memo(self._blank_inverse(), jnp.zeros(()), still[0], still)

    def step(
        self, old: SdirkState, start: Array, width: Array, memo: Memo
    ) -> tuple[SdirkState, Array, Memo]:
        """The state after `width` seconds, and the estimated error over the allowed one."""
        tableau = ALEXANDER_3
        stages = len(tableau.c)
        first = Integrated(jnp.zeros(len(old.temperature)), old.readings, old.memory)
        h = tableau.gamma * width + _LEAST_STEP * self.time_grid.duration

        is_stale = jnp.abs(h - memo.h) > _SAME_WIDTH * h
        is_guided = jnp.any(memo.rate != 0) & self.guesses_ahead
        straight = old.temperature[None] + width * tableau.c[:, None] * memo.rate[None]

        # `slopes` holds Δt Y' of each stage so far, on a first axis.
        def take_stage(
            carry: tuple[SdirkState, InverseJacobian, Integrated], index: Array
        ) -> tuple[tuple[SdirkState, InverseJacobian, Integrated], tuple[Nodal, Array]]:
            state, inverse, slopes = carry
            earlier = jnp.asarray(np.tril(tableau.a, -1))[index]
            known = jax.tree.map(lambda y, k: y + jnp.tensordot(earlier, k, 1), first, slopes)
            t = self.time_grid.inside(start + jnp.asarray(tableau.c)[index] * width)
            guess = jnp.where(
                is_guided, straight[index] + width**2 * memo.bends[index], state.temperature
            )
            stage = Stage(
                known, t, h, jax.lax.stop_gradient(guess), inverse, is_stale & (index == 0)
            )
            state, root = self._solve(old, stage)
            enthalpy = self.system.enthalpy_gain(state.temperature, old.temperature)
            slopes = jax.tree.map(
                lambda k, y, base: k.at[index].set((y - base) / tableau.gamma),
                slopes,
                Integrated(enthalpy, state.readings, state.memory),
                known,
            )
            return (state, root.inverse, slopes), (root.temperature, root.converged)

        no_slopes = jax.tree.map(lambda y: jnp.zeros((stages, *y.shape)), first)
        carry = (old, memo.inverse, no_slopes)
        (new, inverse, slopes), (roots, converged) = jax.lax.scan(
            take_stage, carry, jnp.arange(stages)
        )

        # The stage's own matrix damps the stiff part of the estimate, and turns heat into kelvin.
        is_dirichlet = self.system.is_dirichlet
        error = inverse @ jnp.where(is_dirichlet, 0.0, tableau.b_error @ slopes.enthalpy)
        middle = self.time_grid.inside(start + width / 2)
        hidden = hidden_heat(self.system, old.temperature, new.temperature, middle, width)
        if hidden is not None:
            unseen = inverse @ jnp.where(is_dirichlet, 0.0, hidden)
            error = jnp.maximum(jnp.abs(error), self._hidden_weight * jnp.abs(unseen))
        if (lag := self.system.probes.lag) is not None:
            of_readings = lag.damped(tableau.b_error @ slopes.readings, h)
            error = jnp.concatenate([error, of_readings * self._kelvin_per_reading(old, new)])
        ratio = jnp.max(jnp.abs(error)) / self._allowed(old.span, new.temperature)
        new = new._replace(
            time=start + width,
            span=self._span(old.span, new.temperature),
            bounds=jax.lax.stop_gradient(self.system.widened_bounds(old.bounds, new.temperature)),
        )
        ratio = jax.lax.stop_gradient(jnp.where(jnp.all(converged), ratio, jnp.inf))
        # What came before a rejected step may have misled it, and a sliver shows only rounding.
        is_guide = (ratio <= 1) & (width > _SLIVER * self.time_grid.duration)
        span = jnp.where(is_guide, width, 1.0)
        memo = Memo(
            inverse=inverse,
            h=jnp.where(jnp.isfinite(ratio), jnp.where(is_stale, h, memo.h), 0.0),
            rate=jnp.where(is_guide, (new.temperature - old.temperature) / span, 0.0),
            bends=jnp.where(is_guide & is_guided, (roots - straight) / span**2, 0.0),
        )
        return new, ratio, jax.lax.stop_gradient(memo)

    def _solve(self, old: SdirkState, stage: Stage) -> tuple[SdirkState, StageRoot]:
        """Only the temperatures need an iteration. The other parts of Y are linear in them."""
        system = self.system
        known = stage.known
        size = system.space.size
        gain: Scalar = 1.0
        offset = jnp.zeros(size)
        if self._law is not None and known.memory is not None:
            gain, offset = self._law.response(known.memory, stage.h)
        prescribed = system.dirichlet_values(stage.time)

        def residual(u: Nodal) -> Nodal:
            rate = system.loads(u, stage.time) - gain * system.conduction(u) - offset[:size]
            balance = system.enthalpy_gain(u, old.temperature) - known.enthalpy - stage.h * rate
            if not system.dirichlet_faces:
                return balance
            return jnp.where(system.is_dirichlet, u - prescribed, balance)

        tolerance = self._stage_tolerance * self._allowed(old.span, stage.guess)
        tolerance += _ROUNDING * jnp.max(jnp.abs(stage.guess))
        root = self._root(residual, stage, jax.lax.stop_gradient(tolerance), stage.h * gain)
        new = old._replace(temperature=root.temperature)
        if self._law is not None and known.memory is not None:
            fourier = system.fourier_terms(root.temperature)
            lagged = gain * fourier + offset
            memory = self._law.stepped(known.memory, stage.h, fourier, lagged)
            new = new._replace(memory=memory, lagged=lagged)
        if system.probes.lag is not None and known.readings is not None:
            at_probes = system.sensed(root.temperature, new.lagged)
            readings = system.probes.lag.implicit_step(known.readings, at_probes, stage.h)
            new = new._replace(readings=readings)
        return new, root

    def _kelvin_per_reading(self, old: SdirkState, new: SdirkState) -> Scalar:
        """A flux sensor may err by the fraction of the largest flux that a node may of the span."""
        if (is_flux := self.system.probes.is_flux) is None or old.readings is None:
            return 1.0
        u = jax.lax.stop_gradient(new.temperature)
        largest = jnp.maximum(self.system.largest_flux(u), jnp.abs(old.readings))
        per_flux = (self._span(old.span, u) + _LEAST_SPAN) / (largest + _LEAST_FLUX)
        return jax.lax.stop_gradient(jnp.where(is_flux, per_flux, 1.0))

    def _root(
        self, residual: Callable[[Nodal], Nodal], stage: Stage, tolerance: Array, weight: Array
    ) -> StageRoot:
        """By the chord method. `weight` is what multiplies the conduction in the residual."""
        assert isinstance(stage.inverse, jax.Array)
        return StageRoot(*chord(residual, stage.guess, stage.inverse, stage.is_stale, tolerance))

    def resolvent(
        self, linear: Map, rate: Array, rights: Fields, adjoint_rights: Fields
    ) -> tuple[Fields, Fields]:
        """Solve, if only roughly, with `linear` ≈ `rate` M + K and with its transpose."""
        inverse = linalg.inverse(jax.jacfwd(linear)(self.start))
        return rights @ inverse.T, adjoint_rights @ inverse

    def _blank_inverse(self) -> InverseJacobian:
        """Something of the shape of what `_root` returns, for the first stage to replace."""
        return jnp.zeros((len(self.start),) * 2)

    def _span(self, span: Array, u: Nodal) -> Array:
        return jax.lax.stop_gradient(jnp.maximum(span, jnp.max(jnp.abs(u - self.start))))

    def _allowed(self, span: Array, u: Nodal) -> Array:
        return (self._span(span, u) + _LEAST_SPAN) * self.tolerance
