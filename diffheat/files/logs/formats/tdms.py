"""National Instruments' TDMS files, read by npTDMS."""

import io
from typing import TYPE_CHECKING

import numpy as np

from diffheat.errors import missing_extra
from diffheat.files.logs.formats.channels import ChannelArray, as_export, check_size, explaining
from diffheat.files.logs.formats.export import TIME_DIGITS, Export, chosen_sheets
from diffheat.logs.column_names import SECONDS, is_time_name, known_unit

if TYPE_CHECKING:
    from nptdms import TdmsChannel, TdmsGroup

_UNSET = np.datetime64("1905")  # LabVIEW's dates start in 1904, which is what it writes for none.


def read_tdms(raw: bytes, wanted: str | int | None, source: str) -> Export:
    try:
        from nptdms import TdmsFile
    except ImportError:
        raise missing_extra(f"{source} is a TDMS file", "npTDMS") from None

    with explaining("TDMS", source), TdmsFile.open(io.BytesIO(raw)) as file:
        names = chosen_sheets(wanted, [group.name for group in file.groups()], source)
        groups = [file[name] for name in names]
        every = [channel for group in groups for channel in group.channels()]
        check_size(list(map(len, every)), source)
        origin = min(filter(None, map(_began, every)), default=None)
        channels = [one for group in groups for one in _channels(group, origin)]
        return as_export(channels, None, "TDMS", source)


def _began(channel: "TdmsChannel") -> np.datetime64 | None:
    began = channel.properties.get("wf_start_time")
    return began if isinstance(began, np.datetime64) and began > _UNSET else None


def _channels(group: "TdmsGroup", origin: np.datetime64 | None) -> list[ChannelArray]:
    """A waveform is timed by its start and its step, from the file's `origin`."""
    filled = [one for one in group.channels() if len(one) and one.dtype.kind in "biufMO"]
    # A logged time says more than a step, which LabVIEW sets to 1 where it knows none.
    logged = {
        len(one) for one in filled if one.dtype.kind == "M" or is_time_name(one.name.rstrip("*"))
    }
    found = []
    clocks: dict[tuple[float, float, int], str] = {}
    for channel in filled:
        stated = channel.properties
        name = group.name
        if stated.get("wf_increment") and len(channel) not in logged:
            scale = SECONDS.get(known_unit(str(stated.get("wf_xunit_string"))) or "s", 1.0)
            start = scale * stated.get("wf_start_offset", 0.0)
            if origin is not None and (began := _began(channel)) is not None:
                start += (began - origin) / np.timedelta64(1, "s")
            clock = (start, scale * stated["wf_increment"], len(channel))
            if clock not in clocks:
                clocks[clock] = f"{name}/{channel.name}" if clocks else name
                times = np.round(start + clock[1] * np.arange(len(channel)), TIME_DIGITS)
                found.append(ChannelArray(clocks[clock], "time", times, "s", is_time=True))
            name = clocks[clock]
        unit = stated.get("unit_string", stated.get("NI_UnitDescription", ""))
        found.append(ChannelArray(name, channel.name, channel[:], str(unit)))
    return found
