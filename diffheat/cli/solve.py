"""The commands that need no measurements: `solve` and `sensitivity`."""

from pathlib import Path

from diffheat.cases.case import Case
from diffheat.cli.progress_display import progress_bar
from diffheat.cli.results import checked_folder, tell
from diffheat.files.case.load import load_case


def solve(path: Path, out: Path) -> bool:
    file = load_case(path)
    folder = checked_folder(out, file, [], "temperatures", "histories", "fluxes", "residuals")
    with progress_bar("Solving") as progress:
        solved = Case(file).solve()
        progress("Writing the report", None)
        from diffheat.output.contents import of_solve

        contents = of_solve(solved)
        contents.write(folder)
    tell(contents.summary, folder)
    return True


def sensitivity(path: Path, out: Path) -> bool:
    file = load_case(path)
    folder = checked_folder(out, file, [], "sensitivities")
    with progress_bar("Computing sensitivities"):
        found = Case(file).sensitivities()
        from diffheat.output.contents import of_sensitivities

        contents = of_sensitivities(found)
        contents.write(folder)
    tell(contents.summary, folder)
    return True
