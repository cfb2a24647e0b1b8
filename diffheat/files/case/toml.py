"""From a case file, as people save and type it, to its TOML tables."""

import re
import tomllib
from pathlib import Path

from diffheat.errors import InputError, suggest
from diffheat.files.logs.decoding import decode

MAX_BYTES = 5_000_000
_MOST_KEY_PARTS = 20

_COMMENT = re.compile("#.*")
_FENCE = re.compile(r"(?m)^```\w*$")  # Comes along with a case copied from Markdown.
_FILE = re.compile(r'(\bfile[ \t]*=[ \t]*")([^"\n]*)(?=")')
_SEPARATOR = re.compile(r"\\\\|\\(?!u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})")
# The parser's time and memory grow as the square of a dotted key's length.
_LONG_KEY = re.compile(rf"""(?m)(?:^|[{{,])[ \t\[]*+(?:[\w "'-]*+\.){{{_MOST_KEY_PARTS}}}""")
# What word processors and web pages put in place of quotes, spaces and minus signs.
_TYPOGRAPHY = str.maketrans("“”„«»‘’\u00a0\u202f\u3000–", '"""""\'\'   -', "\u200b")
_REMEDIES = {
    r"=\s*[-+]?\d+,\d": "Write numbers with a decimal point and no separators, as 1250.5.",
    r"(?<![\w.])\.\d|\d\.(?!\d)": "A decimal point needs a digit on each side, as 0.5 or 5.0.",
    r"\b(True|False|TRUE|FALSE|Inf|INF)\b": "Write true, false and inf in lower case.",
    r"=\s*[-+.\deE]+\s*[^\s\d,.#}\]*/+^eE-]": "Give numbers in SI units, without the unit.",
    r"=\s*[^\s\"'\[{][^#]*[*/^(]|=\s*[^\W\d]": "Text and formulas go in double quotes.",
    r"\\": "Inside double quotes, write / or \\\\ for a backslash.",
    r"\{[^}]*$": "A table in braces must close on the same line.",
}


def read_bytes(path: Path) -> bytes:
    """The content of a case file within the size limit."""
    try:
        if path.is_file():
            if path.stat().st_size > MAX_BYTES:
                raise InputError(
                    f"It is over {MAX_BYTES:,} bytes, too large for a case. Keep long histories "
                    'in a log, and use { column = "NAME" }.'
                )
            return path.read_bytes()
        if path.exists():
            raise InputError("It is not a file. Give the case file, such as case.toml.")
        hint = suggest(path.name, [file.name for file in path.parent.glob("*.toml")])
    except OSError as error:
        raise InputError(f"It cannot be read: {error.strerror}.") from None
    hint = hint if hint.startswith("Did") else "Check its name and folder."
    raise InputError(f"There is no such file. {hint}")


def as_text(raw: bytes) -> tuple[str, tuple[str, ...]]:
    """The text, and a warning if names in it depend on a guess at the encoding."""
    try:
        decoded = decode(raw, None, "")
    except InputError:
        raise InputError("It is not text. Save the case as plain text, in UTF-8.") from None
    text = decoded.data.decode().replace("\r\n", "\n")
    if decoded.guessed and not _COMMENT.sub("", text).isascii():
        return text, (
            f"The case was read as {decoded.format}, which is a guess. If its names look wrong, "
            "save it as UTF-8.",
        )
    return text, ()


def parse(text: str) -> dict[str, object]:
    """The tables of a case. Backslashes in the log's path separate folders, as on Windows."""
    text = _FILE.sub(lambda found: found[1] + _SEPARATOR.sub("/", found[2]), _FENCE.sub("", text))
    if _LONG_KEY.search(_COMMENT.sub("", text)):
        raise InputError(f"A key has over {_MOST_KEY_PARTS} dotted parts. No key needs as many.")
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            return tomllib.loads(text.translate(_TYPOGRAPHY))
    except tomllib.TOMLDecodeError as error:
        raise InputError(_explained(str(error), text)) from None
    except (RecursionError, ValueError):
        raise InputError("It holds brackets nested too deep, or a number too long.") from None


def _explained(fault: str, text: str) -> str:
    place = re.search(r" \(at line (\d+), column \d+\)", fault)
    if not place:
        return f"It is not valid TOML: {fault}. Close every bracket and quote."
    line = text.split("\n")[int(place[1]) - 1].strip()[:200]
    code = line.partition("#")[0]
    remedy = next(
        (remedy for pattern, remedy in _REMEDIES.items() if re.search(pattern, code)),
        "Each line is `key = value` or a [section]; `diffheat example` has cases to start from.",
    )
    if re.search("twice|overwrite|Duplicate", fault):
        remedy = "Give each key once, and start each layer or sensor with double brackets."
    cause = fault[: place.start()][:100]
    return f"Line {place[1]}, {line[:80]!r}, is not valid TOML ({cause}). {remedy}"
