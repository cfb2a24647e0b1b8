"""Readings that repeat: because the logger holds each for some rows, or because it rounds."""

import numpy as np
from jaxtyping import Bool, Float, Int

from diffheat.logs.spikes import resolution

# Fewer runs of equal readings than this show no pattern.
_FEWEST_RUNS = 12
# Readings that mostly move by this many steps of rounding, or more, seldom repeat by chance: in
# under the second fraction of the runs.
_LARGE_MOVE = 4
_BY_CHANCE = 0.25
# Otherwise it takes this fraction of runs that are multiples of one length.
_MOSTLY = 0.9
# Runs up to this many rows longer than the shortest usual one are taken as a single reading.
_HOLD_JITTER = 1
_SHORTEST_USUAL = 0.1
# With this fraction, following the error's sawtooth gains less than its degrees of freedom cost.
_PASSING = 1 / 4


def _run_lengths(values: Float[np.ndarray, "n"]) -> Int[np.ndarray, "runs"]:
    return np.diff(np.flatnonzero(np.diff(values, prepend=np.nan, append=np.nan) != 0))


def sharing_an_error(values: Float[np.ndarray, "n"]) -> Float[np.ndarray, "n"]:
    """For each of some rounded readings, how many have in effect one error of rounding.

    Where the temperature rests or turns, a whole run of equal readings does. Where it passes
    through a step, the error changes sign on the way, and only a part of the run counts.
    """
    lengths = _run_lengths(values)
    directions = np.sign(np.diff(values[np.cumsum(lengths) - 1]))
    passes = np.pad(directions[1:] == directions[:-1], 1)[: len(lengths)]
    return np.repeat(np.maximum(np.where(passes, _PASSING * lengths, lengths), 1), lengths)


def rows_held(values: Float[np.ndarray, "n"]) -> float:
    """The mean number of rows for which the logger shows one reading; 1 if each is new."""
    lengths = _run_lengths(values)[1:-1]
    if len(lengths) < _FEWEST_RUNS or np.mean(lengths > 1) < _BY_CHANCE:
        return 1.0
    shortest = int(np.quantile(lengths, _SHORTEST_USUAL, method="lower"))
    moves = np.abs(np.diff(values))
    if np.median(moves[moves > 0]) >= _LARGE_MOVE * resolution(values):
        return float(np.mean(lengths[lengths <= shortest + _HOLD_JITTER]))
    return float(shortest) if np.mean(lengths % shortest == 0) >= _MOSTLY else 1.0


def fresh_readings(values: Float[np.ndarray, "n"], hold: float) -> Bool[np.ndarray, "n"]:
    """The first of each run, and in a longer run one more for each `hold` rows."""
    if hold == 1:
        return np.ones(len(values), bool)
    lengths = _run_lengths(values)
    place = np.arange(len(values)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    readings = np.repeat(np.maximum(np.round(lengths / hold), 1), lengths)
    return place * readings % np.repeat(lengths, lengths) < readings
