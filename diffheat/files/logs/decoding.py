"""From a file's bytes to UTF-8 text whose lines end in a line feed."""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from diffheat.errors import InputError, suggest
from diffheat.files.logs import limits

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_EAST_ASIAN = ("cp932", "gb18030", "cp949", "cp950")
_CODE_PAGES = (*_EAST_ASIAN, "cp1251", "cp1250", "cp1252", "cp1253", "cp1254", "cp1255", "cp1256")
# Full-width forms, typographic minus signs, and marks left where files were joined.
_PLAIN = {
    **{chr(code): chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)},
    "\u2212": "-",
    "\ufeff": "",
}
_UNPLAIN = re.compile(rb"\xef[\xbb-\xbd].|\xe2\x88\x92")
_SAMPLE = 65_536
_HEAD = 4096  # The bytes that tell wide text and binary files from others.
_PACKED = (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"7z\xbc\xaf", b"Rar!", b"\x28\xb5\x2f\xfd")
_TAR_MARK = slice(257, None)
_NEWLINE, _RETURN = b"\n\r"


class Text(NamedTuple):
    """A file's content as UTF-8, with what it was saved as and whether that is a weak guess."""

    data: bytes
    format: str
    guessed: bool = False


def read_bytes(path: Path) -> bytes:
    """The content of a regular file within the size limit."""
    try:
        if path.is_file():
            limits.check_limit(path.stat().st_size, limits.FILE_BYTES, "bytes", path.name)
            return path.read_bytes()
        if path.exists():
            kind = "a folder" if path.is_dir() else "not a regular file"
            raise InputError(f"{path} is {kind}. Give the log's file.")
        beside = [file.name for file in path.parent.glob("*")]
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    hint = suggest(path.name, beside)
    hint = hint if hint.startswith("Did") else "Check its name and folder."
    raise InputError(f"The log {path} does not exist. {hint}")


def decode(raw: bytes, encoding: str | None, source: str) -> Text:
    """Decode `raw` as `encoding`, or as whatever it marks or seems to be."""
    encoding = encoding or _wide_encoding(raw)
    if encoding:
        try:
            text = Text(raw.decode(encoding).encode(), encoding)
        except UnicodeError as error:
            raise InputError(
                f"{source} is not {encoding} text throughout ({error}). "
                "Set encoding to what it was saved as, or save it again as UTF-8."
            ) from None
    else:
        _refuse_binary(raw, source)
        text = _decode_narrow(raw.removeprefix(codecs.BOM_UTF8))
    return text._replace(data=tidy(text.data))


def tidy(data: bytes) -> bytes:
    """UTF-8 `data` with plain characters, and with a line feed at the end of every line."""
    for padding in (b"\0", b"\x1a"):
        data = data.replace(padding, b"") if padding in data else data
    if b"\r" in data and _has_lone_return(data):
        data = re.sub(rb"\r\r?\n|\r", b"\n", data)
    if b"\x1b" in data:
        data = re.sub(rb"\x1b\[[\d;]{0,20}m", b"", data)
    if b"\xef" in data or b"\xe2" in data:
        for found in {match[0] for match in _UNPLAIN.finditer(data)}:
            character = found.decode()
            data = data.replace(found, _PLAIN.get(character, character).encode())
    return data


def _has_lone_return(data: bytes) -> bool:
    codes = np.frombuffer(data, np.uint8)
    pieces = (codes[start : start + _SAMPLE + 1] for start in range(0, len(codes), _SAMPLE))
    return any(((part[:-1] == _RETURN) & (part[1:] != _NEWLINE)).any() for part in pieces)


def _wide_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero beside every ASCII character.
    head = raw[:_HEAD]
    even = head[::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > 0.3 * len(head) and min(even, odd) < 0.05 * len(head):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _refuse_binary(raw: bytes, source: str) -> None:
    head = raw[:_HEAD]
    if head.startswith(_PACKED) or head[_TAR_MARK].startswith(b"ustar"):
        raise InputError(f"{source} is an archive, or compressed. Unpack it first.")
    controls = len(re.findall(rb"[\x01-\x08\x0e-\x19]", head))
    if controls > 2 + 0.02 * len(head) or head.startswith((b"%PDF", b"TDSm", b"\x89", b"\x93NUM")):
        raise InputError(f"{source} is not text or a workbook. Export the log as CSV or xlsx.")


def _decode_narrow(raw: bytes) -> Text:
    if raw.isascii():
        return Text(raw, "ascii")
    # Mostly only the header is outside ASCII, and the rest need not be decoded.
    cut = raw.find(b"\n", _SAMPLE) + 1
    if 0 < cut < len(raw) and np.frombuffer(raw, np.uint8, offset=cut).max() < 128:
        head = _decode_narrow(raw[:cut])
        return head._replace(data=b"".join([head.data, memoryview(raw)[cut:]]))
    try:
        raw.decode()
    except UnicodeDecodeError as error:
        start = max(0, error.start - 1000)
    else:
        return Text(raw, "utf-8")
    sample = raw[start : start + _SAMPLE]
    lenient = sample.decode(errors="replace")
    if len(re.findall("[^\0-\x7f\ufffd]", lenient)) >= lenient.count("\ufffd"):
        return Text(raw.decode(errors=_STRAY_BYTES).encode(), "utf-8 with stray bytes")
    encoding, guessed = _code_page(sample)
    return Text(raw.decode(encoding, errors="replace").encode(), encoding, guessed)


def _code_page(sample: bytes) -> tuple[str, bool]:
    """The likeliest code page, and whether that is only a guess."""
    lines = b"\n".join(line for line in sample.splitlines() if not line.isascii())
    # A log has too few words for statistics, but its degree signs give the code page away.
    for encoding in _EAST_ASIAN:
        text = lines.decode(encoding, errors="replace")
        if "\ufffd" not in text and re.search("[℃℉]|°[CF]", text):
            return encoding, False
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", lines):
        return "cp1252", False
    from charset_normalizer import from_bytes

    best = from_bytes(lines, cp_isolation=list(_CODE_PAGES)).best()
    return (best.encoding if best else "cp1252"), True


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


_STRAY_BYTES = "diffheat-stray-bytes"
codecs.register_error(_STRAY_BYTES, _as_western)
