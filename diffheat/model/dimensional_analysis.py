"""The units of named parameters and of formulas, where they follow from the places they are used.

A number in a formula may hide any unit, as in "k / 2.26e6", so nothing is concluded from a product
that has one. A wrong label would be worse than none.
"""

import ast
from collections.abc import Mapping, Sequence
from fractions import Fraction

from diffheat.errors import InputError
from diffheat.model.problem import Problem
from diffheat.model.sensor import Sensor
from diffheat.model.slots import Quantity, slots
from diffheat.model.units import Powers, powers_of, product, written
from diffheat.model.values.formulas import FUNCTIONS, Formula, parse_formula
from diffheat.model.values.scope import SPACE, Value

_GIVEN = {
    "pi": powers_of(""),
    "t": powers_of("s"),
    "T": powers_of("K"),
    **dict.fromkeys(SPACE, powers_of("m")),
}
# Functions whose last arguments have the unit of their result, by how many those are.
_KEEP_UNIT = {"abs": 1, "min": 2, "max": 2, "where": 2}
_OF_PURE_NUMBERS = FUNCTIONS.keys() - {*_KEEP_UNIT, "sqrt", "sign", "floor", "atan2"}
_FINEST_EXPONENT = 12


class _Units:
    """What is `known` of each name so far."""

    def __init__(self, known: Mapping[str, Powers]) -> None:
        self.known = {**_GIVEN, **known}

    def of(self, node: ast.expr) -> Powers | None:
        match node:
            case ast.Name(name):
                return self.known.get(name)
            case ast.Compare() | ast.BinOp(ast.Constant(int()), ast.Mult(), ast.Name("pi")):
                return {}
            case ast.BinOp(ast.Constant(1), ast.Div(), below):
                return _product({}, self.of(below), -1)
            case ast.BinOp(left, ast.Mult() | ast.Div() as op, right):
                return _product(self.of(left), self.of(right), _sign(op))
            case ast.BinOp(base, ast.Pow(), ast.Constant(int(power) | float(power))):
                return _product({}, self.of(base), _exponent(power))
            case ast.Call(ast.Name("sqrt"), [square]):
                return _product({}, self.of(square), Fraction(1, 2))
            case ast.Call(ast.Name(name)) if name in _OF_PURE_NUMBERS:
                return {}
        terms = _terms(node)
        found = [unit for unit in map(self.of, terms) if unit is not None]
        if found:
            return found[0] if all(unit == found[0] for unit in found) else None
        # As in k0 * (1 + b * T).
        is_relative = any(isinstance(one, ast.Constant) and one.value == 1 for one in terms)
        return {} if is_relative and isinstance(node, ast.BinOp) else None

    def learn(self, node: ast.expr, unit: Powers | None) -> None:
        """Whatever follows if `node` has this unit, or an unknown one."""
        unit = self.of(node) if unit is None else unit
        match node:
            case ast.Name(name) if unit is not None:
                self.known.setdefault(name, unit)
            case ast.BinOp(left, ast.Mult() | ast.Div() as op, right):
                self.learn(left, _product(unit, self.of(right), -_sign(op)))
                self.learn(right, _product({}, _product(unit, self.of(left), -1), _sign(op)))
            case ast.Call(ast.Name(name), [argument]) if name in _OF_PURE_NUMBERS:
                self.learn(argument, None if name.startswith("log") else {})
            case ast.Compare(left, _, [right]):
                self.learn(ast.BinOp(left, ast.Sub(), right), None)
            case _:
                for term in _terms(node):
                    self.learn(term, unit)


def _terms(node: ast.expr) -> list[ast.expr]:
    """The parts that have the unit of the whole."""
    match node:
        case ast.BinOp(left, ast.Add() | ast.Sub(), right):
            return [left, right]
        case ast.UnaryOp(_, operand):
            return [operand]
        case ast.Call(ast.Name(name), arguments) if name in _KEEP_UNIT:
            return arguments[-_KEEP_UNIT[name] :]
    return []


def _sign(operator: ast.operator) -> int:
    return 1 if isinstance(operator, ast.Mult) else -1


def _exponent(power: float) -> Fraction | None:
    if not abs(power) <= _FINEST_EXPONENT:
        return None
    simple = Fraction(power).limit_denominator(_FINEST_EXPONENT)
    return simple if simple == power else None


def _product(
    one: Powers | None, other: Powers | None, exponent: Fraction | int | None
) -> Powers | None:
    if one is None or other is None or exponent is None:
        return None
    return product(one, other, exponent)


def units_by_path(problem: Problem, sensors: Sequence[Sensor]) -> dict[str, str]:
    """The unit of each slot that has a known one. "T" stands for a level of temperature.

    Raises:
        InputError: a number states a unit that is not that of its place.
    """
    places = [
        slot
        for slot in slots((problem, tuple(sensors)))
        if slot.path.partition(".")[0] not in problem.parameters or slot.quantity.unit
    ]
    found = {slot.path: slot.quantity.unit or "" for slot in places}
    labels = {name: _label(value) for name, value in problem.parameters.items() if _label(value)}
    units = _Units({name: powers_of(label) for name, label in labels.items()})
    values = {slot.path: slot.value for slot in places} | dict(problem.parameters)
    before = None
    while before != found:
        before = dict(found)
        for name in (name for name in problem.parameters if name in found):
            parts = slots(problem.parameters[name], name, Quantity(found[name]))
            found |= {slot.path: slot.quantity.unit or "" for slot in parts}
            values |= {slot.path: slot.value for slot in parts}
        for path, value in values.items():
            if isinstance(value, Formula):
                _follow(units, found, path, value)
        for name in problem.parameters.keys() & units.known.keys() - found.keys():
            if name not in labels and (unit := _shown(units.known[name], problem)) is not None:
                found[name] = unit
    for path, value in values.items():
        if label := _label(value):
            check_label(problem, path, label, found.get(path))
            found.setdefault(path, label)
    return found


def _follow(units: _Units, found: dict[str, str], path: str, formula: Formula) -> None:
    """From a place to the names in its formula, and from those back to a parameter."""
    node = parse_formula(formula.text)
    units.learn(node, powers_of(found[path]) if path in found else units.known.get(path))
    if (own := units.of(node)) is not None:
        units.known.setdefault(path, own)
    if path in found and (name := formula.bare_name()):
        found.setdefault(name, found[path])


def _label(value: Value) -> str:
    return getattr(value, "unit", "")


def _shown(powers: Powers, problem: Problem) -> str | None:
    """A kelvin may be a difference or a level, and the second would be in °C."""
    is_ambiguous = powers == powers_of("K") and problem.temperature_unit == "C"
    return None if is_ambiguous else written(powers)


def check_label(problem: Problem, path: str, label: str, unit: str | None) -> None:
    if unit is None:
        return
    needed = problem.temperature_unit if unit == "T" else unit
    is_same = label.lstrip("°") == needed if unit == "T" else powers_of(label) == powers_of(unit)
    if not is_same:
        raise InputError(
            f"{path} has the unit {label!r}, but is used as {repr(needed) if needed else 'a ratio'}"
            ". A unit is only a label, and converts nothing. Give the number as it is used, and "
            "leave its unit out."
        )


def unit_of_formula(formula: Formula, units: Mapping[str, str], problem: Problem) -> str | None:
    """From the `units` of its names, if it follows."""
    if name := formula.bare_name():
        return units.get(name)
    known = _Units({name: powers_of(unit) for name, unit in units.items()})
    powers = known.of(parse_formula(formula.text))
    return None if powers is None else _shown(powers, problem)
