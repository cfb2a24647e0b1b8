"""A record's response to small changes of its unknown histories, one sample to the next.

`Solver.state_space` gives it in the histories' own units. Here it is put in those of the vector.
"""

import itertools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from diffheat.errors import SolverError
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.objective.parameters import Block
from diffheat.model.clock import counted_from, from_start
from diffheat.model.linearity import is_linear
from diffheat.model.problem import Problem
from diffheat.model.slots import slots
from diffheat.model.values.scope import Value
from diffheat.numerics.arrays import AnyArray
from diffheat.numerics.state_space import StateSpace, respond
from diffheat.numerics.stored_programs import compiled
from diffheat.solvers.base import Histories
from diffheat.solvers.sensors import calibration_of, probes_of


def histories_of(misfit: Misfit, run: int) -> list[Block]:
    return [block for block in misfit.blocks if block.is_history and block.run == run]


def columns_of(blocks: list[Block]) -> list[slice]:
    """Each history's place in a row of inputs. One that varies in space has several columns."""
    ends = np.cumsum([0, *(block.width for block in blocks)])
    return [slice(int(low), int(high)) for low, high in itertools.pairwise(ends)]


def entries_of(misfit: Misfit, run: int) -> Int[np.ndarray, "times inputs"]:
    """The place in the vector of each input of a record."""
    blocks = histories_of(misfit, run)
    return np.hstack([np.arange(misfit.size)[one.span].reshape(one.length, -1) for one in blocks])


def straight_histories(
    blocks: list[Block], ends: Float[Array, "2"], rows: Float[Array, "2 inputs"]
) -> dict[str, Value]:
    """By path, the histories that run straight through two rows of inputs at two times."""
    return {
        block.path: block.as_value(rows[:, columns].reshape(2, *block.shape[1:]), ends)
        for block, columns in zip(blocks, columns_of(blocks), strict=True)
    }


def has_states(misfit: Misfit, run: int) -> bool:
    """Whether a few states carry the record from one sample to the next."""
    record = misfit.records[run]
    return record.solver is not None and record.solver.has_states(record.problem)


def is_time_invariant(misfit: Misfit, run: int) -> bool:
    """Whether the temperatures are a fixed linear response to the histories' values."""
    problem = misfit.records[run].problem
    scope = problem.scope(np)
    names = [block.targets[0][1] for block in histories_of(misfit, run)]
    return is_linear(problem) and all(
        scope.is_affine(slot.value, name)
        for slot in slots(problem)
        if slot.path not in problem.parameters
        for name in names
    )


def require_finite(*derivatives: AnyArray) -> None:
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


@compiled
def linearise(
    misfit: Misfit,
    x: Float[AnyArray, "unknowns"],
    inputs: Float[Array, "times inputs columns"],
    *,
    run: int,
) -> tuple[StateSpace, Float[Array, "times sensors columns"]]:
    """The state space in the coordinates x, and its response to `inputs`."""
    record = misfit.records[run]
    assert record.solver is not None and record.times is not None
    blocks = histories_of(misfit, run)
    origin = record.times[0]
    problem, sensors = misfit.filled(x)[run]
    problem, times = from_start(problem, record.times)
    pairs = [(block.scale, x[block.span].reshape(len(times), -1)) for block in blocks]
    values = jnp.concatenate([scale.value(u, jnp) for scale, u in pairs], axis=1)
    slopes = jnp.concatenate([scale.slope(u, jnp) for scale, u in pairs], axis=1)

    def between(ends: Float[Array, "2"], rows: Float[Array, "2 inputs"]) -> Problem:
        given = straight_histories(blocks, origin + ends, rows)
        return counted_from(origin, misfit.filled(x, given=given)[run][0])

    histories = Histories(values, between, is_time_invariant(misfit, run))
    steps, output, *_ = record.solver.state_space(
        problem, times, probes_of(problem, sensors), histories
    )
    earlier = jnp.concatenate([slopes[:1], slopes[:-1]])
    steps = steps._replace(
        before=steps.before * earlier[:, None],
        after=steps.after * slopes[:, None],
        # No history moves the first reading, unless the start is steady.
        direct=steps.direct * slopes.at[0].multiply(problem.starts_steady)[:, None],
    )
    if (gains := calibration_of(problem, sensors, 0.0).gains) is not None:
        output = output * gains[:, None]
        steps = steps._replace(direct=steps.direct * gains[None, :, None])
    model = StateSpace(steps, output, record.fitted)
    return model, respond(model, inputs)
