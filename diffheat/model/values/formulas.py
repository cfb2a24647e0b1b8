"""Formulas: text parsed into arithmetic and never executed as Python."""

import ast
import functools
import math
import operator
import warnings
from collections.abc import Callable

import equinox as eqx
import jax.scipy.special
import numpy as np

from diffheat.errors import InputError, suggest
from diffheat.model.values.scope import VARIABLES, Scope, Varying
from diffheat.numerics import safe_math
from diffheat.numerics.arrays import ArrayModule, XpArray

MAX_LENGTH = 10_000
MAX_DEPTH = 100
CONSTANTS = {"pi": np.pi}
# Up to this, a whole exponent is applied by multiplying, which needs no guard at a base of 0.
_LARGEST_WHOLE_EXPONENT = 64
_LONGEST_QUOTE = 80


def _plain(name: str) -> Callable[..., XpArray]:
    return lambda xp, *arguments: getattr(xp, name)(*arguments)


def _special(name: str) -> Callable[..., XpArray]:
    def function(xp: ArrayModule, x: XpArray) -> XpArray:
        import scipy.special

        return getattr(scipy.special if xp is np else jax.scipy.special, name)(x)

    return function


_ELEMENTARY = ["sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "abs"]
# Each name's number of arguments and its function of (xp, *arguments).
FUNCTIONS: dict[str, tuple[int, Callable[..., XpArray]]] = {
    **{name: (1, _plain(name)) for name in [*_ELEMENTARY, "sign", "floor"]},
    "erf": (1, _special("erf")),
    "erfc": (1, _special("erfc")),
    "log": (1, safe_math.log),
    "log10": (1, lambda xp, x: safe_math.log(xp, x) / np.log(10)),
    "sqrt": (1, lambda xp, x: safe_math.power(xp, x, 0.5)),
    "min": (2, _plain("minimum")),
    "max": (2, _plain("maximum")),
    "atan2": (2, _plain("atan2")),
    "where": (3, lambda xp, condition, yes, no: xp.where(condition != 0, yes, no)),
}
_OPERATORS: dict[type, Callable[..., XpArray]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


class Formula(Varying):
    """Arithmetic in t, T, the coordinates and the problem's parameters, such as "k0 * r**n"."""

    text: str = eqx.field(static=True)

    def __check_init__(self) -> None:
        parse_formula(self.text)

    def evaluate(self, scope: Scope) -> XpArray:
        # Each name is evaluated once, however often the formula repeats it.
        inputs = {name: scope[name] for name in self.names()}
        return _evaluate(parse_formula(self.text), inputs, scope.xp)

    def names(self) -> frozenset[str]:
        return names_in(parse_formula(self.text))

    def bare_name(self) -> str | None:
        """The name, if the formula is one name and nothing else."""
        node = parse_formula(self.text)
        return node.id if isinstance(node, ast.Name) else None

    def constants(self) -> list[float]:
        nodes = ast.walk(parse_formula(self.text))
        return [_number(node) for node in nodes if isinstance(node, ast.Constant)]

    def breakpoints(self, variable: str, scope: Scope) -> list[XpArray]:
        """Where the two sides of a comparison meet, if both are straight lines in `variable`."""
        found = []
        for node in _crossings(self.text):
            names = names_in(node)
            others = {name: Formula(name) for name in names - {variable}}
            fixed = not scope.reads(*others.values()) & VARIABLES
            if variable in names and fixed and degree_in(node, variable, scope, steady=False) == 1:
                inputs = {name: scope[name] for name in others}
                at = [{**inputs, variable: scope.xp.asarray(x)} for x in (0.0, 1.0)]
                # The slope is found apart from the offset, which may be far larger.
                root = -_evaluate(node, at[0], scope.xp) / _slope(node, at, scope.xp)
                found.append(scope.elapsed(root) if variable == "t" else root)
        return found

    def is_affine(self, name: str, scope: Scope) -> bool:
        return degree_in(parse_formula(self.text), name, scope, steady=True) <= 1


@functools.lru_cache(maxsize=1024)
def parse_formula(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise InputError(f"The formula has over {MAX_LENGTH:,} characters. Use a table instead.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(" ".join(text.replace("^", "**").split()), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(
            f"The formula {_quoted(text)} cannot be read. Write arithmetic such as "
            "'2.5 * (1 + b * T)', with a decimal point, no units, and * for every product."
        ) from None
    _check(tree, text, 0)
    return tree


def _quoted(text: str) -> str:
    return repr(text if len(text) <= _LONGEST_QUOTE else text[: _LONGEST_QUOTE - 3] + "...")


def _check(node: ast.expr, text: str, depth: int) -> None:
    """Refuse everything but numbers, names, operators and the listed functions."""
    start = f"The formula {_quoted(text)}"
    if depth > MAX_DEPTH:
        raise InputError(f"{start} is over {MAX_DEPTH} operations deep. Name its parts.")
    match node:
        case ast.Constant(value=number) if type(number) in (int, float):
            children: list[ast.expr] = []
        case ast.Name():
            children = []
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            children = [left, right]
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            children = [operand]
        case ast.Compare(left, ops, rights) if all(type(op) in _OPERATORS for op in ops):
            children = [left, *rights]
        case ast.Call(ast.Name(name), children, []):
            if name not in FUNCTIONS:
                raise InputError(f"{start} has no function {name!r}. {suggest(name, FUNCTIONS)}")
            count, _ = FUNCTIONS[name]
            if len(children) != count:
                raise InputError(f"{start} must give {name} {count} argument(s).")
        case ast.Attribute():
            raise InputError(
                f"{start} holds a path, which is not arithmetic. Give that value a name among the "
                "parameters, and use the name in both places."
            )
        case _:
            raise InputError(
                f"{start} holds something that is not arithmetic. Use numbers with a decimal "
                f"point, names, + - * / ** % < <= > >= and the functions {', '.join(FUNCTIONS)}."
            )
    for child in children:
        _check(child, text, depth + 1)


@functools.lru_cache(maxsize=4096)
def names_in(node: ast.expr) -> frozenset[str]:
    nodes = list(ast.walk(node))
    called = {id(each.func) for each in nodes if isinstance(each, ast.Call)}
    names = {each.id for each in nodes if isinstance(each, ast.Name) and id(each) not in called}
    return frozenset(names - CONSTANTS.keys())


@functools.lru_cache(maxsize=1024)
def _crossings(text: str) -> list[ast.expr]:
    """Expressions whose change of sign is a jump or a kink of the formula."""
    found: list[ast.expr] = []
    for node in ast.walk(parse_formula(text)):
        match node:
            case ast.Compare(left, _, rights):
                pairs = zip([left, *rights], rights, strict=False)
                found += [ast.BinOp(one, ast.Sub(), other) for one, other in pairs]
            case ast.Call(ast.Name("min" | "max"), [one, other]):
                found.append(ast.BinOp(one, ast.Sub(), other))
            case ast.Call(ast.Name("abs" | "sign"), [argument]):
                found.append(argument)
    return found


def _number(node: ast.expr) -> float:
    assert isinstance(node, ast.Constant) and isinstance(node.value, int | float)
    # Always a float, so that 9**9**9 overflows at once.
    return float(node.value) if abs(node.value) < 1e308 else np.inf


def _evaluate(node: ast.expr, inputs: dict[str, XpArray], xp: ArrayModule) -> XpArray:
    def value(child: ast.expr) -> XpArray:
        return _evaluate(child, inputs, xp)

    match node:
        case ast.Name(name):
            return inputs[name] if name in inputs else xp.asarray(CONSTANTS[name])
        case ast.BinOp(left, ast.Pow(), ast.Constant(int(exponent))) if (
            exponent <= _LARGEST_WHOLE_EXPONENT
        ):
            return value(left) ** exponent
        case ast.BinOp(left, ast.Pow(), right):
            return safe_math.power(xp, value(left), value(right))
        case ast.BinOp(left, op, right):
            return _OPERATORS[type(op)](value(left), value(right))
        case ast.UnaryOp(op, operand):
            return _OPERATORS[type(op)](value(operand))
        case ast.Compare(left, ops, rights):
            sides = [value(side) for side in [left, *rights]]
            truths = [_OPERATORS[type(op)](*sides[i : i + 2]) for i, op in enumerate(ops)]
            return xp.asarray(functools.reduce(operator.and_, truths), float)
        case ast.Call(ast.Name(name), arguments):
            _, function = FUNCTIONS[name]
            return function(xp, *map(value, arguments))
    return xp.asarray(_number(node))


def _slope(node: ast.expr, at: list[dict[str, XpArray]], xp: ArrayModule) -> XpArray:
    """The rise of a straight line between two sets of inputs, term by term."""
    match node:
        case ast.BinOp(left, ast.Add() | ast.Sub() as op, right):
            return _OPERATORS[type(op)](_slope(left, at, xp), _slope(right, at, xp))
    return _evaluate(node, at[1], xp) - _evaluate(node, at[0], xp)


def degree_in(node: ast.expr, name: str, scope: Scope, steady: bool) -> int:
    """0 if free of `name`, 1 if a + b * name, else 2. With `steady`, b must not vary in time."""

    def reads(child: ast.expr) -> frozenset[str]:
        return scope.reads(*map(Formula, names_in(child)))

    def degree(child: ast.expr) -> int:
        return degree_in(child, name, scope, steady)

    def scaled(child: ast.expr, factor: ast.expr) -> int:
        return 2 if reads(factor) & ({name, "t"} if steady else {name}) else degree(child)

    if name not in reads(node):
        return 0
    match node:
        case ast.Name(other):
            return 1 if other == name or scope.is_affine(scope.parameters[other], name) else 2
        case ast.UnaryOp(_, operand):
            return degree(operand)
        case ast.BinOp(left, ast.Add() | ast.Sub(), right):
            return max(degree(left), degree(right))
        case ast.BinOp(left, ast.Mult(), right) if name not in reads(left):
            return scaled(right, left)
        case ast.BinOp(left, ast.Mult() | ast.Div(), right):
            return scaled(left, right)
    return 2


def polynomial_degree(node: ast.expr, name: str, scope: Scope) -> float:
    """That in the variable `name`, or infinity if it is no polynomial in it as it is written."""

    def degree(child: ast.expr) -> float:
        return polynomial_degree(child, name, scope)

    if name not in scope.reads(*map(Formula, names_in(node))):
        return 0
    match node:
        case ast.Name(other) if other == name:
            return 1
        case ast.UnaryOp(_, operand):
            return degree(operand)
        case ast.BinOp(left, ast.Add() | ast.Sub(), right):
            return max(degree(left), degree(right))
        case ast.BinOp(left, ast.Mult(), right):
            return degree(left) + degree(right)
        case ast.BinOp(left, ast.Div(), right) if degree(right) == 0:
            return degree(left)
        case ast.BinOp(left, ast.Pow(), ast.Constant(int() | float() as power)) if power % 1 == 0:
            return degree(left) * power if power > 0 else math.inf
    return math.inf
