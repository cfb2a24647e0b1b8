"""One Gauss-Newton problem: least squares with a random-walk prior on each unknown function.

    minimise over d   |W (r + J d)|² + Σ |Lᵢ (x + d)|² / λᵢ

W whitens the noise. Histories that have a state space are integrated out by the Kalman filter, at
a cost linear in the log's length. The filter whitens the columns of the other coefficients along
with the data, and a QR factorisation solves for those.

This is the augmented filter of de Jong, "The diffuse Kalman filter" (1991).
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from diffheat.inverse.methods.kalman import settled_filter
from diffheat.inverse.methods.kalman.filter import (
    FilterProblem,
    Walk,
    Whitened,
    smooth,
    smooth_from,
    whiten,
)
from diffheat.inverse.methods.kalman.linear_problem import Linearised
from diffheat.inverse.objective.jacobian import Vector
from diffheat.inverse.objective.noise.whitening import Whitening
from diffheat.inverse.objective.prior import LogVariances, Prior
from diffheat.numerics.arrays import AnyArray
from diffheat.numerics.tall_qr import triangle_of

Matrix: TypeAlias = Float[np.ndarray, "rows columns"]
"""Some rows with the columns of the augmented matrix."""

Passed = TypeVar("Passed")

# Keeps the dense problem solvable when two numbers have the same effect.
_RIDGE = 1e-9


class Evidence(NamedTuple):
    """The least of |W residuals|² + penalties, and the restricted likelihood's log determinant."""

    cost: float
    logdet: float


class Disturbances(NamedTuple):
    """What the data say of each step of a random walk, in units of that step's prior variance.

    `squares` are those of the steps' means, in the unit of the cost. `leverage` is 1 less their
    variance: the degrees of freedom that each takes. All three are summed along a face.
    """

    means: Float[np.ndarray, "steps"]
    squares: Float[np.ndarray, "steps"]
    leverage: Float[np.ndarray, "steps"]


class Posterior(NamedTuple):
    """The minimiser, its variance for noise of variance 1, and its change with each nuisance."""

    x: Vector
    variance: Vector
    nuisance_sensitivities: Float[np.ndarray, "size nuisances"]
    disturbances: list[Disturbances]
    evidence: Evidence


class _Factor(NamedTuple):
    """R of the whitened matrix over the dense penalties, and the log determinant for REML."""

    triangle: Matrix
    logdet: float


class LeastSquares:
    """The problem for one `whitening`. Calls may give any priors that have the same knots."""

    def __init__(self, linearised: Linearised, whitening: Whitening) -> None:
        self.linearised = linearised
        self.whitening = whitening
        self._layout = linearised.layout
        self._matrix = whitening.apply(linearised.augmented)
        self._matrix[:, self._layout.target] -= whitening.residuals(0 * whitening.hum)
        self._logdet = whitening.logdet
        # If no filter needs the rows, they are compressed once and for all.
        if not linearised.models:
            self._matrix = np.asarray(np.linalg.qr(self._matrix, mode="r"))

    def _filter_problem(
        self, run: int, matrix: Matrix, priors: Sequence[Prior], log_variances: LogVariances
    ) -> FilterProblem:
        linearised = self.linearised
        places = linearised.inputs_of(run, priors)
        level, slope = np.concatenate([priors[index].walk() for index in places], axis=2)
        mixing = np.zeros((level.shape[1], level.shape[1]))
        for index, place in places.items():
            mixing[place, place] = np.exp(log_variances[index] / 2) * priors[index].mixing()
        taps = self._taps(run)
        model = linearised.models[run]._replace(observed=taps[:, :, 0] > 0)
        data = matrix[linearised.rows[run]].reshape(*taps.shape[:2], -1)
        return FilterProblem(model, Walk(level, slope, mixing), taps, data)

    @functools.cached_property
    def _even_runs(self) -> set[int]:
        return {
            run
            for run, model in self.linearised.models.items()
            if settled_filter.is_even(model, self._taps(run))
        }

    def _taps(self, run: int) -> Float[np.ndarray, "times sensors taps"]:
        shape = self.linearised.misfit.records[run].measured.shape
        return self.whitening.taps[self.linearised.rows[run]].reshape(*shape, -1)

    def _pass(
        self,
        run: int,
        settled: Callable[..., Passed | None],
        exact: Callable[..., Passed],
        *arguments: object,
    ) -> Passed:
        """Over one record: by convolution if its gains settle, and else sample by sample."""
        found = settled(*arguments) if run in self._even_runs else None
        parallel = getattr(self.linearised.misfit.records[run].solver, "parallel", False)
        return found or exact(*arguments, parallel=parallel)

    def is_dear(self, priors: Sequence[Prior], log_variances: LogVariances) -> bool:
        """Whether these priors are too stiff for the gains to settle, where others would."""
        problems = (
            self._filter_problem(run, self._matrix, priors, log_variances)
            for run in self._even_runs
        )
        return not all(map(settled_filter.settles, problems))

    def _penalties(self, priors: Sequence[Prior], log_variances: LogVariances) -> dict[int, Matrix]:
        """The rows of each function that is not filtered, by the index of its prior."""
        found = {}
        for index, columns in self._layout.knots.items():
            prior = priors[index]
            rows = prior.matrix() * np.exp(-log_variances[index] / 2)
            found[index] = np.zeros((len(rows), self._matrix.shape[1]))
            found[index][:, columns] = rows
            found[index][:, self._layout.target] = -rows @ prior.take(self.linearised.x).ravel()
        return found

    def _factor(
        self, matrix: Matrix, filtered: Mapping[int, Whitened], penalties: Mapping[int, Matrix]
    ) -> _Factor:
        """The `filtered` runs' rows take the place of theirs in the `matrix`."""
        parts = [matrix]
        if filtered:
            parts = [
                np.asarray(filtered[run].data) if run in filtered else matrix[rows]
                for run, rows in enumerate(self.linearised.rows)
            ]
        norms = np.sqrt(sum(np.einsum("ij,ij->j", part, part) for part in parts))
        ridge = np.eye(self._layout.count, matrix.shape[1]) * (_RIDGE * norms + 1e-150)
        triangle = triangle_of([*parts, *penalties.values(), ridge])
        pivots = np.diag(triangle)[self._layout.coefficients]
        logdet = self._logdet + sum(float(one.logdet) for one in filtered.values())
        return _Factor(triangle, logdet + 2 * float(np.sum(np.log(np.abs(pivots)))))

    def _whitened_factor(self, priors: Sequence[Prior], log_variances: LogVariances) -> _Factor:
        filtered = {
            run: self._pass(
                run,
                settled_filter.whiten,
                whiten,
                self._filter_problem(run, self._matrix, priors, log_variances),
            )
            for run in self.linearised.models
        }
        return self._factor(self._matrix, filtered, self._penalties(priors, log_variances))

    def _costs(
        self, factor: _Factor, priors: Sequence[Prior], log_variances: LogVariances
    ) -> tuple[Float[np.ndarray, "sides"], float]:
        sides = self._layout.right_hand_sides
        of_priors = sum(priors[i].log_determinant(log_variances[i]) for i in self._layout.knots)
        return np.sum(factor.triangle[sides, sides] ** 2, axis=0), factor.logdet + of_priors

    def costs(
        self, priors: Sequence[Prior], log_variances: LogVariances
    ) -> tuple[Float[np.ndarray, "sides"], float]:
        """The least cost of each right-hand side, the target first, and the log determinant."""
        with np.errstate(all="ignore"):
            return self._costs(self._whitened_factor(priors, log_variances), priors, log_variances)

    def evidence(self, priors: Sequence[Prior], log_variances: LogVariances) -> Evidence:
        costs, logdet = self.costs(priors, log_variances)
        return Evidence(float(costs[0]), logdet)

    def number_columns(
        self, priors: Sequence[Prior], log_variances: LogVariances
    ) -> Float[np.ndarray, "numbers numbers"]:
        """A square root of the numbers' information, with the functions integrated out."""
        triangle = self._whitened_factor(priors, log_variances).triangle
        return triangle[self._layout.numbers, self._layout.numbers]

    def _effect(
        self, means: Mapping[int, AnyArray], priors: Sequence[Prior], columns: int
    ) -> Float[np.ndarray, "size columns"]:
        """How x follows from each coefficient and each right-hand side, given the smoother's u."""
        layout = self._layout
        effect = np.zeros((self.linearised.misfit.size, columns))
        effect[:, layout.differentiated] = self.linearised.basis
        for run, mean in means.items():
            for index, place in self.linearised.inputs_of(run, priors).items():
                span = priors[index].block.span
                effect[span] = np.asarray(mean)[:, place].reshape(-1, columns)
                effect[span, layout.coefficients] *= -1
                effect[span, layout.levels[index]] += 1
        return effect

    def posterior(self, priors: Sequence[Prior], log_variances: LogVariances) -> Posterior:
        linearised = self.linearised
        coefficients = self._layout.coefficients
        sides = self._layout.right_hand_sides
        filtered = {}
        smoothed = {}
        for run in linearised.models:
            problem = self._filter_problem(run, self._matrix, priors, log_variances)
            filtered[run], smoothed[run] = jax.device_get(
                self._pass(run, settled_filter.smooth, smooth, problem)
            )
        penalties = self._penalties(priors, log_variances)
        factor = self._factor(self._matrix, filtered, penalties)
        root = np.linalg.inv(factor.triangle[coefficients, coefficients])
        solution = root @ factor.triangle[coefficients, sides]

        def disturbances(rows: Matrix, leverage: AnyArray | float, prior: Prior) -> Disturbances:
            """From the steps' means for each column, and their leverage with no coefficient."""
            means = rows[:, self._layout.target] - rows[:, coefficients] @ solution[:, 0]
            left = leverage - np.sum((rows[:, coefficients] @ root) ** 2, axis=1)
            steps = len(prior.knots) - 1
            found = np.array([means, means**2, np.maximum(left, 0)])[:, -steps * prior.width :]
            return Disturbances(*found.reshape(3, steps, -1).sum(axis=2))

        found = {index: disturbances(rows, 1.0, priors[index]) for index, rows in penalties.items()}
        base = linearised.x.copy()
        variance = np.zeros(len(base))
        for run, one in smoothed.items():
            for index, place in linearised.inputs_of(run, priors).items():
                span = priors[index].block.span
                base[span] = linearised.x[span].mean()
                variance[span] = one.variance[:, place].ravel()
                rows = one.disturbance[:, place].reshape(priors[index].size, -1)
                found[index] = disturbances(rows, one.leverage[:, place].ravel(), priors[index])
        means = {run: one.mean for run, one in smoothed.items()}
        effect = self._effect(means, priors, self._matrix.shape[1])
        change = effect[:, coefficients] @ solution + effect[:, sides]
        costs, logdet = self._costs(factor, priors, log_variances)
        return Posterior(
            x=base + change[:, 0],
            variance=np.maximum(variance, 0)
            + np.sum((effect[:, coefficients] @ root) ** 2, axis=1),
            nuisance_sensitivities=-change[:, 1:],
            disturbances=[found[index] for index in range(len(priors))],
            evidence=Evidence(float(costs[0]), logdet),
        )

    def error_draws(
        self,
        priors: Sequence[Prior],
        log_variances: LogVariances,
        count: int,
        generator: np.random.Generator,
    ) -> Float[np.ndarray, "size count"]:
        """Draws of the posterior's error, for noise of variance 1.

        Each solves the problem with standard normal numbers for its data and its priors' means.
        """

        def noise(rows: int) -> Matrix:
            return generator.standard_normal((rows, count))

        return self._solve_for(noise(len(self._matrix)), noise, priors, log_variances)

    def responses(
        self, priors: Sequence[Prior], log_variances: LogVariances
    ) -> Float[np.ndarray, "size sides"]:
        """The minimiser's change with each right-hand side, by the program of `error_draws`."""
        sides = self._matrix[:, self._layout.right_hand_sides]

        def zeros(rows: int) -> Matrix:
            return np.zeros((rows, sides.shape[1]))

        return self._solve_for(sides, zeros, priors, log_variances)

    def _solve_for(
        self,
        sides: Float[np.ndarray, "rows sides"],
        prior_means: Callable[[int], Float[np.ndarray, "steps sides"]],
        priors: Sequence[Prior],
        log_variances: LogVariances,
    ) -> Float[np.ndarray, "size sides"]:
        """With these whitened `sides` for the data, and `prior_means` for any number of steps."""
        layout = self._layout

        def with_means(rows: Matrix) -> Matrix:
            return np.hstack([rows[:, layout.coefficients], prior_means(len(rows))])

        matrix = np.hstack([self._matrix[:, layout.coefficients], sides])
        filtered = {}
        means: dict[int, AnyArray] = {}
        for run in self.linearised.models:
            problem = self._filter_problem(run, matrix, priors, log_variances)
            times, inputs = problem.walk.level.shape
            steps = with_means(np.zeros((times * inputs, layout.count))).reshape(times, inputs, -1)
            filtered[run], means[run] = self._pass(
                run, settled_filter.smooth_from, smooth_from, problem, steps
            )
        penalties = self._penalties(priors, log_variances)
        shifted = {index: with_means(rows) for index, rows in penalties.items()}
        triangle = self._factor(matrix, filtered, shifted).triangle[layout.coefficients]
        solution = np.linalg.solve(*np.split(triangle, [layout.count], axis=1))
        effect = self._effect(means, priors, matrix.shape[1])
        return effect[:, layout.coefficients] @ solution + effect[:, layout.right_hand_sides]
