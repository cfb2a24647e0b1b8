"""The effect of the noise on a function that conjugate gradients have found.

The estimate is taken as least squares within the directions that the iteration took. In a long
record that understates the variance, which is then found by repeating the iteration on noisier
data, as in Girard's Monte Carlo cross-validation (1989).
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from diffheat.inverse.methods.base import Outcome, Task
from diffheat.inverse.methods.conjugate_gradient.iteration import (
    Iterate,
    PreconditionerMatrix,
    linear_path,
)
from diffheat.inverse.methods.gauss_newton import Status
from diffheat.inverse.objective.jacobian import Jacobian, Residuals, Vector
from diffheat.inverse.uncertainty import bands
from diffheat.inverse.uncertainty.covariance import bound_notes, invert_information
from diffheat.inverse.uncertainty.statistics import DEPENDENT, TINY

FEW = 50
"""Among no more coefficients than this, an iteration frees about one degree of freedom."""
# How many draws of noise are added to the data, and their size over that of the residuals.
_PROBES = 8
_PROBE_SIZE = 0.3
# The probed variance is pooled over two degrees of freedom each way, taking at least this many.
_FEWEST_POOLED = 8
# The functions may imitate a number for this many times the fit's iterations, and some more.
_IMITATION_FACTOR = 4
_IMITATION_EXTRA = 40
# They imitate it wholly if the extra iterations still cut S to the first of these fractions, or
# if all of them together cut it to the second.
_STILL_FADING = 0.2
_VANISHED = 1e-10


class _Projection(NamedTuple):
    """G and an orthonormal U, with G Uᵀ the least-squares map from the readings to x."""

    gain: Float[np.ndarray, "size rank"]
    span: Float[np.ndarray, "readings rank"]


class PathErrors:
    """The errors at the end of the path `walked`, where `jacobian` is taken."""

    def __init__(
        self,
        task: Task,
        jacobian: Jacobian,
        preconditioner: PreconditionerMatrix,
        walked: list[Iterate],
        linear: bool,
    ) -> None:
        self._task = task
        self._jacobian = jacobian
        self._preconditioner = preconditioner
        self._last = walked[-1]
        self._path = walked if linear else self._equivalent_linear_path(walked[0].x)

    def _equivalent_linear_path(self, start: Vector) -> list[Iterate]:
        """The path on which the problem, linearised at the estimate, comes as close to the data."""
        last = self._last
        residuals = last.residuals + self._jacobian.times(start - last.x)
        iterates = linear_path(self._jacobian, self._preconditioner, start, residuals)
        path = []
        for iterate in itertools.islice(iterates, last.iterations + 1):
            path.append(iterate)
            if iterate.squares <= last.squares:
                break
        return path

    def _repeated(self, change: Residuals) -> Iterate:
        """Where as many iterations end, if the residuals are changed."""
        first = self._path[0]
        path = linear_path(self._jacobian, self._preconditioner, first.x, first.residuals + change)
        return next(itertools.islice(path, len(self._path) - 1, None))

    def _projection(self, by_block: Float[np.ndarray, "readings blocks"]) -> _Projection:
        """Onto the numbers and the directions taken."""
        misfit = self._task.misfit
        taken = self._path[:-1]
        # A function that the readings never moved still has the error of its level.
        count = len(misfit.numbers) if taken else len(misfit.blocks)
        directions = np.column_stack(
            [bands.unit_rises(misfit)[:, :count], *(one.step for one in taken)]
        )
        effects = np.column_stack(
            [by_block[:, :count] * misfit.fitted[:, None], *(one.effect for one in taken)]
        )
        norms = np.maximum(np.linalg.norm(effects, axis=0), 1e-100)
        left, values, right = np.linalg.svd(effects / norms, full_matrices=False)
        kept = values > DEPENDENT
        return _Projection(directions / norms @ (right[kept].T / values[kept]), left[:, kept])

    def _probed(self) -> tuple[Vector, float]:
        """The variance for unit noise, and the degrees of freedom, from paths on noisier data.

        In a long record one iteration frees many degrees of freedom, in directions that the
        noise itself chooses, so the directions taken do not show them all.
        """
        task = self._task
        misfit = task.misfit
        size = _PROBE_SIZE * max(np.sqrt(self._last.squares / task.count), task.noise.floor)
        probes = bands.noise_probes(misfit.fitted.shape, _PROBES) * misfit.fitted[:, None]
        ends = [self._repeated(change) for change in (size * probes).T]
        unchanged = self._path[-1]
        moves = np.column_stack([end.x - unchanged.x for end in ends]) / size
        unfitted = np.column_stack([end.residuals - unchanged.residuals for end in ends]) / size
        used = float(np.sum(probes * (probes - unfitted)) / _PROBES)
        variance = np.mean(moves**2, axis=1)
        for block in misfit.functions:
            reach = int(2 * block.length / max(used, _FEWEST_POOLED))
            own = moves[block.span].reshape(block.length, -1, _PROBES)
            variance[block.span] = bands.probed_variance(own, reach).ravel()
        return variance, used

    def _number_errors(
        self, sensitivities: Float[np.ndarray, "readings numbers"]
    ) -> tuple[Float[np.ndarray, "numbers numbers"], dict[str, str]]:
        """(JᵀJ)⁻¹ for the part of each number's effect that the functions cannot imitate."""
        misfit = self._task.misfit
        if not misfit.numbers:
            return np.zeros((0, 0)), {}
        steps = len(self._path)
        limit = _IMITATION_FACTOR * steps + _IMITATION_EXTRA
        of_functions = self._preconditioner[:, len(misfit.numbers) :]
        remainders = []
        notes = {}
        for block, column in zip(misfit.numbers, sensitivities.T * misfit.fitted, strict=True):
            path = linear_path(self._jacobian, of_functions, self._last.x, column)
            walked = list(itertools.islice(path, limit))
            end = walked[-1]
            remainders.append(end.residuals)
            fading = len(walked) == limit and end.squares < _STILL_FADING * walked[steps].squares
            if fading or end.squares < _VANISHED * walked[0].squares:
                notes[block.path] = "the data cannot separate it from the unknown function"
        inverse, _, others = invert_information(np.column_stack(remainders), misfit.numbers)
        return inverse, others | notes

    def outcome(self, status: Status) -> Outcome:
        task = self._task
        misfit = task.misfit
        x = self._last.x
        by_block, by_nuisance = misfit.derivatives(x, bands.unit_rises(misfit))
        projection = self._projection(by_block)
        variance = np.sum(projection.gain**2, axis=1)
        used = float(projection.span.shape[1])
        draws = projection.gain @ bands.standard_normals(misfit, int(used))
        if self._preconditioner.shape[1] > FEW and len(self._path) > 1:
            probed_variance, probed_used = self._probed()
            draws *= np.sqrt(np.maximum(probed_variance / (variance + TINY), 1))[:, None]
            variance = np.maximum(variance, probed_variance)
            used = float(np.clip(probed_used, used, task.count))
        noise = task.noise.from_residuals(self._last.squares, max(task.count - used, 1))
        numbers = len(misfit.numbers)
        inverse, notes = self._number_errors(by_block[:, :numbers])
        variance[:numbers] = np.diag(inverse)
        responses = bands.responses_to_steps(misfit, by_block)
        end = bands.end_variance(misfit, x, responses)
        variance = noise**2 * variance + end
        return bands.Anchored(
            x=x,
            guess=task.start,
            converged=status.converged,
            iterations=status.iterations,
            noise=noise,
            degrees_of_freedom=used,
            variance=variance,
            draws=bands.with_end(noise * draws, end),
            covariance=noise**2 * inverse,
            nuisance_sensitivities=-projection.gain @ (projection.span.T @ by_nuisance),
            sensitivities=by_block[:, :numbers],
            notes=bound_notes(misfit.numbers, x, np.sqrt(variance), 0 * variance) | notes,
            step_responses=responses,
            warnings=(bands.NOISE_ONLY, *bands.sharpness_warnings(misfit)),
        )
