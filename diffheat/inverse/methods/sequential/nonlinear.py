"""Sequential function specification on the full model, relinearised in every window."""

import copy
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from diffheat.errors import SolverError
from diffheat.inverse.methods.sequential.linear import Window, extrapolation, roughness
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.objective.state_space import histories_of, is_time_invariant
from diffheat.model.clock import counted_from
from diffheat.model.slots import replace
from diffheat.numerics import adaptive_steps
from diffheat.solvers.base import probes_of, sensor_values
from diffheat.solvers.spectral.sdirk import Scheme, State
from diffheat.solvers.spectral.weak_form import System
from diffheat.solvers.time_grid import TimeGrid, time_breakpoints

_TOLERANCE = 2e-6
# Gauss-Newton steps in one window. A few are usual.
_ITERATIONS = 30


class Plan(NamedTuple):
    """A window, and the degree of the polynomial that its inputs follow."""

    window: Window
    degree: int


def in_physical_units(misfit: Misfit) -> Misfit:
    """The misfit whose vector holds the values themselves."""
    plain = {"lower": None, "upper": None, "size": 1.0}
    blocks = tuple(replace(block, scale=replace(block.scale, **plain)) for block in misfit.blocks)
    return replace(misfit, blocks=blocks)


def _scheme(misfit: Misfit, run: int, time_grid: TimeGrid, rows: jax.Array) -> tuple[Scheme, Any]:
    """The scheme of a run, and a function that gives it under a row of constant inputs."""
    blocks, solver, x = histories_of(misfit, run), misfit.records[run].solver, np.ones(misfit.size)
    cuts = np.cumsum([b.size // b.shape[0] for b in blocks])[:-1]
    origin = misfit.records[run].times[0]
    ends = origin + time_grid.knots[jnp.array([0, -1])]

    def filled(row: jax.Array) -> Any:
        given = {
            block.path: block.as_value(jnp.stack([part, part]).reshape(2, *block.shape[1:]), ends)
            for block, part in zip(blocks, jnp.split(row, cuts), strict=True)
        }
        problem, sensors = misfit.filled(x, np, given=given)[run]
        return counted_from(origin, problem), sensors

    problem, sensors = filled(rows[0])
    mesh = solver.mesh.build(problem)  # type: ignore[union-attr]
    system = System(mesh, problem, probes_of(problem, sensors))
    scheme = Scheme(system, time_grid, getattr(solver, "tolerance", _TOLERANCE))

    def under(row: jax.Array) -> Scheme:
        local = copy.copy(scheme)
        local.system = system.with_inputs(filled(row)[0])
        return local

    return scheme, under


@functools.partial(jax.jit, static_argnames="run")
def _initial(misfit: Misfit, time_grid: TimeGrid, rows: jax.Array, run: int) -> State:
    return _scheme(misfit, run, time_grid, rows)[0].initial()


@functools.partial(jax.jit, static_argnames="run")
def _look_ahead(
    misfit: Misfit, state: State, time_grid: TimeGrid, rows: Any, shape: Any, length: Any, run: int
) -> Any:
    """The window's readings and what its first interval ends with, and their derivatives.

    `rows` (room, w) are the inputs, and `shape` (room,) their change with the first.
    """
    record, under = misfit.records[run], _scheme(misfit, run, time_grid, rows)[1]
    offsets = sensor_values(record.problem, record.sensors, "offset")

    def cross(change: jax.Array) -> Any:
        def interval(j: jax.Array, carry: Any) -> Any:
            progress, readings, first = carry
            local = under(rows[j] + shape[j] * change)
            progress = adaptive_steps.advance(
                local.step, time_grid.knots, progress, time_grid.outputs[j + 1]
            )
            seen = local.observe(progress.state)
            now = progress.state, seen.surface_temperature
            first = jax.tree.map(lambda new, old: jnp.where(j == 0, new, old), now, first)
            read = seen.temperature if offsets is None else seen.temperature + offsets
            return progress, readings.at[j].set(jnp.where(progress.failed, jnp.nan, read)), first

        first = state, dict.fromkeys(record.problem.body.faces, jnp.zeros(()))
        start = (
            adaptive_steps.begin(state, time_grid.knots),
            jnp.zeros((len(rows), len(record.sensors))),
        )
        found = jax.lax.fori_loop(0, length, interval, (*start, first))[1:]
        return found, found

    return jax.jacfwd(cross, has_aux=True)(jnp.zeros(rows.shape[1]))[::-1]


def hold_weights(window: Window, values: np.ndarray, first: np.ndarray, noise: float) -> np.ndarray:
    """Where the readings say nothing, a bounded input changes by about its own size at most."""
    distance = np.minimum(values - window.lower, window.upper - values)
    least = np.minimum(first - window.lower, window.upper - first)
    return (noise / (distance + least)) ** 2


class Stepwise:
    """One run's state and last estimates, moved on by one interval at a time.

    `unsettled` counts the windows whose iteration did not converge.
    """

    def __init__(
        self, misfit: Misfit, run: int, plan: Plan, first: np.ndarray, noise: float
    ) -> None:
        self._run, self._plan, self._first, self._noise = run, plan, first, noise
        self._past, self._linear = np.stack([first, first]), is_time_invariant(misfit, run)
        self._state: Any = None
        self.unsettled = 0
        self._middles: list[float] = []
        self._used = np.any(misfit.records[run].fitted, axis=0)
        self._origin = misfit.records[run].times[0]
        problem = counted_from(self._origin, misfit.records[run].problem)
        stops = misfit.records[run].solver.added_breakpoints.times  # type: ignore[union-attr]
        self._events = np.unique(
            np.concatenate([time_breakpoints(problem, problem.scope(np)), stops])
        )

    def _time_grid(self, times: np.ndarray) -> TimeGrid:
        """Padded to a power of two, so that few sizes are ever compiled."""
        low, high = np.searchsorted(self._events, times[[0, -1]])
        knots = np.union1d(times, self._events[low:high])
        outputs, room = np.searchsorted(knots, times), max(32, 1 << len(knots).bit_length())
        return TimeGrid._make(np.pad(one, (0, room - len(one)), "edge") for one in (knots, outputs))

    def _forms(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each interval's weights (r, 3) on this and the last two estimates, and the penalty's."""
        middles, step = (times[1:] + times[:-1]) / 2, times[1] - times[0]
        before = self._middles or [middles[0] - 2 * step, middles[0] - step]
        self._middles = [before[1], middles[0]]
        weights = extrapolation(middles, (middles[0], *before[::-1]), self._plan.degree, np)
        values, at = np.vstack([np.eye(3)[:0:-1], weights]), np.append(before, middles)[:, None]
        shifted = [[part[2:], part[1:-1], part[:-2]] for part in (values, at)]
        return weights, roughness(shifted[0], shifted[1], self._plan.window.penalties).sum(axis=0)[
            0
        ]

    def advance(
        self, misfit: Misfit, times: np.ndarray, readings: np.ndarray
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """The inputs (w,) from `times[0]` to `times[1]`, and the surface temperatures then.

        `readings` (r, sensors) are at `times[1:]`, and NaN where they do not count.
        """
        elapsed, q = times - self._origin, self._past[0]
        time_grid, (weights, form) = self._time_grid(elapsed), self._forms(elapsed)
        weights = np.pad(weights, ((0, len(time_grid.knots) - len(weights)), (0, 0)))
        for _ in range(_ITERATIONS):
            rows = weights @ np.vstack([q, self._past])
            if self._state is None:
                self._state = jax.device_get(_initial(misfit, time_grid, rows, self._run))
            ahead = misfit, self._state, time_grid, rows, weights[:, 0], len(readings), self._run
            (modelled, reached), (effect, moved) = jax.device_get(_look_ahead(*ahead))
            effect, misses = effect[: len(readings)], readings - modelled[: len(readings)]
            if not (np.isfinite(modelled).all() and np.isfinite(effect).all()):
                raise SolverError(
                    f"The estimate went unstable at {times[0]:g} s. Give more future_steps."
                )
            change = self._change(q, effect, misses, form)
            q = q + change
            if np.abs(effect @ change).max() < 1e-3 * (reached[0].span + 1e-3):
                break
        else:
            self.unsettled += 1
        self._state, surface = jax.tree.map(lambda at, slope: at + slope @ change, reached, moved)
        self._past = np.stack([q, self._past[0]])
        return q, surface

    def _change(self, q: np.ndarray, effect: Any, misses: Any, form: np.ndarray) -> np.ndarray:
        """The Gauss-Newton step. A missing reading confirms the last estimate."""
        window, back = self._plan.window, self._past[0] - q
        effect, misses = effect[:, self._used].reshape(-1, len(q)), misses[:, self._used].ravel()
        normal, misses = effect.T @ effect, np.where(np.isnan(misses), effect @ back, misses)
        hold = 1e-13 * np.diag(normal) + 1e-200
        if not self._linear:
            hold += hold_weights(
                window, self._past[0], self._first, max(self._noise, 1e-4 * self._state.span)
            )
        right = effect.T @ misses + hold * back - form @ np.vstack([q, self._past])
        change = np.linalg.solve(normal + np.diag(hold + form[0]), right)
        return np.clip(q + change, window.lower, window.upper) - q
