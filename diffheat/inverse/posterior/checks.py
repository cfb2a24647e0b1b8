"""The reasons not to trust a posterior's draws, in plain words."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Float

from diffheat.inverse.methods.base import FittedModel
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.posterior.density import Density
from diffheat.inverse.posterior.mode import open_side
from diffheat.inverse.posterior.result import Marginal
from diffheat.inverse.refinement import compared, discretisation_warnings, finer_misfit
from diffheat.inverse.result import FitResult
from diffheat.inverse.uncertainty import identifiability
from diffheat.inverse.uncertainty.covariance import listing
from diffheat.numerics.batching import alike
from diffheat.solvers.registry import Wanted

# The limits that Vehtari and others advise; see diagnostics.py.
_LARGEST_R_HAT = 1.01
_LEAST_EFFECTIVE_SIZE = 400
# A draw this many times as far from its bound as the mode has left all that the data support.
_RUN_OFF = 1e3
# An interval this share of the range between two bounds is set more by them than by the data.
_FILLS = 0.7
# A tolerance is contradicted if the median is so many of its deviations from the given value.
_CONTRADICTED = 3.0
# The fit's own check of its solver stands for a number whose 95% span is less in its logarithm.
# Otherwise the ends of the widest few are checked.
_NARROW = 0.5
_MOST_CHECKED = 2
# Draws are narrower than a band if their rms distance from the estimate is under this share of it.
_NARROWER = 0.7
# Beyond this deviation of a logarithm or logit, a straight line no longer stands for the curve.
_CURVED = 0.5


def mixing_warnings(
    numbers: Mapping[str, Marginal], diverged: Bool[np.ndarray, "draws chains"]
) -> list[str]:
    found = []
    if diverged.any():
        found.append(
            f"{diverged.sum():,} of {diverged.size:,} transitions diverged: the posterior has a "
            "corner too sharp for the sampler, or the model cannot be solved there. The draws may "
            "miss that part. Give tighter bounds, or fewer unknowns."
        )
    if apart := {path: one.r_hat for path, one in numbers.items() if one.r_hat > _LARGEST_R_HAT}:
        found.append(
            f"The chains disagree on {listing(list(apart))}: R-hat is up to "
            f"{max(apart.values()):.3f}, and should be under {_LARGEST_R_HAT}. The intervals are "
            "not final. Ask for more draws and a longer warmup."
        )
    sizes = {path: one.effective_size for path, one in numbers.items() if one.r_hat > 0}
    if few := [path for path, size in sizes.items() if size < _LEAST_EFFECTIVE_SIZE]:
        found.append(
            f"The draws of {listing(few)} are worth as few as {min(sizes.values()):.0f} "
            f"independent ones, and a 95% interval needs about {_LEAST_EFFECTIVE_SIZE}. Ask for "
            "more draws."
        )
    return found


def run_off_warnings(
    misfit: Misfit, points: Float[np.ndarray, "draws point"], mode: Float[np.ndarray, "point"]
) -> list[str]:
    return [
        f"Some draws of {block.path} are over {_RUN_OFF:,.0f} times its likeliest size, so the "
        "data set no limit to it, and no interval here can be trusted. Give it two bounds."
        for block in misfit.numbers
        if np.max(open_side(block.scale) * (points[:, block.start] - mode[block.start]))
        > np.log(_RUN_OFF)
    ]


def tolerance_warnings(density: Density, points: Float[np.ndarray, "draws point"]) -> list[str]:
    pulls = np.abs(np.median(points[:, density.misfit.size :], axis=0)) / density.widths
    return [
        f"The readings pull {block.path} {pull:.1f} standard deviations from its given value. "
        "Either that value or the model is wrong."
        for block, pull in zip(density.misfit.nuisances, pulls, strict=True)
        if pull > _CONTRADICTED
    ]


def undefined_warnings(derived: Mapping[str, Float[np.ndarray, "draws"]]) -> list[str]:
    return [
        f"The formula of {name} is undefined for {np.sum(~np.isfinite(draws)):,} of the "
        f"{len(draws):,} draws, so it has no interval. Give bounds that keep it defined."
        for name, draws in derived.items()
        if not np.isfinite(draws).all()
    ]


def resolution_warnings(
    model: FittedModel, points: Float[np.ndarray, "draws point"], solver: Wanted
) -> list[str]:
    """The solver was chosen and checked at the estimate, and the draws may be far from that."""
    misfit = model.task.misfit
    count = len(points)
    ends = np.argsort(points[:, : misfit.size], axis=0)[[count // 40, -1 - count // 40]]
    spans = np.ptp(np.take_along_axis(points[:, : misfit.size], ends, 0), axis=0)
    spans *= misfit.is_logarithmic
    for index in np.argsort(-spans)[: min(_MOST_CHECKED, np.sum(spans > _NARROW))]:
        block = misfit.blocks[index]
        for x in points[ends[:, index], : misfit.size]:
            if found := _discretisation_warnings_at(model, x, solver):
                return [f"The draws reach {block.path} = {block.values(x):.3g}. There: {found[0]}"]
    return []


def _discretisation_warnings_at(
    model: FittedModel, x: Float[np.ndarray, "size"], solver: Wanted
) -> tuple[str, ...]:
    misfit = model.task.misfit
    moved = model._replace(
        outcome=dataclasses.replace(model.outcome, x=x),
        solutions=misfit.solutions(x),
        discretisation_error=None,
    )
    finer = finer_misfit(moved, solver, 1)
    if finer is not None and len(alike({0: finer, 1: misfit})) == 1:  # the fit was refined
        finer = finer_misfit(moved, solver, 2)
    checked = None if finer is None else compared(moved, finer.solutions(x))
    return discretisation_warnings(checked or moved)


def smoother_warnings(
    misfit: Misfit,
    points: Float[np.ndarray, "draws point"],
    estimate: Float[np.ndarray, "size"],
    fit: FitResult,
) -> list[str]:
    found = []
    for block in misfit.blocks:
        u = estimate[block.span]
        spread = np.sqrt(np.mean((points[:, block.span] - u) ** 2, axis=0))
        if not block.scale.is_linear and (curved := np.sum(spread > _CURVED)):
            where = f" at {curved:,} of its {block.size:,} points" if block.of else ""
            found.append(
                f"{block.path} is close to a bound, or poorly determined{where}. The smoother "
                "is linear in its logarithm, so such draws are rough and can be far too large. "
                "So can a peak or a sum that includes them."
            )
        band = np.ravel(fit[block.path].std) / block.scale.slope(u)
        if block.of and (narrow := np.sum(spread < _NARROWER * band)):
            found.append(
                f"At {narrow:,} of its {block.size:,} points the draws of {block.path} spread less "
                "than the fit's band, which also allows for overshoot and for the spacing of the "
                "points. Trust the band there."
            )
    return found


def standing_warnings(model: FittedModel, fit: FitResult) -> list[str]:
    """The fit's, but for those on standard errors that chains do without."""
    answered = {
        *identifiability.number_warnings(fit.parameters, model.outcome.covariance),
        *identifiability.missing_error_warnings(fit.derived),
    }
    return [warning for warning in fit.warnings if warning not in answered]


def prior_warnings(misfit: Misfit, numbers: Mapping[str, Marginal]) -> list[str]:
    """A flat prior's own 95% interval is 95% of its range."""
    return [
        f"The draws of {block.path} fill most of the range between its bounds, so the data say "
        "little of it. Its interval, and that of anything tied to it, depend on those bounds."
        for block in misfit.numbers
        if np.ptp(numbers[block.path].interval) > _FILLS * np.ptp(block.scale.bounds)
    ]
