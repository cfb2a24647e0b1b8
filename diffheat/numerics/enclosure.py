"""Bounds on a JAX function over intervals, by interval arithmetic on its traced operations.

Samples can miss a peak however many there are. Bounds cannot (Moore, Interval Analysis, 1966).
An operation with no rule here is taken to be monotone. That is true of all other elementary
functions, of sums and of rearrangements; for a long loop or a callback it is only a guess.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun

Function = Callable[[jax.Array], jax.Array]


class Bounds(NamedTuple):
    """The least and the greatest that an array can be, and where it may jump between them."""

    low: jax.Array
    high: jax.Array
    may_jump: jax.Array


class Enclosure(NamedTuple):
    """A function's bounds over each interval, and how far it can be from its chord there."""

    low: jax.Array
    high: jax.Array
    may_jump: jax.Array
    deviation: jax.Array


Operand = Bounds | jax.Array
Operation = Callable[..., jax.Array]


def enclose(function: Function, low: jax.Array, high: jax.Array) -> Enclosure:
    """Enclose an elementwise function over the intervals [low, high]. It has no derivative.

    A continuous function whose slope stays in [a, b] is within (b - a) width / 4 of its chord.
    """

    def with_slope(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(function, (x,), (jnp.ones_like(x),))

    def bounds_of(evaluate: Callable[[jax.Array], object]) -> list[Bounds]:
        traced = jax.make_jaxpr(evaluate)(low)
        constants = jax.lax.stop_gradient(traced.consts)
        argument = Bounds(low, high, jnp.zeros((), bool))
        return [_as_bounds(one) for one in _interpret(traced, constants, [argument])]

    low, high = jax.lax.stop_gradient((low, high))
    try:
        value, slope = bounds_of(with_slope)
        bend = (slope.high - slope.low) * (high - low) / 4
    except (TypeError, ValueError, NotImplementedError):  # a callback has no forward derivative
        value, bend = bounds_of(function)[0], jnp.array(jnp.inf)
    spread = value.high - value.low
    may_jump = jnp.broadcast_to(value.may_jump, spread.shape)
    deviation = jnp.where(may_jump, spread, jnp.fmin(bend, spread))
    return Enclosure(value.low, value.high, may_jump, deviation)


def _as_bounds(operand: Operand) -> Bounds:
    if isinstance(operand, Bounds):
        return operand
    array = jnp.asarray(operand)
    return Bounds(array, array, jnp.zeros((), bool))


def _interpret(
    traced: ClosedJaxpr, constants: Sequence[jax.Array], arguments: Sequence[Operand]
) -> list[Operand]:
    """Run a traced function. Whatever does not depend on the interval stays a plain array."""
    jaxpr = getattr(traced, "jaxpr", traced)
    variables = [*jaxpr.constvars, *jaxpr.invars]
    known: dict[object, Operand] = dict(zip(variables, [*constants, *arguments], strict=True))

    def read(atom: object) -> Operand:
        return atom.val if isinstance(atom, Literal) else known[atom]

    def call(inner: ClosedJaxpr, operands: Sequence[Operand]) -> list[Operand]:
        return _interpret(inner, getattr(inner, "consts", ()), operands)

    for equation in jaxpr.eqns:
        operands, name = [read(atom) for atom in equation.invars], equation.primitive.name
        if name == "custom_lin":
            raise NotImplementedError("The function has a reverse derivative only.")
        if _is_interpolation(equation, operands):
            results = _interpolation(equation.params["jaxpr"], operands)
        elif name in _CALLS:
            results = call(equation.params[_CALLS[name]], operands)
        elif name in _WRITTEN_OUT:
            examples = [_as_bounds(operand).low for operand in operands]
            results = call(jax.make_jaxpr(_WRITTEN_OUT[name])(*examples), operands)
        elif name == "scan" and 0 < equation.params["length"] <= _UNROLLED_STEPS:
            results = _unrolled(equation, operands)
        elif name == "cond":
            branches = [call(branch, operands[1:]) for branch in equation.params["branches"]]
            results = [_select(operands[0], *cases) for cases in zip(*branches, strict=True)]
        else:
            results = _apply(equation, operands)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _unrolled(equation: JaxprEqn, operands: Sequence[Operand]) -> list[Operand]:
    """A `scan`, step by step. What is scanned or stacked has one axis more than in its body."""
    body, length = equation.params["jaxpr"], equation.params["length"]
    inner = getattr(body, "jaxpr", body)
    whole = _count_of_equal_shape(equation.invars, inner.invars)
    carried = _count_of_equal_shape(equation.outvars, inner.outvars)
    constants, carry = operands[: whole - carried], operands[whole - carried : whole]
    rows = {}
    for step in sorted(range(length), reverse=equation.params["reverse"]):
        row = [_indexed(operand, step) for operand in operands[whole:]]
        results = _interpret(body, getattr(body, "consts", ()), [*constants, *carry, *row])
        carry, rows[step] = results[:carried], results[carried:]
    columns = zip(*(rows[step] for step in range(length)), strict=True)
    return [*carry, *map(_stacked, columns)]


def _count_of_equal_shape(outer: Sequence[Var | Literal], inner: Sequence[Var | Literal]) -> int:
    pairs = zip(outer, inner, strict=True)
    return sum(len({getattr(one.aval, "shape", ()) for one in pair}) == 1 for pair in pairs)


def _indexed(operand: Operand, index: int) -> Operand:
    if not isinstance(operand, Bounds):
        return operand[index]
    return Bounds(*(one[index] for one in jnp.broadcast_arrays(*operand)))


def _stacked(operands: Sequence[Operand]) -> Operand:
    parts = zip(*(jnp.broadcast_arrays(*_as_bounds(one)) for one in operands), strict=True)
    stacked = Bounds(*map(jnp.stack, parts))
    return stacked if any(isinstance(one, Bounds) for one in operands) else stacked.low


def _apply(equation: JaxprEqn, operands: Sequence[Operand]) -> list[Operand]:
    primitive = equation.primitive
    operation = functools.partial(primitive.bind, **equation.params)
    if not any(isinstance(operand, Bounds) for operand in operands):
        result = operation(*operands)
        return result if primitive.multiple_results else [result]
    if primitive.name == "select_n":
        return [_select(*operands)]
    bounds = [_as_bounds(operand) for operand in operands]
    if primitive.multiple_results:
        ends = (operation(*(one[side] for one in bounds)) for side in (0, 1))
        results = [_hull(*pair) for pair in zip(*ends, strict=True)]
    else:
        results = [_RULES.get(primitive.name, _monotone)(operation, *bounds)]
    return [_with_jumps(result, bounds) for result in results]


def _with_jumps(result: Bounds, operands: Sequence[Bounds]) -> Bounds:
    """A result jumps if an operand does, or if it is a whole number that changes."""
    jumps = result.may_jump | (not jnp.issubdtype(result.low.dtype, jnp.floating))
    for operand in operands:
        aligned = operand.may_jump.shape == result.low.shape
        jumps |= operand.may_jump if aligned else jnp.any(operand.may_jump)
    return result._replace(may_jump=jumps & (result.low != result.high))


def _hull(*values: jax.Array) -> Bounds:
    """The bounds of some values. Where one is undefined, nothing is known."""
    low, high = (functools.reduce(pick, values) for pick in (jnp.minimum, jnp.maximum))
    if jnp.issubdtype(low.dtype, jnp.floating):
        low = jnp.where(jnp.isnan(low), -jnp.inf, low)
        high = jnp.where(jnp.isnan(high), jnp.inf, high)
    return Bounds(low, high, jnp.zeros((), bool))


def _widened(bounds: Bounds, where: jax.Array, low: jax.Array, high: jax.Array) -> Bounds:
    """With other bounds, and perhaps a jump, in some places."""
    return Bounds(jnp.where(where, low, bounds.low), jnp.where(where, high, bounds.high), where)


def _monotone(operation: Operation, *operands: Bounds) -> Bounds:
    return _hull(*(operation(*(one[side] for one in operands)) for side in (0, 1)))


def _corners(operation: Operation, *operands: Bounds) -> Bounds:
    """For an operation that is monotone in each operand, in either direction."""
    ends = [(one.low,) if one.low is one.high else (one.low, one.high) for one in operands]
    return _hull(*itertools.starmap(operation, itertools.product(*ends)))


def _product(operation: Operation, one: Bounds, other: Bounds) -> Bounds:
    """Zero times a factor without bounds is zero."""
    if one is other:
        return _turning_at_zero(lambda x: operation(x, x), one)
    return _corners(lambda a, b: jnp.where((a == 0) | (b == 0), 0, operation(a, b)), one, other)


def _quotient(operation: Operation, above: Bounds, below: Bounds) -> Bounds:
    bounds = _corners(operation, above, below)
    if not jnp.issubdtype(bounds.low.dtype, jnp.floating):
        return bounds
    pole = (below.low <= 0) & (below.high >= 0) & (below.low < below.high)
    return _widened(bounds, pole, jnp.array(-jnp.inf), jnp.array(jnp.inf))


def _turning_at_zero(operation: Operation, x: Bounds) -> Bounds:
    return _hull(operation(x.low), operation(x.high), operation(jnp.clip(0, x.low, x.high)))


def _power(operation: Operation, base: Bounds, exponent: Bounds) -> Bounds:
    """An even power turns where its base is zero."""
    zero = _as_bounds(jnp.clip(0, base.low, base.high))
    return _hull(*_corners(operation, base, exponent)[:2], *_corners(operation, zero, exponent)[:2])


def _stepping(operation: Operation, x: Bounds) -> Bounds:
    return _monotone(operation, x)._replace(may_jump=jnp.ones((), bool))


def _passes(x: Bounds, phase: float, period: float) -> jax.Array:
    return jnp.floor((x.high - phase) / period) > jnp.floor((x.low - phase) / period)


def _wave(crest: float, operation: Operation, x: Bounds) -> Bounds:
    ends = _monotone(operation, x)
    low = jnp.where(_passes(x, crest + np.pi, 2 * np.pi), -1, ends.low)
    return ends._replace(low=low, high=jnp.where(_passes(x, crest, 2 * np.pi), 1, ends.high))


def _tangent(operation: Operation, x: Bounds) -> Bounds:
    pole = _passes(x, np.pi / 2, np.pi)
    return _widened(_monotone(operation, x), pole, jnp.array(-jnp.inf), jnp.array(jnp.inf))


def _remainder(operation: Operation, x: Bounds, period: Bounds) -> Bounds:
    turns = _corners(lambda a, b: jnp.trunc(a / b), x, period)
    # The quotient is rounded and the remainder is not, so either may show a wrap first.
    wraps = turns.low != turns.high
    wraps |= operation(x.low, period.low) > operation(x.high, period.low)
    size = jnp.maximum(jnp.abs(period.low), jnp.abs(period.high))
    return _widened(_corners(operation, x, period), wraps, -size * (x.low < 0), size * (x.high > 0))


def _equality(operation: Operation, one: Bounds, other: Bounds) -> Bounds:
    if one is other:  # a test for NaN
        return _monotone(operation, one, other)
    varies = (one.low != one.high) | (other.low != other.high)
    undecided = varies & (one.low <= other.high) & (other.low <= one.high)
    return _widened(_monotone(operation, one, other), undecided, jnp.array(False), jnp.array(True))


def _matrix_product(operation: Operation, one: Bounds, other: Bounds) -> Bounds:
    """In the form centre ± radius."""
    (a, da), (b, db) = (((x.high + x.low) / 2, (x.high - x.low) / 2) for x in (one, other))
    if not jnp.issubdtype(one.low.dtype, jnp.floating):
        return _corners(operation, one, other)
    centre, radius = operation(a, b), operation(jnp.abs(a), db) + operation(da, jnp.abs(b) + db)
    return _hull(centre - radius, centre + radius)


def _lookup(operation: Operation, table: Bounds, *indices: Bounds) -> Bounds:
    """An index that is not settled may pick any entry."""
    bounds, unsettled = _monotone(operation, table, *indices), jnp.zeros((), bool)
    for index in indices:
        aligned = index.low.shape[:-1] == bounds.low.shape and index.low.ndim > 0
        unsettled |= jnp.any(index.low != index.high, axis=-1 if aligned else None)
    return _widened(bounds, unsettled, jnp.min(table.low), jnp.max(table.high))


def _extremum(operation: Operation, x: Bounds) -> Bounds:
    """For argmax and argmin. While the entries vary, any may be the one, as in `jnp.select`."""
    settled = _monotone(operation, x)
    last = jnp.array(max(x.low.shape, default=1) - 1, settled.low.dtype)
    if jnp.issubdtype(x.low.dtype, jnp.floating):
        return _widened(settled, settled.low != settled.high, 0 * last, last)
    return _widened(settled, jnp.any(x.low != x.high), 0 * last, last)


def _repeated_product(operation: Operation, x: Bounds) -> Bounds:
    if not jnp.issubdtype(x.low.dtype, jnp.floating):
        return _monotone(operation, x)
    centre, radius = (x.high + x.low) / 2, (x.high - x.low) / 2
    reach = operation(jnp.abs(centre) + radius) - operation(jnp.abs(centre))
    return _hull(operation(centre) - reach, operation(centre) + reach)


def _is_interpolation(equation: JaxprEqn, operands: Sequence[Operand]) -> bool:
    """Whether it is `jnp.interp(x, points, values)` for one x, a fixed table and no period."""
    if equation.params.get("name") != "_interp" or not isinstance(operands[0], Bounds):
        return False
    inner = equation.params["jaxpr"]
    periodic = any(step.params.get("name") == "remainder" for step in inner.eqns)
    return not periodic and not any(isinstance(one, Bounds) for one in operands[1:3])


def _interpolation(inner: ClosedJaxpr, operands: Sequence[Operand]) -> list[Operand]:
    """A table's value and slope are extreme at the ends of an interval, or at a point within it.

    Step by step they would have no bounds, since the width of an unsettled segment may be 0.
    """
    x, *rest = map(_as_bounds, operands)
    points, values = rest[0].low, rest[1].low
    first, last = jnp.searchsorted(points, x.low), jnp.searchsorted(points, x.high, side="right")
    numbers = jnp.minimum(jnp.add.outer(jnp.arange(_TABLE_WINDOW), first), len(points) - 1)
    inside = jnp.concatenate(
        [x.low[None], jnp.clip(points[numbers], x.low[None], x.high[None]), x.high[None]]
    )
    # The slope is linear in the tangent of x, which is among the rest.
    sides = [
        jax.vmap(lambda at, side=side: jaxpr_as_fun(inner)(at, *(one[side] for one in rest)))(
            inside
        )
        for side in (0, 1)
    ]
    found = [
        _hull(*(f(jnp.concatenate(pair), axis=0) for f in (jnp.min, jnp.max)))
        for pair in zip(*sides, strict=True)
    ]
    # It jumps at a repeated point, and at an end if it was given another value to go on with.
    repeated = (numbers + 1 < last[None]) & (
        points[numbers] == points[jnp.minimum(numbers + 1, len(points) - 1)]
    )
    jumps = x.may_jump | jnp.any(repeated, axis=0)
    jumps |= (x.low < points[0]) & (points[0] <= x.high) & (sides[0][0][0] != values[0])
    jumps |= (x.low <= points[-1]) & (points[-1] < x.high) & (sides[0][0][-1] != values[-1])
    value, *slopes = found
    crowded = last - first > _TABLE_WINDOW
    value = _widened(
        value, crowded, jnp.minimum(value.low, values.min()), jnp.maximum(value.high, values.max())
    )
    slopes = [_widened(one, crowded, jnp.array(-jnp.inf), jnp.array(jnp.inf)) for one in slopes]
    return [value._replace(may_jump=jumps), *slopes]


def _select(choice: Operand, *cases: Operand) -> Operand:
    """A case that cannot be chosen adds nothing, not even its jumps."""
    first, last, jumps = _as_bounds(choice)
    options = [_as_bounds(case) for case in cases]
    low, high = (jax.lax.select_n(first, *(one[side] for one in options)) for side in (0, 1))
    for number, option in enumerate(options):
        possible = (first <= number) & (number <= last)
        low = jnp.where(possible, jnp.minimum(low, option.low), low)
        high = jnp.where(possible, jnp.maximum(high, option.high), high)
        jumps |= possible & option.may_jump
    return _hull(low, high)._replace(may_jump=jumps & (low != high))


# So many points of a table are looked at in one interval. With more, the whole table bounds it.
_TABLE_WINDOW = 16
# A loop this short is written out, as `jnp.polyval` needs; a longer one would compile for too long.
_UNROLLED_STEPS = 32
# Operations that only call a traced function, and the parameter that holds it.
_CALLS = {
    **dict.fromkeys(["jit", "pjit", "checkpoint", "remat2"], "jaxpr"),
    **dict.fromkeys(["closed_call", "custom_jvp_call", "custom_vjp_call"], "call_jaxpr"),
}
# Operations that some releases of JAX have, in terms of those that all have.
_WRITTEN_OUT: dict[str, Operation] = {
    "one_minus_square": lambda x: 1 - x**2,
    "polynomial": lambda x, *rising: functools.reduce(lambda y, a: y * x + a, rising[::-1], 0 * x),
    **dict.fromkeys(["fma", "fmuladd"], lambda a, b, c: a * b + c),
    "sinpi": lambda x: jnp.sin(np.pi * x),
    "cospi": lambda x: jnp.cos(np.pi * x),
    "tanpi": lambda x: jnp.tan(np.pi * x),
    "atan2pi": lambda y, x: jnp.arctan2(y, x) / np.pi,
}
_RULES: dict[str, Callable[..., Bounds]] = {
    **dict.fromkeys(["sub", "atan2", "lt", "le", "gt", "ge", "xor"], _corners),
    **dict.fromkeys(["abs", "square", "integer_pow", "cosh"], _turning_at_zero),
    **dict.fromkeys(["floor", "ceil", "round", "sign"], _stepping),
    **dict.fromkeys(["gather", "dynamic_slice"], _lookup),
    "eq": _equality,
    "ne": _equality,
    "pow": _power,
    "mul": _product,
    "div": _quotient,
    "rem": _remainder,
    "sin": functools.partial(_wave, np.pi / 2),
    "cos": functools.partial(_wave, 0.0),
    "tan": _tangent,
    "dot_general": _matrix_product,
    **dict.fromkeys(["argmax", "argmin"], _extremum),
    **dict.fromkeys(["reduce_prod", "cumprod"], _repeated_product),
}
