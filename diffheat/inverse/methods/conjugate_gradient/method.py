"""The method of conjugate gradients, whose only regularisation is to stop early.

That is Alifanov's iterative regularisation. `iteration.py` has the equations.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar

import numpy as np
from scipy import sparse

from diffheat.errors import InputError
from diffheat.inverse.methods.base import InverseMethod, Outcome, Task
from diffheat.inverse.methods.conjugate_gradient.basis import (
    BASES,
    BasisFunction,
    orthonormal_basis,
)
from diffheat.inverse.methods.conjugate_gradient.iteration import (
    Iterate,
    PreconditionerMatrix,
    linear_path,
    newton_path,
    nonlinear_path,
)
from diffheat.inverse.methods.conjugate_gradient.uncertainty import FEW, PathErrors
from diffheat.inverse.methods.gauss_newton import Status
from diffheat.inverse.methods.parameter_choice import Discrepancy
from diffheat.inverse.methods.restarts import Improvement, Restart, minimise_with_restarts
from diffheat.inverse.methods.settings import Setting
from diffheat.inverse.objective.jacobian import Jacobian, Vector
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.objective.prior import trapezoid_weights
from diffheat.inverse.objective.state_space import is_linear_fit
from diffheat.inverse.uncertainty import bands
from diffheat.time_limit import is_out_of_time
from diffheat.validation import require_choice, require_count

FORMULAS = ("polak_ribiere", "fletcher_reeves")
_REASONS = ("discrepancy", "iterations", "max_iterations", "minimum", "stall")
_DEFAULT_TERMS = 10
# A round takes one iteration for each number, which is exact if the problem is linear. It goes on
# up to this many for each, until a step would gain this fraction of what the round set out to.
_ITERATIONS_PER_NUMBER = 4
_ROUND_DONE = 1e-6
# Among few coefficients, a step that lowers S by this many variances of the noise fits signal.
_SIGNAL = 12.0
# A path that ends while its next step predicts more than this fraction of S found no minimum.
_AT_MINIMUM = 1e-3
# A path of at least so many iterations has stalled if S halfway was within the first factor of
# the present S. It is then cut back to the first iterate within the second.
_FEWEST_FOR_STALL = 40
_STALLED = 1.01
_AS_GOOD = 1.02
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
    basis: str | Sequence[BasisFunction] | None = None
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
            return self._fit_functions(task)
        one_round = functools.partial(self._improve_numbers, task.misfit)
        outcome = minimise_with_restarts(task, one_round, self.iterations or self.max_iterations)
        return dataclasses.replace(outcome, settings={"formula": self.formula})

    def resumed(self, task: Task, earlier: Outcome) -> Outcome:
        # The path from the guess is the regularisation, so it is walked again.
        if isinstance(earlier, bands.Anchored):
            task = dataclasses.replace(task, start=earlier.guess)
        return self.run(task)

    def _improve_numbers(self, misfit: Misfit, restart: Restart) -> Improvement:
        count = len(restart.x)
        preconditioner = np.diag(1 / np.linalg.norm(restart.columns, axis=0))
        path = nonlinear_path(misfit, preconditioner, restart.x, self.formula)
        negligible = _ROUND_DONE * restart.predicted_reduction
        for iterate in itertools.islice(
            path, min(restart.limit, _ITERATIONS_PER_NUMBER * count) + 1
        ):
            if iterate.iterations >= count and iterate.predicted_reduction < negligible:
                break
        has_moved = iterate.x is not restart.x
        return Improvement(iterate.x if has_moved else None, max(iterate.iterations, 1))

    def _precondition(self, task: Task, jacobian: Jacobian) -> tuple[PreconditionerMatrix, Vector]:
        """Columns in which every unknown has a like effect, and the start within their span."""
        misfit = task.misfit
        start = task.start.copy()
        parts = []
        for block, rise in zip(misfit.blocks, bands.unit_rises(misfit).T, strict=True):
            weights = np.ones(1)
            if block.of:
                axis = np.asarray(block.axis)
                weights = np.repeat(trapezoid_weights(axis) / np.ptp(axis), block.width)
            if block.of and self.basis is not None:
                columns = orthonormal_basis(block, self.basis, self.terms or _DEFAULT_TERMS)
                start[block.span] = columns @ (columns.T @ (weights * start[block.span]))
            else:
                columns = sparse.diags_array(weights**-0.5)
            effect = np.linalg.norm(jacobian.times(rise)) or 1.0
            parts.append(columns * np.sqrt(block.width) / effect)
        return sparse.block_diag([sparse.coo_array(part) for part in parts], format="csr"), start

    def _is_within_noise(self, discrepancy: Discrepancy, few: bool, iterate: Iterate) -> bool:
        if self.iterations is not None and self.stopped_by in (None, "iterations"):
            return False
        residuals = iterate.residuals
        if few and iterate.predicted_reduction > _SIGNAL * discrepancy.noise(residuals) ** 2:
            return False
        return discrepancy.is_met(residuals)

    def _reason(self, within_noise: Callable[[Iterate], bool], iterate: Iterate) -> str | None:
        """Why to stop at an iterate, if there is a reason."""
        if self.iterations is not None:
            is_last = iterate.iterations >= self.iterations
            return (self.stopped_by or "iterations") if is_last else None
        if within_noise(iterate):
            return "discrepancy"
        is_cut_short = iterate.iterations >= self.max_iterations or is_out_of_time()
        return "max_iterations" if is_cut_short else None

    def _fit_functions(self, task: Task) -> Outcome:
        misfit = task.misfit
        linear = is_linear_fit(misfit)
        misfit.required_solutions(task.start)
        jacobian = Jacobian(misfit, task.start)
        preconditioner, start = self._precondition(task, jacobian)
        discrepancy = Discrepancy(task)
        few = preconditioner.shape[1] <= FEW
        within_noise = functools.partial(self._is_within_noise, discrepancy, few)
        reason_at = functools.partial(self._reason, within_noise)

        def ends(iterate: Iterate) -> bool:
            # A repeat must relinearise where the first fit did, or it takes another path.
            return reason_at(iterate) is not None or within_noise(iterate)

        if linear:
            residuals = misfit.residuals_of(misfit.solutions(start))
            path = linear_path(jacobian, preconditioner, start, residuals)
        else:
            path = newton_path(misfit, preconditioner, start, self.formula, ends)
        walked, reason = _walk(task, path, reason_at, may_stall=self.iterations is None)
        last = walked[-1]

        task.progress("Finding the band", None)
        if not linear:
            jacobian = Jacobian(misfit, last.x)
        status = Status(not self._has_failed(task, last, reason), last.iterations)
        outcome = PathErrors(task, jacobian, preconditioner, walked, linear).outcome(status)
        warnings = outcome.warnings
        if reason == "stall":
            warnings += (
                "The iteration stalled before the residuals had fallen to the noise. Check the "
                "model, or compare with the default method.",
            )
        settings = self._settings(last.iterations, reason)
        return dataclasses.replace(outcome, settings=settings, warnings=warnings)

    def _has_failed(self, task: Task, last: Iterate, reason: str) -> bool:
        if reason == "minimum":
            negligible = max(_AT_MINIMUM * last.squares, task.noise.floor**2)
            return bool(last.predicted_reduction > negligible)
        if reason == "stall":
            # With a basis, what is left may be all that the basis cannot follow.
            return self.basis is None and Discrepancy(task).excess(last.residuals) > _FAR
        return reason == "max_iterations"

    def _settings(self, iterations: int, reason: str) -> dict[str, Setting]:
        settings: dict[str, Setting] = {
            "formula": self.formula,
            "iterations": iterations,
            "stopped_by": reason,
        }
        if isinstance(self.basis, str):
            settings |= {"basis": self.basis, "terms": self.terms or _DEFAULT_TERMS}
        return settings


def _walk(
    task: Task, path: Iterator[Iterate], reason_at: Callable[[Iterate], str | None], may_stall: bool
) -> tuple[list[Iterate], str]:
    """The iterates up to the one to keep, and why that is the one."""
    walked: list[Iterate] = []
    for iterate in path:
        walked.append(iterate)
        iterations = iterate.iterations
        squares = iterate.squares
        rms = np.sqrt(squares / task.count)
        task.progress(f"Fitting: step {iterations}, residual {rms:.3g} rms", None)
        if reason := reason_at(iterate):
            return walked, reason
        # A model that cannot come within the noise is not let fit the noise in trying.
        if may_stall and iterations >= _FEWEST_FOR_STALL:
            halfway = [one for one in walked if one.iterations <= iterations // 2][-1]
            if halfway.squares < _STALLED * squares:
                worse = [one for one in walked if one.squares > _AS_GOOD * squares]
                return walked[: len(worse) + 1], "stall"
    return walked, "minimum"
