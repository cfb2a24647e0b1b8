"""Which of a file's named arrays is the stack of frames."""

from collections.abc import Mapping
from pathlib import Path

from diffheat.errors import InputError, suggest
from diffheat.files.arrays import FileArray, NamedArray


def numeric(arrays: Mapping[str, NamedArray]) -> dict[str, NamedArray]:
    return {name: one for name, one in arrays.items() if one.array.dtype.kind in "biuf"}


def _without_channel(named: NamedArray) -> NamedArray:
    """Video often has a last axis for colours, of which a thermal camera has one."""
    array = named.array
    if array.shape[3:] != (1,):
        return named
    plain = FileArray(
        array.shape[:3], array.dtype, lambda at: array.read((*at, slice(None)))[..., 0]
    )
    return named._replace(array=plain)


def stack_among(arrays: Mapping[str, NamedArray], dataset: str | None, path: Path) -> NamedArray:
    """The one that is named, or else the only one of three axes, or of two."""
    if dataset is not None:
        if (name := dataset.strip("/")) not in arrays:
            raise InputError(f"{path} has no dataset {dataset!r}. {suggest(name, arrays)}")
        return _without_channel(arrays[name])
    arrays = {name: _without_channel(one) for name, one in arrays.items()}
    shapes = {name: one.array.shape for name, one in numeric(arrays).items()}
    stacks = [name for name, shape in shapes.items() if len(shape) >= 3]
    stacks = stacks or [
        name for name, shape in shapes.items() if len(shape) == 2 and min(shape) > 1
    ]
    if len(stacks) == 1 or len(shapes) == 1:
        return arrays[(stacks or list(shapes))[0]]
    held = (
        ", ".join(f"{name} {shapes[name]}" for name in (stacks or shapes)) or "no array of numbers"
    )
    remedy = "Set dataset to one of them." if stacks else "Save the frames as one array."
    raise InputError(f"{path} holds {held}. {remedy}")
