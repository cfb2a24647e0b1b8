"""The commands to start with: `example` and `inspect`."""

import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from diffheat import examples
from diffheat.errors import InputError


def example(name: str | None) -> bool:
    if name is None:
        descriptions = examples.descriptions()
        width = max(map(len, descriptions))
        print("\n".join(f"{one:<{width}}  {text}" for one, text in descriptions.items()))
        print("\nCopy one here and run it with: diffheat example NAME")
        return True
    folder = Path(name)
    for file in examples.copy(name, folder):
        print(f"Keeping your {file}, which differs from the example's.")
    from diffheat.cli import fit as fitting
    from diffheat.cli import solve as forward
    from diffheat.files.case.load import load_case

    path, out = folder / examples.CASE, folder / "results"
    run = fitting.fit if load_case(path).unknowns else forward.solve
    print(f"Running: diffheat {run.__name__} {path} --out {out}\n", flush=True)
    return run(path, out)


def inspect(log: Path, case: Path | None, settings: Sequence[str]) -> bool:
    from diffheat.files.logs.describe import describe_log, starter_case

    options = dict(map(_setting, settings))
    description = describe_log(log, **options)
    if case is not None:
        _create(case, starter_case(log, case.parent, **options))
        description += (
            f"\n\nWrote {case}. Put your values where it says REPLACE, then run:\n"
            f"  diffheat fit {case} --out results"
        )
    print(description)
    return True


def _setting(text: str) -> tuple[str, Any]:
    """A value is read as in a case file, but text needs no quotes."""
    key, equals, value = text.partition("=")
    if not equals or key.strip() in ("path", "case_folder"):
        raise InputError(f"--set {text} is not a KEY=VALUE of [data], such as date_order=dmy.")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return key.strip(), value


def _create(path: Path, text: str) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as stream:
            stream.write(text)
    except FileExistsError as error:
        raise InputError(f"{error.filename} exists already. Give --case a new name.") from None
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another --case.") from None
