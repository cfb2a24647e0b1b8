import numpy as np
import pytest
from numpy.testing import assert_array_equal

from diffheat.errors import InputError


def column(*cells, separator=","):
    return f"t{separator}T\n" + "".join(f"{k}{separator}{cell}\n" for k, cell in enumerate(cells))


@pytest.mark.parametrize("row", range(3))
@pytest.mark.parametrize("mark", ["", "NaN", '"NAN"', "n/a", "#N/A", "----"])
def test_plain_gaps_are_missing_readings(read, mark, row):
    cells = ["20.5", "20.5", "20.5"]
    cells[row] = mark
    log = read(column(*cells))
    assert_array_equal(np.isnan(log["T"]), np.arange(3) == row)
    assert log.warnings == ()


@pytest.mark.parametrize(
    "mark", ["OPEN", "+OVER", "O.L", "#DIV/0!", "-inf", "+9.9E+37", "-9999", "-127", "about 21"]
)
def test_faults_are_missing_readings_named_by_line(read, mark):
    log = read(column("20.5", mark, "21.5"))
    assert_array_equal(log["T"], [20.5, np.nan, 21.5])
    assert repr(mark) in log.warnings[0]
    assert "line 3 " in log.warnings[0]


@pytest.mark.parametrize("cells", [(9000, 9500, 9999), (-100, -120, -127), (0, 5000, 9999, 0)])
def test_a_code_among_like_readings_is_a_reading(read, cells):
    assert_array_equal(read(column(*cells))["T"], cells)


def test_further_marks_can_be_named(read):
    log = read(column(20, "kaputt", -1, 21, 99), missing=["Kaputt", -1, "99"])
    assert_array_equal(log["T"], [20, np.nan, np.nan, 21, np.nan])
    assert log.warnings == ()


@pytest.mark.parametrize(
    "text", [column("1,234", "1,250", separator="\t"), column("987", "1,234", separator=";")]
)
def test_an_ambiguous_comma_names_the_key_that_settles_it(read, text):
    with pytest.raises(InputError, match=r"'1,234' .* line \d .* decimal = "):
        read(text)
    assert 1.234 in read(text, decimal=",")["T"]
    assert 1234 in read(text, decimal=".")["T"]


def test_three_decimals_between_semicolons_are_read_with_a_warning(read):
    log = read(column("21,234", "21,250", separator=";"))
    assert_array_equal(log["T"], [21.234, 21.25])
    assert "decimal = " in log.warnings[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("t\tT\n0,5\t1,234\n1\t1,250\n", [1.234, 1.25]),
        ("t\tT\n0\t0,234\n1\t1,250\n", [0.234, 1.25]),
        ("t\tT\n0.5\t987\n1\t1,250\n", [987, 1250]),
        ("t;T\n0,5;987\n1;1.250\n", [987, 1250]),
        ("t;T\n0;21.5\n1;21,7\n", [21.5, 21.7]),
    ],
)
def test_other_cells_settle_the_decimal_mark(read, text, expected):
    assert_array_equal(read(text)["T"], expected)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (("on", "off"), "'on' .* line 2 .* not a number"),
        (("OPEN", "OPEN"), "no readings, only marks such as 'OPEN'"),
        (("20 °C", "70 °F"), "mixes the units"),
        (('"1,234"', '"1,235"'), "ambiguous"),
    ],
)
def test_a_bad_column_fails_only_when_it_is_used(read, cells, message):
    log = read("t,T,bad\n0,20,{}\n1,21,{}\n".format(*cells))
    assert_array_equal(log["T"], [20, 21])
    assert log.warnings == ()
    with pytest.raises(InputError, match=message):
        log["bad"]
