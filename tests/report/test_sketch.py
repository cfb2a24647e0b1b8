"""The sketch of each kind of body."""

import math
import xml.etree.ElementTree as ET

import pytest

import diffheat as dh
from diffheat.report.sketch.canvas import PAGE_WIDTH, SOUGHT
from diffheat.report.sketch.drawing import sketch_of

STEEL = dh.Material(15, 7900, 500)
COATED = [dh.Layer(1e-5, STEEL, contact_conductance=2e4), dh.Layer(0.01, STEEL)]
HOLE = dh.Hole(centre=(0.5, 0.5), radius=dh.Unknown(0.1))
SQUARE = dh.Plate([(0, 0), (1, 0), (1, 1), (0, 1)], ["a", "b", "c", "b"], 1, holes=[HOLE])
BODIES = [
    (dh.Slab([dh.Layer(math.inf, STEEL)]), 0.0, "goes on without end"),
    (dh.Slab(COATED), 0.004, "contact: 20 kW/(m² K)"),
    (dh.Slab([dh.Layer(0.001, STEEL, source="1e6 * t")] * 12), 0.004, "Layer 12"),
    (dh.Slab([dh.Layer(0.001, STEEL)] * 200), 0.004, "Back face"),
    (dh.Sphere(COATED), 0.0, "Centre"),
    (dh.Cylinder(COATED, inner_radius=0.1), 0.105, "Inner face"),
    (dh.Cylinder(COATED, radius=0.1), (0.0, 0.005), "Bottom face"),
    (dh.Cylinder(COATED, height=0.1, periodic=True), (0.01, 0.1), "periodic"),
    (SQUARE, (0.0, 0.5), "radius: unknown"),
]


def shapes(sketch, tag):
    return ET.fromstring(sketch.svg).findall(f"{{*}}{tag}")


@pytest.mark.parametrize(("body", "position", "words"), BODIES)
def test_every_kind_of_body_is_drawn_within_the_page(body, position, words):
    sketch = sketch_of(dh.Problem(body), [dh.Sensor("<b>&\x1b", position)])
    texts = shapes(sketch, "text")
    assert words in [one.text for one in texts]
    assert any(one.text.startswith("<b>& ") for one in texts)
    assert all(0 < float(one.get("x")) < PAGE_WIDTH for one in texts)
    assert len(shapes(sketch, "circle")) == 1
    assert b"nan" not in sketch.svg


def test_sensors_are_placed_to_scale_and_unknowns_stand_out():
    faces = {"front": dh.Flux(dh.UnknownHistory()), "back": dh.Convection(10, dh.Column("air"))}
    problem = dh.Problem(dh.Slab([dh.Layer(0.01, STEEL)]), faces)
    sensors = [dh.Sensor(name, at) for name, at in zip("abc", (0, 0.004, 0.01), strict=True)]
    sketch = sketch_of(problem, sensors, filmed="back")
    front, inside, back = sorted(float(one.get("cx")) for one in shapes(sketch, "circle"))
    assert (inside - front) / (back - front) == pytest.approx(0.4)
    styles = {one.text: one.get("style") for one in shapes(sketch, "text")}
    assert [text for text, style in styles.items() if SOUGHT in style] == ["heat flux: unknown"]
    assert {"b, 4 mm", "fluid: varies", "seen by the camera"} <= styles.keys()
