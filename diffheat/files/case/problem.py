"""The sections of a case that describe the problem and its sensors."""

from collections.abc import Mapping

from diffheat.errors import InputError
from diffheat.files.case.values import (
    build,
    join,
    keys_of,
    read_choice,
    read_columns,
    read_list,
    read_table,
    read_value,
)
from diffheat.model.bodies import Body, Cylinder, Layer, PlaneSource, Slab, Sphere
from diffheat.model.boundaries import Condition
from diffheat.model.laws import LAWS, Law
from diffheat.model.materials import Material, Mixture
from diffheat.model.problem import KELVIN, Problem
from diffheat.model.sensor import Sensor
from diffheat.model.values.scope import Value

MAX_SENSORS = 2_000
MAX_PARAMETERS = 1_000
PROBLEM_KEYS = ("temperature_unit", "initial_temperature", "parameters", "law", "body", "boundary")

_LAYERED: dict[str, type[Body]] = {"slab": Slab, "cylinder": Cylinder, "sphere": Sphere}
_CONDITIONS = {condition.label: condition for condition in Condition.__subclasses__()}


def read_problem(tables: Mapping[str, object]) -> Problem:
    stated = {key: item for key, item in tables.items() if key == "temperature_unit"}
    unit = read_choice(stated, "", "temperature_unit", KELVIN)
    if "body" not in tables:
        raise InputError('[body] is missing. Add it, with a shape such as "slab", and its layers.')
    faces = read_table(tables.get("boundary", {}), "boundary")
    parameters = read_table(tables.get("parameters", {}), "parameters")
    if len(parameters) > MAX_PARAMETERS:
        raise InputError(f"There are over {MAX_PARAMETERS:,} parameters. Use tables instead.")
    initial = tables.get("initial_temperature")
    return Problem(
        _body(tables["body"]),
        {name: _conditions(raw, f"boundary.{name}") for name, raw in faces.items()},
        None if initial is None else read_value(initial, "initial_temperature"),
        law=_law(tables.get("law", {})),
        parameters={
            name: read_value(raw, f"parameters.{name}") for name, raw in parameters.items()
        },
        temperature_unit=unit,
    )


def read_sensors(raw: object) -> tuple[Sensor, ...]:
    if isinstance(raw, list) and len(raw) > MAX_SENSORS:
        raise InputError(f"There are {len(raw):,} sensors; the limit is {MAX_SENSORS:,}.")
    sensors = tuple(read_list(raw, "sensors", _sensor, "sensor"))
    if not sensors:
        raise InputError("There are no sensors. Add [[sensors]], with a name and a position.")
    return sensors


def _sensor(raw: object, key: str) -> Sensor:
    sensor = build(Sensor, raw, key, {"position": _value_or_list, "column": read_columns})
    if sensor.name == "time":
        raise InputError(f'{key}.name cannot be "time", which names the times in the output.')
    return sensor


def _value_or_list(raw: object, key: str) -> Value | list[Value]:
    if isinstance(raw, list):
        return [read_value(component, key) for component in raw]
    return read_value(raw, key)


def _law(raw: object) -> Law:
    table = read_table(raw, "law") or {"kind": "fourier"}
    return build(LAWS[read_choice(table, "law", "kind", LAWS)], table, "law")


def _body(raw: object) -> Body:
    table = read_table(raw, "body")
    shape = read_choice(table, "body", "shape", [*_LAYERED, "plate"])
    if shape == "plate":
        from diffheat.files.case.plate import read_plate

        return read_plate(table, read_value)
    return build(_LAYERED[shape], table, "body", {"layers": _layers})


def _layers(raw: object, key: str) -> list[Layer]:
    return read_list(raw, key, _layer, "layer")


def _layer(raw: object, key: str) -> Layer:
    own = [name for name in keys_of(Layer) if name != "material"]
    table = read_table(raw, key, [*own, *keys_of(Material), "mixture"])
    properties = {name: table.pop(name) for name in keys_of(Material) if name in table}
    material: Material | Mixture
    if "mixture" not in table:
        material = _material(properties, key)
    elif properties:
        raise InputError(
            f"{key} has both a mixture and {next(iter(properties))}. "
            "Give the properties inside the mixture's first and second."
        )
    else:
        phases = {"first": _material, "second": _material}
        material = build(Mixture, table.pop("mixture"), join(key, "mixture"), phases)
    return build(Layer, table, key, {"plane_sources": _plane_sources}, material=material)


def _material(raw: object, key: str) -> Material:
    return build(Material, raw, key, {"melting_range": _value_or_list})


def _plane_sources(raw: object, key: str) -> list[PlaneSource]:
    return read_list(raw, key, lambda one, at: build(PlaneSource, one, at), key.removesuffix("s"))


def _conditions(raw: object, key: str) -> list[Condition]:
    """A condition with one field is given as that value, and the others as tables."""
    terms: list[Condition] = []
    for name, item in read_table(raw, key, _CONDITIONS).items():
        cls: type = _CONDITIONS[name]
        at = join(key, name)
        single = len(keys_of(cls)) == 1
        terms.append(cls(read_value(item, at)) if single else build(cls, item, at))
    return terms
