"""The method of conjugate gradients, whose only regularisation is to stop early."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from diffheat.errors import InputError
from diffheat.inverse.methods.base import InverseMethod, Outcome, Task
from diffheat.inverse.methods.conjugate_gradient.basis import BASES, orthonormal_basis
from diffheat.inverse.methods.conjugate_gradient.iteration import (
    Iterate,
    Products,
    linear_path,
    long_path,
    nonlinear_path,
)
from diffheat.inverse.methods.conjugate_gradient.uncertainty import FEW, Errors
from diffheat.inverse.methods.first_order.restarts import Round, in_rounds
from diffheat.inverse.methods.parameter_choice import Discrepancy
from diffheat.inverse.methods.settings import Setting
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.objective.state_space import is_linear_fit
from diffheat.inverse.uncertainty import bands
from diffheat.solvers.solve import require_ok
from diffheat.validation import require_choice, require_count

FORMULAS = ("polak_ribiere", "fletcher_reeves")
# Among few coefficients, a step that lowers S by this many variances of the noise fits signal.
_SIGNAL = 12.0
_REASONS = ("discrepancy", "iterations", "max_iterations", "minimum", "stall")
# A stall with S this many times that of the noise has not come near the readings.
_FAR = 9.0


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
        stopped_by: what ended the fit whose `iterations` are given, as its `settings` report it.
    """

    name: ClassVar[str] = "cg"
    formula: str = "polak_ribiere"
    basis: Any = None
    terms: int | None = None
    iterations: int | None = None
    max_iterations: int = 2000
    stopped_by: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("formula", self.formula, FORMULAS)
        require_count("terms", self.terms, 1, 1000)
        # A fit whose guess was already within the noise reports no iterations.
        require_count("iterations", self.iterations, int(self.stopped_by is None), 100_000)
        if self.stopped_by is not None:
            require_choice("stopped_by", self.stopped_by, _REASONS)
            if self.iterations is None:
                raise InputError("stopped_by needs iterations. Give both, or neither.")
        require_count("max_iterations", self.max_iterations, 1, 100_000, optional=False)
        callables = isinstance(self.basis, tuple) and self.basis and all(map(callable, self.basis))
        if self.basis is not None and not callables:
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

    def _frame(self, misfit: Misfit, x: np.ndarray, products: Products) -> tuple[Any, np.ndarray]:
        """Columns in which every unknown has a like effect, and `x` within their span."""
        parts, x = [], x.copy()
        for block, rise in zip(misfit.blocks, bands.unit_rises(misfit).T, strict=True):
            effect = np.linalg.norm(products.forward(rise)) or 1.0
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

    def _is_within_noise(self, discrepancy: Discrepancy, few: bool, iterate: Iterate) -> bool:
        if self.iterations is not None and self.stopped_by in (None, "iterations"):
            return False
        signal = few and iterate.promised > _SIGNAL * discrepancy.noise(iterate.residuals) ** 2
        return discrepancy.is_met(iterate.residuals) and not signal

    def _reason(self, within_noise: Callable[[Iterate], bool], iterate: Iterate) -> str | None:
        """Why to stop at an iterate, if there is a reason."""
        if self.iterations is not None:
            return (self.stopped_by or "iterations") if iterate.steps >= self.iterations else None
        if within_noise(iterate):
            return "discrepancy"
        return "max_iterations" if iterate.steps >= self.max_iterations else None

    def _functions(self, task: Task) -> Outcome:
        misfit, linear = task.misfit, is_linear_fit(task.misfit)
        for solution in misfit.solutions(task.start):
            require_ok(solution)
        products = Products(misfit, task.start)
        frame, start = self._frame(misfit, task.start, products)
        discrepancy = Discrepancy(task)
        within_noise = functools.partial(self._is_within_noise, discrepancy, frame.shape[1] <= FEW)
        ends = functools.partial(self._reason, within_noise)
        if linear:
            path = linear_path(products, frame, start, misfit.residuals_of(misfit.solutions(start)))
        else:
            # A repeat must leave each tangent where the first fit did, or it takes another path.
            path = long_path(
                misfit, frame, start, self.formula, lambda one: ends(one) or within_noise(one)
            )
        walked, reason = _walk(task, path, ends, stalls=self.iterations is None)
        steps, last = walked[-1].steps, walked[-1]
        task.progress("Finding the band", None)
        lost = reason == "minimum" and last.promised > max(1e-3 * last.squares, task.noise.floor**2)
        warnings = []
        if reason == "stall":
            warnings.append(
                "The iteration stalled before the residuals had fallen to the noise. Check the "
                "model, or compare with the default method."
            )
            # With a basis, what is left may be all that the basis cannot follow.
            lost = self.basis is None and discrepancy.excess(last.residuals) > _FAR
        errors = Errors(
            task, products if linear else Products(misfit, last.x), frame, walked, linear
        )
        outcome = errors.outcome(
            converged=not lost and reason != "max_iterations", iterations=steps
        )
        settings: dict[str, Setting] = {"formula": self.formula, "iterations": steps}
        settings["stopped_by"] = reason
        if isinstance(self.basis, str):
            settings |= {"basis": self.basis, "terms": self.terms or 10}
        return dataclasses.replace(
            outcome, settings=settings, warnings=(*outcome.warnings, *warnings)
        )


def _walk(
    task: Task, path: Iterator[Iterate], ends: Callable[[Iterate], str | None], stalls: bool
) -> tuple[list[Iterate], str]:
    """The iterates up to the one to keep, and why that is the one."""
    walked: list[Iterate] = []
    for iterate in path:
        walked.append(iterate)
        steps, squares = iterate.steps, iterate.squares
        task.progress(f"Fitting: step {steps}, {np.sqrt(squares / task.count):.3g} K rms", None)
        if reason := ends(iterate):
            return walked, reason
        # A model that cannot come within the noise is not let fit the noise in trying.
        halfway = [one for one in walked if one.steps <= steps // 2][-1]
        if stalls and steps >= 40 and halfway.squares < 1.01 * squares:
            return walked[: 1 + sum(one.squares > 1.02 * squares for one in walked)], "stall"
    return walked, "minimum"
