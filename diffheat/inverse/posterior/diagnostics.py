"""The statistics of one number's draws, on plain arrays.

R-hat and the effective size are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner,
"Rank-normalization, folding, and localization", Bayesian Analysis 16 (2021).
"""

from typing import TypeAlias

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

Chains: TypeAlias = Float[np.ndarray, "chains draws"]

_OUTSIDE = 0.05
# The share below an interval is tried in so many even steps. A finer choice would follow the
# chance gaps between draws, and make the interval too short.
_SHARES = 11
# However few the draws, an interval is not made longer by more than this share to reach a bound.
_MOST_LONGER = 0.25
_TAILS = (0.05, 0.95)


def shortest_interval(
    draws: Float[np.ndarray, "draws"],
    bounds: tuple[float, float] = (-np.inf, np.inf),
    independent: float = np.inf,
) -> tuple[float, float]:
    """The shortest that holds 95%. Unlike one with equal tails, it can end on a bound.

    Whether it does is what a reader looks for, and chance alone makes the shortest of several too
    short. So one that ends on a bound stands unless it is longer by over a standard error. That of
    a stretch which holds m of the `independent` draws is its length over √m.
    """
    below = np.linspace(0, _OUTSIDE, _SHARES)
    lows = np.quantile(draws, below)
    highs = np.quantile(draws, 1 - below[::-1])
    if np.isfinite(bounds[0]):
        lows[0] = bounds[0]
    if np.isfinite(bounds[1]):
        highs[-1] = bounds[1]
    widths = highs - lows
    best = int(np.argmin(widths))
    end = 0 if widths[0] < widths[-1] else _SHARES - 1
    if end != best and np.isfinite(bounds[end > 0]):
        between = independent * abs(below[best] - below[end])
        error = np.hypot(lows[best] - lows[end], highs[best] - highs[end]) / np.sqrt(between)
        if widths[end] - widths[best] < min(error, _MOST_LONGER * widths[best]):
            best = end
    return float(lows[best]), float(highs[best])


def r_hat(chains: Chains) -> float:
    """The spread of all draws over that within half a chain, in place or in width."""
    halves = _halves(chains)
    folded = np.abs(halves - np.median(halves))
    variances = [_variances(_normal_scores(one)) for one in (halves, folded)]
    return max(float(np.sqrt(total / within)) if within else np.inf for within, total in variances)


def effective_size(chains: Chains) -> float:
    """How many independent draws would say as much: of the bulk or of a tail, whichever is less."""
    halves = _halves(chains)
    tails = [(halves <= np.quantile(halves, share)).astype(float) for share in _TAILS]
    return min(map(_independent_count, [_normal_scores(halves), *tails]))


def _halves(chains: Chains) -> Chains:
    half = chains.shape[1] // 2
    return np.concatenate([chains[:, :half], chains[:, -half:]])


def _normal_scores(chains: Chains) -> Chains:
    """Blom's, of the ranks among all draws. Equal draws share their mean rank."""
    _, which, counts = np.unique(chains.ravel(), return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - (counts - 1) / 2)[which].reshape(chains.shape)
    return ndtri((ranks - 3 / 8) / (chains.size + 1 / 4))


def _variances(chains: Chains) -> tuple[float, float]:
    """Within a chain, and over all of them."""
    within = chains.var(axis=1, ddof=1).mean()
    return within, chains.var(axis=1).mean() + chains.mean(axis=1).var(ddof=1)


def _independent_count(chains: Chains) -> float:
    """The draws over 1 + 2 Σ ρ(k), summed along Geyer's initial monotone sequence."""
    length = chains.shape[1]
    within, total = _variances(chains)
    if not within:
        return 1.0
    spectra = np.abs(np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length)) ** 2
    covariance = np.fft.irfft(spectra.mean(axis=0))[: length - length % 2] / length
    correlation = 1 - (within - covariance) / total
    correlation[0] = 1
    pairs = correlation.reshape(-1, 2).sum(axis=1)
    positive = np.minimum.accumulate(pairs[: np.argmax(np.append(pairs, 0) <= 0)])
    return float(chains.size / max(2 * positive.sum() - 1, 1 / np.log10(chains.size)))
