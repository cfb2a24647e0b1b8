"""The names of a log's columns, and the units that people write into them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

import numpy as np

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
TEMPERATURE_UNITS = ("C", "K", "F")

_SPELLINGS = {
    "ns": "ns nsec nanosecond nanoseconds",
    "us": "us μs usec μsec microsecond microseconds micros",
    "ms": "ms msec msecs millisecond milliseconds millis millisec мс",
    "s": "s sec secs second seconds sek sekunden seg segundos secondes сек 秒",
    "min": "min mins minute minutes minuten minutos mn мин 分",
    "h": "h hr hrs hour hours std stunden horas heures uur ч час",
    "d": "d day days tage",
    "C": "c celsius celcius centigrade",
    "K": "k kelvin kelvins",
    "F": "f fahrenheit farenheit",
}
_LOOKALIKES = str.maketrans("º˚\u0421\u041a", "°°CK")  # The last two are Cyrillic.
_UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
# Besides the degree sign: what is typed for it, and what a wrong code page makes of it.
_DEGREE = r"(?:[â¬]?[°º˚∞¡ø\ufffd?*']+|&deg;?|degrees?|deg\.?|grad)[ _]?"
_SCALE = re.compile(
    rf"(?:{_DEGREE}|o)(c|k|f|celsius|kelvin|fahrenheit)|([ckf]) ?(?:°|deg(?:rees?)?)", re.IGNORECASE
)
# With a letter o for the degree sign, these also say "all right", "open circuit" and "overflow".
_STATUS = re.compile(r"(?!oC|oF)(?i:o[ckf])\.?")
_SUFFIX = re.compile(
    rf"(.*?)[ _-]*((?:{_DEGREE})[ckf]|[℃℉]|(?<=[ _])(?:{_DEGREE})?(?:celsius|kelvin|fahrenheit))",
    re.IGNORECASE,
)
_BRACKETED = re.compile(r"(.*?)[ _]*[(\[{<]([^()\[\]{}<>]*)[)\]}>]\s*(.*)")
_SEPARATED = re.compile(r"(.+?)\s*(?:/|,| in |:(?=\s*(?!m[ms]?$)[^:]{2,}$))\s*([^/,]+)")
_UNDERSCORED = re.compile(r"(.+?)[_.]+([^_.]+)[_.]")  # What MATLAB and R make of brackets.
_LETTER = re.compile(r"(.+)[ _-]([A-Za-z])")
_CLASSIFIER = re.compile(r"(?i)(?<![a-z])(type?|tipo|grade|class)$")  # As in "TC1 type K".
_STATISTIC = re.compile(r"(?i)\b(avg|average|mean|min|max|raw|corrected|filtered|smoothed)\b\.?")
_TIME_WORD = "time|zeit|temps|tiempo|tempo|tijd|tid|czas|čas|время|时间|時間|時刻|uhrzeit"
_TIME_NAME = re.compile(
    r"((elapsed|rel|relative|test|run|scan|total|log|sample|unix|epoch|date( and)?)[ _./&]*)?"
    rf"({_TIME_WORD})([ _]*(stamp|elapsed))?"
    r"|elapsed|x_value|seconds|secs?|minutes|hours|millis|ms|epoch|unix"
)
_MENTIONED_TIME = re.compile(rf"(?<![^\W\d_])({_TIME_WORD}|(date)?time(stamp)?s?)(?![^\W\d_])")
_COUNTER = re.compile(
    r"#|n[or]?\.?|i|id|idx|index|row|line|count|counter|number|unnamed: 0|time ?step|iteration"
    r"|(record|scan|sample|reading|sweep|point)s? ?(#|n[or]\.?|number)?"
)
_LONGEST = 200  # The patterns above take quadratic time, and no name with a unit is this long.


def plain(name: object) -> str:
    """`name` without the differences that a reader does not see or mean: padding, case, form."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def known_unit(text: str) -> str | None:
    """The unit of time or temperature that `text` spells, such as "C" for "[deg C]".

    `text` stands where a unit is expected. For a cell that may hold any word, see `unit_in_cell`.
    """
    bare = _bare(text)
    word = plain(bare).rstrip(".").removeprefix("in ")
    if word == "ok" and "oK" not in bare:
        return None
    scale = _SCALE.fullmatch(word)
    return _UNITS.get((scale[1] or scale[2]) if scale else word)


def unit_in_cell(text: str) -> str | None:
    """Like `known_unit`, but for nothing that could be a word or a status, such as "OF"."""
    return None if _STATUS.fullmatch(_bare(text)) else known_unit(text)


def _bare(text: str) -> str:
    return text.strip().strip("()[]{}<>").strip().translate(_LOOKALIKES)


def _unit_beside_remark(text: str) -> str | None:
    """The scale in "°F, avg" or "mean °C". In "at 20 °C" or "°C per min" it is not the unit."""
    parts = [part.strip() for part in re.split("[,;]", text)]
    parts = [_STATISTIC.sub("", part).strip() for part in parts]
    units = [unit_in_cell(part) for part in parts if len(part) > 1]
    return next((unit for unit in units if unit in TEMPERATURE_UNITS), None)


def split_unit(name: str) -> tuple[str, str | None]:
    """The stem and the unit of a name such as "T1 (°C)", "t/ms" or "Flux [W/m2]"."""
    if len(name) > _LONGEST:
        return name, None
    if name.startswith("# ") and name.endswith(" #"):
        return split_unit(_undecorated(name)) if name.strip("# ") else (name, None)
    bracketed = _BRACKETED.fullmatch(name)
    if bracketed and bracketed[1]:
        stem, inside, rest = bracketed.groups()
        if unit := known_unit(inside):
            return f"{stem} {rest}".strip(), unit
        # "Temp, °F (serial 12)" and "101 <wall> (C)" have a remark in the brackets.
        for part in (stem, name[: bracketed.start(3)] if not rest else f"{stem} {rest}"):
            if part != name and (found := split_unit(part))[1] in _SPELLINGS:
                return found
        if ", " in stem and ":" in inside:
            return stem.rpartition(", ")[0], stem.rpartition(", ")[2]
        if not rest:
            return stem, _unit_beside_remark(inside) or inside.strip() or None
    separated = _SEPARATED.fullmatch(name) or _UNDERSCORED.fullmatch(name)
    if separated and (unit := known_unit(separated[2])):
        return separated[1], unit
    suffix = _SUFFIX.fullmatch(name)
    if suffix and suffix[1] and (unit := known_unit(suffix[2])):
        return suffix[1], unit
    return name, None


def split_time_unit(name: str) -> tuple[str, str | None]:
    """Like `split_unit`, for a column known to hold time, where "t_min" can only mean minutes."""
    stem, unit = split_unit(name)
    if unit is not None:
        return stem, unit
    words = re.split(r"[ _.-]+|(?<=[a-z])(?=[A-Z])", name)
    if known_unit(words[-1]) in SECONDS:
        return name.removesuffix(words[-1]).rstrip(" _.-") or name, known_unit(words[-1])
    return name, None


def _undecorated(name: str) -> str:
    """Without the signs around names such as "# Time #" and "_time"."""
    return name.strip("#_ ") or name.strip()


def is_time_name(name: str) -> bool:
    """Whether `name` is a usual name for time. A capital T alone is a temperature."""
    stem, unit = split_time_unit(_undecorated(name))
    if unit in TEMPERATURE_UNITS:
        return False
    return stem == "t" or bool(_TIME_NAME.fullmatch(plain(stem.split(",")[0])))


def mentions_time(name: str) -> bool:
    """Whether `name` is one for time, or has such a word, as "Run 2 time" has."""
    words = plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    is_temperature = split_unit(name)[1] in TEMPERATURE_UNITS
    return is_time_name(name) or (bool(_MENTIONED_TIME.search(words)) and not is_temperature)


def is_counter(name: str) -> bool:
    """Whether `name` is a usual one for a column of row numbers."""
    return bool(_COUNTER.fullmatch(plain(_undecorated(name))))


def is_count(name: str, values: np.ndarray) -> bool:
    """Whether a column is a counter by its numbers too: a "Reading" may be a temperature."""
    if not is_counter(name):
        return False
    present = values[np.isfinite(values)]
    counted = int(np.isin(np.diff(present), (0, 1)).sum())
    return not (present % 1).any() and 2 * counted >= len(present) - 1


def lettered(names: Iterable[str]) -> dict[str, str]:
    """The names that end in a lone C, K or F, unless they count probes as T_A, T_B, T_C do."""
    found = [match for name in names if (match := _LETTER.fullmatch(name))]
    found = [match for match in found if not _CLASSIFIER.search(match[1])]
    counted = {match[1] for match in found if match[2].upper() not in TEMPERATURE_UNITS}
    return {
        match[0]: match[2].upper()
        for match in found
        if match[2].upper() in TEMPERATURE_UNITS and match[1] not in counted
    }


def stated_units(names: Iterable[str], time: str = "") -> dict[str, str]:
    """The units that `names` state, beside a time column called `time`.

    The F of "T_F" may stand for the fluid, so a lone letter counts only where the header shows
    the habit: after the word temperature, on several columns, or beside a name like "time_s".
    """
    names = list(names)
    units = {name: unit for name in names if (unit := split_unit(name)[1])}
    letters = lettered(name for name in names if name not in units)
    counts = Counter(letters.values())
    habit = split_unit(time)[1] is None and split_time_unit(time)[1] is not None
    for name, letter in letters.items():
        if habit or counts[letter] > 1 or "temp" in name.lower():
            units[name] = letter
    return _units_among_words([name for name in names if name not in units]) | units


def _units_among_words(names: list[str]) -> dict[str, str]:
    """The scales in names such as "TempF", "Temp..F." or "TC1_degF_mean"."""
    spaced = {}
    for name in (name for name in names if len(name) <= _LONGEST):
        words = re.sub(r"[_.]+|(?<=[a-z])(?=[A-Z])", " ", name)
        spaced[name] = " ".join(_STATISTIC.sub("", words).split())
    letters = lettered(spaced.values())
    found = {}
    for name, words in spaced.items():
        if (unit := split_unit(words)[1]) in TEMPERATURE_UNITS:
            found[name] = unit
        # A K run into a name is as likely a thermocouple's type.
        elif letters.get(words) in ("C", "F") and words.lower().startswith("temp"):
            found[name] = letters[words]
    return found


def _stems(name: str) -> set[str]:
    letter = _LETTER.fullmatch(name)
    stems = {name, split_unit(name)[0], split_time_unit(name)[0], re.split(r", | \(", name)[0]}
    if letter and letter[2].upper() in TEMPERATURE_UNITS:
        stems.add(letter[1])
    return stems


def matches(wanted: str, names: Iterable[str]) -> list[str]:
    """The names that fit `wanted` best: exactly, or but for padding, a unit or letter case."""
    names = list(names)
    if wanted in names:
        return [wanted]
    wanted = wanted.strip()
    stem, unit = split_unit(wanted)

    def joined(name: str) -> str:
        return re.sub(r"[ _]", "", plain(name))

    tests = (
        lambda name: name.strip() == wanted,
        lambda name: wanted in _stems(name),
        lambda name: plain(name) == plain(wanted),
        lambda name: joined(wanted) in map(joined, _stems(name)),
        lambda name: (
            unit in _SPELLINGS
            and joined(stem) == joined(split_unit(name)[0])
            and split_unit(name)[1] in (unit, None)
        ),
    )
    for test in tests:
        if found := [name for name in names if test(name)]:
            return found
    return []
