"""Where a command puts its results, and what it says of them."""

from collections.abc import Sequence
from pathlib import Path

from diffheat.files.case.load import CaseFile
from diffheat.output.folder import REPORT, OutputFolder
from diffheat.report.summaries import Summary
from diffheat.report.text import as_text


def checked_folder(out: Path, case: CaseFile, data: Sequence[Path], *tables: str) -> OutputFolder:
    """Before the work, find out whether `out` can take the files named `tables`."""
    expected = [REPORT, *(f"{name}.csv" for name in tables)]
    return OutputFolder(out, [*case.files, *data], expected, called="--out")


def tell(summary: Summary, folder: OutputFolder) -> None:
    print(as_text(summary))
    print(f"\nResults are in {folder.path}; open {folder.path / REPORT}")
