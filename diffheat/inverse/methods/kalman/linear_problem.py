"""One Gauss-Newton problem: least squares with a random-walk prior on each unknown function.

    minimise over d   |r + J d|² + Σ |Lᵢ (x + d)|² / λᵢ

Histories that have a state space are integrated out by the Kalman filter, at a cost linear in
the log's length. Everything else is a coefficient of one small dense problem: the knots of the
other functions, the level of each filtered history, and the numbers. The filter whitens that
problem's columns along with the data, and a QR factorisation solves it.

This is the augmented filter of de Jong, "The diffuse Kalman filter" (1991).
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from diffheat.inverse.methods.kalman.filter import Walk, smooth, whiten
from diffheat.inverse.objective import state_space
from diffheat.inverse.objective.jacobian import Residuals, Vector, consecutive_slices, record_rows
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.objective.prior import LogVariances, Prior
from diffheat.numerics.state_space import StateSpace

# Keeps the dense problem solvable when two numbers have the same effect.
_RIDGE = 1e-9


class Evidence(NamedTuple):
    """The least of |residuals|² + penalties, and the restricted likelihood's log determinant."""

    cost: float
    logdet: float


class Posterior(NamedTuple):
    """The minimiser, its variance for noise of variance 1, and its change with each nuisance."""

    x: Vector
    variance: Vector
    nuisance_sensitivities: Float[np.ndarray, "size nuisances"]


class _FilterProblem(NamedTuple):
    """The arguments of `whiten` and `smooth` for one record."""

    model: StateSpace
    walk: Walk
    data: Float[np.ndarray, "times sensors columns"]
    parallel: bool


def is_filtered(misfit: Misfit, prior: Prior) -> bool:
    return prior.block.is_history and state_space.has_states(misfit, prior.block.run)


@dataclasses.dataclass(frozen=True)
class _ColumnLayout:
    """Where each thing is in the augmented matrix, [knots | levels | numbers | target | nuisances].

    Attributes:
        knots: the columns of each function that is not filtered, by the index of its prior.
        levels: the column of each filtered history's level, by the index of its prior.
        numbers: the columns of the unknown numbers.
    """

    knots: dict[int, slice]
    levels: dict[int, int]
    numbers: slice

    @classmethod
    def of(cls, misfit: Misfit, priors: Sequence[Prior]) -> Self:
        filtered = [index for index, prior in enumerate(priors) if is_filtered(misfit, prior)]
        dense = [index for index in range(len(priors)) if index not in filtered]
        sizes = [priors[index].size for index in dense]
        first_number = sum(sizes) + len(filtered)
        return cls(
            knots=dict(zip(dense, consecutive_slices(sizes), strict=True)),
            levels={index: column for column, index in enumerate(filtered, sum(sizes))},
            numbers=slice(first_number, first_number + len(misfit.numbers)),
        )

    @property
    def count(self) -> int:
        """The number of coefficients."""
        return self.numbers.stop

    @property
    def coefficients(self) -> slice:
        """All that is solved for: knots, levels and numbers."""
        return slice(0, self.count)

    @property
    def differentiated(self) -> list[int]:
        """The coefficients whose columns come from differentiating the solver: all but levels."""
        return [column for column in range(self.count) if column not in self.levels.values()]

    @property
    def target(self) -> int:
        """The right-hand side, -r."""
        return self.count

    @property
    def nuisances(self) -> slice:
        """The readings' sensitivity to each nuisance parameter, as further right-hand sides."""
        return slice(self.target + 1, None)

    @property
    def right_hand_sides(self) -> slice:
        return slice(self.target, None)


class Linearised:
    """The misfit near `x`. Later calls may give other priors, as long as their knots are the same.

    `others` are the residuals of more logs at a constant `x`. They are carried as further
    nuisances, after the misfit's own.

    Attributes:
        sensitivities, step_responses: as in an `Outcome`.
        half_cosine_effects: |J u|² for each prior's `half_cosine`.
    """

    def __init__(
        self,
        misfit: Misfit,
        x: Vector,
        residuals: Residuals,
        priors: Sequence[Prior],
        others: Float[np.ndarray, "readings logs"] | None = None,
    ) -> None:
        self.misfit = misfit
        self.x = x
        self.residuals = residuals
        self._rows = record_rows(misfit)
        self._layout = layout = _ColumnLayout.of(misfit, priors)
        self._basis = self._differentiated_basis(priors)
        self._nuisances_pending = self._basis.size == 0 and misfit.only_start_is_uncertain
        if self._nuisances_pending:
            derivatives = np.zeros((len(residuals), 0))
            by_nuisance = np.zeros((len(residuals), len(misfit.nuisances)))
        else:
            derivatives, by_nuisance = misfit.derivatives(x, self._basis)
        if others is not None:
            by_nuisance = np.hstack([by_nuisance, -others])
        knot_count = derivatives.shape[1] - len(misfit.numbers)
        by_knot, self.sensitivities = np.split(derivatives, [knot_count], axis=1)
        by_level = np.zeros((len(residuals), len(layout.levels)))
        self._augmented = np.hstack(
            [by_knot, by_level, self.sensitivities, -residuals[:, None], by_nuisance]
        )

        self.step_responses: dict[str, Residuals] = {}
        self.half_cosine_effects = np.zeros(len(priors))
        for index, columns in layout.knots.items():
            own = by_knot[:, columns]
            to_half_cosine = own @ priors[index].half_cosine().ravel()
            self._keep_responses(index, priors[index], own.sum(axis=1), to_half_cosine)
        filtered_runs = sorted({priors[index].block.run for index in layout.levels})
        self._models = {run: self._add_histories(run, priors) for run in filtered_runs}

        self._augmented *= misfit.fitted[:, None]
        state_space.require_finite(self._augmented)
        if not self._models:  # no filter needs the rows, so they are compressed once and for all
            self._augmented = np.asarray(np.linalg.qr(self._augmented, mode="r"))

    def _differentiated_basis(
        self, priors: Sequence[Prior]
    ) -> Float[np.ndarray, "size differentiated"]:
        """The change of x for each knot of a dense function, and then for each number."""
        numbers = len(self.misfit.numbers)
        count = len(self._layout.differentiated)
        basis = np.zeros((self.misfit.size, count))
        basis[:numbers, count - numbers :] = np.eye(numbers)
        for index, columns in self._layout.knots.items():
            basis[priors[index].block.span, columns] = priors[index].hat_functions()
        return basis

    def _keep_responses(
        self, index: int, prior: Prior, to_step: Residuals, to_half_cosine: Residuals
    ) -> None:
        self.step_responses[prior.block.path] = to_step
        self.half_cosine_effects[index] = np.sum(to_half_cosine[self.misfit.fitted] ** 2)

    def _inputs_of(self, run: int, priors: Sequence[Prior]) -> dict[int, slice]:
        """The place of each filtered history among a record's inputs, by the index of its prior."""
        own = [index for index in self._layout.levels if priors[index].block.run == run]
        places = consecutive_slices([priors[index].width for index in own])
        return dict(zip(own, places, strict=True))

    def _add_histories(self, run: int, priors: Sequence[Prior]) -> StateSpace:
        """Find a record's state space, and from its responses fill in the levels' columns."""
        places = self._inputs_of(run, priors)
        width = sum(priors[index].width for index in places)
        # The trials: a unit step and a half cosine in each history, and last their present course.
        trials = np.zeros((len(self.misfit.records[run].measured), width, 2 * len(places) + 1))
        for position, (index, place) in enumerate(places.items()):
            present = priors[index].take(self.x)
            trials[:, place, 2 * position] = 1
            trials[:, place, 2 * position + 1] = priors[index].half_cosine()
            trials[:, place, -1] = present - present.mean()
        model, response = state_space.linearise(self.misfit, self.x, trials, run)
        responses = np.zeros((len(self._augmented), trials.shape[2]))
        responses[self._rows[run]] = np.reshape(response, (-1, trials.shape[2]))
        # The prior is on the history itself and not on its change, so its present part is put back.
        self._augmented[:, self._layout.target] += responses[:, -1]
        for position, index in enumerate(places):
            to_step = responses[:, 2 * position]
            self._augmented[:, self._layout.levels[index]] = to_step
            self._keep_responses(index, priors[index], to_step, responses[:, 2 * position + 1])
        return model

    def complete(self) -> None:
        """Add the effect of an uncertain start, which only the final band needs.

        One more solve gives it, and spares the compilation of a derivative.
        """
        if not self._nuisances_pending:
            return
        shifts = np.eye(len(self.misfit.nuisances))
        for column, shift in enumerate(shifts, self._layout.nuisances.start):
            moved = self.misfit.residuals_of(self.misfit.solutions(self.x, shift))
            self._augmented[:, column] = moved - self.residuals
        self._nuisances_pending = False

    def _filter_problem(
        self, run: int, priors: Sequence[Prior], log_variances: LogVariances
    ) -> _FilterProblem:
        places = self._inputs_of(run, priors)
        level, slope = np.concatenate([priors[index].walk() for index in places], axis=2)
        mixing = np.zeros((level.shape[1], level.shape[1]))
        for index, place in places.items():
            mixing[place, place] = np.exp(log_variances[index] / 2) * priors[index].mixing()
        record = self.misfit.records[run]
        data = self._augmented[self._rows[run]].reshape(*record.measured.shape, -1)
        parallel = getattr(record.solver, "parallel", False)
        return _FilterProblem(self._models[run], Walk(level, slope, mixing), data, parallel)

    def _whitened(
        self, priors: Sequence[Prior], log_variances: LogVariances
    ) -> tuple[list[Float[np.ndarray, "rows columns"]], float]:
        """The augmented matrix in blocks of rows, with the filtered histories integrated out.

        Also the log determinant of the covariance that those histories give the readings.
        """
        if not self._models:
            return [self._augmented], 0.0
        parts = []
        logdet = 0.0
        for run, rows in enumerate(self._rows):
            if run in self._models:
                white, own_logdet = whiten(*self._filter_problem(run, priors, log_variances))
                parts.append(np.asarray(white))
                logdet += float(own_logdet)
            else:
                parts.append(self._augmented[rows])
        return parts, logdet

    def _triangle(
        self, priors: Sequence[Prior], log_variances: LogVariances
    ) -> tuple[Float[np.ndarray, "rows columns"], float]:
        """R of the whitened matrix over the dense penalties, and the log determinant for REML."""
        layout = self._layout
        width = self._augmented.shape[1]
        parts, logdet = self._whitened(priors, log_variances)
        norms = np.sqrt(sum(np.einsum("ij,ij->j", part, part) for part in parts))
        ridge = np.eye(layout.count, width) * (_RIDGE * norms + 1e-150)
        for index, columns in layout.knots.items():
            prior = priors[index]
            matrix = prior.matrix() * np.exp(-log_variances[index] / 2)
            penalty = np.zeros((len(matrix), width))
            penalty[:, columns] = matrix
            penalty[:, layout.target] = -matrix @ prior.take(self.x).ravel()
            parts.append(penalty)
            logdet += prior.rank * log_variances[index]
        triangle = np.asarray(np.linalg.qr(np.concatenate([*parts, ridge]), mode="r"))
        pivots = np.diag(triangle)[layout.coefficients]
        return triangle, logdet + 2 * np.sum(np.log(np.abs(pivots)))

    def costs(
        self, priors: Sequence[Prior], log_variances: LogVariances
    ) -> tuple[Float[np.ndarray, "1+nuisances"], float]:
        """The least cost of each right-hand side, the target first, and the log determinant."""
        sides = self._layout.right_hand_sides
        with np.errstate(all="ignore"):
            triangle, logdet = self._triangle(priors, log_variances)
            return np.sum(triangle[sides, sides] ** 2, axis=0), float(logdet)

    def evidence(self, priors: Sequence[Prior], log_variances: LogVariances) -> Evidence:
        costs, logdet = self.costs(priors, log_variances)
        return Evidence(float(costs[0]), logdet)

    def number_columns(
        self, priors: Sequence[Prior], log_variances: LogVariances
    ) -> Float[np.ndarray, "numbers numbers"]:
        """A square root of the numbers' information, with the functions integrated out."""
        triangle, _ = self._triangle(priors, log_variances)
        return triangle[self._layout.numbers, self._layout.numbers]

    def posterior(self, priors: Sequence[Prior], log_variances: LogVariances) -> Posterior:
        layout = self._layout
        coefficients = layout.coefficients
        sides = layout.right_hand_sides
        triangle, _ = self._triangle(priors, log_variances)
        root = np.linalg.inv(triangle[coefficients, coefficients])
        # How x follows from each coefficient and from each right-hand side.
        effect = np.zeros((self.misfit.size, self._augmented.shape[1]))
        effect[:, layout.differentiated] = self._basis
        base = self.x.copy()
        variance = np.zeros(self.misfit.size)
        for run in self._models:
            smoothed = smooth(*self._filter_problem(run, priors, log_variances))
            means, variances = map(np.asarray, smoothed)
            for index, place in self._inputs_of(run, priors).items():
                span = priors[index].block.span
                effect[span] = means[:, place].reshape(-1, effect.shape[1])
                effect[span, coefficients] *= -1
                effect[span, layout.levels[index]] += 1
                base[span] = self.x[span].mean()
                variance[span] = variances[:, place].ravel()
        spread = effect[:, coefficients] @ root
        change = spread @ triangle[coefficients, sides] + effect[:, sides]
        variance = np.maximum(variance, 0) + np.sum(spread**2, axis=1)
        return Posterior(base + change[:, 0], variance, -change[:, 1:])
