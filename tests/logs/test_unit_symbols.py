import pytest

from diffheat import InputError, Log

OTHER_UNITS = [
    *("V", "mV", "µV", "uV", "Volts", "mA", "A", "%", "%RH", "% r.H.", "bar", "kPa", "psi", "W"),
    *("kW", "W/m2", "W/m²", "W/m^2", "W m-2", "W·m⁻²", "Wm-2", "w/m2", "W/M2", "kW/m2", "W/cm2"),
    *("W/m2K", "W/(m² K)", "BTU/hr-ft2", "Btu/(h ft2)", "Ohm", "kΩ", "m/s", "l/min", "kg", "mm"),
    *("rpm", "Hz", "s", "J", "counts", "K/s", "°C/min", "mK", "°R", "0.1 °C", "10^3 W/m2"),
]


@pytest.mark.parametrize("unit", OTHER_UNITS)
def test_a_column_in_another_unit_is_no_temperature(unit):
    for log in (Log([0], {f"x [{unit}]": [1]}), Log([0], {"TC1": [1]}, units={"TC1": unit})):
        (name,) = log
        with pytest.raises(InputError, match=r'is in .*units = \{ ".*" = "C" \}'):
            log.temperatures(name, "C")
        assert log.column(name, "C") == [1]


@pytest.mark.parametrize(
    "name",
    [
        *("q/Wm-2", "q / W m-2", "q in W/m2", "Flux, W/m²", "Flux W/m2", "heat_flux_W_m2"),
        *("TC1 (mV)", "TC1_mV", "U/V", "Power_W", "p_bar", "RH%", "q (W/m2, avg)", "Time (s)"),
        *("q (W/m2) front", "q (W/m2) (front)", "h (W/(m2 K))", "Current (A)", "Flux_Wm2"),
    ],
)
def test_a_unit_counts_wherever_the_name_has_it_until_it_is_overridden(name):
    with pytest.raises(InputError, match="is in"):
        Log([0], {name: [1]}).temperatures(name, "K")
    assert Log([0], {name: [0]}, units={name: "C"}).temperatures(name, "K") == [273.15]


@pytest.mark.parametrize(
    "name",
    [
        *("TC1 (front)", "T (2 mm)", "T (2mm)", "Temp (avg)", "Temp (min)", "TC (A)", "TC (J)"),
        *("T (S)", "T (in)", "T (x = 5 cm)", "T (100 W)", "T at 2 mm", "T_5mm", "T_50%", "T_W"),
        *("steel bar", "T_bar", "Probe V", "T_m", "TC1 (type K)", "TC1 (K-type)", "T (deg)"),
        *("T (°)", "T (degrees)", "T (raw)", "T (ms1)", "in/out", "T w/ fan", "T (20 °C bath)"),
        *("T (1)", "T (L1)", "TC (A1)", "T (m2)", "T (N/A)", "Wall (A)", "Wall (min)", "T (NW)"),
    ],
)
def test_a_remark_is_no_unit(name):
    log = Log([0], {name: [20], "Wall (B)": [0]})
    assert log.temperatures(name, "K") == [20]


def test_a_unit_given_for_one_column_leaves_those_in_the_other_names():
    columns = {"A (°F)": [212], "B": [373.15], "C (K)": [100]}
    log = Log([0], columns, units={"B": "K", "C (K)": ""})
    assert [log.temperatures(name, "C")[0] for name in log] == pytest.approx([100] * 3)
