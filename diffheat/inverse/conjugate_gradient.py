"""The method of conjugate gradients, whose only regularisation is to stop early."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from diffheat.errors import InputError
from diffheat.inverse import bands
from diffheat.inverse.basis import BASES, orthonormal_basis
from diffheat.inverse.conjugate_paths import Iterate, linear_path, nonlinear_path, push
from diffheat.inverse.discrepancy import Discrepancy
from diffheat.inverse.kalman import is_linear
from diffheat.inverse.method import InverseMethod, Outcome, Task
from diffheat.inverse.misfit import Misfit
from diffheat.inverse.rounds import Round, in_rounds
from diffheat.inverse.settings import require_choice, require_whole
from diffheat.inverse.uncertainty import bound_notes, invert_information
from diffheat.solvers.method import require_count
from diffheat.solvers.solve import require_ok

FORMULAS = ("polak_ribiere", "fletcher_reeves")
# A step that lowers S by this many variances of the noise is fitting signal, whatever S is.
_SIGNAL = 12.0


@dataclasses.dataclass(frozen=True, kw_only=True)
class ConjugateGradient(InverseMethod):
    """Conjugate gradients. Functions stop by the discrepancy principle, numbers at the minimum.

    Args:
        formula: for γ, "polak_ribiere" or "fletcher_reeves".
        basis: "linear", "constant" (both piecewise), "cosine" or "polynomial", or a list of
            callables C_j. Each unknown function is then Σ P_j C_j along its first axis.
        terms: how many functions a named basis has; 10 by default.
        iterations: stop after so many, and not by the discrepancy principle.
        max_iterations: after which the fit is marked as not converged.
    """

    name: ClassVar[str] = "cg"
    formula: str = "polak_ribiere"
    basis: Any = None
    terms: int | None = None
    iterations: int | None = None
    max_iterations: int = 2000

    def __post_init__(self) -> None:
        require_choice("formula", self.formula, FORMULAS)
        require_count("terms", self.terms, 1, 1000)
        require_count("iterations", self.iterations, 1, 100_000)
        require_whole("max_iterations", self.max_iterations, 1, 100_000)
        if isinstance(self.basis, list | tuple) and self.basis and all(map(callable, self.basis)):
            object.__setattr__(self, "basis", tuple(self.basis))
        elif self.basis is not None:
            require_choice("basis", self.basis, BASES)
        if self.terms is not None and not isinstance(self.basis, str):
            raise InputError(f"terms needs a named basis. Choose from: {', '.join(BASES)}.")

    def refusal(self, misfit: Misfit) -> str | None:
        if self.basis is not None and not misfit.functions:
            return "it was given a basis, and no function is unknown"
        return None

    def run(self, task: Task) -> Outcome:
        if task.misfit.functions:
            return self._functions(task)
        one_round = functools.partial(self._improve_numbers, task.misfit)
        outcome = in_rounds(task, one_round, self.iterations or self.max_iterations)
        return dataclasses.replace(outcome, settings={"formula": self.formula})

    def resumed(self, task: Task, earlier: Outcome) -> Outcome:
        # The path from the guess is the regularisation, so it is walked again.
        if isinstance(earlier, bands.Anchored):
            task = dataclasses.replace(task, start=earlier.guess)
        return self.run(task)

    def _improve_numbers(self, misfit: Misfit, at: Round) -> tuple[np.ndarray | None, int]:
        frame = np.diag(1 / np.linalg.norm(at.columns, axis=0))
        path = nonlinear_path(misfit, frame, at.x, self.formula)
        for steps, iterate in enumerate(itertools.islice(path, min(at.limit, 4 * len(at.x)) + 1)):
            if steps >= len(at.x) and iterate.promised < 1e-6 * at.left:
                break
        return None if iterate.x is at.x else iterate.x, max(steps, 1)

    def _frame(self, misfit: Misfit, x: np.ndarray) -> tuple[Any, np.ndarray]:
        """Columns in which every unknown has a like effect, and `x` within their span."""
        parts, x = [], x.copy()
        for block, rise in zip(misfit.blocks, bands.unit_rises(misfit).T, strict=True):
            effect = np.linalg.norm(push(misfit, x, rise)) or 1.0
            weights = np.ones(1)
            if block.of:
                weights = bands.shares(block.points[0]) / np.ptp(block.points[0])
                weights = np.repeat(weights, block.size // block.shape[0])
            columns = sparse.diags_array(weights**-0.5)
            if block.of and self.basis is not None:
                columns = orthonormal_basis(block, self.basis, self.terms or 10)
                x[block.span] = columns @ (columns.T @ (weights * x[block.span]))
            parts.append(columns * np.sqrt(block.size / block.shape[0] if block.of else 1) / effect)
        return sparse.block_diag(parts, format="csr"), x

    def _walk(self, task: Task, path: Iterator[Iterate]) -> tuple[list[Iterate], str]:
        """The iterates up to the one to keep, and why that is the one."""
        walked: list[Iterate] = []
        discrepancy = Discrepancy(task)
        for steps, iterate in enumerate(path):
            walked.append(iterate)
            squares = iterate.squares
            task.progress(f"Fitting: step {steps}, {np.sqrt(squares / task.count):.3g} K rms", None)
            if self.iterations is not None:
                if steps == self.iterations:
                    return walked, "iterations"
                continue
            if discrepancy.is_met(iterate.residuals) and (
                iterate.promised < _SIGNAL * discrepancy.noise(iterate.residuals) ** 2
            ):
                return walked, "discrepancy"
            if steps >= self.max_iterations:
                return walked, "max_iterations"
            if steps >= 40 and walked[steps // 2].squares < 1.01 * squares:
                return walked[: 1 + sum(one.squares > 1.02 * squares for one in walked)], "stall"
        return walked, "minimum"

    def _functions(self, task: Task) -> Outcome:
        misfit, linear = task.misfit, is_linear(task.misfit)
        frame, start = self._frame(misfit, task.start)
        solutions = misfit.solutions(start)
        for solution in solutions:
            require_ok(solution)
        if linear:
            path = linear_path(misfit, start, frame, start, misfit.residuals_of(solutions))
        else:
            path = nonlinear_path(misfit, frame, start, self.formula)
        walked, reason = self._walk(task, path)
        steps, last = len(walked) - 1, walked[-1]
        task.progress("Finding the band", None)
        taken = walked[:-1] if linear else _equivalent(misfit, frame, start, last, steps)
        # With no basis to hold it, a path that ends by itself has lost its way.
        lost = reason == "minimum" and last.promised > max(1e-3 * last.squares, task.least_noise**2)
        outcome = _outcome(task, frame, last, taken, not lost and reason != "max_iterations", steps)
        settings: dict[str, float | int | str] = {"formula": self.formula, "iterations": steps}
        settings["stopped_by"] = reason
        if isinstance(self.basis, str):
            settings |= {"basis": self.basis, "terms": self.terms or 10}
        return dataclasses.replace(outcome, settings=settings)


def _equivalent(
    misfit: Misfit, frame: Any, start: np.ndarray, last: Iterate, steps: int
) -> list[Iterate]:
    """The steps by which the tangent at the estimate comes as close to the readings."""
    residuals = last.residuals + push(misfit, last.x, start - last.x)
    path = itertools.islice(linear_path(misfit, last.x, frame, start, residuals), steps)
    return list(itertools.takewhile(lambda one: one.squares > last.squares, path))


def _outcome(
    task: Task, frame: Any, last: Iterate, taken: list[Iterate], converged: bool, steps: int
) -> Outcome:
    """The estimate is the least-squares one among the directions `taken`, and has that error."""
    misfit, count = task.misfit, len(task.misfit.numbers)
    by_block, by_tolerance = misfit.derivatives(last.x, bands.unit_rises(misfit))
    # A function that the readings never moved still has the error of its level.
    rises = bands.unit_rises(misfit)[:, : count if taken else None]
    directions = np.column_stack([rises, *(one.direction for one in taken)])
    effects = by_block[:, : rises.shape[1]] * misfit.fitted[:, None]
    effects = np.column_stack([effects, *(one.effect for one in taken)])
    norms = np.maximum(np.linalg.norm(effects, axis=0), 1e-100)
    left, values, right = np.linalg.svd(effects / norms, full_matrices=False)
    kept = values > 1e-6
    spread, used = directions / norms @ (right[kept].T / values[kept]), int(kept.sum())
    noise = task.noise or max(np.sqrt(last.squares / max(task.count - used, 1)), task.least_noise)
    responses = bands.responses_to_steps(misfit, by_block)
    variance = noise**2 * np.sum(spread**2, axis=1) + bands.end_variance(misfit, last.x, responses)
    inverse, notes = _number_errors(misfit, last.x, frame, by_block[:, :count], used)
    variance[:count] = noise**2 * np.diag(inverse)
    return bands.Anchored(
        x=last.x,
        guess=task.start,
        converged=converged,
        iterations=steps,
        noise=noise,
        degrees_of_freedom=used,
        variance=variance,
        covariance=noise**2 * inverse,
        shifts=-spread @ (left[:, kept].T @ by_tolerance),
        sensitivities=by_block[:, :count],
        notes=bound_notes(misfit.numbers, last.x, np.sqrt(variance), 0 * variance) | notes,
        step_responses=responses,
        warnings=(bands.NOISE_ONLY, *bands.sharpness_warnings(misfit)),
    )


def _number_errors(
    misfit: Misfit, x: np.ndarray, frame: Any, sensitivities: np.ndarray, used: int
) -> tuple[np.ndarray, dict[str, str]]:
    """(JᵀJ)⁻¹ for the part of each number's effect that the functions cannot imitate."""
    if not misfit.numbers:
        return np.zeros((0, 0)), {}
    own, notes = [], {}
    for block, column in zip(misfit.numbers, sensitivities.T * misfit.fitted, strict=True):
        path = linear_path(misfit, x, frame[:, len(misfit.numbers) :], x, column)
        walked = list(itertools.islice(path, 4 * used + 40))
        own.append(walked[-1].residuals)
        fading = len(walked) == 4 * used + 40 and walked[-1].squares < 0.2 * walked[used].squares
        if fading or walked[-1].squares < 1e-10 * walked[0].squares:
            notes[block.path] = "the data cannot separate it from the unknown function"
    inverse, _, others = invert_information(np.column_stack(own), misfit.numbers)
    return inverse, others | notes
