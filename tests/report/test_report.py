"""The reports and files of results that are made up, so that nothing is compiled."""

import base64
import dataclasses
import html.parser
import json
import xml.etree.ElementTree as ET

import matplotlib
import numpy as np
import pytest

import diffheat as dh
from diffheat.inverse.compare.result import Comparison
from diffheat.inverse.result import Estimate, FitResult, FunctionEstimate, Run
from diffheat.output import records
from diffheat.output.encoding import json_bytes
from diffheat.report.formatting import to_precision
from diffheat.report.page import ReportPage
from diffheat.report.plots.panels import fit_panels, page_figures
from diffheat.report.problem_table import describe
from diffheat.report.sketch.drawing import sketch_of
from diffheat.report.style import thinned
from diffheat.report.summaries import batch_summary, fit_summary, gathered_warnings

NAME = r"_<b>$\frac$&温度"
TIMES = np.linspace(0, 10, 51)
COEFFICIENT = "front.convection.coefficient"


def function(axes, unit, face=None):
    shape = tuple(map(len, axes.values()))
    value = 100.0 + np.arange(np.prod(shape)).reshape(shape)
    late = value > value.max() - 3
    std = np.where(late, 1e9, 2.0)
    return FunctionEstimate(
        axes=axes,
        value=value,
        std=std,
        lower=value - 2 * std,
        upper=value + 2 * std,
        undetermined=late,
        unit=unit,
        budget={"noise": 1.0},
        face=face,
    )


@pytest.fixture(scope="module")
def result():
    body = dh.Slab([dh.Layer(0.01, dh.Material(15, 7900, 500))])
    problem = dh.Problem(body, {"front": dh.Convection(100, 20)}, 80, temperature_unit="C")
    modelled = 80 - TIMES
    run = Run(
        problem=problem,
        sensors=(dh.Sensor(NAME, 0.004),),
        times=TIMES,
        measured={NAME: np.where(TIMES == 1, np.nan, modelled + 0.25)},
        modelled={NAME: modelled},
        surface_temperature={"front": modelled - 5, "back": modelled + 1},
        net_flux={"front": -100 * TIMES, "back": 0 * TIMES},
        sensitivities={"k": TIMES[:, None] / 10, "start": np.full((51, 1), 900.0)},
        source="log.csv",
    )
    budget = {"noise": 0.25, "thickness": 0.75}
    k = Estimate(value=15.1234, std=0.0567, interval=(15.01, 15.23), unit="W/(m K)", budget=budget)
    blind = Estimate(value=80, std=np.nan, interval=(np.nan,) * 2, unit="°C", budget={}, note="why")
    return FitResult(
        parameters={"k": k, "start": blind},
        functions={COEFFICIENT: function({"time": TIMES}, "W/(m² K)", "front")},
        correlation=np.array([[1, np.nan], [np.nan, np.nan]]),
        runs=(run,),
        converged=False,
        method="tikhonov",
        iterations=3,
        noise=0.1,
        reduced_chi_square=np.nan,
        aic=1.0,
        bic=2.0,
        degrees_of_freedom=5.0,
        widening=1.0,
        settings={"strength": 0.3},
        l_curve=np.array([[0.1, 1, 9], [1, 2, 3], [10, 8, 2]]),
        discretisation_error=None,
        warnings=(f"<script>{NAME}</script>\x1b[2J",),
    )


def drawn(result, words):
    panels = [one for one in fit_panels(result) if words in one.caption]
    return [figure.axes[0] for _, figure in page_figures(panels)]


def files(result):
    return {name: text.decode().splitlines() for name, text in records.fit_files(result)}


class Page(html.parser.HTMLParser):
    def __init__(self, content):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(content.decode())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.text += text


@pytest.mark.filterwarnings("error")
def test_the_page_stands_alone_and_keeps_names_as_text(result):
    record = {"version": "1", "inputs": [], **records.fit_record(result)}
    figures = list(page_figures(fit_panels(result)))
    page = ReportPage(
        title=NAME,
        summary=fit_summary(result),
        figures=figures,
        model=describe(result.run.problem, result.run.sensors),
        case_text="</pre><script>",
        record=record,
    )
    shown = Page(page.render())
    assert not {"script", "b", "link"} & {tag for tag, _ in shown.tags}
    for words in (NAME, "NOT CONVERGED", "insulated", "Correlations", "75%", "boiling curve"):
        assert words in shown.text
    sources = [attributes["src"] for _, attributes in shown.tags if "src" in attributes]
    assert len(sources) == len(figures)
    assert all(source.startswith("data:image/svg+xml;base64,") for source in sources)
    temperatures = ET.fromstring(base64.b64decode(sources[1].partition(",")[2]))
    assert f"{NAME}, measured" in "".join(temperatures.itertext())
    for _, figure in figures[:-1]:
        assert figure.axes[0].get_xlabel().endswith(")")
        assert figure.axes[0].get_ylabel().endswith(")")


def test_the_page_opens_with_the_answer_and_its_picture_and_then_the_limits(result):
    peak = Estimate(value=2.3456e6, std=1945.0, interval=(0, 1), unit="W/m²", budget={})
    energy = dataclasses.replace(peak, value=572_631.0, unit="J/m²")
    flux = dataclasses.replace(function({"time": TIMES}, "W/m²"), peak=peak, integral=energy)
    found = dataclasses.replace(result, functions={"front.flux": flux})
    run = result.run
    answer, readings = page_figures(list(fit_panels(found))[:2])
    page = ReportPage(
        title="",
        summary=fit_summary(found),
        figures=[readings, answer],
        model=describe(run.problem, run.sensors),
        case_text="",
        record={},
        sketch=sketch_of(run.problem, run.sensors),
    )
    text = Page(page.render()).text
    order = [
        "Peak heat flux into the front face",
        "front.flux",
        "2.3456 ± 0.0019 MW/m²",
        "572.6 ± 1.9 kJ/m²",
        "with no standard error",
        answer.caption,
        "What limits it",
        "</script>",
        "5.9%, from 9.6 s",
        "Uncertainty budget",
        "The slab",
        readings.caption,
    ]
    places = [text.index(words) for words in order]
    assert places == sorted(places)


def test_an_axis_has_words_and_a_prefix_but_its_data_stay_in_si(result):
    small = function({"time": TIMES / 1000}, "W/m²")
    large = {name: 100 * getattr(small, name) for name in ("value", "lower", "upper")}
    functions = {"front.flux": dataclasses.replace(small, **large)}
    (axes,) = drawn(dataclasses.replace(result, functions=functions), "as estimated")
    assert axes.get_ylabel() == "Heat flux into the front face (kW/m²)"
    assert axes.get_xlabel() == "Time (ms)"
    assert axes.lines[0].get_ydata()[0] == 10_000
    for tick in axes.get_yticklabels():
        assert float(tick.get_text()) == tick.get_position()[1] / 1000


def test_many_logs_open_with_the_mean_of_those_that_converged(result):
    def fitted(value, converged=True):
        k = dataclasses.replace(result["k"], value=value)
        return dataclasses.replace(result, parameters={"k": k}, converged=converged)

    outcomes = {"a": fitted(15), "b": fitted(16), "c": fitted(99, False), "d": ValueError("no")}
    (row,) = batch_summary(outcomes, []).listings[0].rows
    assert row == ["k", "15.50 W/(m K)", "scatter 0.71, typical error 0.057"]


def test_the_model_is_listed_by_its_paths():
    body = dh.Cylinder([dh.Layer(0.1, dh.Material("k1 + k2"))], height=0.5)
    parameters = {"k1": dh.Unknown(3, (0, 9)), "k2": dh.Uncertain(2, 0.1)}
    problem = dh.Problem(body, {"top": dh.Temperature(5)}, parameters=parameters)
    rows = {row[0]: row[1:] for row in describe(problem, [dh.Sensor("a", (0.1, 0.2))]).rows}
    assert rows["layer1.conductivity"] == ["k1 + k2", "W/(m K)"]
    assert rows["k1"][0] == "unknown, from a guess of 3, within 0 and 9"
    assert rows["k2"][0] == "2 ± 0.1"
    assert (rows["a.position"], rows["bottom"]) == (["[0.1, 0.2]", "m"], ["insulated", ""])


def test_the_summary(result):
    text = repr(result)
    assert text.startswith("NOT CONVERGED after 3 iterations of tikhonov")
    rows = [line.split() for line in text.splitlines()]
    assert ["k", "15.123", "0.057", "W/(m", "K)", "15.010", "to", "15.230"] in rows
    assert ["start", "80", "-", "°C", "-", "why"] in rows
    assert [NAME, "4", "70.00", "80.00", "0.25"] in rows
    assert "\x1b" not in text


@pytest.mark.parametrize(
    ("value", "std", "text"),
    [
        (48331.7, 230, "48330"),
        (1.23456e-12, 2e-15, "1.2346e-12"),
        (0.01, 5, "0.01"),
        (-1.89e6, 7.4e8, "-2000000"),
        (2, 0, "2"),
    ],
)
def test_a_value_has_the_digits_that_its_error_allows(value, std, text):
    assert to_precision(value, std) == text


def test_no_estimate_is_printed_as_zero():
    generator = np.random.default_rng(0)
    for value, std in 10 ** generator.uniform(-15, 15, (500, 2)):
        assert float(to_precision(-value, std)) == pytest.approx(-value, rel=0.34, abs=0)


def test_many_fits_show_each_kind_of_warning_once(result):
    def warned(index):
        texts = [f"TC1 drifts at {0.1 + index / 7:.2g} K rms.", "The end is undetermined."]
        texts += ["TC2 drifts at 1 K rms."] * (index < 6)
        return dataclasses.replace(result, warnings=tuple(texts))

    fits = {f"run{index}": warned(index) for index in range(100)}
    assert gathered_warnings(fits) == [
        "In all (here as for 'run0'): TC1 drifts at 0.1 K rms.",
        "In all: The end is undetermined.",
        "In 'run0', 'run1', 'run2', 'run3' and 2 more: TC2 drifts at 1 K rms.",
    ]
    comparison = Comparison(of="method", results=fits, scores={}, failures={}, warnings=())
    assert "Warning: In all: The end is undetermined." in repr(comparison)


def test_what_is_undetermined_is_shaded_and_does_not_set_the_scale(result):
    (axes,) = drawn(result, "as estimated")
    assert 90 < axes.get_ylim()[0] < axes.get_ylim()[1] < 160
    (shade,) = [one for one in axes.collections if one.get_label() == "undetermined"]
    assert tuple(shade.get_paths()[0].get_extents().intervalx) == pytest.approx((9.5, 10))


def test_the_boiling_curve_is_against_the_surface_temperature(result):
    coefficient, flux = (axes.lines[0].get_xydata() for axes in drawn(result, "boiling"))
    assert tuple(coefficient[5]) == (74, 105)
    assert tuple(flux[5]) == (74, 100)
    assert np.isnan(coefficient[-3:, 1]).all()


def test_a_large_sensitivity_does_not_flatten_the_others(result):
    (axes,) = drawn(result, "sensitivities")
    peaks = {one.get_label(): one.get_ydata().max() for one in axes.lines}
    assert peaks == {"k": 1, "start ÷ 1000": 0.9}


def test_plot_gives_a_figure_that_pyplot_shows(result):
    matplotlib.use("agg")
    from matplotlib import pyplot

    both = {"kalman": result, "tikhonov": result}
    comparison = Comparison(
        of="method", results=both, scores={}, failures={"cg": "no"}, warnings=()
    )
    figures = [result.plot(), comparison.plot()]
    assert all(pyplot.fignum_exists(figure.number) for figure in figures)
    pyplot.close("all")
    assert len(figures[0].axes) == 3
    assert [one.get_label() for one in figures[1].axes[0].lines] == list(both)
    assert "cg  no" in repr(comparison)


def test_thinning_keeps_a_lone_spike():
    values = np.sin(np.arange(1_000_003) / 1e5)
    values[[17, 654_321]], values[1000:9000] = (-5, 7), np.nan
    kept = thinned(values)
    assert len(kept) < 1500
    assert {0, 17, 654_321, 1_000_002} <= set(kept)


def test_the_record_is_strict_json(result):
    record = json.loads(json_bytes(records.fit_record(result)))
    assert record["parameters"]["start"]["std"] is None
    assert record["parameters"]["k"]["interval"] == [15.01, 15.23]
    assert record["correlation"]["k"] == {"k": 1, "start": None}
    assert (record["final"], record["residual_rms"]) == ({NAME: 70}, {NAME: 0.25})


def test_each_kind_of_function_has_its_file(result):
    functions = {
        "front.temperature": function({"time": TIMES}, "°C", "front"),
        "k": function({"temperature": np.array([20.0, 30.0])}, "W/(m K)"),
        "start": function({"position": np.array([0.0, 0.01])}, "°C"),
        "q": function({"time": TIMES, "position": np.array([0.0, 0.5])}, "W/m²"),
    }
    found = files(dataclasses.replace(result, functions=functions))
    assert found["histories.csv"][:2] == [
        "time,front.temperature,front.temperature.std,front.net_flux",
        "0,100,2,-0",
    ]
    assert found["functions.csv"][0] == "temperature,k,k.std,position,start,start.std"
    assert found["functions.csv"][-1] == "nan,nan,nan,0.01,101,1000000000"
    assert found["maps.csv"][:4] == [
        "time,position,q,q.std",
        "0,0,100,2",
        "0,0.5,101,2",
        "0.2,0,102,2",
    ]


def test_a_joint_fit_has_a_folder_for_each_log(result):
    runs = tuple(dataclasses.replace(result.run, prefix=f"log{n}.") for n in (1, 2))
    functions = {f"log2.{COEFFICIENT}": result[COEFFICIENT]}
    found = files(dataclasses.replace(result, runs=runs, functions=functions))
    assert COEFFICIENT not in found["log/histories.csv"][0]
    assert found["log_2/histories.csv"][0].startswith(f"time,{COEFFICIENT},")
