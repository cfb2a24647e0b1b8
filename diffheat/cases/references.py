"""What a case file asks of a fit's report, and the warnings where that cannot be done."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from diffheat.errors import InputError
from diffheat.files.case.load import CaseFile
from diffheat.inverse.result import FitResult
from diffheat.logs.log import Log

if TYPE_CHECKING:
    from diffheat.report.plots.panels import References


def reference_curves(
    case: CaseFile, result: FitResult, logs: Sequence[Log]
) -> tuple["References", list[str]]:
    """The columns to draw beside the histories, and a warning for each that a log lacks."""
    curves = {}
    warnings = []
    for run, log in zip(result.runs, logs, strict=True):
        for path, column in case.reference.items():
            try:
                values = log.column(column, case.problem.temperature_unit)
                if np.isnan(values).all():
                    raise InputError(f"The column {column!r} is empty.")
                # A steady fit has no history to draw it beside.
                if log.times is not None and run.times is not None:
                    at_runs = np.interp(run.times, log.times, values, np.nan, np.nan)
                    curves[run.prefix + path] = {str(column): (run.times, at_runs)}
            except InputError as error:
                warnings.append(f"The reference for {path} is not drawn. {error}")
    return curves, warnings


def unused_times(case: CaseFile, times: Float[np.ndarray, "times"] | None) -> list[str]:
    """Someone who gives a fit a `time.end` other than the log's may think that it is obeyed."""
    if times is None or case.end is None or case.step is None:
        return []
    if abs(case.end - times[-1]) < case.step:
        return []
    return [
        f"A fit runs at the log's times, up to {times[-1]:.10g} s, whatever time.end says. To fit "
        "a part, give [data] a fit_window."
    ]
