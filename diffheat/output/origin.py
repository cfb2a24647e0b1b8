"""What a result was made from, which its folder records beside it."""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from diffheat.model.problem import Problem
    from diffheat.model.sensor import Sensor
    from diffheat.report.plots.panels import References
    from diffheat.solvers.registry import Wanted


@dataclasses.dataclass(frozen=True, eq=False)
class Origin:
    """The `problem` and `sensors` as they were given, with their unknowns.

    Attributes:
        files: those that were read, which saving must never replace.
        filmed: the face that a camera sees.
        title, case_text, fingerprints, references: what a case file adds. The last are the columns
            to draw beside the histories.
    """

    problem: Problem
    sensors: Sequence[Sensor] = ()
    solver: Wanted = None
    files: Sequence[Path] = ()
    filmed: str | None = None
    title: str = "diffheat"
    case_text: str = ""
    fingerprints: Sequence[Mapping[str, str]] = ()
    references: References = dataclasses.field(default_factory=dict)


def fingerprint(path: Path) -> dict[str, str]:
    with path.open("rb") as stream:
        return {"file": str(path), "sha256": hashlib.file_digest(stream, "sha256").hexdigest()}
