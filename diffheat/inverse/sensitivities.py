"""What a test could tell, before it is run."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from diffheat.errors import InputError
from diffheat.inverse.fit import refuse_moving_jumps
from diffheat.inverse.methods.base import Outcome, Task
from diffheat.inverse.methods.gauss_newton import Status
from diffheat.inverse.objective.build import build, cases_at, gather, with_solvers
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.objective.noise.model import NoiseModel
from diffheat.inverse.objective.noise.weights import Weights
from diffheat.inverse.objective.state_space import require_finite
from diffheat.inverse.planned import Sensitivities
from diffheat.inverse.uncertainty.covariance import numbers_outcome
from diffheat.inverse.uncertainty.derived import derived_estimates
from diffheat.inverse.uncertainty.estimates import number_estimates, scaled_sensitivities
from diffheat.inverse.uncertainty.identifiability import number_warnings
from diffheat.logs.log import Log
from diffheat.model.derived import GivenDerived
from diffheat.model.problem import Problem
from diffheat.model.sensor import Sensor, checked_noise
from diffheat.model.slots import replace, slots
from diffheat.model.unknowns import Column, UnknownFunction
from diffheat.output.origin import Origin
from diffheat.solvers.base import Method
from diffheat.solvers.registry import with_fallback
from diffheat.solvers.request import Numbers, Time, with_start

_DEFAULT_NOISE = 0.1


def sensitivities(
    problem: Problem,
    times: Numbers | None,
    sensors: Sensor | Sequence[Sensor],
    *,
    noise: float | None = None,
    start: Time = 0.0,
    fit_window: Sequence[Time] | None = None,
    derived: GivenDerived | None = None,
    solver: Method | str | None = None,
) -> Sensitivities:
    """Scaled sensitivity coefficients and expected errors, with no measurement.

    `times` are those of the planned samples, or None if steady. `noise` is that of each sensor
    that has none of its own, and 0.1 by default. `fit_window` and `derived` are as in `fit`.
    """
    noise = checked_noise(noise) or _DEFAULT_NOISE
    # With any log at all, the problem and the sensors are checked as in a fit.
    planned = gather(problem, {"none": 0.0}, sensors).sensors[0]
    _refuse_logged_values(problem, planned)
    log, sampled = _blank_log(times, start, len(planned))
    numbered = [replace(sensor, column=str(index)) for index, sensor in enumerate(planned)]
    inputs = gather(problem, log, numbered, fit_window=fit_window, derived=derived)
    misfit, guesses = build(inputs)
    refuse_moving_jumps(misfit, guesses)
    outcome = with_fallback(
        lambda wanted: _perfect_fit(with_solvers(misfit, guesses, wanted), guesses, noise),
        cases_at(misfit, guesses),
        solver,
    )
    parameters, correlation = number_estimates(misfit, outcome)
    scaled = scaled_sensitivities(misfit, outcome)[0]
    return Sensitivities(
        times=None if log.times is None else log.times[sampled],
        sensors=tuple(sensor.name for sensor in planned),
        scaled={path: values[sampled] for path, values in scaled.items()},
        parameters=parameters,
        correlation=correlation,
        noise=outcome.noise,
        derived=derived_estimates(inputs.derived, misfit, outcome),
        units=tuple(sensor.unit for sensor in planned),
        noise_unit=misfit.unit,
        _origin=Origin(problem, planned, solver),
        warnings=tuple(number_warnings(parameters, outcome.covariance)),
    )


def _refuse_logged_values(problem: Problem, sensors: tuple[Sensor, ...]) -> None:
    for path, value, _ in slots((problem, sensors)):
        if isinstance(value, UnknownFunction | Column):
            raise InputError(
                f"{path} needs a log. To plan a test, give it as a table, or as an unknown number "
                "times a formula."
            )


def _blank_log(
    times: Numbers | None, start: Time, columns: int
) -> tuple[Log, Bool[np.ndarray, "times"]]:
    """A log that reads 0 at the planned times, and which of its rows those are.

    Its first row is the start, which need not be one of them. Its columns are named by number.
    """
    rows = None
    sampled = np.ones(1, bool)
    if times is not None:
        joined = with_start(times, start)
        rows = np.unique(joined)
        sampled = np.isin(rows, joined[1:])
    readings = np.where(sampled, 0.0, np.nan)
    return Log(rows, {str(index): readings for index in range(columns)}), sampled


def _perfect_fit(misfit: Misfit, x: Float[np.ndarray, "numbers"], noise: float) -> Outcome:
    """The outcome of a fit that has ended at `x` with no residuals."""
    misfit.required_solutions(x)
    derivatives = misfit.derivatives(x, np.eye(misfit.size))
    require_finite(*derivatives)
    task = Task(misfit, x, NoiseModel(misfit.records, noise))
    residuals = np.zeros(len(misfit.fitted))
    stated = task.noise.as_stated()
    weighed = stated, Weights.by_noise(stated)
    return numbers_outcome(task, x, Status(True, 0), (residuals, *derivatives), weighed)
