"""Tells a file's format by its content, since instruments call text files .xls too."""

import dataclasses
import zipfile
from collections.abc import Callable

from diffheat.errors import InputError
from diffheat.files.logs.decoding import decode
from diffheat.files.logs.formats import archives, arrays, workbook
from diffheat.files.logs.formats.export import Export, chosen_sheets
from diffheat.files.logs.formats.labview import is_labview, read_labview
from diffheat.files.logs.formats.parquet import read_parquet
from diffheat.files.logs.formats.serial import read_serial
from diffheat.files.logs.formats.tdms import read_tdms
from diffheat.files.logs.options import Options

_OF_CHANNELS: dict[bytes, Callable[[bytes, str | int | None, str], Export]] = {
    b"TDSm": read_tdms,
    b"PAR1": read_parquet,
    b"\x89HDF": arrays.read_hdf5,
    b"MATLAB 5.0": arrays.read_matlab,
    b"MATLAB 7.3": arrays.read_matlab,
}


def exports_of(raw: bytes, options: Options, source: str) -> dict[str, Export]:
    """The parts of a file that may hold its table, by name: sheets, or the files in an archive."""
    if archives.is_compressed(raw):
        return _of_unpacked(archives.decompressed(raw, source), options, source)
    if not raw.startswith(archives.ZIP):
        return _of_unpacked(raw, options, source)
    with archives.opened_zip(raw, source) as archive:
        if workbook.is_among(archive.namelist()):
            return workbook.read_workbook(raw, options.sheet, source)
        return _of_members(archive, options, source)


def _of_members(archive: zipfile.ZipFile, options: Options, source: str) -> dict[str, Export]:
    names = archives.file_names(archive, source)
    within = dataclasses.replace(options, sheet=None)
    if len(names) == 1:
        own = within if options.sheet in names else options
        return _of_unpacked(archives.member(archive, names[0]), own, source)
    found: dict[str, Export] = {}
    for name in chosen_sheets(options.sheet, names, source):
        try:
            parts = _of_unpacked(archives.member(archive, name), within, f"{name} in {source}")
        except InputError:
            if options.sheet is not None:
                raise
            continue  # Such as a picture beside the log.
        found |= {f"{name}: {part}" if len(parts) > 1 else name: parts[part] for part in parts}
    return found


def _of_unpacked(raw: bytes, options: Options, source: str) -> dict[str, Export]:
    if raw.startswith((archives.ZIP, workbook.XLS)):
        return workbook.read_workbook(raw, options.sheet, source)
    for signature, read in _OF_CHANNELS.items():
        if raw.startswith(signature):
            return {"": read(raw, options.sheet, source)}
    if options.sheet is not None:
        raise InputError(f"{source} is a text file, so it has no sheet. Remove that option.")
    data, encoding, guessed = decode(raw, options.encoding, source)
    export = Export(data, f"{encoding} text", options.separator, guessed=guessed)
    if is_labview(data):
        return {"": read_labview(export, source)}
    return {"": export if options.steady else read_serial(export, source)}
