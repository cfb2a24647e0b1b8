"""What every format is turned into."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from diffheat.errors import InputError, suggest
from diffheat.logs.column_names import plain
from diffheat.logs.log import listed

TIME_DIGITS = 12
"""Of a second, in times that are made from a step: so those of two rates can be equal."""


class Segment(NamedTuple):
    """Rows of a LabVIEW file, from `row` on, with their `columns` and what is stated of each.

    `began` is the time of day of their start, in s since 1970.
    """

    row: int
    columns: Sequence[int]
    starts: Mapping[int, float]
    steps: Mapping[int, float]
    samples: Mapping[int, float]
    began: float | None


@dataclass(frozen=True)
class Export:
    """A table as UTF-8 text, with whatever its format states outright. The rest is found later.

    Attributes:
        format: in words.
        guessed: whether the encoding is a weak guess.
        names, units: of the columns. With `names`, the text has no header.
        clocks: by time column, the columns of readings that it times.
    """

    data: bytes
    format: str
    separator: str | None = None
    decimal: str | None = None
    guessed: bool = False
    names: Sequence[str] | None = None
    units: Mapping[int, str] = field(default_factory=dict)
    clocks: Mapping[int, Sequence[int]] = field(default_factory=dict)
    segments: Sequence[Segment] = ()
    warnings: Sequence[str] = ()


def chosen_sheets(wanted: str | int | None, names: Sequence[str], source: str) -> list[str]:
    """The one of a file's parts that is `wanted`, by name or by number from 1; or else all."""
    if wanted is None:
        return list(names)
    for name in names:
        if isinstance(wanted, str) and plain(name) == plain(wanted).strip("/"):
            return [name]
    numbered = {str(number): name for number, name in enumerate(names, 1)}
    if str(wanted) in numbered:
        return [numbered[str(wanted)]]
    hint = suggest(str(wanted), names)
    raise InputError(
        f"There is no sheet {wanted!r} in {source}. It holds {listed(names)}. "
        f"{hint if hint.startswith('Did') else ''}".strip()
    )
