"""What a test could tell, before it is run."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from diffheat.errors import InputError
from diffheat.inverse.methods.base import Task
from diffheat.inverse.objective.build import build, cases_at, gather, with_solvers
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.objective.noise import NoiseModel, checked_noise
from diffheat.inverse.objective.state_space import require_finite
from diffheat.inverse.result import Sensitivities
from diffheat.inverse.uncertainty.build_result import (
    number_estimates,
    number_warnings,
    scaled_sensitivities,
)
from diffheat.inverse.uncertainty.covariance import numbers_outcome
from diffheat.logs.log import Log
from diffheat.model.problem import Problem, Sensor
from diffheat.model.slots import replace, slots
from diffheat.model.unknowns import Column, UnknownFunction
from diffheat.solvers.base import Method
from diffheat.solvers.registry import with_fallback
from diffheat.solvers.request import with_start
from diffheat.solvers.solve import require_ok


def sensitivities(
    problem: Problem,
    times: Any,
    sensors: Sequence[Sensor],
    *,
    noise: float | None = None,
    start: float = 0.0,
    solver: Method | str | None = None,
) -> Sensitivities:
    """Scaled sensitivity coefficients and expected errors, with no measurement.

    `times` are those of the planned samples, or None if steady. `noise` is in K, 0.1 by default.
    """
    noise = checked_noise(noise) or 0.1
    sensors = gather(problem, {"none": 0.0}, sensors).sensors[0]
    for path, value, _ in slots(problem):
        if isinstance(value, UnknownFunction | Column):
            raise InputError(
                f"{path} needs a log. To plan a test, give it as a table, or as an unknown number "
                "times a formula."
            )
    joined = with_start(times, start)
    every = None if joined is None else np.unique(joined)
    sampled = np.ones(1, bool) if every is None else np.isin(every, joined[1:])
    log = Log(every, {str(index): np.where(sampled, 0.0, np.nan) for index in range(len(sensors))})
    watching = [replace(sensor, column=str(index)) for index, sensor in enumerate(sensors)]
    misfit, x = build(gather(problem, log, watching))
    misfit, derivatives = with_fallback(
        lambda wanted: _differentiated(with_solvers(misfit, x, wanted), x),
        cases_at(misfit, x),
        solver,
    )
    linearised = np.zeros(len(misfit.fitted)), *derivatives
    outcome = numbers_outcome(
        Task(misfit, x, NoiseModel(misfit.records, noise)), x, True, 0, linearised
    )
    parameters, correlation = number_estimates(misfit, outcome, 1.0, np.inf)
    scaled = scaled_sensitivities(misfit, outcome)[0]
    return Sensitivities(
        times=None if every is None else every[sampled],
        sensors=tuple(sensor.name for sensor in sensors),
        scaled={path: values[sampled] for path, values in scaled.items()},
        parameters=parameters,
        correlation=correlation,
        noise=noise,
        warnings=tuple(number_warnings(parameters, outcome.covariance)),
    )


def _differentiated(misfit: Misfit, x: np.ndarray) -> tuple[Misfit, tuple[np.ndarray, np.ndarray]]:
    """The misfit, and its derivatives by the unknowns and by the tolerances."""
    require_ok(misfit.solutions(x)[0])
    derivatives = misfit.derivatives(x, np.eye(misfit.size))
    require_finite(*derivatives)
    return misfit, derivatives
