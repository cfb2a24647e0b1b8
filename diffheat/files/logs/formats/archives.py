"""Compressed files and zip archives, unpacked no further than the limits allow."""

import bz2
import contextlib
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import PurePosixPath

from diffheat.errors import InputError
from diffheat.files.logs import limits

ZIP = b"PK\x03\x04"
_STREAMS: dict[bytes, Callable[[io.BytesIO], io.BufferedIOBase]] = {
    b"\x1f\x8b": lambda packed: gzip.GzipFile(fileobj=packed),
    b"BZh": bz2.BZ2File,
    b"\xfd7zXZ": lzma.LZMAFile,
}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_NOTES = ("readme", "license", "licence", "meta", "metadata")


def is_compressed(raw: bytes) -> bool:
    return raw.startswith(tuple(_STREAMS))


def decompressed(raw: bytes, source: str) -> bytes:
    """The content of a gzip, bzip2 or xz file."""
    opener = next(one for signature, one in _STREAMS.items() if raw.startswith(signature))
    try:
        with opener(io.BytesIO(raw)) as stream:
            content = stream.read(limits.FILE_BYTES + 1)
    except _DAMAGE as error:
        raise InputError(
            f"{source} is a damaged compressed file ({error}). Copy it again."
        ) from None
    limits.check_limit(len(content), limits.FILE_BYTES, "or more bytes unpacked", source)
    return content


@contextlib.contextmanager
def opened_zip(raw: bytes, source: str) -> Iterator[zipfile.ZipFile]:
    """With any fault in reading it put in words."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if any(part.flag_bits & 1 for part in archive.infolist()):
                raise InputError(f"{source} has a password. Unpack it first.")
            yield archive
    except (*_DAMAGE, NotImplementedError) as error:
        raise InputError(
            f"{source} is a damaged workbook or archive ({error}). Save it again."
        ) from None


def check_unpacked(archive: zipfile.ZipFile, limit: int, source: str) -> None:
    total = sum(part.file_size for part in archive.infolist())
    limits.check_limit(total, limit, "bytes unpacked", source)


def file_names(archive: zipfile.ZipFile, source: str) -> list[str]:
    """Without folders and what systems hide in them, and with notes last."""
    check_unpacked(archive, limits.FILE_BYTES, source)
    names = [
        part.filename
        for part in archive.infolist()
        if not part.is_dir()
        and not any(one.startswith((".", "__")) for one in PurePosixPath(part.filename).parts)
    ]
    return sorted(names, key=lambda name: _is_note(PurePosixPath(name.lower())))


def _is_note(path: PurePosixPath) -> bool:
    return path.stem in _NOTES or path.parent.name in _NOTES


def member(archive: zipfile.ZipFile, name: str) -> bytes:
    """No more is unpacked than the archive states. If there is more, its checksum fails."""
    with archive.open(name) as file:
        return file.read(archive.getinfo(name).file_size + 1)
