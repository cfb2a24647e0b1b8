import pytest

from diffheat.errors import InputError

WORDS = ["OK", "ok", "Ok", "oK", "of", "OF", "oc", "OC", "Grade C", "K", "F", "(OK)", "OK.", "bar"]


def celsius(log, name="T"):
    return pytest.approx(list(log.temperatures(name, "C")))


@pytest.mark.parametrize("word", WORDS)
@pytest.mark.parametrize("name", ["T (°C)", "T"])
def test_a_status_is_no_unit(read, name, word):
    after = f"Time (s),{name},Status\n0,20.0,{word}\n1,21.5,{word}\n"
    before = f"Time (s),Status,{name}\n0,{word},20.0\n1,{word},21.5\n"
    for log in (read(after), read(before)):
        assert (celsius(log), log.warnings) == ([20, 21.5], ())
    steady = read(f"Sensor,{name},Status\nA,20.0,{word}\nB,21.5,{word}\n", steady=True)
    assert (celsius(steady, "A"), steady.warnings) == ([20], ())


@pytest.mark.parametrize(
    "text",
    [
        "0,20.0,OK\n1,21.5,OK\n",
        "Time T Status\n0 20.0 OK\n1 21.5 OK\n",
        "Time,T,U\nStatus,OK,OK\n0,20.0,1\n1,21.5,1\n",
        "Time,T,U\ns,OK,OK\n0,20.0,1\n1,21.5,1\n",
        "Time,T (OK)\n0,20.0\n1,21.5\n",
        "Time,T,Unit status\n0,20.0,OK\n1,21.5,OK\n",
        "Time,TC1 type K,TC2 type K\n0,20.0,1\n1,21.5,1\n",
        "Time,Temp grade F\n0,20.0\n1,21.5\n",
        "Time,T (at 70 °F)\n0,20.0\n1,21.5\n",
        "Time,T,Unit\n0,20.0,A\n1,21.5,A\n",
    ],
)
def test_no_word_is_a_unit_wherever_it_stands(read, text):
    assert celsius(read(text), 2) == [20, 21.5]


def test_a_status_after_a_number_is_no_unit(read):
    with pytest.raises(InputError, match="not a number"):
        read("Time,T,U\n0,20.0 OK,1\n1,21.5 OK,2\n")["T"]


@pytest.mark.parametrize(
    "text",
    [
        *(
            f"Time,T ({unit})\n0,68\n"
            for unit in ("oF", "OF", "F°", "deg. F", "°F, avg", "mean °F")
        ),
        "Time,T (oC)\n0,20\n",
        "Time,T (oK)\n0,293.15\n",
        "Time,T\ns,oF\n0,68\n",
        "Time,T\n0,68.0 oF\n",
        "Time,T,\n0,68,oF\n",
        "Time,T (front),Unit\n0,68,F\n",
        "Time,T (A),Unit\n0,68,F\n",
    ],
)
def test_odd_spellings_are_converted(read, text):
    log = read(text + "1" + text.splitlines()[-1][1:])
    assert log.units[log.find("T")] in ("C", "K", "F")
    assert (celsius(log), log.warnings) == ([20, 20], ())


@pytest.mark.parametrize(
    "text",
    [
        "Time,T (°C),Unit\n0,50,°F\n1,50,°F\n",
        "Time,T (°C)\n0,50.0 °F\n1,50.0 °F\n",
        "Time,T,U\ns,°C,\n0,50,°F\n1,50,°F\n",
        "Time,T (°F)\ns,°C\n0,50\n1,50\n",
    ],
)
def test_the_header_wins_a_conflict_but_not_in_silence(read, text):
    log = read(text)
    assert celsius(log) == [50, 50]
    assert len(log.warnings) == 1
    assert "is read in C, as its header says, but the file also gives it as F" in log.warnings[0]
    settled = read(text, units={"T": "F"})
    assert (celsius(settled), settled.warnings) == ([10, 10], ())


def test_the_header_wins_in_steady_readings(read):
    log = read("Sensor,T (°C),Unit\nA,50,°F\nB,50,°C\n", steady=True)
    assert (celsius(log, "A"), celsius(log, "B")) == ([50], [50])
    assert ["Column 'A'" in warning for warning in log.warnings] == [True]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Time,q (W/m2)\n0,1\n1,2\n", {}),
        ("Time,q/Wm-2\n0,1\n1,2\n", {}),
        ("Time,q\ns,W/m²\n0,1\n1,2\n", {}),
        ("Time,q (front)\n[s],[mV]\n0,1\n1,2\n", {}),
        ("Time,q,Unit\n0,1,W/m2\n1,2,W/m2\n", {}),
        ("Time,q (W/m2),Unit\n0,1,°C\n1,2,°C\n", {}),
        ("Time,q/Wm-2,Unit\n0,1,°C\n1,2,°C\n", {}),
        ("Time,q\n0,1.0 %\n1,2.0 %\n", {}),
        ("Time,q\n0,1\n1,2\n", {"units": {"q": "bar"}}),
        ("Sensor,Value,Unit\nq,1,mV\nB,50,°C\n", {"steady": True}),
    ],
)
def test_another_unit_is_refused_wherever_it_is_stated(read, text, options):
    name = "q" if options.get("steady") else 2
    with pytest.raises(InputError, match="but a temperature"):
        read(text, **options).temperatures(name, "C")
    assert read(text, **{**options, "units": {name: "C"}}).temperatures(name, "C")[0] == 1


def test_an_unknown_unit_in_the_option_is_named(read):
    log = read("Time,T\n0,1\n1,2\n", units={"T": "Fahrenhite"})
    assert "'Fahrenhite', given for column 'T'" in log.warnings[0]


@pytest.mark.parametrize("header", ["", "Sensor,Value,Scale\n"])
def test_letters_beside_steady_readings_are_units_unless_they_count_things(read, header):
    assert celsius(read(header + "a,68.0,F\nb,20.0,C\n", steady=True), "a") == [20]
    assert celsius(read(header + "a,68.0,F\nb,20.0,G\n", steady=True), "a") == [68]
