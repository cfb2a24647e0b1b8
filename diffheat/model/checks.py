"""Refuse a problem that makes no sense, and doubt one that looks like a slip.

Names are always checked. Numbers are checked only where they are not being traced.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from diffheat.errors import InputError, suggest
from diffheat.model.bodies import Layer
from diffheat.model.boundaries import Flux
from diffheat.model.idealisations import check_idealisations, cut_warnings, in_lumped_layer
from diffheat.model.linearity import sources_of
from diffheat.model.materials import Material
from diffheat.model.problem import Problem
from diffheat.model.sensor import Sensor
from diffheat.model.slots import Slot, slots
from diffheat.model.values.scope import SPACE, VARIABLES, Scope, Value, Varying
from diffheat.model.values.stand_ins import StandIn
from diffheat.model.values.tables import Table
from diffheat.numerics.arrays import AnyArray
from diffheat.numerics.jax_tools import if_concrete

MAX_NESTING = 10
_MAX_EVALUATIONS = 1000  # of other parameters, for one
# A value is tried at the middles of this many equal parts of the duration, and at this many
# temperatures.
_SAMPLED_TIMES = 64
_SAMPLED_TEMPERATURES = 33
# A solve may pass a limit by this fraction of its range of temperature without a warning. The other
# two allow for rounding where that range is 0: in K, and relative to the temperature.
_OVERSHOOT = 1e-3
_ABSOLUTE_ROUNDING = 1e-6
_RELATIVE_ROUNDING = 1e-9

# Signs of a slip in units. All numbers are in SI units.
# A room's temperature in °C, which few radiating bodies have in K:
_ROOM_CELSIUS = (5, 60)
# A layer this thick, of which heat reaches only this fraction, may be in mm. A dimensionless
# problem, with ρc near 1, is exempt:
_THICK_LAYER = 0.5
_SHALLOW_FRACTION = 0.02
_LEAST_CAPACITY = 100
# No element reaches 25 g/cm³, and what is that light in kg/m³, a gas or a foam, conducts poorly:
_DENSEST_IN_GRAMS = 25
_GAS_CONDUCTIVITY = 0.25
# No solid reaches 5 kJ/(kg K), and a specific heat is that low in J/(kg K) only in the cold:
_LARGEST_SPECIFIC_HEAT_IN_KILOJOULES = 5
_CRYOGENIC = 50
# Either doubt needs the other property to look right, since a dimensionless problem has both at 1:
_USUAL_DENSITY = 100
_USUAL_SPECIFIC_HEAT = 100

Times: TypeAlias = Float[AnyArray, "times"] | None
"""None for a steady problem."""


def check(problem: Problem, times: Times, sensors: Sequence[Sensor]) -> None:
    """Raise `InputError` for the first fault."""
    steady = times is None
    everything = slots((problem, tuple(sensors)))
    check_structure(problem, sensors, everything, steady)
    radiates = problem.radiates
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
    for path, value, _ in everything:
        if path.endswith(".melting_range2"):
            low = next(one.value for one in everything if one.path == f"{path[:-1]}1")
            if_concrete(functools.partial(_check_melting_range, scope, path[:-1], low, value))
    for sensor in sensors:
        if_concrete(functools.partial(_check_sensor_numbers, problem, sensor))


def check_structure(
    problem: Problem, sensors: Sequence[Sensor], everything: list[Slot], steady: bool
) -> None:
    """The checks that look at no number. After them every value can be evaluated."""
    _check_names(problem, everything, steady)
    if not steady and problem.initial_temperature is None:
        raise InputError("A transient problem needs an initial_temperature.")
    for index, layer in enumerate(() if steady else problem.layers, 1):
        if any(value is None for value in layer.material.values()):
            raise InputError(
                f"layer{index} needs a density and a specific_heat for a transient problem."
            )
    check_idealisations(problem, steady)
    if (steady or problem.starts_steady) and not _has_level(problem):
        raise InputError(
            f"A steady {'problem' if steady else 'start'} with only fluxes has no temperature "
            "level. Give one face a temperature, convection or radiation."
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
        if steady and sensor.drift is not None:
            raise InputError(f"{sensor.name}.drift needs a time, but the problem is steady.")


def _check_melting_range(scope: Scope, path: str, low: Value, high: Value) -> None:
    if not scope(high) > scope(low):
        raise InputError(
            f"{path} is [{scope(low):g}, {scope(high):g}], but must rise. For a pure substance "
            "give a narrow range, such as 0.2 K about its melting point."
        )


def _check_sensor_numbers(problem: Problem, sensor: Sensor) -> None:
    scope = problem.scope(np)
    if sensor.gain is not None and scope(sensor.gain) == 0:
        raise InputError(
            f"{sensor.name}.gain is 0, so it reads nothing. Give a value or a guess of about the "
            "right size."
        )
    if (
        sensor.senses_flux
        and problem.is_partly_lumped
        and in_lumped_layer(problem.layered_body, scope, sensor.location(scope))[0]
    ):
        raise InputError(
            f"The heat-flux sensor {sensor.name!r} is in a layer with conductivity = inf, which "
            "has no gradient. Put it just inside the next layer, or give that conductivity."
        )


def _check_names(problem: Problem, everything: list[Slot], steady: bool) -> None:
    """Every name must be a parameter, or a variable that its place and the body have."""
    scope = problem.scope(np)
    known = {*problem.body.coordinates, "position", "T"}
    if not steady:
        known.add("t")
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
    if not problem.parameters:
        return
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
        if cost.get(name, np.inf) > _MAX_EVALUATIONS:
            raise InputError(
                f"The parameter {name!r} is defined through itself, or through too many others "
                f"(over {MAX_NESTING} deep or {_MAX_EVALUATIONS:,} in all). Define it from numbers."
            )


def _has_level(problem: Problem) -> bool:
    """Whether some inflow or source depends on temperature, so that a steady state is unique."""
    scope = problem.scope(np)
    terms = [term for face in problem.boundaries.values() for term in face]
    sinks = [term.value for term in terms if isinstance(term, Flux)]
    sinks += [source for layer in problem.layers for source in sources_of(layer)]
    return any(not isinstance(term, Flux) for term in terms) or "T" in scope.reads(*sinks)


def typical_temperature(problem: Problem, region: str = "") -> float | None:
    """The mean initial temperature of a region, if there is one."""
    if problem.initial_temperature is None:
        return None
    scope = problem.scope(np)
    if isinstance(problem.initial_temperature, Varying):
        scope = problem.body.samples(scope, region)
    return float(np.mean(scope(problem.initial_temperature)))


def region_of(slot: Slot) -> str:
    """The face or layer that a slot belongs to, if any: the first word of its path."""
    return slot.path.split(".")[0]


def _sampled(
    problem: Problem, slot: Slot, times: Times, temperatures: np.ndarray | float
) -> np.ndarray:
    """A slot's values over its region, and over the times and temperatures that it reads."""
    scope = problem.scope(np)
    reads = scope.reads(slot.value)
    if reads & SPACE:
        scope = problem.body.samples(scope, region_of(slot))
    if "t" in reads:
        first, last = np.asarray(times)[[0, -1]]
        elapsed = (last - first) * (np.arange(_SAMPLED_TIMES) + 0.5) / _SAMPLED_TIMES
        scope = scope.at(t=(first + elapsed)[:, None])
    return np.asarray(scope.at(T=np.reshape(temperatures, (-1, 1, 1)))(slot.value))


def _check_range(
    problem: Problem,
    slot: Slot,
    times: Times,
    radiates: bool,
    temperatures: np.ndarray | float | None = None,
) -> None:
    if type(slot.value) is float and max(slot.quantity.lower, 0) < slot.value < slot.quantity.upper:
        return  # by far the most common case
    if isinstance(slot.value, StandIn):
        return
    if isinstance(slot.value, Table):
        values = np.asarray(slot.value.value)
    elif isinstance(slot.value, Varying):
        if temperatures is None and "T" in problem.scope(np).reads(slot.value):
            temperatures = typical_temperature(problem, region_of(slot))
            if temperatures is None:
                return
        values = _sampled(problem, slot, times, 0.0 if temperatures is None else temperatures)
    else:
        values = np.asarray(slot.value)
    low = values.min()
    high = values.max()
    quantity = slot.quantity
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


def range_warnings(problem: Problem, times: Times, ranges: Mapping[str, ArrayLike]) -> list[str]:
    """What goes wrong at the temperatures that a solve reached, given by region as (low, high)."""
    if not ranges:
        return []
    reached = {region: np.asarray(pair) for region, pair in ranges.items()}
    coldest = min(low for low, _ in reached.values())
    hottest = max(high for _, high in reached.values())
    unit = "°C" if problem.temperature_unit == "C" else "K"
    scope = problem.scope(np)
    found = []
    lowest_allowed = -problem.kelvin - _OVERSHOOT * (hottest - coldest) - _ABSOLUTE_ROUNDING
    if problem.radiates and coldest < lowest_allowed:
        found.append(f"The body falls to {coldest:.4g} {unit}, below absolute zero.")
    if problem.body.missing_face and (last := f"layer{len(problem.layers)}") in reached:
        low, high = reached[last]
        found += cut_warnings(problem, np.linspace(low, high, _SAMPLED_TEMPERATURES))
    for slot in slots(problem):
        low, high = reached.get(region_of(slot), (coldest, hottest))
        if isinstance(slot.value, Table) and "T" in slot.value.variables:
            points = np.asarray(slot.value.points[slot.value.variables.index("T")])
            slack = _OVERSHOOT * (high - low) + _RELATIVE_ROUNDING * abs(high)
            if low < points[0] - slack or high > points[-1] + slack:
                found.append(
                    f"The table of {slot.path} covers {points[0]:g} to {points[-1]:g} {unit}, but "
                    f"is used from {low:.4g} to {high:.4g} {unit}. Its end values are held there."
                )
        elif "T" in scope.reads(slot.value):
            try:
                temperatures = np.linspace(low, high, _SAMPLED_TEMPERATURES)
                _check_range(problem, slot, times, radiates=False, temperatures=temperatures)
            except InputError as error:
                found.append(f"Between {low:.4g} and {high:.4g} {unit}, {error}")
    return found


def unit_warnings(problem: Problem, times: Times) -> list[str]:
    """Values that look as if they were not given in SI units."""
    found = []
    if problem.radiates and problem.temperature_unit == "K":
        cool, warm = _ROOM_CELSIUS
        for path, value, quantity in slots(problem):
            if quantity.unit == "T" and isinstance(value, float) and cool < value < warm:
                found.append(f'{path} is {value:g} K. If that is °C, set temperature_unit to "C".')
    if times is None or not problem.body.is_layered:
        return found
    duration = float(np.ptp(np.asarray(times)))
    for index, layer in enumerate(problem.layers):
        found += _layer_unit_warnings(problem, layer, f"layer{index + 1}", duration)
    return found


def _layer_unit_warnings(problem: Problem, layer: Layer, path: str, duration: float) -> list[str]:
    found = []
    material = layer.material
    scope = problem.scope(np).at(T=typical_temperature(problem))
    if scope.reads(*material.values()) & SPACE:
        scope = problem.body.samples(scope, path)
    conductivity = np.mean(material.conductivity_at(scope))
    capacity = np.mean(material.capacity_at(scope))
    thickness = scope(layer.thickness)
    depth = np.sqrt(conductivity / capacity * duration)
    barely_entered = thickness >= _THICK_LAYER and depth < _SHALLOW_FRACTION * thickness
    if barely_entered and capacity > _LEAST_CAPACITY and not layer.is_unbounded:
        found.append(
            f"{path} is {thickness:g} m thick, but heat travels only about {depth:.2g} m in "
            f"{duration:g} s. Check that lengths are in metres and times in seconds."
        )
    if not isinstance(material, Material):
        return found
    density = np.mean(scope(material.density))
    heat = np.mean(scope(material.specific_heat))
    only_density_low = density < _DENSEST_IN_GRAMS and heat > _USUAL_SPECIFIC_HEAT
    if only_density_low and conductivity > _GAS_CONDUCTIVITY:
        found.append(f"{path}.density is {density:g} kg/m³. Is that a value in g/cm³?")
    only_heat_low = heat < _LARGEST_SPECIFIC_HEAT_IN_KILOJOULES and density > _USUAL_DENSITY
    if only_heat_low and scope["T"] + problem.kelvin > _CRYOGENIC:
        found.append(f"{path}.specific_heat is {heat:g} J/(kg K). Is that in kJ/(kg K)?")
    return found
