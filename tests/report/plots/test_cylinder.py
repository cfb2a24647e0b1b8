import io

import numpy as np
import pytest

import diffheat as dh
from diffheat.inverse.result import FunctionEstimate
from diffheat.report.plots import cylinder
from diffheat.solvers.field import Section


@pytest.mark.parametrize(("frames", "panels"), [(2, 1), (4, 3), (25, 4)])
def test_contours_show_distinct_times_up_to_the_last(frames, panels):
    line, times = np.linspace(0, 1, 5), np.arange(frames, dtype=float)
    values = np.exp(-5 * times)[:, None, None] * np.outer(line, line)
    section = Section(line, line, times, values, values)
    problem = dh.Problem(dh.Cylinder([dh.Layer(0.5, dh.Material(1))] * 2, height=1))
    _, figure = cylinder.section_figure(section, problem, [dh.Sensor("$a^", (0, 1))])
    titles = [axes.get_title() for axes in figure.axes[:-1]]
    assert len(set(titles)) == panels and titles[-1] == f"t = {frames - 1} s"
    assert figure.axes[-1].get_ylabel() == "Temperature (K)"
    figure.savefig(io.BytesIO(), format="svg")


def test_a_map_is_scaled_by_what_the_data_determine():
    axes = {"time": np.arange(4.0), "position": np.array([0.0, 0.1])}
    value = np.array([[1.0, 2], [3, 4], [5, 6], [1e9, 1e9]])
    bands = dict.fromkeys(["value", "std", "lower", "upper"], value)
    estimate = FunctionEstimate(
        axes=axes, undetermined=value > 9, unit="W/m²", budget={}, face="top", **bands
    )
    above = cylinder.history_map("top.flux", estimate).axes[0]
    assert above.collections[0].get_clim() == (1, 6)
    assert above.get_ylabel() == "r (mm)"
