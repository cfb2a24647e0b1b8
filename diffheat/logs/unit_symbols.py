"""Tell a unit that is not °C, K or °F from a remark: "q (W/m2)" from "TC1 (front)"."""

import re
import unicodedata
from collections.abc import Iterable

from diffheat.logs.column_names import SECONDS, TEMPERATURE_UNITS, split_unit

# Symbols that take an SI prefix, and are written in their proper case.
_SYMBOL = "[pnμumcdhkKMG]?(?:V|A|Wh?|J|N|Pa|Hz|Ω|m|g|s|[lL]|K|°[CF]|mol|bar)"
_WORD = (
    r"(?i:(?:nano|micro|milli|centi|kilo|mega|[μumk])?"
    r"(?:volts?|amps?|amperes?|watts?|joules?|newtons?|pascals?|ohms?|hertz|met(?:er|re)s?|grams?)"
    r"|[μumk]?(?:v|w|hz)|m?v[ad]c|vrms|[hkm]pa|m?bar[ag]?|psi[ag]?|atm|torr|mmhg|inhg|btu|k?cal"
    r"|rpm|[lg]pm|sccm|slpm|cfm|pp[mb]|lux|lx|db[am]?|kg|lb[fs]?|ft|inch(?:es)?|counts?|percent"
    r"|% ?r\.?[hf]\.?|rh ?%|rh|[mk]?wm|sq\.? ?(?:m|ft)|sec|min|hr?|rankine|(?:°|deg\.? ?)r"
    r"|(?:m|milli)(?:deg ?|°)?c)|%"
)
_POWER = r"(?:(?:\^|\*\*)?(?:-1|-?[2-4]))?"
_FACTOR = rf"(?:{_WORD}|{_SYMBOL}){_POWER}"
# In a product or a quotient, the case of a symbol no longer matters: "W/M2".
_NEXT = rf"(?:{_FACTOR}|(?i:[cm]?m|s|k|(?:°|deg ?)?[cf]|in|d){_POWER})"
_DEGREES = r"(?:°|deg\.? ?)[CFK]"
_UNIT = re.compile(
    rf"(?:(?:[x×] ?)?(?:10\^|1e)-?\d ?)?{_FACTOR}(?:(?: ?[/·⋅*._] ?| per | |(?=[cm]?m-?[23]|K))"
    rf"{_NEXT}){{0,4}}"
    rf"|(?:1|C|F|{_DEGREES}) ?/ ?{_NEXT}"
    rf"|(?:0[.,]0*1|1/10+) ?{_DEGREES}|{_DEGREES} ?[x×*/] ?10+"
)
_TAG = re.compile(r"[A-Za-z]-?\d|N/A|A/[CD]")  # Such as "A2", which is no ampere squared.
# These also label a probe: its letter or type, a compass point, a minimum, a mean, initials.
_LABEL = re.compile(r"[AJNLlmgsh]|[KMG][AJNLK]|(?i:min|rh|amp|atm|ft|lb|db|[mu]c)")
_THERMOMETER = re.compile(
    r"(?i)te?mp|therm|probe|sensor|(?<![a-z])(?:t|tc|rtd|pt|ntc)(?![a-z])|(?-i:^T[a-z]{1,4}\b)"
)
OTHER_QUANTITY = re.compile(
    r"(?i)flux|power|volt|current|humid|press|flow|batt|status|emiss|speed|level|leistung|feuchte"
    r"|(?<![a-z])(q|p|u|i|h|rh)(?![a-z])"
)
"""Finds the name of something that is no temperature."""
_CLOCK = re.compile(r"(?i)time|zeit")
# At the end of a name, a lone letter or a word is a unit only after what it measures: "T_W" is
# at the wall, and "steel bar" is no pressure.
_MEASURED = {
    "V": r"volt|spannung|^u$",
    "W": r"power|leistung|^p$",
    "A": r"current|strom|^i$",
    "bar": r"press|druck|^p$",
}
_LONGEST = 40  # No unit is longer, and the patterns above backtrack.


def is_unit(text: str) -> bool:
    """Whether `text` is a unit, such as "mV", "%" or "W/(m² K)". "2 mm" is a remark."""
    bare = " ".join(re.sub(r"[()\[\]{}]", "", _normal(text)).split()).removeprefix("in ")
    if len(bare) > _LONGEST or _TAG.fullmatch(bare):
        return False
    above, bar, below = bare.partition("/")
    return bool(_UNIT.fullmatch(above + bar + re.sub(r"-(?!\d)", " ", below)))


def evident_unit(name: str, stated: str, names: Iterable[str]) -> str:
    """The unit that column `name` is plainly in, or "".

    `stated` is the text that stands where its unit would, and `names` are the log's columns.
    """
    if stated in TEMPERATURE_UNITS:
        return stated
    stem, in_name = split_unit(name)
    if stated in SECONDS or is_unit(stated):
        doubtful = stated == in_name and (stated in SECONDS or _LABEL.fullmatch(stated))
        return "" if doubtful and _is_one_of_several_probes(stem, names) else stated
    # "q (W/m2, avg)" has a remark beside its unit.
    parts = [part.strip() for part in re.split("[,;]", stated)]
    units = [part for part in parts if is_unit(part) and not _LABEL.fullmatch(part)]
    return units[0] if units else _in_name(name) or (_in_name(stem) if stated else "")


def is_thermometer(name: str) -> bool:
    """Whether `name` is a usual one for a temperature or its probe."""
    return bool(_THERMOMETER.search(name)) and not _CLOCK.search(name)


def _normal(text: str) -> str:
    return unicodedata.normalize("NFKC", text).replace("−", "-")


def _is_one_of_several_probes(stem: str, names: Iterable[str]) -> bool:
    """Whether `stem` names a thermometer, or recurs with a remark, as in "Wall (max)"."""
    if is_thermometer(stem):
        return True
    remarks = [remark for other, remark in map(split_unit, names) if other == stem and remark]
    return any(remark not in SECONDS and not is_unit(remark) for remark in remarks)


def _in_name(name: str) -> str:
    """A unit that ends `name`, as in "q/Wm-2" and "U_mV", or is bracketed anywhere in it."""
    for inside in re.findall(r"\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)", name):
        if is_unit(unit := "".join(inside)) and not _LABEL.fullmatch(unit):
            return unit
    for mark in re.finditer(r" in |\s*[/,:]\s*|[ _]+|(?=%)", name):
        stem = name[: mark.start()]
        unit = name[mark.end() :]
        if not stem or stem.count("(") > stem.count(")") or not is_unit(unit):
            continue
        if unit in _MEASURED and re.search(_MEASURED[unit], stem, re.IGNORECASE):
            return unit
        if _LABEL.fullmatch(unit) or unit in TEMPERATURE_UNITS:
            return ""
        if mark[0].strip(" _") in ("/", ","):
            return "" if unit.islower() and len(unit) == 1 else unit
        # "T at 2 mm" and "T_50%" say where or when, and "T_mv" or "T_ms" could be any subscript.
        counted = re.search(r"(?<![A-Za-z\d])\d+$", stem)
        plainly = re.search(r"[/%Ωμ]|m\^?-?[23]$|^[umkhM](V|A|W|Pa)$|^Pa$", _normal(unit))
        named = re.fullmatch(r"(?i)volts?|watts?|amps|ohms?|psi|rpm|ppm|mbar", unit)
        return unit if (plainly or named) and not counted else ""
    return ""
