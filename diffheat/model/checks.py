"""Refuse a problem that makes no sense, and doubt one that looks like a slip.

Names are always checked. Numbers are checked only where they are not being traced.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from diffheat.errors import InputError, suggest
from diffheat.model.boundaries import Flux, Radiation
from diffheat.model.materials import Material
from diffheat.model.problem import Problem, Sensor
from diffheat.model.slots import Slot, slots
from diffheat.model.values.base import SPACE, VARIABLES, Scope, Varying, if_concrete
from diffheat.model.values.tables import Table

MAX_NESTING = 10


def check(problem: Problem, times: Any, sensors: Sequence[Sensor]) -> None:
    """Raise `InputError` for the first fault. `times` is None for a steady problem."""
    steady = times is None
    everything = slots((problem, tuple(sensors)))
    check_names(problem, everything, steady)
    if not steady and problem.initial_temperature is None:
        raise InputError("A transient problem needs an initial_temperature.")
    if steady and not _has_level(problem):
        raise InputError(
            "A steady problem with only fluxes has no temperature level. Give one face a "
            "temperature, convection or radiation."
        )
    names = [sensor.name for sensor in sensors]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Two sensors are called {twice!r}. Give each its own name.")
    for sensor in sensors:
        count = len(sensor.position) if isinstance(sensor.position, tuple) else 1
        if count != problem.body.dimensions:
            raise InputError(
                f"The sensor {sensor.name!r} has {count} coordinate(s), but a position in this "
                f"body is [{', '.join(problem.body.coordinates)}]."
            )
    radiates = _radiates(problem)
    # Constants come first, since the places where the others are tried depend on them.
    for slot in sorted(everything, key=lambda slot: isinstance(slot.value, Varying)):
        if slot.path not in problem.parameters or not isinstance(slot.value, Varying):
            if_concrete(functools.partial(_check_range, problem, slot, times, radiates))
    scope = problem.scope(np)
    if_concrete(
        lambda: problem.body.check(
            scope, {f"The sensor {one.name!r}": one.location(scope) for one in sensors}, steady
        )
    )


def check_names(problem: Problem, everything: list[Slot], steady: bool) -> None:
    """Every name must be a parameter, or a variable that its place and the body have."""
    scope = problem.scope(np)
    known = {*problem.body.coordinates, "position", "T", *(() if steady else "t")}
    varying = [slot for slot in everything if isinstance(slot.value, Varying)]
    for path, value, _ in varying:
        for name in sorted(value.names() - known - problem.parameters.keys()):
            if name == "t":
                raise InputError(f"{path} varies in time, but the problem is steady.")
            if name in SPACE:
                coordinates = " and ".join(problem.body.coordinates)
                raise InputError(f"{path} uses {name}, but this body has {coordinates}.")
            hint = suggest(name, [*problem.parameters, *sorted(known - {"position"})])
            raise InputError(f"{path} uses {name!r}, which is not among the parameters. {hint}")
    _check_nesting(problem)
    for path, value, quantity in varying:
        extra = (scope.reads(value) & VARIABLES) - quantity.variables
        if extra:
            allowed = ", ".join(sorted(quantity.variables & known - {"position"}))
            remedy = f"It may vary with {allowed}." if allowed else "It must be one number."
            raise InputError(f"{path} cannot vary with {min(extra)}. {remedy}")


def _check_nesting(problem: Problem) -> None:
    """Parameters may use each other, but in no circle and at a bounded cost."""
    bare = Scope({})
    uses = {
        name: bare.reads(value) & problem.parameters.keys()
        for name, value in problem.parameters.items()
    }
    cost: dict[str, int] = {}
    for _ in range(MAX_NESTING):
        ready = [name for name in uses if uses[name] <= cost.keys()]
        cost.update({name: 1 + sum(cost[other] for other in uses[name]) for name in ready})
    for name in uses:
        if cost.get(name, np.inf) > 1000:
            raise InputError(
                f"The parameter {name!r} is defined through itself, or through too many others "
                f"(over {MAX_NESTING} deep or 1,000 in all). Define it from numbers."
            )


def _has_level(problem: Problem) -> bool:
    scope = problem.scope(np)
    terms = [term for face in problem.boundaries.values() for term in face]
    layers = problem.layers
    sinks = [term.value for term in terms if isinstance(term, Flux)]
    sinks += [layer.source for layer in layers]
    sinks += [plane.strength for layer in layers for plane in layer.plane_sources]
    return any(not isinstance(term, Flux) for term in terms) or "T" in scope.reads(*sinks)


def _radiates(problem: Problem) -> bool:
    return any(isinstance(term, Radiation) for face in problem.boundaries.values() for term in face)


def typical_temperature(problem: Problem, region: str = "") -> float | None:
    """The mean initial temperature of a region, if there is one."""
    if problem.initial_temperature is None:
        return None
    scope = problem.scope(np)
    if isinstance(problem.initial_temperature, Varying):
        scope = problem.body.samples(scope, region)
    return float(np.mean(scope(problem.initial_temperature)))


def _sampled(problem: Problem, slot: Slot, times: Any, temperatures: Any) -> np.ndarray:
    """A slot's values over its region, and over the times and temperatures that it reads."""
    scope = problem.scope(np)
    reads = scope.reads(slot.value)
    if reads & SPACE:
        scope = problem.body.samples(scope, slot.path.split(".")[0])
    if "t" in reads:
        first, last = np.asarray(times)[[0, -1]]
        scope = scope.at(t=(first + (last - first) * (np.arange(64) + 0.5) / 64)[:, None])
    return np.asarray(scope.at(T=np.reshape(temperatures, (-1, 1, 1)))(slot.value))


def _check_range(
    problem: Problem, slot: Slot, times: Any, radiates: bool, temperatures: Any = None
) -> None:
    if type(slot.value) is float and max(slot.quantity.lower, 0) < slot.value < slot.quantity.upper:
        return  # by far the most common case
    if isinstance(slot.value, Table):
        values = np.asarray(slot.value.value)
    elif isinstance(slot.value, Varying):
        if temperatures is None and "T" in problem.scope(np).reads(slot.value):
            temperatures = typical_temperature(problem, slot.path.split(".")[0])
            if temperatures is None:
                return
        values = _sampled(problem, slot, times, 0.0 if temperatures is None else temperatures)
    else:
        values = np.asarray(slot.value)
    low, high, quantity = values.min(), values.max(), slot.quantity
    start = f"{slot.path} {'reaches' if isinstance(slot.value, Varying) else 'is'}"
    if not -np.inf < low <= high < np.inf:
        raise InputError(f"{start} NaN or infinity. Give a finite value, or mend its formula.")
    if quantity.positive and low <= 0:
        raise InputError(f"{start} {low:g}, but must be positive.")
    if low < quantity.lower:
        raise InputError(f"{start} {low:g}, but must be at least {quantity.lower:g}.")
    if high > quantity.upper:
        raise InputError(f"{start} {high:g}, but must be at most {quantity.upper:g}.")
    if radiates and quantity.unit == "T" and low < -problem.kelvin:
        raise InputError(
            f"{start} {low:g} {problem.temperature_unit}, below absolute zero, which radiation "
            "cannot use. Check the value and temperature_unit."
        )


def range_warnings(problem: Problem, times: Any, ranges: Mapping[str, Any]) -> list[str]:
    """What goes wrong at the temperatures that a solve reached, given by region as (low, high)."""
    if not ranges:
        return []
    ranges = {region: np.asarray(pair) for region, pair in ranges.items()}
    whole = min(low for low, _ in ranges.values()), max(high for _, high in ranges.values())
    unit = "°C" if problem.temperature_unit == "C" else "K"
    scope, found = problem.scope(np), []
    if _radiates(problem) and whole[0] < -problem.kelvin - 1e-3 * (whole[1] - whole[0]) - 1e-6:
        found.append(f"The body falls to {whole[0]:.4g} {unit}, below absolute zero.")
    for slot in slots(problem):
        low, high = ranges.get(slot.path.split(".")[0], whole)
        if isinstance(slot.value, Table) and "T" in slot.value.variables:
            points = np.asarray(slot.value.points[slot.value.variables.index("T")])
            slack = 1e-3 * (high - low) + 1e-9 * abs(high)
            if low < points[0] - slack or high > points[-1] + slack:
                found.append(
                    f"The table of {slot.path} covers {points[0]:g} to {points[-1]:g} {unit}, but "
                    f"is used from {low:.4g} to {high:.4g} {unit}. Its end values are held there."
                )
        elif "T" in scope.reads(slot.value):
            try:
                _check_range(problem, slot, times, False, np.linspace(low, high, 33))
            except InputError as error:
                found.append(f"Between {low:.4g} and {high:.4g} {unit}, {error}")
    return found


def unit_warnings(problem: Problem, times: Any) -> list[str]:
    """Values that look as if they were not given in SI units."""
    found = []
    if _radiates(problem) and problem.temperature_unit == "K":
        for path, value, quantity in slots(problem):
            if quantity.unit == "T" and isinstance(value, float) and 5 < value < 60:
                found.append(f'{path} is {value:g} K. If that is °C, set temperature_unit to "C".')
    if times is None or not problem.body.is_layered:
        return found
    duration = float(np.ptp(np.asarray(times)))
    for index, layer in enumerate(problem.layers):
        path, material = f"layer{index + 1}", layer.material
        scope = problem.scope(np).at(T=typical_temperature(problem))
        if scope.reads(*material.values()) & SPACE:
            scope = problem.body.samples(scope, path)
        conductivity = np.mean(material.conductivity_at(scope))
        capacity, thickness = np.mean(material.capacity_at(scope)), scope(layer.thickness)
        depth = np.sqrt(conductivity / capacity * duration)
        if thickness >= 0.5 and depth < 0.02 * thickness and capacity > 100:
            found.append(
                f"{path} is {thickness:g} m thick, but heat travels only about {depth:.2g} m in "
                f"{duration:g} s. Check that lengths are in metres and times in seconds."
            )
        if isinstance(material, Material):
            density, heat = np.mean(scope(material.density)), np.mean(scope(material.specific_heat))
            if density < 25 and heat > 100 and conductivity > 0.25:
                found.append(f"{path}.density is {density:g} kg/m³. Is that a value in g/cm³?")
            if heat < 5 and density > 100 and scope["T"] + problem.kelvin > 50:
                found.append(f"{path}.specific_heat is {heat:g} J/(kg K). Is that in kJ/(kg K)?")
    return found
