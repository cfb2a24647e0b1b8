"""From drawn points to physical values by path, and to the statistics of each number."""

import functools

import jax
import numpy as np
from jaxtyping import Float

from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.posterior import diagnostics
from diffheat.inverse.posterior.result import Marginal
from diffheat.inverse.result import FitResult
from diffheat.inverse.uncertainty.derived import derived_at
from diffheat.model.derived import Derived
from diffheat.model.dimensional_analysis import units_by_path
from diffheat.model.slots import slots
from diffheat.report.formatting import unit_text

_QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)


def unknown_draws(
    misfit: Misfit, points: Float[np.ndarray, "draws point"]
) -> dict[str, Float[np.ndarray, "draws *axes"]]:
    return {
        block.path: block.scale.value(points[:, block.span]).reshape(-1, *block.shape)
        for block in misfit.blocks
    }


def tolerance_draws(
    misfit: Misfit, points: Float[np.ndarray, "draws point"]
) -> dict[str, Float[np.ndarray, "draws"]]:
    found = {}
    for block, shifts in zip(misfit.nuisances, points[:, misfit.size :].T, strict=True):
        record = misfit.records[block.run]
        given = {slot.path: slot.value for slot in slots((record.problem, record.sensors))}
        found[block.path] = record.problem.scope(np)(given[block.slot_path]) + block.scale.value(
            shifts
        )
    return found


def tolerance_units(misfit: Misfit) -> dict[str, str]:
    found = {}
    for block in misfit.nuisances:
        record = misfit.records[block.run]
        unit = units_by_path(record.problem, record.sensors).get(block.slot_path)
        found[block.path] = unit_text(unit, record.problem)
    return found


def derived_draws(
    derived: Derived, misfit: Misfit, points: Float[np.ndarray, "draws point"], fit: FitResult
) -> dict[str, Float[np.ndarray, "draws"]]:
    """Under the names that the `fit` has given them."""
    found = {}
    for run, record in enumerate(misfit.records if derived.formulas else ()):
        numbers = np.hstack([points[:, : len(misfit.numbers)], points[:, misfit.size :]])
        values = functools.partial(derived_at, derived.within(record.problem), misfit, run)
        for name, drawn in jax.jit(jax.vmap(values))(numbers).items():
            found[name if name in fit.derived else f"log{run + 1}.{name}"] = np.array(drawn, float)
    return {name: found[name] for name in fit.derived}


def marginal(
    draws: Float[np.ndarray, "draws"],
    unit: str,
    chains: int | None,
    bounds: tuple[float, float] = (-np.inf, np.inf),
) -> Marginal:
    """With no `chains` the draws are independent."""
    if not np.isfinite(draws).all():
        draws = np.full(len(draws), np.nan)
        bounds = (-np.inf, np.inf)
    r_hat = np.nan
    size = float(len(draws))
    if chains and np.ptp(draws) > 0:
        r_hat = diagnostics.r_hat(draws.reshape(chains, -1))
        size = diagnostics.effective_size(draws.reshape(chains, -1))
    return Marginal(
        median=float(np.median(draws)),
        std=float(np.std(draws, ddof=1)),
        interval=diagnostics.shortest_interval(draws, bounds, size),
        quantiles=dict(zip(_QUANTILES, np.quantile(draws, _QUANTILES).tolist(), strict=True)),
        r_hat=r_hat,
        effective_size=np.nan if np.isnan(draws[0]) else size,
        unit=unit,
    )
