import tomllib

import pytest

from diffheat.errors import InputError
from diffheat.files.case.plate import read_plate

SQUARE = 'conductivity = 2\noutline = [[0, 0], [1, 0], [1, 1], [0, 1]]\nedges = "rim"\n'


def read(text):
    return read_plate(tomllib.loads(text), lambda raw, key: raw)


def test_arcs_and_both_kinds_of_hole_are_read():
    plate = read(
        SQUARE + "arc_degrees = [0, 90, 0, 0]\n"
        '[[holes]]\nname = "bore"\ncentre = [0.3, "b"]\nradius = 0.1\n'
        '[[holes]]\noutline = [[0.6, 0.6], [0.8, 0.6], [0.8, 0.8]]\nedges = ["a", "b", "a"]\n'
    )
    assert plate.faces == ("rim", "bore", "a", "b")
    assert plate.arc_degrees == (0, 90, 0, 0)
    assert plate.holes[0].centre[1].text == "b"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SQUARE + "[[holes]]\ncenter = [0, 0]", "Did you mean 'centre'"),
        (SQUARE + "[holes]\nradius = 1", r"under \[\[body.holes\]\]"),
        (SQUARE + "arc_degrees = 90", "must be a list"),
        (SQUARE.replace('edges = "rim"', ""), "has no edges"),
        (SQUARE.replace('"rim"', '["a", "b"]'), "4 corners but 2 entries"),
        (SQUARE.replace('"rim"', "3"), "cannot be called 3"),
        (SQUARE.replace("[0, 0]", "0"), "pairs"),
    ],
)
def test_a_fault_is_named(text, message):
    with pytest.raises(InputError, match=message):
        read(text)
