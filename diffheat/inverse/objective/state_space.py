"""A record's response to small changes of its unknown histories, one sample to the next."""

import copy
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from diffheat.errors import SolverError
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.objective.parameters import Block
from diffheat.model.clock import counted_from, from_start
from diffheat.model.linearity import is_linear
from diffheat.model.slots import slots
from diffheat.numerics import adaptive_steps
from diffheat.numerics.exponential_step import exponential_step
from diffheat.numerics.state_space import StateSpace, Steps, respond
from diffheat.solvers.base import probes_of
from diffheat.solvers.spectral.method import Spectral
from diffheat.solvers.spectral.modal import Modal, Modes
from diffheat.solvers.spectral.reduced_model import reduced_steps
from diffheat.solvers.spectral.sdirk import Scheme, Stepper
from diffheat.solvers.spectral.weak_form import System
from diffheat.solvers.time_grid import TimeGrid, build_time_grid


def histories_of(misfit: Misfit, run: int) -> list[Block]:
    return [block for block in misfit.blocks if block.is_history and block.run == run]


def has_states(misfit: Misfit, run: int) -> bool:
    """Whether a few states carry the record from one sample to the next."""
    record = misfit.records[run]
    return isinstance(record.solver, Modal | Stepper) and not record.problem.law.has_lag


def is_time_invariant(misfit: Misfit, run: int) -> bool:
    """Whether the temperatures are a fixed linear response to the histories' values."""
    problem = misfit.records[run].problem
    scope, places = problem.scope(np), slots(problem)
    names = [block.targets[0][1] for block in histories_of(misfit, run)]
    return is_linear(problem) and all(
        scope.is_affine(slot.value, name)
        for slot in places
        if slot.path not in problem.parameters
        for name in names
    )


def require_finite(*derivatives: Any) -> None:
    """A derivative is NaN if the march that it follows has failed."""
    if not all(np.isfinite(part).all() for part in derivatives):
        raise SolverError(
            "The model's derivative cannot be computed. Check that the problem can be solved "
            "with the guesses, and give the solver more max_steps if it takes many."
        )


def is_linear_fit(misfit: Misfit) -> bool:
    """Whether the residuals are linear in the vector, so that one step is exact."""
    return all(block.is_history and block.scale.is_linear for block in misfit.blocks) and all(
        is_time_invariant(misfit, run) for run in range(len(misfit.records))
    )


@functools.partial(jax.jit, static_argnames="run")
def linearise(misfit: Misfit, x: jax.Array, inputs: jax.Array, run: int) -> tuple[StateSpace, Any]:
    """The state space in the coordinates x, and its response to `inputs` (samples, w, c)."""
    record, blocks = misfit.records[run], histories_of(misfit, run)
    solver, origin = record.solver, record.times[0]
    assert isinstance(solver, Modal | Stepper)
    problem, sensors = misfit.filled(x)[run]
    problem, times = from_start(problem, record.times)
    system = System(solver.mesh.build(problem), problem, probes_of(problem, sensors))
    time_grid = build_time_grid(problem, times, solver.added_breakpoints)
    coordinates = [x[block.span].reshape(len(times), -1) for block in blocks]
    pairs = list(zip(blocks, coordinates, strict=True))
    values = jnp.concatenate([block.scale.value(u, jnp) for block, u in pairs], axis=1)
    slopes = jnp.concatenate([block.scale.slope(u, jnp) for block, u in pairs], axis=1)
    cuts = np.cumsum([u.shape[1] for u in coordinates])[:-1]

    def between(ends: jax.Array, rows: jax.Array) -> System:
        """The system whose histories run straight through two rows of values."""
        given = {
            block.path: block.as_value(part.reshape(2, *block.shape[1:]), origin + ends)
            for block, part in zip(blocks, jnp.split(rows, cuts, axis=1), strict=True)
        }
        return system.with_inputs(counted_from(origin, misfit.filled(x, given=given)[run][0]))

    widths = jnp.diff(times, prepend=times[:1])
    if isinstance(solver, Modal) and is_time_invariant(misfit, run):
        output, steps = _modal(
            solver.modes(system, time_grid), time_grid, between, values[0], widths
        )
    elif problem.body.dimensions == 2:
        output, steps = reduced_steps(solver, system, time_grid, between, values, widths)
    else:
        # The residuals come from the full solve; a tangent only steers, and can take longer steps.
        scheme = Scheme(system, time_grid, 25 * getattr(solver, "tolerance", Spectral().tolerance))
        output, steps = _stepped(scheme, between, values, widths)
    earlier = jnp.concatenate([slopes[:1], slopes[:-1]])
    steps = steps._replace(
        before=steps.before * earlier[:, None],
        after=steps.after * slopes[:, None],
        # The first reading is the initial temperature, whatever the history.
        direct=steps.direct * slopes.at[0].set(0)[:, None],
    )
    model = StateSpace(steps, output, record.fitted)
    return model, respond(model, inputs)


def _modal(
    modes: Modes, time_grid: TimeGrid, between: Any, values: jax.Array, widths: jax.Array
) -> tuple[jax.Array, Steps]:
    t = time_grid.knots[-1]
    ends, rest = jnp.stack([time_grid.knots[0], t]), jnp.zeros_like(modes.rates)

    def effect(z: jax.Array, level: jax.Array) -> tuple[jax.Array, jax.Array]:
        held = between(ends, jnp.stack([level, level]))
        return modes.load(held, t), modes.observe(held, z, t).temperature

    (_, load), (output, direct) = jax.jacfwd(effect, (0, 1))(rest, values)
    decay, mean, rise = exponential_step(modes.rates[None], widths[:, None])
    before, after = ((mean / 2 + sign * rise)[:, :, None] * load[None] for sign in (-1, 1))
    return output, Steps(widths, decay, before, after, direct[None])


def _stepped(
    scheme: Scheme, between: Any, values: jax.Array, widths: jax.Array
) -> tuple[jax.Array, Steps]:
    (knots, outputs), first = scheme.time_grid, scheme.initial()
    size, lagging = len(first.temperature), first.readings is not None

    def pack(state: Any) -> jax.Array:
        return (
            jnp.concatenate([state.temperature, state.readings]) if lagging else state.temperature
        )

    def interval(
        progress: adaptive_steps.Progress, row: Any
    ) -> tuple[adaptive_steps.Progress, Any]:
        goals, rows = row

        def cross(vector: jax.Array, rows: jax.Array) -> tuple[jax.Array, adaptive_steps.Progress]:
            local = copy.copy(scheme)
            local.system = between(knots[goals], rows)
            readings = vector[size:] if lagging else None
            state = progress.state._replace(temperature=vector[:size], readings=readings)
            reached = adaptive_steps.advance(
                local.step, knots, progress._replace(state=state), goals[1]
            )
            return pack(reached.state), reached

        (own, by_rows), reached = jax.jacfwd(cross, (0, 1), has_aux=True)(
            pack(progress.state), rows
        )
        # Once a march has failed it stands still, which would pass for having no response.
        by_rows = jnp.where(reached.failed, jnp.nan, by_rows)
        return reached, (own, by_rows[:, 0], by_rows[:, 1])

    def with_previous(series: Any) -> jax.Array:
        return jnp.stack([jnp.concatenate([series[:1], series[:-1]]), series], axis=1)

    rows = with_previous(outputs), with_previous(values)
    own, before, after = jax.lax.scan(interval, adaptive_steps.begin(first, knots), rows)[1]
    count = len(scheme.system.probes.positions)
    output = jnp.eye(count, size + count, size) if lagging else scheme.system.probe_basis
    return output, Steps(widths, own, before, after, jnp.zeros((1, count, values.shape[1])))
