"""The shipped examples. Each is a folder with a case.toml, whose first line describes it."""

from pathlib import Path

from diffheat.errors import InputError, suggest

CASE = "case.toml"
_HOME = Path(__file__).parent
_FIRST = "wall"


def descriptions() -> dict[str, str]:
    """Each example's description by its name, with the one to start from first."""
    cases = sorted(_HOME.glob(f"*/{CASE}"), key=lambda case: (case.parent.name != _FIRST, case))
    return {
        case.parent.name: case.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")
        for case in cases
    }


def copy(name: str, folder: Path) -> list[Path]:
    """Copy an example into `folder`. Returns the files there that differ, which are left alone."""
    if name not in descriptions():
        raise InputError(f"No example is called {name!r}. {suggest(name, descriptions())}")
    changed = []
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for source in sorted(filter(Path.is_file, (_HOME / name).iterdir())):
            target = folder / source.name
            if not target.exists():
                target.write_bytes(source.read_bytes())
            elif target.read_bytes() != source.read_bytes():
                changed.append(target)
    except OSError as error:
        raise InputError(
            f"Cannot copy the example to {folder}: {error.strerror}. Run it from another folder."
        ) from None
    return changed
