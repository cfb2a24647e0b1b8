"""One Gauss-Newton problem: least squares with a random-walk prior on each unknown function.

Histories that have a state space are integrated out by the Kalman filter, at a cost linear in
the log's length. Everything else is a column of one small dense problem: the numbers, the level
of each such history, and the points of the other functions.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from diffheat.inverse.methods.kalman import filter as kalman
from diffheat.inverse.objective import state_space
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.objective.prior import Prior
from diffheat.numerics.state_space import StateSpace

# Keeps the dense problem solvable when two numbers have the same effect.
_RIDGE = 1e-9


class Evidence(NamedTuple):
    """The least of |residuals|² + penalties, and the restricted likelihood's log determinant."""

    cost: float
    logdet: float


class Posterior(NamedTuple):
    """The minimiser; for noise of variance 1, its variance; and its change with each tolerance."""

    x: np.ndarray
    variance: np.ndarray
    shifts: np.ndarray


def is_filtered(misfit: Misfit, prior: Prior) -> bool:
    return prior.block.is_history and state_space.has_states(misfit, prior.block.run)


class Linearised:
    """The misfit near `x`. Later calls may give other priors, as long as their knots are the same.

    `freedoms` are log λ, one for each prior. `others` are the residuals (readings, logs) of more
    logs at a constant `x`; they follow the tolerances.
    """

    def __init__(
        self,
        misfit: Misfit,
        x: np.ndarray,
        residuals: np.ndarray,
        priors: Sequence[Prior],
        others: np.ndarray | None = None,
    ) -> None:
        self.misfit, self.x, self.numbers = misfit, x, len(misfit.numbers)
        self._filtered = [is_filtered(misfit, prior) for prior in priors]
        self._rows = np.cumsum([0, *(record.measured.size for record in misfit.records)])
        # Columns: the points of dense functions, then the levels, then the numbers.
        sizes = [
            0 if f else len(p.knots) * p.width for p, f in zip(priors, self._filtered, strict=True)
        ]
        self._dense = np.cumsum([0, *sizes])
        self._levels: dict[int, int] = {
            i: self._dense[-1] + n for n, i in enumerate(np.flatnonzero(self._filtered).tolist())
        }
        self.free = int(self._dense[-1]) + len(self._levels) + self.numbers
        self._basis = np.zeros((misfit.size, self.free - len(self._levels)))
        self._basis[: self.numbers, self._dense[-1] :] = np.eye(self.numbers)
        for index, prior in enumerate(priors):
            if sizes[index]:
                units = np.eye(sizes[index]).reshape(-1, prior.width, sizes[index])
                self._basis[prior.block.span, self._columns(index)] = prior.expand(units)
        self._residuals = residuals
        self._pending = self._basis.size == 0 and misfit.only_start_is_uncertain
        if self._pending:
            derivatives = np.zeros((len(residuals), 0))
            by_nuisance = np.zeros((len(residuals), len(misfit.nuisances)))
        else:
            derivatives, by_nuisance = misfit.derivatives(x, self._basis)
        if others is not None:
            by_nuisance = np.hstack([by_nuisance, -others])
        dense, self.sensitivities = np.split(derivatives, [self._dense[-1]], axis=1)
        levels = np.zeros((len(residuals), len(self._levels)))
        self._data = np.hstack(
            [dense, levels, self.sensitivities, -residuals[:, None], by_nuisance]
        )
        self.step_responses: dict[str, np.ndarray] = {}
        self.bends = np.zeros(len(priors))
        """|d residuals|² for each prior's smooth test function."""
        for index, prior in enumerate(priors):
            if sizes[index]:
                own = dense[:, self._columns(index)]
                self._note(index, prior, own.sum(axis=1), own @ prior.bend().ravel())
        self._models = {
            run: self._add_histories(run, priors)
            for run in sorted({priors[index].block.run for index in self._levels})
        }
        self._data *= misfit.fitted[:, None]
        state_space.require_finite(self._data)
        if not self._models:
            self._data = np.asarray(np.linalg.qr(self._data, mode="r"))

    def complete(self) -> None:
        """Add the effect of an uncertain start, which only the final band needs.

        One more solve gives it, and spares the compilation of a derivative.
        """
        for index, shift in enumerate(np.eye(len(self.misfit.nuisances) * self._pending)):
            moved = self.misfit.residuals_of(self.misfit.solutions(self.x, shift))
            self._data[:, self.free + 1 + index] = moved - self._residuals
        self._pending = False

    def _columns(self, index: int) -> slice:
        return slice(self._dense[index], self._dense[index + 1])

    def _note(self, index: int, prior: Prior, step: np.ndarray, bend: np.ndarray) -> None:
        self.step_responses[prior.block.path] = step
        self.bends[index] = np.sum(bend[self.misfit.fitted] ** 2)

    def _own(self, run: int, priors: Sequence[Prior]) -> list[tuple[int, slice]]:
        """The filtered priors of a run, each with its place among the run's inputs."""
        own = [index for index in self._levels if priors[index].block.run == run]
        ends = np.cumsum([0, *(priors[index].width for index in own)])
        return [(index, slice(*ends[place : place + 2])) for place, index in enumerate(own)]

    def _add_histories(self, run: int, priors: Sequence[Prior]) -> StateSpace:
        own, rows = self._own(run, priors), slice(*self._rows[run : run + 2])
        inputs = np.zeros((len(self.misfit.records[run].times), own[-1][1].stop, 2 * len(own) + 1))
        for place, (index, columns) in enumerate(own):
            now = priors[index].take(self.x)
            inputs[:, columns, 2 * place] = 1
            inputs[:, columns, 2 * place + 1] = priors[index].bend()
            inputs[:, columns, -1] = now - now.mean()
        model, response = state_space.linearise(self.misfit, self.x, inputs, run)
        responses = np.zeros((len(self._data), inputs.shape[2]))
        responses[rows] = np.reshape(response, (-1, inputs.shape[2]))
        # The prior is on the history itself and not on its change, so its present part is put back.
        self._data[:, self.free] += responses[:, -1]
        for place, (index, _) in enumerate(own):
            self._data[:, self._levels[index]] = responses[:, 2 * place]
            self._note(index, priors[index], *responses[:, 2 * place : 2 * place + 2].T)
        return model

    def _filter_inputs(self, run: int, priors: Sequence[Prior], freedoms: np.ndarray) -> Any:
        own = self._own(run, priors)
        mixing = np.zeros((own[-1][1].stop,) * 2)
        for index, columns in own:
            mixing[columns, columns] = np.exp(freedoms[index] / 2) * priors[index].mixing()
        level, slope = np.concatenate([priors[index].walk() for index, _ in own], axis=2)
        data = self._data[slice(*self._rows[run : run + 2])]
        shape = self.misfit.records[run].measured.shape
        parallel = getattr(self.misfit.records[run].solver, "parallel", False)
        walk = kalman.Walk(level, slope, mixing)
        return self._models[run], walk, data.reshape(*shape, -1), parallel

    def _triangle(self, priors: Sequence[Prior], freedoms: np.ndarray) -> tuple[np.ndarray, float]:
        """R of the whitened [columns, target, tolerances] and penalties, and a log determinant."""
        parts, logdet = [] if self._models else [self._data], 0.0
        for run in range(len(self.misfit.records) if self._models else 0):
            if run in self._models:
                white, own = kalman.whiten(*self._filter_inputs(run, priors, freedoms))
                parts.append(np.asarray(white))
                logdet += float(own)
            else:
                parts.append(self._data[slice(*self._rows[run : run + 2])])
        width = self._data.shape[1]
        sizes = np.sqrt(sum(np.einsum("ij,ij->j", part, part) for part in parts))
        ridge = np.eye(self.free, width) * (_RIDGE * sizes + 1e-150)
        for index, prior in enumerate(priors):
            if not self._filtered[index]:
                count = len(prior.knots) * prior.width
                rows = prior.rows(np.eye(count).reshape(-1, prior.width, count))
                rows *= np.exp(-freedoms[index] / 2)
                parts.append(np.zeros((len(rows), width)))
                parts[-1][:, self._columns(index)] = rows
                parts[-1][:, self.free] = -rows @ prior.take(self.x).ravel()
                logdet += prior.rank * freedoms[index]
        triangle = np.asarray(np.linalg.qr(np.concatenate([*parts, ridge]), mode="r"))
        return triangle, logdet + 2 * np.sum(np.log(np.abs(np.diag(triangle)[: self.free])))

    def costs(self, priors: Sequence[Prior], freedoms: np.ndarray) -> tuple[np.ndarray, float]:
        """The least cost of the target and of each column after it, and the log determinant."""
        with np.errstate(all="ignore"):
            triangle, logdet = self._triangle(priors, freedoms)
            return np.sum(triangle[self.free :, self.free :] ** 2, axis=0), float(logdet)

    def evidence(self, priors: Sequence[Prior], freedoms: np.ndarray) -> Evidence:
        costs, logdet = self.costs(priors, freedoms)
        return Evidence(float(costs[0]), logdet)

    def number_columns(self, priors: Sequence[Prior], freedoms: np.ndarray) -> np.ndarray:
        """A square root of the numbers' information, once the functions have taken their share."""
        own = slice(self.free - self.numbers, self.free)
        return self._triangle(priors, freedoms)[0][own, own]

    def posterior(self, priors: Sequence[Prior], freedoms: np.ndarray) -> Posterior:
        triangle, free = self._triangle(priors, freedoms)[0], self.free
        root = np.linalg.inv(triangle[:free, :free])
        # How x follows from the columns, from the target and from each tolerance.
        effect = np.zeros((self.misfit.size, self._data.shape[1]))
        direct = np.delete(np.arange(free), list(self._levels.values()))
        effect[:, direct] = self._basis
        base, variance = self.x.copy(), np.zeros(self.misfit.size)
        for run in self._models:
            means, variances = map(
                np.asarray, kalman.smooth(*self._filter_inputs(run, priors, freedoms))
            )
            for index, columns in self._own(run, priors):
                span = priors[index].block.span
                effect[span] = means[:, columns].reshape(-1, effect.shape[1])
                effect[span, :free] *= -1
                effect[span, self._levels[index]] += 1
                base[span], variance[span] = self.x[span].mean(), variances[:, columns].ravel()
        spread = effect[:, :free] @ root
        change = spread @ triangle[:free, free:] + effect[:, free:]
        variance = np.maximum(variance, 0) + np.sum(spread**2, axis=1)
        return Posterior(base + change[:, 0], variance, -change[:, 1:])
