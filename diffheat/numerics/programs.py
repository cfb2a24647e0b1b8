"""What a Python function computes at this moment, as a key for compiled code.

A function's identity is no such key: its globals, closure and attributes may change. Its trace is
one. The numbers that it captured are taken out of the trace, so new ones need no new compilation.
"""

import functools
from collections.abc import Callable, Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from diffheat.numerics.arrays import AnyArray

# The host evaluates in pieces of these lengths alone, since each length is compiled.
_LENGTHS = (1024, 8192, 65536)
# With more pieces of one length than this, the next length is taken.
_MOST_PIECES = 3


class Program:
    """A traced function without its captured numbers. Two are equal if they do the same steps."""

    def __init__(self, jaxpr: Jaxpr, fixed: dict[int, AnyArray]) -> None:
        self._jaxpr = jaxpr
        self._fixed = fixed
        self._key = _steps(jaxpr), fingerprint(list(fixed.items()))
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def __repr__(self) -> str:
        return f"<program of {len(self._jaxpr.eqns)} steps>"

    def at_points(self, captured: Sequence[AnyArray], *inputs: jax.Array) -> jax.Array:
        """A program of single numbers, at each point of inputs that broadcast together."""
        free = iter(captured)
        constants = [
            self._fixed[place] if place in self._fixed else next(free)
            for place in range(len(self._fixed) + len(captured))
        ]

        def one(*point: jax.Array) -> jax.Array:
            return jax.core.eval_jaxpr(self._jaxpr, [], *constants, *point)[0]

        rank = max(map(jnp.ndim, inputs), default=0)
        level = [jnp.expand_dims(x, tuple(range(rank - jnp.ndim(x)))) for x in inputs]
        return jnp.vectorize(one)(*level) if rank else one(*inputs)

    def on_host(self, captured: Sequence[AnyArray], *inputs: np.ndarray) -> np.ndarray:
        """As `at_points`, at once even under a transform. No number may be traced."""
        captured = [np.asarray(one) for one in captured]
        shape = np.broadcast_shapes(*(x.shape for x in inputs))
        size = int(np.prod(shape))
        length = next((one for one in _LENGTHS if size <= _MOST_PIECES * one), _LENGTHS[-1])
        points = np.empty((len(inputs), size + -size % length))
        for row, x in zip(points, inputs, strict=True):
            row[:size].reshape(shape)[...] = x
        points[:, size:] = points[:, :1]
        found = np.empty(points.shape[1])
        with jax.core.eval_context():
            for start in range(0, size, length):
                piece = slice(start, start + length)
                found[piece] = _compiled(self, captured, *points[:, piece])
        return found[:size].reshape(shape)


@functools.partial(jax.jit, static_argnums=0)
def _compiled(program: Program, captured: Sequence[AnyArray], *points: jax.Array) -> jax.Array:
    return program.at_points(captured, *points)


def record(function: Callable[..., jax.Array], *examples: object) -> tuple[Program, list[AnyArray]]:
    """A function's program, and copies of the real numbers that it captured, or their tracers."""
    # JAX would hand back its last trace of a function that it has seen.
    traced = jax.make_jaxpr(lambda *arguments: function(*arguments))(*examples)
    jaxpr = traced.jaxpr
    names = list(jaxpr.constvars)
    values = list(traced.consts)

    def named(atom: Var | Literal) -> Var:
        if not isinstance(atom, Literal):
            return atom
        names.append(Var(atom.aval))
        values.append(atom.val)
        return names[-1]

    steps = [step.replace(invars=[*map(named, step.invars)]) for step in jaxpr.eqns]
    results = [*map(named, jaxpr.outvars)]
    captured: list[AnyArray] = []
    fixed: dict[int, AnyArray] = {}
    for place, (name, value) in enumerate(zip(names, values, strict=True)):
        dtype = getattr(name.aval, "dtype")  # noqa: B009  (not every JAX declares it)
        if isinstance(value, jax.core.Tracer):
            captured.append(value)
        elif jnp.issubdtype(dtype, jnp.inexact):
            captured.append(np.array(value, dtype))
        else:  # whole numbers stay in the program, since `grad` refuses them as leaves
            fixed[place] = value if isinstance(value, jax.Array) else np.array(value, dtype)
    opened = jaxpr.replace(
        constvars=[], invars=[*names, *jaxpr.invars], eqns=steps, outvars=results
    )
    return Program(opened, fixed), captured


def fingerprint(item: object) -> Hashable:
    """A key that is equal for equal arrays, traces and settings, at any depth of tuples."""
    if isinstance(item, jax.core.Tracer):
        return _Identity(item)
    if isinstance(item, ClosedJaxpr):
        return _steps(item.jaxpr), fingerprint(item.consts)
    if isinstance(item, Jaxpr):
        return _steps(item)
    if isinstance(item, list | tuple):
        return tuple(map(fingerprint, item))
    if isinstance(item, jax.Array) and jnp.issubdtype(item.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            return item.dtype, fingerprint(jax.random.key_data(item))
    if isinstance(item, jax.Array | np.ndarray | np.generic | float):
        array = np.asarray(item)
        return array.dtype.str, array.shape, array.tobytes()
    try:
        hash(item)
    except TypeError:
        return _Identity(item)
    return type(item).__name__, item


class _Identity:
    """A key for an object that has no hash."""

    def __init__(self, item: object) -> None:
        self._item = item

    def __hash__(self) -> int:
        return id(self._item)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self._item is other._item


def _steps(jaxpr: Jaxpr) -> Hashable:
    """A key for a trace, with its variables numbered in the order that they appear."""
    numbers: dict[Var, int] = {}

    def atoms(some: Sequence[Var | Literal]) -> Hashable:
        return tuple(
            (
                (fingerprint(np.asarray(one.val)), one.aval.str_short())
                if isinstance(one, Literal)
                else (numbers.setdefault(one, len(numbers)), one.aval.str_short())
            )
            for one in some
        )

    def settings(step: JaxprEqn) -> Hashable:
        # A custom derivative is wrapped anew at each trace, so it goes by its place in the source.
        return tuple(
            (name, one.debug_info.func_src_info if hasattr(one, "f") else fingerprint(one))
            for name, one in step.params.items()
        )

    head = atoms(jaxpr.constvars), atoms(jaxpr.invars)
    body = [(s.primitive, atoms(s.invars), atoms(s.outvars), settings(s)) for s in jaxpr.eqns]
    return head, tuple(body), atoms(jaxpr.outvars)
