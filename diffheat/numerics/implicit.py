"""Derivatives of what an iteration or a factorisation has found, to any order and in any mode.

`jax.custom_jvp` and `jax.lax.custom_root` would do, but JAX 0.10 drops their rules from a scan once
it has been differentiated in reverse. A second derivative then runs through the iteration itself,
and fails or is wrong. A primitive keeps its rule.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from diffheat.numerics.arrays import Map

Report = TypeVar("Report")
Arrays = Sequence[jax.Array]
Tangents = Sequence[Any]
"""Arrays, with None for a zero. They are never all zero, so a lone tangent is an array."""
Rule = Callable[[Arrays, Arrays, Tangents], Arrays]
"""(results, arguments, their tangents) -> the results' tangents."""


def with_derivative(results: Arrays, arguments: Arrays, rule: Rule) -> Arrays:
    """`results`, as a function of `arguments` whose derivative is `rule`.

    Compute them from arguments under `stop_gradient`. The rule must close over no traced number.
    """
    return _attach.bind(*results, *arguments, count=len(results), rule=rule)


def find_root(
    residual: Map, guess: jax.Array, search: Callable[[Map, jax.Array], tuple[jax.Array, Report]]
) -> tuple[jax.Array, Report]:
    """search(residual, guess), a root and whatever else it reports, with no derivative."""
    function, captured = _closure_converted(residual, guess)
    captured, guess = jax.lax.stop_gradient((captured, guess))
    return jax.lax.stop_gradient(search(functools.partial(function, captured), guess))


def as_root(
    residual: Map, root: jax.Array, solve: Callable[[Map, jax.Array], jax.Array]
) -> jax.Array:
    """A root of F(x, p), with the derivative -(∂F/∂x)⁻¹ ∂F/∂p by all that `residual` closes over.

    `solve(linear, right)` is the x with linear(x) = right.
    """
    root = jax.lax.stop_gradient(root)
    function, captured = _closure_converted(residual, root)

    def correction(x: jax.Array, right: jax.Array) -> jax.Array:
        return -solve(jax.linearize(functools.partial(function, captured), x)[1], right)

    correct, needed = _closure_converted(correction, root, root)
    count = len(captured)

    def rule(results: Arrays, arguments: Arrays, tangents: Tangents) -> Arrays:
        moving = {index: one for index, one in enumerate(tangents[:count]) if one is not None}

        def moved(values: dict[int, jax.Array]) -> jax.Array:
            return function([values.get(i, arguments[i]) for i in range(count)], *results)

        change = jax.jvp(moved, ({index: arguments[index] for index in moving},), (moving,))[1]
        return [correct(arguments[count:], *results, change)]

    return with_derivative([root], [*captured, *needed], rule)[0]


def _closure_converted(
    function: Callable[..., jax.Array], *examples: jax.Array
) -> tuple[Callable[..., jax.Array], list[jax.Array]]:
    """The function with a list of the arrays that it closes over as a first argument, and those."""
    traced = jax.make_jaxpr(function)(*examples)
    jaxpr = traced.jaxpr.replace(
        constvars=[], invars=[*traced.jaxpr.constvars, *traced.jaxpr.invars]
    )

    def opened(captured: Arrays, *arguments: jax.Array) -> jax.Array:
        return jax.core.eval_jaxpr(jaxpr, [], *captured, *arguments)[0]

    return opened, list(traced.consts)


def _results(*operands: object, count: int, rule: Rule) -> tuple[object, ...]:
    return operands[:count]


def _jvp(
    operands: Arrays, tangents: Sequence[jax.Array | ad.Zero], *, count: int, rule: Rule
) -> tuple[Arrays, Arrays]:
    results = _attach.bind(*operands, count=count, rule=rule)
    given = [None if type(one) is ad.Zero else one for one in tangents[count:]]
    if all(one is None for one in given):
        return results, [jnp.zeros_like(one) for one in results]
    return results, list(rule(results, operands[count:], given))


def _batched(
    operands: Arrays, axes: Sequence[int | None], *, count: int, rule: Rule
) -> tuple[Arrays, list[int]]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    pairs = zip(operands[:count], axes[:count], strict=True)
    results = [batching.bdim_at_front(x, axis, size) for x, axis in pairs]
    inner = list(axes[count:])

    def mapped(results: Arrays, arguments: Arrays, tangents: Tangents) -> Arrays:
        return jax.vmap(rule, (0, inner, inner))(results, list(arguments), list(tangents))

    return with_derivative(results, operands[count:], mapped), [0] * count


_attach = Primitive("with_derivative")
_attach.multiple_results = True
_attach.def_impl(_results)
_attach.def_abstract_eval(_results)
mlir.register_lowering(_attach, lambda _, *operands, count, rule: operands[:count])
ad.primitive_jvps[_attach] = _jvp
batching.primitive_batchers[_attach] = _batched
