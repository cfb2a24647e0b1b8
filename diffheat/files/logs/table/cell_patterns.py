"""What the shape of a cell, its text with every digit made a zero, can mean."""

import re
from enum import Enum
from functools import lru_cache
from typing import NamedTuple

from diffheat.logs.column_names import plain, unit_in_cell


class Kind(Enum):
    EMPTY = "empty"  # Nothing, or a plain statement that there is no reading.
    FAULT = "fault"  # An instrument's or a spreadsheet's mark for a failed reading.
    NUMBER = "number"
    STAMP = "stamp"  # A date, a clock time or both.
    TEXT = "text"


WIDEST = 80  # A longer cell is a remark, and only its start is looked at.
_ZEROS = str.maketrans("123456789", "0" * 9)
_EMPTY = re.compile(r"[-+]?nan|n\.?/?a\.?|<na>|#n/a|#nv|nat|null|none|nil|missing|[-–—.?_ ]*")
_FAULT = re.compile(
    r"[-+<\[( ]*(inf(inity)?|∞|open( ?(t/?c|circuit|sensor))?|o[./]?[lc]\.?|otc|tc open"
    r"|ov(er|ld|f|r)?|(over|under)[ _-]?(range|load|flow)|under|burn ?out|break|err(or)?[ :]?0*"
    r"|fault|fail(ed)?|bad|invalid|disconnected|no ?(data|probe|sensor)|n/?c|off ?scale"
    r"|unavailable|unknown|out of range|0\.#[a-z]+0*)[>\])]*|#[\w/]+[!?]|[#*+x]{2,}|\*"
)
_NUMBER = re.compile(
    r"(?P<open>\()?(?P<sign>[-+–])? {0,9}(?P<body>[.,]?0[0.,'’ \xa0\u202f\u2009]*?)"
    r"(?:[eEdD](?P<exponent>[-+]?0{1,4}))?(?(open)\)|(?P<minus>-)?)"
    r"\s*(?P<unit>[^\s0.,:#+-][^0#]*?)?(?:\s+#.*)?"
)
_MONTHS = (
    "jan ene gen|feb fév fev|mar mär mrz mrt|apr avr abr|may mai mei mag|jun juin giu|"
    "jul juil lug|aug aoû ago|sep set|oct okt out ott|nov|dec dez déc dic"
)
_MONTH_NUMBERS = {
    start: number for number, names in enumerate(_MONTHS.split("|"), 1) for start in names.split()
}
_WORD = r"[^\W\d_]{3,9}\.?"
_CLOCK = (
    r"(?:(?P<days>0{1,5})(?: ?d(?:ays?)?,? ?|\.(?=00:00:00)|:(?=00:00:00:000)))?"
    r"(?P<hour>0{1,6}):(?P<minute>00?)(?::(?P<second>00?))?"
    r"(?:(?:[.,]|(?<=:00:00)[: ](?=000))(?P<fraction>0{1,9})0*)?\s?(?P<half>[ap]\.? ?m\.?)?"
    r" ?(?:(?P<summer>[cew]est|bst|mesz|[a-z]{1,3}dt)|z|utc|gmt|mez|[a-z]{1,3}[sd]?t)?"
    r" ?(?:(?P<zone>[-+])(?P<zone_hour>00):?(?P<zone_minute>00)?(?: \([^()]*\))?)?"
)
_CLOCK_WITHOUT_COLONS = (
    r"(?P<hour>00?)[-.](?P<minute>00)[-.](?P<second>00)(?:[.,](?P<fraction>0{1,9}))?"
)
_DATES = (
    r"(?P<year>0000)[-/.年] ?(?P<month>00?)[-/.月] ?(?P<day>00?)[日.]?",
    r"(?P<first>00?)(?P<mark>[-/.])(?P<middle>00?)(?P=mark)(?P<last>0000|00)",
    rf"(?P<day>00?)\.?[- /]?(?P<name>{_WORD})[- /,]*(?P<year>0000|00)",
    rf"(?P<name>{_WORD})[- /](?P<day>00?)[- /,]+(?P<year>0000|00)",
    rf"(?P<year>0000)[- /](?P<name>{_WORD})[- /](?P<day>00?)",
)
_STAMPS = (
    _CLOCK,
    *(rf"(?:{_WORD},? )?{date}(?:(?:t|[\s,_-]+){_CLOCK})?" for date in _DATES),
    *(rf"{_CLOCK}[\s,_]+(?:{_WORD},? )?{date}" for date in _DATES),
    *(rf"{date}[t_ ]{_CLOCK_WITHOUT_COLONS}" for date in _DATES[:2]),
    r"(?P<hour>0{1,6}) ?h ?(?P<minute>00?) ?m(?:in)? ?(?P<second>00?)"
    r"(?:[.,](?P<fraction>0{1,9}))? ?s",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)[t_ :-](?P<hour>00):?(?P<minute>00):?(?P<second>00)?"
    r"(?:\.(?P<fraction>0{1,9}))?z?",
    rf"{_WORD} (?P<name>{_WORD}) +(?P<day>00?) {_CLOCK} (?P<year>0000)",
)


class Number(NamedTuple):
    """Where a number's parts stand in its shape.

    `places` maps each decimal mark under which the shape is a number to the count of digits after
    it: "0,00" has {",": 2}, but "0,000" has {",": 3, ".": 0}.
    """

    body: tuple[int, int]
    places: dict[str, int]
    negative: bool
    exponent: tuple[int, int] | None
    unit: str | None


def shape_of(cell: str) -> str:
    """`cell` with every digit made a zero."""
    return cell[:WIDEST].translate(_ZEROS)


@lru_cache(maxsize=4096)
def as_number(shape: str) -> Number | None:
    """The number that `shape` is, if it is one."""
    match = _NUMBER.fullmatch(shape)
    if not match:
        return None
    unit = match["unit"] and (unit_in_cell(match["unit"]) or {"%": "%"}.get(match["unit"]))
    places = {}
    for decimal, other in (".,", ",."):
        grouped = rf"0{{1,3}}(?:[{other}'’ \xa0\u202f\u2009]000)+"
        if found := re.fullmatch(rf"(?:0*|{grouped})(?:[{decimal}](0*))?", match["body"]):
            places[decimal] = len(found[1] or "")
    if not places or (match["unit"] and not unit):
        return None
    negative = bool(match["open"] or match["minus"] or match["sign"] in ("-", "–"))
    exponent = match.span("exponent") if match["exponent"] else None
    return Number(match.span("body"), places, negative, exponent, unit)


@lru_cache(maxsize=4096)
def as_stamp(shape: str) -> re.Match[str] | None:
    """The fields of the date or clock time that `shape` is, if it is one."""
    if "0" in shape:
        for pattern in _STAMPS:
            match = re.fullmatch(pattern, shape, re.IGNORECASE)
            if match and ("name" not in match.groupdict() or month_number(match["name"])):
                return match
    return None


def month_number(name: str) -> int | None:
    """1 for January, in the main languages of western Europe."""
    return _MONTH_NUMBERS.get(name[:4].lower()) or _MONTH_NUMBERS.get(name[:3].lower())


@lru_cache(maxsize=4096)
def kind_of(shape: str) -> Kind:
    """What a cell of this shape holds."""
    if as_number(shape):
        return Kind.NUMBER
    if _EMPTY.fullmatch(plain(shape)):
        return Kind.EMPTY
    if _FAULT.fullmatch(plain(shape)):
        return Kind.FAULT
    return Kind.STAMP if as_stamp(shape) else Kind.TEXT
