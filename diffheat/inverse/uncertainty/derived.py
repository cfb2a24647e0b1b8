"""The errors of values that are derived from the parameters, by the delta method.

With g the gradient by the fitted numbers and h that by the nuisance parameters, the variance is
gᵀ C g + |Nᵀ g + h|², for C and N as in estimates.py. So correlations and tolerances are included.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffheat.inverse.methods.base import Outcome
from diffheat.inverse.objective.blocks import nuisance_block
from diffheat.inverse.objective.misfit import Misfit, Record
from diffheat.inverse.result import Estimate
from diffheat.inverse.uncertainty import statistics
from diffheat.inverse.uncertainty.covariance import INSEPARABLE, is_estimable, listing
from diffheat.inverse.uncertainty.estimates import budget_of
from diffheat.model.derived import Derived
from diffheat.model.dimensional_analysis import units_by_path
from diffheat.model.problem import Problem
from diffheat.model.sensor import Sensor
from diffheat.model.unknowns import Uncertain
from diffheat.report.formatting import unit_text


def derived_estimates(
    derived: Derived,
    misfit: Misfit,
    outcome: Outcome,
    variance_inflation: float = 1.0,
    noise_degrees_of_freedom: float = np.inf,
) -> dict[str, Estimate]:
    """A value that differs between the logs of a fit has an entry for each."""
    coverage = statistics.coverage_factor(noise_degrees_of_freedom)
    by_name: dict[str, dict[int, Estimate]] = {name: {} for name in derived.formulas}
    for run, record in enumerate(misfit.records if derived.formulas else ()):
        own = derived.within(record.problem)
        units = own.units(record.problem, units_by_path(record.problem, record.sensors))
        for name, (value, gradient) in _linearised(own, misfit, outcome, run).items():
            std, budget, note = _error(misfit, outcome, gradient, variance_inflation)
            if not np.isfinite(value):
                std, budget, note = np.nan, {}, "its formula is undefined at the estimates"
            by_name[name][run] = Estimate(
                value=value,
                std=std,
                interval=(value - coverage * std, value + coverage * std),
                unit=unit_text(units[name], record.problem),
                budget=budget,
                note=note,
            )
    found = {}
    for name, each in by_name.items():
        if len({repr(one) for one in each.values()}) == 1:
            found[name] = next(iter(each.values()))
        else:
            found |= {f"log{run + 1}.{name}": one for run, one in each.items()}
    return found


def given_values(
    derived: Derived, problem: Problem, sensors: Sequence[Sensor]
) -> dict[str, Estimate]:
    """For a problem with no unknowns, so that only its tolerances make an error."""
    if not derived.formulas:
        return {}
    derived.check([problem])
    uncertain = {n: one for n, one in problem.parameters.items() if isinstance(one, Uncertain)}
    nuisances = tuple(
        nuisance_block(name, ((0, name),), one.std, index)
        for index, (name, one) in enumerate(uncertain.items())
    )
    nothing = np.zeros((0, len(sensors)))
    record = Record(problem, tuple(sensors), None, nothing, nothing > 0, None)
    misfit = Misfit((record,), (), nuisances)
    return derived_estimates(derived, misfit, Outcome.of_nothing(misfit, np.nan))


def derived_at(
    derived: Derived, misfit: Misfit, run: int, point: Float[Array, "numbers+nuisances"]
) -> dict[str, Array]:
    """At the numbers' coordinates, followed by the nuisances' shifts. Traceable."""
    given = misfit.records[run].problem.parameters
    parameters = dict(given)
    for name, own in given.items():
        for block in (one for one in misfit.numbers if (run, name) in one.targets):
            parameters[name] = block.values(point, jnp)
        for block in (one for one in misfit.nuisances if (run, name) in one.targets):
            parameters[name] = own.value + block.values(point[len(misfit.numbers) :], jnp)
    return derived.values(parameters, jnp)


def _linearised(
    derived: Derived, misfit: Misfit, outcome: Outcome, run: int
) -> dict[str, tuple[float, Float[np.ndarray, "numbers+nuisances"]]]:
    """Each value, and its gradient by the numbers' coordinates and then the nuisances' shifts."""
    values = functools.partial(derived_at, derived, misfit, run)
    point = np.append(outcome.x[: len(misfit.numbers)], np.zeros(len(misfit.nuisances)))
    # One program compiles sooner than its operations do one by one.
    found, gradients = jax.jit(lambda at: (values(at), jax.jacfwd(values)(at)))(point)
    return {name: (float(found[name]), np.asarray(gradients[name])) for name in derived.formulas}


def _error(
    misfit: Misfit,
    outcome: Outcome,
    gradient: Float[np.ndarray, "numbers+nuisances"],
    variance_inflation: float,
) -> tuple[float, dict[str, float], str]:
    """The standard error and its budget, or else why there is none."""
    by_number, direct = np.split(gradient, [len(misfit.numbers)])
    used = by_number != 0
    loose = [one.path for one in misfit.numbers if used[one.start] and one.path in outcome.notes]
    # Numbers that cannot be told apart may still have a product or a ratio that can be.
    only_tied = all(outcome.notes[path].startswith(INSEPARABLE) for path in loose)
    columns = outcome.sensitivities * misfit.fitted[:, None]
    if loose and (misfit.functions or not only_tied or not is_estimable(columns, by_number)):
        return np.nan, {}, f"it depends on {listing(loose)}, which the data do not determine"
    covariance = outcome.covariance[np.ix_(used, used)]
    from_noise = variance_inflation * max(by_number[used] @ covariance @ by_number[used], 0.0)
    by_nuisance = by_number @ outcome.nuisance_sensitivities[: len(used)] + direct
    std = float(np.sqrt(from_noise + by_nuisance @ by_nuisance))
    return std, budget_of(misfit, np.array([from_noise]), by_nuisance[None]), ""
