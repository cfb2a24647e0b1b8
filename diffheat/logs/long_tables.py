"""Channels that each have their own times, and tables that give each reading a row of its own.

In such a *long* table a column of labels says which channel a row belongs to. It must be told from
a column that only describes the rows of an ordinary log, such as a status or a phase of the test.
"""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from diffheat.logs.column_names import is_count, plain, split_unit

MOST_CHANNELS = 2_000
_SUFFIX = r"([ _.]?(id|name|no\.?|nr\.?|number|#))?"
_CHANNEL = re.compile(
    r"(entity|channel|chan|ch|kanal|sensor|_?field|variable|parameter|quantity|probe|metric|topic"
    rf"|thermocouple|messstelle){_SUFFIX}"
)
# These as often name the run, the instrument or its place.
_PERHAPS_CHANNEL = re.compile(
    rf"(name|id|label|key|item|tc|device|address|node|point|location|tags?|series|signal){_SUFFIX}"
    r"|friendly_name|_?measurement"
)
_STATE = re.compile(r"stat(us|e)|mode|phase|alarm|flag|event|comment|note|remark|unit|einheit")
_STATE_WORDS = re.compile(r"ok|good|bad|on|off|true|false|yes|no|open|closed|fail\w*|err\w*|[ap]m")
_UNIT_HEADING = re.compile(r"(?i)(?<![a-z])(units?|einheit|uom)(?![a-z])")
_VALUE = re.compile(r"_?(value|val|state|reading|measurement|result|data|wert|messwert)")
_LEAST_FILLED = 0.95  # The fraction of rows that have a label.
_OFTEN = 0.2  # A fraction of the rows that is no accident.
_NEARLY_NONE = 0.1  # What may remain of the clashes in time, once the channels are apart.
_IN_TURN = 0.9  # The fraction of rows that keep a scanner's order.
_FEWEST_TURNS = 3
_ROWS_PER_NUMBER = 5  # Whole numbers that recur less often than this are readings.
_FEW_NUMBERS = 8  # More values under a heading such as "sensor" are its readings.
_SMOOTHER = 0.3  # The steps of the readings within channels, over those down the table.

Times = Float[np.ndarray, "rows"]


class Labels(NamedTuple):
    """For each row, its place among the distinct `names` of the columns called `headings`."""

    headings: tuple[str, ...]
    codes: Int[np.ndarray, "rows"]
    names: Sequence[str]
    are_numbers: bool = False

    def joined(self, other: "Labels") -> "Labels":
        """With a name for each pair that occurs."""
        count = len(other.names)
        pairs, codes = np.unique(self.codes * count + other.codes, return_inverse=True)
        names = [f"{self.names[k // count]} {other.names[k % count]}".strip() for k in pairs]
        return Labels(self.headings + other.headings, codes, names)

    def rows_by_name(self) -> dict[str, Int[np.ndarray, "_"]]:
        order = np.argsort(self.codes, kind="stable")
        ends = np.cumsum(np.bincount(self.codes, minlength=len(self.names)))
        parts = zip(self.names, np.split(order, ends[:-1]), strict=True)
        return {name: rows for name, rows in parts if rows.size}

    @property
    def changes(self) -> int:
        """How often a row's label is not that of the row before."""
        return int(np.count_nonzero(np.diff(self.codes)))

    @property
    def is_in_blocks(self) -> bool:
        return self.changes < len(self.names)

    @property
    def is_named(self) -> bool:
        """Whether its heading is one for channels."""
        heading = plain(self.headings[0])
        return bool(_CHANNEL.fullmatch(heading) or _PERHAPS_CHANNEL.fullmatch(heading))


def channel_labels(
    times: Times, candidates: Sequence[Labels], values: Mapping[str, Times]
) -> Labels | None:
    """The labels that part a long table into its channels; None for an ordinary table.

    `values` are the table's columns of numbers, by their headings.
    """
    varied = sorted(
        filter(_is_varied, candidates), key=lambda one: (not one.is_named, one.are_numbers)
    )
    chosen = next((one for one in varied if _names_channels(one, times, values)), None)
    if chosen is None:
        # Two columns may do together what neither does alone, as a place and a quantity do.
        texts = [one for one in varied if not (one.are_numbers or _is_state(one))]
        if len(texts) < 2 or not _settles_clashes(texts[0].joined(texts[1]), times):
            return None
        chosen = texts[0]
    for other in varied:
        is_label = not other.are_numbers or other.is_in_blocks or _is_in_turn(other)
        if other.headings[0] in chosen.headings or _is_state(other) or not is_label:
            continue
        finer = chosen.joined(other)
        named = other.is_named and not other.are_numbers
        if len(chosen.names) < len(finer.names) <= MOST_CHANNELS and (
            named or _settles_clashes(finer, times, chosen.codes)
        ):
            chosen = finer
    return chosen


def doubtful_labels(candidates: Sequence[Labels]) -> Labels | None:
    """In a table that was found to be ordinary, labels whose heading says that it may be long."""
    named = (one for one in candidates if one.is_named and _is_varied(one))
    few = (one for one in named if not one.are_numbers or len(one.names) <= _FEW_NUMBERS)
    return next((one for one in few if _is_mixed(one) and not _is_state(one)), None)


def channel_names(labels: Labels, values: Mapping[str, Times]) -> dict[str, str]:
    """For each column of readings, what follows a label in the name of that label's channel."""
    headings = _of_readings(labels, values)
    named = [name for name in headings if _VALUE.fullmatch(plain(split_unit(name)[0]))]
    # A number that never changes within a channel describes it, as a depth does.
    changing = [name for name in headings if _roughness(values[name], labels.codes) > 0]
    kept = [name for name in headings if name in named + changing] or headings
    main = named if len(named) == 1 else kept if len(kept) == 1 else []
    return {name: "" if name in main else f" {name}" for name in kept}


def unit_heading(name: str, headings: Sequence[str], readings: Sequence[str]) -> str | None:
    """That of the column with the units of `name`, which is one of the columns of `readings`."""
    of_units = [one for one in headings if _UNIT_HEADING.search(one) and one not in readings]
    after = headings[headings.index(name) + 1 :][:1]
    if after and after[0] in of_units:
        return after[0]
    return of_units[0] if len(of_units) == len(readings) == 1 else None


def on_one_clock(
    parts: Sequence[tuple[Times, Mapping[str, Times]]], times: Times
) -> dict[str, Times]:
    """The columns of `parts`, each with its own times, at `times`: NaN where they have none."""
    columns = {}
    for own, readings in parts:
        places = np.searchsorted(times, own)
        for name, values in readings.items():
            columns[name] = np.full(len(times), np.nan)
            columns[name][places] = values
    return columns


def _of_readings(labels: Labels, values: Mapping[str, Times]) -> list[str]:
    return [
        k for k, column in values.items() if k not in labels.headings and not is_count(k, column)
    ]


def _is_varied(labels: Labels) -> bool:
    counts = np.bincount(labels.codes, minlength=len(labels.names))
    filled = counts[[bool(name) for name in labels.names]]
    rows = len(labels.codes)
    return bool(1 < np.count_nonzero(filled) <= rows / 2 and filled.sum() >= _LEAST_FILLED * rows)


def _is_state(labels: Labels) -> bool:
    if any(_STATE_WORDS.fullmatch(plain(name)) for name in labels.names):
        return True
    return not labels.is_named and bool(_STATE.search(plain(labels.headings[0])))


def _is_mixed(labels: Labels) -> bool:
    """Whether a few labels follow each other closely."""
    rows = len(labels.codes)
    return labels.changes > _OFTEN * rows and _ROWS_PER_NUMBER * len(labels.names) <= rows


def _is_in_turn(labels: Labels) -> bool:
    """Whether the labels come round in one order, as a scanner's do."""
    codes = labels.codes
    count = len(labels.names)
    keep_order = (codes[count:] == codes[:-count]) & (codes[count:] != codes[count - 1 : -1])
    return len(codes) >= _FEWEST_TURNS * count and bool(keep_order.mean() >= _IN_TURN)


def _names_channels(labels: Labels, times: Times, values: Mapping[str, Times]) -> bool:
    if _is_state(labels):
        return False
    in_turn = _is_in_turn(labels)
    # A column of whole numbers is far more often one of readings.
    if labels.are_numbers and not (in_turn or labels.is_in_blocks or _is_mixed(labels)):
        return False
    others = [values[name] for name in _of_readings(labels, values)]
    if not others:
        return False
    if labels.are_numbers and not (in_turn or labels.is_in_blocks):
        return _is_smoother(others, labels.codes)
    if _settles_clashes(labels, times):
        return True
    if not labels.are_numbers and _CHANNEL.fullmatch(plain(labels.headings[0])):
        return True
    if labels.is_in_blocks:  # One after the other, as the phases of a test are.
        return False
    if labels.are_numbers:
        return labels.is_named or _is_smoother(others, labels.codes)
    return in_turn or _is_smoother(others, labels.codes)


def _settles_clashes(labels: Labels, times: Times, before: np.ndarray | None = None) -> bool:
    """Whether many times repeat or go back, but hardly any within one label."""
    if (times[1:] > times[:-1]).all():
        return False
    clashes = _clashes(times, np.zeros(len(times), np.int16) if before is None else before)
    return clashes > _OFTEN * len(times) and _clashes(times, labels.codes) <= _NEARLY_NONE * clashes


def _clashes(times: Times, codes: Int[np.ndarray, "rows"]) -> int:
    """The rows that are no later than one before them with their code. Newest may come first."""
    order = np.argsort(codes, kind="stable")
    parts = np.split(times[order], np.flatnonzero(np.diff(codes[order])) + 1)
    rising = sum(np.count_nonzero(t[1:] <= np.maximum.accumulate(t)[:-1]) for t in parts)
    falling = sum(np.count_nonzero(t[1:] >= np.minimum.accumulate(t)[:-1]) for t in parts)
    return int(min(rising, falling))


def _is_smoother(columns: Sequence[Times], codes: Int[np.ndarray, "rows"]) -> bool:
    """Whether each column that changes at all does so far less within a code, but still does."""
    as_one = np.zeros(len(codes), np.int16)
    varies_within = False
    for values in columns:
        within = _roughness(values, codes)
        if within > _SMOOTHER * _roughness(values, as_one):
            return False
        varies_within |= within > 0
    return varies_within


def _roughness(values: Times, codes: Int[np.ndarray, "rows"]) -> float:
    """The mean step from a reading to the next with its code."""
    order = np.argsort(codes, kind="stable")
    order = order[np.isfinite(values[order])]
    steps = np.abs(np.diff(values[order]))[np.diff(codes[order]) == 0]
    return float(steps.mean()) if steps.size else 0.0
