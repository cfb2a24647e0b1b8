"""What a serial monitor saves: a clock before each line, or a label before each number."""

import dataclasses
import re

from diffheat.files.logs import limits
from diffheat.files.logs.formats.export import Export
from diffheat.files.logs.table.layout import find_separator

_CLOCK = r"(?:\d[\d./-]{5,9}[ T])?\d\d?:\d\d:\d\d(?:[.:]\d+)?"
_PREFIX = re.compile(rf"\s*(?:\[({_CLOCK})\]|({_CLOCK}) ?(?:->|>|→))\s*")
_UNIT = r"(?:°|\*|deg ?)?[CFK]\b|m?s\b|%"
_FAILED = r"(?i:nan|inf|ovf|err\w*|open|fail\w*|n/?a)|--+"
_VALUE = rf"[-+]?\d[\d:]*(?:\.\d+)?(?:[eE][-+]?\d+)?(?:\s?(?:{_UNIT}))?|{_FAILED}"
_LABELLED = re.compile(rf"[\s,;|]*([^\W\d][^:=,;|\t]{{0,60}}?)\s*[:=]\s*({_VALUE})(?=[\s,;|]|$)")
_NUMBERS = re.compile(rf"\s*(?:[-+]?\d|(?:{_FAILED})\s*(?:[,;\t]|$))")
_SAMPLE_BYTES = 20_000
_LINES_PER_LABEL = 3  # A preamble has each of its labels once, and a log each of them often.
_CLOCK_NAME = "Time of day"


def read_serial(export: Export, source: str) -> Export:
    """`export` as a plain table if most of its lines are a monitor's, and otherwise as it is."""
    start = max(0, min(len(export.data) // 4, len(export.data) - _SAMPLE_BYTES))
    head = export.data[start : start + _SAMPLE_BYTES].decode(errors="ignore").split("\n")
    sample = [parts for parts in map(_parted, head) if re.search(r"\d", parts[1])]
    pairs = [found for _, rest in sample if (found := _labelled(rest))]
    labels = {label for found in pairs for label in found}
    timed = 2 * sum(bool(clock) for clock, _ in sample) > len(sample)
    if 2 * len(pairs) > len(sample) and _LINES_PER_LABEL * len(labels) <= sum(map(len, pairs)):
        return _from_labels(export, timed, source)
    return _from_clocks(export) if timed else export


def _parted(line: str) -> tuple[str, str]:
    """The monitor's clock or "", and what the instrument sent."""
    prefix = _PREFIX.match(line)
    return (prefix[1] or prefix[2], line[prefix.end() :].strip()) if prefix else ("", line.strip())


def _labelled(text: str) -> dict[str, str]:
    """The values of a line such as "T1: 20.5 C, T2: 21 C" by their labels; none for another."""
    found = {}
    labels = []
    at = 0
    while match := _LABELLED.match(text, at):
        labels.append(match[1])
        count = labels.count(match[1])
        found[match[1] if count == 1 else f"{match[1]} {count}"] = match[2]
        at = match.end()
    return {} if text[at:].strip(" \t,;|") else found


def _from_labels(export: Export, timed: bool, source: str) -> Export:
    names = dict.fromkeys([_CLOCK_NAME] if timed else [], "")
    lines = []
    damaged = []
    for line, (clock, rest) in enumerate(map(_parted, export.data.decode().split("\n")), 1):
        values = _labelled(rest)
        if len(names) <= limits.COLUMNS:
            names |= dict.fromkeys(values, "")
        if not values and any(match[1] in names for match in _LABELLED.finditer(rest)):
            damaged.append(line)
        cells = {_CLOCK_NAME: clock, **values}
        lines.append("\t".join(cells.get(name, "") for name in names) if values else "")
    more = f" and {len(damaged) - 1:,} more" if damaged[1:] else ""
    warnings = [
        f"Left out line {line}{more} of {source}, which has words among its readings."
        for line in damaged[:1]
    ]
    data = "\n".join(lines).encode()
    return dataclasses.replace(
        export, data=data, separator="\t", names=list(names), warnings=warnings
    )


def _from_clocks(export: Export) -> Export:
    parts = list(map(_parted, export.data.decode().split("\n")))
    is_row = [bool(_NUMBERS.match(rest)) for _, rest in parts]
    rows = "\n".join(rest for (_, rest), row in zip(parts, is_row, strict=True) if row)
    if not rows:
        return export
    separator = export.separator or find_separator(rows.encode())
    first = is_row.index(True)
    lines = []
    for k, (clock, rest) in enumerate(parts):
        # Words before the first readings may be their names. Later ones are messages.
        lead = clock if is_row[k] else _CLOCK_NAME
        lines.append(f'"{lead}"{separator}{rest}' if rest and (is_row[k] or k < first) else "")
    return dataclasses.replace(export, data="\n".join(lines).encode(), separator=separator)
