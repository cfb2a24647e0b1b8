"""The effect of the noise on a function that conjugate gradients have found."""

import itertools
from typing import Any

import numpy as np

from diffheat.inverse.methods.base import Outcome, Task
from diffheat.inverse.methods.conjugate_gradient.iteration import Iterate, Products, linear_path
from diffheat.inverse.uncertainty import bands
from diffheat.inverse.uncertainty.covariance import bound_notes, invert_information

FEW = 50
"""Among no more coefficients than this, an iteration frees about one degree of freedom."""
_PROBES = 8


class Errors:
    """`products` are those at the end of the path `walked`."""

    def __init__(
        self, task: Task, products: Products, frame: Any, walked: list[Iterate], linear: bool
    ) -> None:
        self._task, self._products, self._frame, self._last = task, products, frame, walked[-1]
        self._path = walked
        if not linear:  # the path on which the tangent at the estimate comes as close
            start, self._path = walked[0].x, []
            residuals = self._last.residuals + products.forward(start - self._last.x)
            for iterate in itertools.islice(self._from(start, residuals), self._last.steps + 1):
                self._path.append(iterate)
                if iterate.squares <= self._last.squares:
                    break

    def _from(self, x: np.ndarray, residuals: np.ndarray) -> Any:
        return linear_path(self._products, self._frame, x, residuals)

    def _answers(self, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How as many iterations move x and the residuals, for columns of changed residuals."""
        (first, *_), last = self._path, self._path[-1]
        ends = [
            next(
                itertools.islice(
                    self._from(first.x, first.residuals + one), len(self._path) - 1, None
                )
            )
            for one in changes.T
        ]
        moves = [(end.x - last.x, end.residuals - last.residuals) for end in ends]
        return tuple(np.column_stack(part) for part in zip(*moves, strict=True))  # type: ignore[return-value]

    def _projection(self, by_block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(G, U), with G Uᵀ the least-squares map from readings to the directions taken."""
        misfit, taken = self._task.misfit, self._path[:-1]
        # A function that the readings never moved still has the error of its level.
        rises = bands.unit_rises(misfit)[:, : len(misfit.numbers) if taken else None]
        directions = np.column_stack([rises, *(one.direction for one in taken)])
        effects = by_block[:, : rises.shape[1]] * misfit.fitted[:, None]
        effects = np.column_stack([effects, *(one.effect for one in taken)])
        norms = np.maximum(np.linalg.norm(effects, axis=0), 1e-100)
        left, values, right = np.linalg.svd(effects / norms, full_matrices=False)
        kept = values > 1e-6
        return directions / norms @ (right[kept].T / values[kept]), left[:, kept]

    def _probed(self) -> tuple[np.ndarray, float]:
        """The variance for unit noise, and the degrees of freedom, from walks on noisier data.

        In a long record one iteration frees many degrees of freedom, in directions that the
        noise itself chooses, so the directions taken do not show them all.
        """
        task, misfit = self._task, self._task.misfit
        size = 0.3 * max(np.sqrt(self._last.squares / task.count), task.noise.floor)
        probes = bands.noise_probes(misfit.fitted.shape, _PROBES) * misfit.fitted[:, None]
        moves, left = (part / size for part in self._answers(size * probes))
        used = float(np.sum(probes * (probes - left)) / _PROBES)
        variance = np.mean(moves**2, axis=1)
        for block in misfit.functions:
            reach = int(2 * block.shape[0] / max(used, 8))
            own = moves[block.span].reshape(block.shape[0], -1, _PROBES)
            variance[block.span] = bands.probed_variance(own, reach).ravel()
        return variance, used

    def _number_errors(self, sensitivities: np.ndarray) -> tuple[np.ndarray, dict[str, str]]:
        """(JᵀJ)⁻¹ for the part of each number's effect that the functions cannot imitate."""
        misfit, steps = self._task.misfit, len(self._path)
        if not misfit.numbers:
            return np.zeros((0, 0)), {}
        own, notes, frame = [], {}, self._frame[:, len(misfit.numbers) :]
        for block, column in zip(misfit.numbers, sensitivities.T * misfit.fitted, strict=True):
            path = linear_path(self._products, frame, self._last.x, column)
            walked = list(itertools.islice(path, 4 * steps + 40))
            own.append(walked[-1].residuals)
            fading = (
                len(walked) == 4 * steps + 40 and walked[-1].squares < 0.2 * walked[steps].squares
            )
            if fading or walked[-1].squares < 1e-10 * walked[0].squares:
                notes[block.path] = "the data cannot separate it from the unknown function"
        inverse, _, others = invert_information(np.column_stack(own), misfit.numbers)
        return inverse, others | notes

    def outcome(self, **status: Any) -> Outcome:
        task, misfit, x = self._task, self._task.misfit, self._last.x
        by_block, by_nuisance = misfit.derivatives(x, bands.unit_rises(misfit))
        spread, onto = self._projection(by_block)
        variance, used = np.sum(spread**2, axis=1), float(onto.shape[1])
        shifts = -spread @ (onto.T @ by_nuisance)
        if self._frame.shape[1] > FEW and len(self._path) > 1:
            probed, freed = self._probed()
            variance, used = np.maximum(variance, probed), float(np.clip(freed, used, task.count))
        found = max(np.sqrt(self._last.squares / max(task.count - used, 1)), task.noise.floor)
        noise, count = task.noise.given or float(found), len(misfit.numbers)
        inverse, notes = self._number_errors(by_block[:, :count])
        responses, variance[:count] = bands.responses_to_steps(misfit, by_block), np.diag(inverse)
        variance = noise**2 * variance + bands.end_variance(misfit, x, responses)
        return bands.Anchored(
            x=x,
            guess=task.start,
            noise=noise,
            degrees_of_freedom=used,
            variance=variance,
            covariance=noise**2 * inverse,
            nuisance_sensitivities=shifts,
            sensitivities=by_block[:, :count],
            notes=bound_notes(misfit.numbers, x, np.sqrt(variance), 0 * variance) | notes,
            step_responses=responses,
            warnings=(bands.NOISE_ONLY, *bands.sharpness_warnings(misfit)),
            **status,
        )
