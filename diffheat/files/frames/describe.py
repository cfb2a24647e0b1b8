"""What is understood of a stack of frames, in words."""

from pathlib import Path

import numpy as np

from diffheat.logs.frames.stack import Frames
from diffheat.logs.frames.survey import survey_stack
from diffheat.progress import silent
from diffheat.report.summaries import Summary
from diffheat.report.tables import Listing
from diffheat.report.text import as_text


def describe_frames(path: Path, frames: Frames) -> str:
    count, *shape = frames.shape
    survey = survey_stack(frames, np.zeros(shape, bool), silent)
    size = (
        f"{shape[0]:,} rows by {shape[1]:,} columns"
        if len(shape) == 2
        else f"a line of {shape[0]:,} pixels"
    )
    kind = "counts" if frames.are_counts else "temperatures"
    if frames.scale is not None:
        kind += f", times {frames.scale:g} plus {frames.offset:g}"
    elif frames.are_counts:
        kind += ", which need a scale"
    rows = [["Numbers", f"{frames.values.dtype}: {kind}"], ["Unit", frames.unit or "not stated"]]
    if (good := ~survey.bad).any():
        first = frames.read(slice(at := int(np.argmax(survey.observed)), at + 1))[0, good.ravel()]
        rows.append(
            ["First frame", f"{np.nanmean(first):.5g}, and {np.nanstd(first):.2g} rms about that"]
        )
        rows.append(
            ["Range", f"{survey.lowest[good].min():.5g} to {survey.highest[good].max():.5g}"]
        )
    if len(frames.files) > 1:
        rows.append(["Files", f"{frames.files[0].name} to {frames.files[-1].name}"])
    faults = {f"{name.capitalize()} pixels": one for name, one in survey.faults.items()}
    faults |= {"Blank frames": survey.blank, "Repeated frames": survey.repeated}
    rows += [[name, f"{np.sum(one):,}"] for name, one in faults.items() if one.any()]
    headline = f"{path}: {count:,} frames of {size}."
    return as_text(Summary(headline, [Listing("The stack", [], rows)], frames.warnings))
