"""The whole field of a run: solved once, for both its figures and its files."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from diffheat.errors import InputError, SolverError
from diffheat.output.encoding import OutputFile
from diffheat.output.vtk import field_files
from diffheat.report.plots.cylinder import section_figure
from diffheat.report.plots.plate import plate_figures
from diffheat.report.plots.profiles import profile_figure
from diffheat.report.style import CaptionedFigure
from diffheat.solvers.field import SampledPlate, Section, TemperatureProfiles, solve_field
from diffheat.solvers.registry import Wanted

if TYPE_CHECKING:
    from diffheat.inverse.result import Run


class FieldOutput(NamedTuple):
    figures: Sequence[CaptionedFigure] = ()
    files: Sequence[OutputFile] = ()
    warnings: Sequence[str] = ()


def field_output(run: "Run", solver: Wanted) -> FieldOutput:
    """A solve that fails gives only a warning, since it must not lose the result."""
    try:
        field = solve_field(run.problem, run.times, solver)
    except (InputError, SolverError) as error:
        return FieldOutput(warnings=[f"The whole field is not shown. {error}"])
    match field:
        case TemperatureProfiles():
            return FieldOutput([profile_figure(field, run)])
        case Section():
            figure = section_figure(field, run.problem, run.sensors)
            return FieldOutput([figure], list(field_files(field).items()))
        case SampledPlate():
            return FieldOutput(plate_figures(field, run.problem, run.sensors))
