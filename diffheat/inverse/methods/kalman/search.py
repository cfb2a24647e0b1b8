"""The course of one fit by the Kalman method. It has three stages:

1. the noise is found, and the fit converges with the even smoothing λᵢ of `smoothing.py`;
2. `noise_choice.py` looks at the noise again, and if that changes, stage 1 is repeated;
3. `final_choice.py` lets the smoothing vary in time, or else sharp functions are sharpened.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from diffheat.inverse.methods import gauss_newton
from diffheat.inverse.methods.base import Outcome, Task
from diffheat.inverse.methods.gauss_newton import Advance, Prediction, Status
from diffheat.inverse.methods.kalman.final_choice import Candidate, candidates, settle
from diffheat.inverse.methods.kalman.lack_of_fit import redundancy
from diffheat.inverse.methods.kalman.least_squares import LeastSquares
from diffheat.inverse.methods.kalman.linear_problem import Linearised
from diffheat.inverse.methods.kalman.noise_choice import contest, sparing_signal, without_filters
from diffheat.inverse.methods.kalman.reml import Reml
from diffheat.inverse.methods.kalman.smoothing import GivenSmoothing, Smoothing
from diffheat.inverse.methods.kalman.trust_region import TrustRegion
from diffheat.inverse.methods.kalman.uncertainty import outcome_at
from diffheat.inverse.methods.settings import Setting
from diffheat.inverse.objective.convolution import is_exactly_linear
from diffheat.inverse.objective.jacobian import Residuals, Vector
from diffheat.inverse.objective.noise.model import NoiseModel
from diffheat.inverse.objective.noise.whitening import Whitening
from diffheat.inverse.objective.prior import Prior
from diffheat.inverse.uncertainty.identifiability import difference_over_error
from diffheat.inverse.uncertainty.statistics import TINY
from diffheat.solvers.solution import Solution
from diffheat.time_limit import is_out_of_time

# Far from the answer a rough function would only fit the error of the linearisation. So
# continuation lets log λ rise by this much a step; or by the second, after a step that has gained
# this share of what was predicted.
_RISE = 4.0
_FAST_RISE = 12.0
_AS_PREDICTED = 0.98
# A linear problem is trusted after a step that has gained this share.
_TRUSTED_GAIN = 0.75
# After this step the smoothing stays as it is, so that the search must settle.
_LAST_CHOICE = 30
# Sharpening is done when it moves x by this fraction of its range, and fails after so many tries.
_STANDSTILL = 1e-3
_SHARPENINGS = 100
# A nonlinear fit makes its final choice up to so many times, until it then needs no more
# iterations than the second: a step, and one to see that it was enough.
_FINAL_CHOICES = 2
_SMALL_MOVE = 2

ProblemMaker: TypeAlias = Callable[[Linearised, Whitening], LeastSquares]


class Plan(NamedTuple):
    """The method's settings for one misfit. With `is_local`, the `priors` are the data's own."""

    priors: list[Prior]
    given: list[GivenSmoothing]
    switches: dict[str, bool]
    is_local: bool
    max_iterations: int


class KalmanSearch:
    """The state of one fit: a `RegularisedSearch`. Each linear problem solved is an iteration."""

    def __init__(
        self,
        plan: Plan,
        task: Task,
        linearised: Linearised | None = None,
        problem_for: ProblemMaker = LeastSquares,
    ) -> None:
        misfit = task.misfit
        self._task = task
        self._problem_for = problem_for
        self._linear = linearised is not None or is_exactly_linear(misfit)
        self._rise: float | None = None
        priors, self._given, self._switches, self._is_local, self._max_iterations = plan
        self._is_sharp = any(block.sharp for block in misfit.functions)
        self._iterations = 0
        self._x = task.start
        self._target = task.start
        self._region = TrustRegion()
        if linearised is None:
            task.progress("Solving at the guess", None)
            solutions = misfit.required_solutions(task.start)
            linearised = Linearised(misfit, task.start, misfit.residuals_of(solutions), priors)
        self._linearised = linearised
        self._start_with(task.noise, priors)

    def _start_with(self, noise: NoiseModel, priors: list[Prior]) -> None:
        """Before a final choice, which applies the given settings, the smoothing is the data's."""
        given = [GivenSmoothing(None, None)] * len(priors) if self._is_local else self._given
        self._noise = noise
        self._smoothing = Smoothing(noise, priors, given, self._linear)
        self._solved: LeastSquares | None = None
        self._candidates: list[Candidate] = []
        self._prediction = Prediction(np.inf, 1.0, False)
        self._gain = 1.0

    @property
    def _problem(self) -> LeastSquares:
        if self._solved is None or self._solved.linearised is not self._linearised:
            self._solved = self._problem_for(self._linearised, self._noise.whitening)
        return self._solved

    def run(self, earlier: Outcome | None = None) -> Outcome:
        """A fit that resumes an `earlier` one takes its noise, and needs no continuation."""
        if earlier is None or self._task.misfit.has_history or self._is_sharp:
            converged = self._fit_evenly(None if earlier is None else earlier.noise_model)
        else:
            converged = self._resume(earlier.noise_model or self._noise, earlier.settings)
        if self._is_local:
            converged = self._fit_locally(converged)
        settings = self._smoothing.settings() | self._switches
        if self._is_sharp:
            converged = self._sharpen()
        if self._linear and not self._task.misfit.only_start_is_uncertain:
            # Other nuisances act through the history.
            self._move_to(self._x, self._task.misfit.solutions(self._x))
        status = Status(converged, self._iterations)
        outcome = outcome_at(self._noise, self._linearised, self._smoothing, self._x, status)
        whitens = self._switches["whiten"]
        weighs = whitens or self._noise.given is not None
        return dataclasses.replace(
            outcome, settings=settings, has_sought_noise=whitens, weighs_noise=weighs
        )

    def _fit_evenly(self, known: NoiseModel | None) -> bool:
        finds_noise = known is None and self._switches["whiten"]
        if finds_noise and not self._task.misfit.has_history:
            return self._fit_then_find_noise()
        at_guess = self._linearised.residuals
        noise = known or (self._noise.found(at_guess) if finds_noise else self._noise.as_stated())
        if finds_noise:
            noise = sparing_signal(noise, at_guess, self._task.misfit)
        priors = self._smoothing.priors
        self._start_with(noise, list(priors))
        converged = self._converge(continuation=known is None)
        if not finds_noise or is_out_of_time():
            return converged
        residuals = self._linearised.residuals
        if self._linear:
            residuals = self._task.misfit.residuals_of(self._task.misfit.solutions(self._x))
        else:
            priors = self._smoothing.priors
        noise = sparing_signal(noise.judged_by(residuals, at_guess), at_guess, self._task.misfit)
        noise, options = contest(noise, at_guess, self._linearised, priors)
        if noise is not self._noise:
            self._start_with(noise, list(priors))
            converged = self._converge()
        if not any(one.order for one in self._given):
            self._candidates = options if self._linear else []
        return converged

    def _fit_then_find_noise(self) -> bool:
        """With no history to follow the noise, the residuals show it, as in a fit of numbers.

        Until then only the spikes are known, which must be left out from the first.
        """
        at_guess = self._linearised.residuals
        first = without_filters(self._noise.found(at_guess), at_guess, drifts=True)
        self._start_with(first, self._smoothing.priors)
        converged = self._converge(continuation=True)
        residuals = self._linearised.residuals
        noise = first.found(residuals).judged_by(residuals, residuals)
        noise = without_filters(noise, residuals, redundancy(first, self._problem) > 1)
        before, after = first.whitening, noise.whitening
        if (np.allclose(before.taps, after.taps) and not after.hum.any()) or is_out_of_time():
            self._noise = noise
            return converged
        return self._resume(noise, self._smoothing.settings())

    def _resume(self, noise: NoiseModel, settings: Mapping[str, Setting]) -> bool:
        """With no history. The smoothing stays if the fit is near its end with it."""
        self._start_with(noise, self._smoothing.priors)
        self._smoothing.resume(settings)
        self._predict_with(self._smoothing.likelihood(self._problem), capped=False)
        return self._converge(continuation=True)

    def _fit_locally(self, converged: bool) -> bool:
        """A nonlinear fit that the choice has moved far makes it once more."""
        smoothing = self._smoothing
        for _ in range(1 if self._linear else _FINAL_CHOICES):
            if not converged or is_out_of_time():
                break
            self._task.progress("Choosing where the history may be rough", None)
            known = smoothing.hypotheses if self._linear else []
            options = self._candidates or candidates(
                self._noise, self._problem, smoothing.priors, self._given, known
            )
            settle(smoothing, options, self._given)
            before = self._iterations
            converged = self._converge()
            if self._iterations - before <= _SMALL_MOVE:
                break
        return converged

    def _converge(self, continuation: bool = False) -> bool:
        if self._linear:
            self._take_exact_step()
            return True
        self._region = TrustRegion()
        self._rise = _RISE if continuation else None
        count = self._noise.whitening.used_count
        status = gauss_newton.minimise(self, count, self._max_iterations, test_last_point=False)
        return status.converged

    def _sharpen(self) -> bool:
        """Reweight the sharp functions until they stand still, and say whether they did."""
        for _ in range(_SHARPENINGS):
            before = self._x
            self._smoothing.sharpen(before)
            self._prediction = self._prediction._replace(reduction=np.inf)
            converged = self._converge()
            if np.max(np.abs(self._x - before)) <= _STANDSTILL * np.ptp(self._x):
                return converged
            if is_out_of_time():
                break
        return False

    def _take_exact_step(self) -> None:
        self._task.progress("Fitting", None)
        if not self._smoothing.is_settled:
            self._smoothing.choose(self._problem, rise=None)
        self._iterations = self._iterations + 1 if self._is_sharp else 1
        self._x = self._minimiser()

    def predict(self, index: int) -> Prediction:
        self._iterations += 1
        rms = np.sqrt(self._linearised.residuals @ self._linearised.residuals / self._task.count)
        self._task.progress(f"Fitting: step {self._iterations}, residual {rms:.3g} rms", None)
        may_choose = index <= _LAST_CHOICE and not self._smoothing.is_settled
        waits = False
        if may_choose and not self._task.misfit.has_history:
            # The redundancy of the readings changes by leaps. So a choice waits for a linear
            # problem that can be trusted, and the last steps do not chase it.
            is_near = gauss_newton.is_near(self._prediction, self._task.count)
            waits = not is_near and 0 < self._gain < _TRUSTED_GAIN
            may_choose = not waits and (self._prediction.capped or not is_near)
        if may_choose:
            return self._predict_with(*self._smoothing.choose(self._problem, self._rise))
        return self._predict_with(self._smoothing.likelihood(self._problem), capped=waits)

    def _predict_with(self, reml: Reml, capped: bool) -> Prediction:
        posterior = self._problem.posterior(self._smoothing.priors, self._smoothing.log_variances)
        self._target = posterior.x
        reduction = self._cost(self._x, self._linearised.residuals) - posterior.evidence.cost
        prediction = Prediction(reduction, reml.noise_variance(posterior.evidence), capped)
        self._prediction = prediction
        return prediction

    def advance(self, limit: int) -> Advance:
        misfit = self._task.misfit
        step = self._target - self._x

        def evaluate(length: float) -> tuple[float, tuple[Vector, list[Solution]]]:
            x = self._x + misfit.limit_log_step(length * step)
            solutions = misfit.solutions(x)
            return self._cost(x, misfit.residuals_of(solutions)), (x, solutions)

        cost = self._cost(self._x, self._linearised.residuals)
        line_search = gauss_newton.line_search_for(self._prediction, self._task.count)
        if misfit.has_history or not misfit.is_logarithmic.any():
            accepted = line_search.backtrack(evaluate, cost)
        else:
            chosen = self._smoothing.priors, self._smoothing.log_variances
            accepted = self._region.step(self._problem, *chosen, line_search.trials)
        self._gain = (
            0.0
            if accepted is None
            else (cost - accepted.cost) / max(self._prediction.reduction, TINY)
        )
        if self._rise is not None:
            self._rise = _FAST_RISE if self._gain > _AS_PREDICTED else _RISE
        if accepted is None:
            return Advance(0.0, iterations=1)
        x, solutions = accepted.point
        self._move_to(x, solutions)
        self._restrain(solutions)
        return Advance(cost - accepted.cost, iterations=1)

    def _minimiser(self) -> Vector:
        """Of the linear problem."""
        return self._problem.posterior(self._smoothing.priors, self._smoothing.log_variances).x

    def _cost(self, x: Vector, residuals: Residuals) -> float:
        with np.errstate(over="ignore"):
            white = self._noise.whitening.residuals(residuals)
            return float(white @ white + self._smoothing.penalty(x))

    def _move_to(self, x: Vector, solutions: list[Solution]) -> None:
        misfit = self._task.misfit
        residuals = misfit.residuals_of(solutions)
        self._x = x
        self._linearised = Linearised(misfit, x, residuals, self._smoothing.priors)

    def _restrain(self, solutions: Sequence[Solution]) -> None:
        """Hold an unknown h(t) still where the surface is at the temperature of the fluid."""
        filled = self._task.misfit.filled(self._x, np)
        priors = self._smoothing.priors
        for index, prior in enumerate(priors):
            block = prior.block
            if block.is_history:
                problem, _ = filled[block.run]
                surface = solutions[block.run].surface_temperature
                priors[index] = prior.restrained(difference_over_error(block, problem, surface))
