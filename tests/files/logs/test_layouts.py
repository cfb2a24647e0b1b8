"""One small table, saved in many ways, always gives the same log."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from diffheat.errors import InputError

HEADER = "Time,TC 1,TC 2\n"
BODY = "0,20.5,-3.25\n0.5,21.75,-3\n1,23,1500.5\n1.5,24.25,4\n"
CLEAN = HEADER + BODY
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
ROWS = BODY.splitlines(keepends=True)


def check(log, first="TC 1", second="TC 2"):
    assert_array_equal(log.times, [0, 0.5, 1, 1.5])
    assert_array_equal(log[first], [20.5, 21.75, 23, 24.25])
    assert_array_equal(log[second], [-3.25, -3, 1500.5, 4])


def each_line(change, text=CLEAN):
    return "".join(change(line) + "\n" for line in text.splitlines())


def inserted(line):
    return HEADER + "".join(ROWS[:2]) + line + "".join(ROWS[2:])


SAME = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "single spaces": CLEAN.replace(",", " "),
    "aligned": each_line(lambda line: "".join(f"{cell:>12}" for cell in line.split(",")) + "  "),
    "spaces and units": "Time (s) TC 1 (°C) TC 2 [deg C]\n" + BODY.replace(",", " "),
    "spaces and quotes": 'Time "TC 1" "TC 2"\n' + BODY.replace(",", " "),
    "header aligned with tabs": "Time\t\tTC 1\t\tTC 2\n" + BODY.replace(",", "\t"),
    "rows aligned with tabs": "Time\tTC 1\tTC 2\n" + BODY.replace(",", "\t\t"),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas and spaces": EUROPEAN.replace(";", " "),
    "quoted decimal commas": each_line(lambda line: '"' + line.replace(";", '","') + '"', EUROPEAN),
    "thousands commas": CLEAN.replace("1500.5", '"1,500.5"'),
    "thousands points": EUROPEAN.replace("1500", "1.500"),
    "thousands spaces": EUROPEAN.replace("1500", "1\xa0500"),
    "exponents": CLEAN.replace("20.5", "+2.05E+01").replace("21.75", "2175D-2"),
    "typographic minus": CLEAN.replace("-", "−"),
    "units in cells": HEADER + BODY.replace("\n", " °C\n"),
    "padding": CLEAN.replace(",", " ,  "),
    "upper case": CLEAN.upper().replace("TC", "tc"),
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "cp1252": ("Ångström\n" + CLEAN).encode("cp1252"),
    "cp1251": ("Температура стенки\n" + CLEAN).encode("cp1251"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "doubled line ends": CLEAN.replace("\n", "\r\r\n"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN[:-1],
    "padded with zeros": CLEAN + "\0" * 500,
    "title": "Run 3, wall A, 2024\n\n" + CLEAN,
    "title with an inch mark": 'Probe 1/4" deep\n' + CLEAN,
    "settings": "Date,2024-03-01\nRate,2\nChannels,2\nGain,1,1\nOffset,0,0\n" + CLEAN,
    "long preamble": "".join(f"key{k},{k}\n" for k in range(400)) + CLEAN,
    "numbers in the preamble": "4,3,1\n" + CLEAN,
    "table in the preamble": "Channel,Type,Gain,Offset\n101,K,1,0\n102,K,1,0\n\n" + CLEAN,
    "separator line": "sep=;\r\n" + EUROPEAN,
    "header in a comment": "# Run 3\n# " + CLEAN,
    "spaced header in a comment": "% Time  TC 1  TC 2\n" + BODY,
    "labelled header in a comment": "# Columns: " + HEADER + "# made on a bench\n" + BODY,
    "comment sign as a cell": "#\t" + CLEAN.replace(",", "\t"),
    "ruler": HEADER + "-----,----,----\n" + BODY,
    "units row": HEADER + "s,°C,°C\n" + BODY,
    "row of groups": ",Wall,\n" + CLEAN,
    "name over two rows": "Time,Temperature,\n,TC 1,TC 2\n" + BODY,
    "line break in a name": 'Time,"TC 1\n(°C)",TC 2\n' + BODY,
    "blank rows": inserted("\n,,\n   \n"),
    "comment row": inserted("# 0.75,1,2\n"),
    "remark row": inserted("heater on\n"),
    "repeated header": inserted(HEADER),
    "comment after a row": CLEAN.replace("-3\n", "-3  # door opened\n"),
    "remarks column": each_line(lambda line: line + ',"a, ""b"", 3\nc"'),
    "unquoted remark": "Time,TC 1,TC 2,Note\n" + BODY.replace("-3\n", "-3,valves 1,2,3\n"),
    "trailing separators": each_line(lambda line: line + ",,"),
    "leading separator": each_line(lambda line: "," + line),
    "row numbers": "#," + HEADER + "".join(f"{k},{row}" for k, row in enumerate(ROWS)),
    "row numbers and an empty column": (
        "#,Time,TC 1,TC 2,Event\n" + "".join(f"{k},{row[:-1]},\n" for k, row in enumerate(ROWS))
    ).replace(",", "\t"),
    "unnamed row numbers": "," + HEADER + "".join(f"{k},{row}" for k, row in enumerate(ROWS)),
    "labels first": "Run," + HEADER + "".join(f"A,{row}" for row in ROWS),
    "reversed columns": each_line(lambda line: ",".join(line.split(",")[::-1])),
    "newest first": HEADER + "".join(ROWS[::-1]),
    "footer": CLEAN + "\nEnd of data\nMean,22.4,374.6\nSamples,4\n4\n",
}


@pytest.mark.parametrize("name", SAME)
def test_gives_the_clean_result_without_a_warning(read, name):
    log = read(SAME[name])
    check(log)
    assert log.warnings == ()


@pytest.mark.parametrize("preamble", ["", "Run 3\n2024\n", "0,1,2\n"])
def test_columns_go_by_number_without_a_header(read, preamble):
    log = read(preamble + BODY)
    check(log, *((2, "3") if "," not in preamble else ("1", "2")))


def test_numbers_can_be_names(read):
    check(read("Time,101,102\n" + BODY), "101", 102)


def test_twin_names_need_a_number(read):
    log = read("Time,T,T\n" + BODY)
    check(log, 2, 3)
    with pytest.raises(InputError, match="fits several columns"):
        log["T"]


@pytest.mark.parametrize(
    "header",
    [
        "Time,T (°F),Q\n",
        "Time,T [degF],Q\n",
        "Time,T/°F,Q\n",
        "time_s,T_F,Q\n",
        "Time,T,Q\n[s],[F],[W]\n",
        "Time,T,Q\ns,F,sccm\n",
        "Time,T,Q\n,deg F,\n",
        "Time,T,Q\n,F,torr\n",
        "Time,T,Q\nTime,degF,V\n",
        "Units,F,W\nTime,T,Q\n",
        "Time,T ℉,Q\n",
        '"Time","T, °F (LGR S/N: 1, SEN S/N: 2)","Q"\n',
        "T\nUNIT: °F\nTime,T,Q\n",
    ],
)
def test_stated_units_are_converted(read, header):
    log = read(header + "0,32,1\n1,212,2\n")
    assert_array_equal(log.column("T", "C"), [0, 100])
    assert_array_equal(log.column("Q", "C"), [1, 2])
    assert log.warnings == ()


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "mac_roman", "cp932", "gbk", "cp949"])
def test_degree_signs_survive_code_pages(read, encoding):
    for sign in ("°C", "℃") if encoding in ("cp932", "gbk", "cp949") else ("°C",):
        assert read(f"Time,T ({sign})\n0,1\n1,2\n".encode(encoding)).column("T", "K")[0] == 274.15


def test_a_thermocouples_type_is_not_its_unit(read):
    assert read(HEADER + "Type,K,K\n" + BODY).units == {}


@pytest.mark.parametrize("header", ["Time,T_F\n", "Logged in Fahrenheit\nTime,TF\n"])
def test_a_doubtful_unit_is_named_and_can_be_settled(read, header):
    text = header + "0,32\n1,212\n"
    assert "Set units" in read(text).warnings[0]
    assert read(text).column("T_F", "C")[1] == 212
    settled = read(text, units={"T_F": "F"})
    assert (settled.column("T_F", "C")[1], settled.warnings) == (100, ())


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("0.7,1,234.5,6\n", "more numbers"),
        ("0.7,22.50.8,22,1\n", "more numbers"),
        (",1,2\n", "time"),
    ],
)
def test_damaged_rows_are_left_out_by_line(read, row, cause):
    log = read(inserted(row))
    check(log)
    assert "line 4 " in log.warnings[0]
    assert cause in log.warnings[0]


def test_a_last_row_cut_short_is_left_out(read):
    log = read(CLEAN + "2,2")
    check(log)
    assert "cut short" in log.warnings[0]


def test_a_gap_between_spaces_shifts_no_reading(read):
    log = read(inserted("0.7,,9\n").replace(",", "  "))
    check(log)
    assert "too few cells" in log.warnings[0]


def test_short_rows_have_missing_readings(read):
    log = read("t,a,b\n0,1,2\n1,3\n2\n3,4,5\n")
    assert_array_equal(log["b"], [2, np.nan, np.nan, 5])


def test_row_names_without_a_heading_do_not_become_the_time(read):
    check(read(HEADER + "".join(f'"{k + 1}",{row}' for k, row in enumerate(ROWS))))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER, "no rows of readings"),
        (HEADER + "0,0,20,5,3,1\n0,5,21,7,3,2\n", "decimal marks"),
        (inserted("Time,TC 2,TC 1\n"), "Line 4 .* second table"),
        (bytes(range(256)) * 9, "not text"),
        (b"\x1f\x8b\x08", "compressed"),
        (CLEAN.encode("utf-16")[:-1], "Set encoding"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_lines_choose_among_tables_with_their_own_headers(read):
    text = "Time,TC 2,TC 1\n0,1,2\n1,3,4\n\n" + CLEAN
    check(read(text, lines=[5, np.inf]))
    assert_array_equal(read(text, lines=[1, 4])["TC 1"], [2, 4])
    assert "second table" in read(CLEAN + "Channel,Gain,Offset\n101,1,0\n").warnings[0]


def test_a_last_number_cut_short_is_left_out(read):
    text = "t,T\n" + "\n".join(f"{k},20.55" for k in range(60))
    assert (len(read(text)), len(read(text[:-4]))) == (60, 59)


def test_a_column_of_units_applies_to_its_neighbour(read):
    assert read("t,Unit,T\n0,F,32\n1,F,212\n").column("T", "C")[1] == 100
    with pytest.raises(InputError, match="mixes the units"):
        read("t,T,,Q\n0,20,°C,1\n1,70,°F,1\n")["T"]


COUNTED = "".join(f"{k + 1},{k / 2},{20 + k},{30 + k}\n" for k in range(8))
UNCOUNTED = "".join(line.partition(",")[2] for line in COUNTED.splitlines(keepends=True))
MONITORED = [(f"09:30:0{k // 2}.{5 * (k % 2)}00", 20 + k, 30 + k) for k in range(8)]


@pytest.mark.parametrize(
    "text",
    [
        "Time,A,B\n" + COUNTED,
        "Time,A,B\ns,°C,°C\n" + COUNTED,
        ("Time,A,B\n" + COUNTED).replace(",", "   "),
        "Column 1: Time (s)\nColumn 2: A\nColumn 3: B\nTime: 09:00\n" + UNCOUNTED,
        "# Sig1,Time\n# Sig2,A\n# Sig3,B\nOperator,me,too\n" + UNCOUNTED.replace(",", ";"),
        ",Rig 2,Rig 2\nTime,A,B\ns,°C,°C\n" + UNCOUNTED,
        "Time,A,B\n,inner,outer\n[s],[°C],[°C]\n" + UNCOUNTED,
        ",Probe,Probe\nElapsed Time,SN 1,SN 1\nSeconds,A (C),B (C)\n" + UNCOUNTED,
        "09:29:59.000 -> Starting up\n09:29:59.100 -> A,B\n"
        + "".join("{} -> {},{}\n".format(*row) for row in MONITORED),
        "".join("{} -> A:{}\tB:{}\n09:31:00.000 -> \n".format(*row) for row in MONITORED),
        "".join("[2024-05-14 {}] A = {} °C, B = {} °C\n".format(*row) for row in MONITORED),
        "".join(f"t={k / 2} A={20 + k} B={30 + k}\n" for k in range(8)),
    ],
)
def test_names_are_found_wherever_they_stand(read, text):
    log = read(text)
    assert_array_equal([2 * log.times, log["A"] - 20, log["B"] - 30], [np.arange(8)] * 3)
    assert log.warnings == ()


def test_a_list_of_channels_may_leave_out_the_time(read):
    keys = "Channel 1 name = A\nChannel 1 unit = °C\nChannel 2 name = B\nChannel 2 unit = °F\n"
    log = read(keys + UNCOUNTED)
    assert (log.units, log["B"][0]) == ({"A": "C", "B": "F"}, 30)
    assert "'1' of log.csv was taken as the time" in log.warnings[0]


def test_a_header_that_lacks_its_last_name_is_not_moved(read):
    log = read("Time,A\n" + "".join(f"{k},{20 + k**2},5.5\n" for k in range(8)))
    assert_array_equal([log.times, log["A"]], [np.arange(8), 20 + np.arange(8) ** 2])


@pytest.mark.parametrize(
    ("preamble", "header", "units"),
    [
        ("Unit:,°F", "Area 1,Area 2", {"Area 1": "F", "Area 2": "F"}),
        ("# Temperature scale = Fahrenheit", "TC1,Flux", {"TC1": "F"}),
        ("Units: K", "Ch1,RH (%)", {"Ch1": "K", "RH (%)": "%"}),
        ("Units: °C", "T1,Heater", {"T1": "C"}),
        ("Units: °F", "T1 (°C),T2", {"T1 (°C)": "C", "T2": "F"}),
        ("B unit: °F\nA: K", "A,B", {"B": "F"}),
        ("Unit: A", "A,B", {}),
    ],
)
def test_a_unit_in_the_preamble_goes_to_the_columns_it_can_mean(read, preamble, header, units):
    log = read(f"{preamble}\nTime,{header}\n{UNCOUNTED}")
    assert (log.units, log.warnings) == (units, ())


@pytest.mark.parametrize("preamble", ["Unit: °F", "Probe 1\nUnit: °F\nProbe 2\nUnit: °C"])
def test_a_unit_in_the_preamble_that_may_mean_more_is_named(read, preamble):
    assert "Set units" in read(f"{preamble}\nTime,T1,Wall\n{UNCOUNTED}").warnings[0]
