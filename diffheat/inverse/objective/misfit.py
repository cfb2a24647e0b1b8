"""Modelled less measured temperatures, as a pure function of one vector of unknowns."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from diffheat.inverse.objective.parameters import Block
from diffheat.model.node import Node
from diffheat.model.problem import Problem, Sensor
from diffheat.model.slots import Slot, transform
from diffheat.model.values.base import Value
from diffheat.model.values.tables import SampledTable
from diffheat.solvers.base import Solver, simulate
from diffheat.solvers.solution import Solution

# Derivatives are taken in this many directions at once, which bounds their memory.
_DIRECTIONS = 32


class Record(Node):
    """One log and its problem, which still holds its unknowns.

    `measured` is NaN where a reading is missing, and `fitted` is True where one counts; both have
    the shape (times, sensors), with one row if steady.
    """

    problem: Problem
    sensors: tuple[Sensor, ...]
    times: Any
    measured: Any
    fitted: Any
    solver: Solver | None


class Misfit(Node):
    """A pytree, so that compiled code is reused for any other logs and values of the same shapes.

    The vector x holds the `blocks`, numbers first. `tolerances` are known numbers with an error:
    their own vector, `shifts`, is in standard deviations and is 0 except in derivatives.
    Residual vectors run over records, then times, then sensors, and are 0 where not fitted.
    """

    records: tuple[Record, ...]
    blocks: tuple[Block, ...]
    nuisances: tuple[Block, ...]

    @property
    def size(self) -> int:
        return self.blocks[-1].span.stop

    @property
    def numbers(self) -> tuple[Block, ...]:
        return tuple(block for block in self.blocks if not block.of)

    @property
    def functions(self) -> tuple[Block, ...]:
        return tuple(block for block in self.blocks if block.of)

    @property
    def only_start_is_uncertain(self) -> bool:
        """Whether no input but an initial temperature has a tolerance."""
        return all(
            path == "initial_temperature" for one in self.nuisances for _, path in one.targets
        )

    @property
    def fitted(self) -> np.ndarray:
        """Which entries of a residual vector count."""
        return np.concatenate([np.ravel(record.fitted) for record in self.records])

    @property
    def is_logarithmic(self) -> np.ndarray:
        """Which entries of the vector are logarithms, and not multiples, of their values."""
        return np.concatenate([np.full(b.size, not b.scale.is_linear) for b in self.blocks])

    def limit_log_step(self, step: Any, xp: Any = np) -> Any:
        """A step of the vector, shortened in the logarithms, where a long one would overshoot."""
        return xp.where(self.is_logarithmic, xp.arcsinh(step), step)

    def by_record(self, vector: np.ndarray) -> list[np.ndarray]:
        """A vector over all readings, as one array (times, sensors, ...) for each record."""
        shapes = [record.measured.shape for record in self.records]
        parts = np.split(vector, np.cumsum([rows * columns for rows, columns in shapes])[:-1])
        pairs = zip(parts, shapes, strict=True)
        return [part.reshape(*shape, *part.shape[1:]) for part, shape in pairs]

    def filled(
        self,
        x: Any,
        xp: Any = jnp,
        shifts: Any = None,
        given: Mapping[str, Value] | None = None,
        on_samples: bool = True,
    ) -> list[tuple[Problem, tuple[Sensor, ...]]]:
        """Each record's problem and sensors with values for the unknowns, `given` ones first.

        With `on_samples` they may be solved only at the record's own times.
        """
        given = given or {}
        values = {
            target: given[block.path]
            if block.path in given
            else block.as_value(block.values(x, xp))
            for block in self.blocks
            for target in block.targets
        }
        moves = (
            {}
            if shifts is None
            else {
                target: block.values(shifts, xp)
                for block in self.nuisances
                for target in block.targets
            }
        )

        def fill(run: int, record: Record) -> Any:
            def change(slot: Slot) -> Value:
                if (run, slot.path) in moves:
                    return record.problem.scope(xp)(slot.value) + moves[run, slot.path]
                value = values.get((run, slot.path), slot.value)
                return (
                    value.at_any_time()
                    if isinstance(value, SampledTable) and not on_samples
                    else value
                )

            return transform((record.problem, record.sensors), change)

        return [fill(run, record) for run, record in enumerate(self.records)]

    def simulate(self, x: Any, shifts: Any = None) -> list[Solution]:
        """Every record's solution. Traceable; `solutions` is the compiled form."""
        found = []
        for record, (problem, sensors) in zip(
            self.records, self.filled(x, jnp, shifts), strict=True
        ):
            assert record.solver is not None
            found.append(simulate(record.solver, problem, record.times, sensors))
        return found

    def predict(self, x: Any, shifts: Any = None) -> jax.Array:
        """The modelled readings of all sensors, as a flat vector. Traceable."""
        return jnp.concatenate([one.temperature.ravel() for one in self.simulate(x, shifts)])

    def residuals(self, x: Any) -> jax.Array:
        """Modelled less measured, in K; NaN if a solve fails. Traceable."""
        return self.compare(self.predict(x), jnp)

    def compare(self, predicted: Any, xp: Any = np) -> Any:
        measured = xp.concatenate([xp.ravel(record.measured) for record in self.records])
        fitted = xp.concatenate([xp.ravel(record.fitted) for record in self.records])
        return xp.where(fitted, predicted - xp.where(fitted, measured, 0), 0)

    def solutions(self, x: np.ndarray, shifts: np.ndarray | None = None) -> list[Solution]:
        shifts = np.zeros(len(self.nuisances)) if shifts is None else shifts
        return jax.device_get(_solutions(self, x, shifts))

    def residuals_of(self, solutions: list[Solution]) -> np.ndarray:
        return self.compare(np.concatenate([np.ravel(one.temperature) for one in solutions]))

    def derivatives(self, x: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """d predict along each column of `directions` (size, c), and by each tolerance.

        The shapes are (readings, c) and (readings, tolerances); unfitted readings are included.
        """
        count, extra = directions.shape[1], len(self.nuisances)
        total = count + extra
        if total == 0:
            return np.zeros((len(self.fitted), 0)), np.zeros((len(self.fitted), 0))
        batch = min(total, _DIRECTIONS)
        rows = np.zeros((total + -total % batch, self.size + extra))
        rows[:count, : self.size], rows[count:total, self.size :] = directions.T, np.eye(extra)
        pieces = [_derivatives(self, x, piece) for piece in np.split(rows, len(rows) // batch)]
        columns = np.concatenate(pieces).T
        return columns[:, :count], columns[:, count:total]

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """d residuals / dx, dense."""
        return self.derivatives(x, np.eye(self.size))[0] * self.fitted[:, None]

    def along(self, x: Any, rows: Any) -> tuple[jax.Array, jax.Array]:
        """`predict`, and its derivative along each row of (x, shifts). Traceable."""
        shifts = jnp.zeros(len(self.nuisances))

        def one(row: jax.Array) -> tuple[jax.Array, jax.Array]:
            return jax.jvp(self.predict, (x, shifts), (row[: self.size], row[self.size :]))

        return jax.vmap(one, out_axes=(None, 0))(rows)


@jax.jit
def _solutions(misfit: Misfit, x: jax.Array, shifts: jax.Array) -> list[Solution]:
    return misfit.simulate(x, shifts)


@jax.jit
def _derivatives(misfit: Misfit, x: jax.Array, rows: jax.Array) -> jax.Array:
    return misfit.along(x, rows)[1]
