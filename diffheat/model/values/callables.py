"""Python callables as values.

A problem holds a `Function`, which follows its callable through any change. A solve or a fit first
turns it into a `Snapshot` of what it computes then, and compiled code is keyed on that.
"""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from diffheat.errors import InputError
from diffheat.model.conversion import bare
from diffheat.model.slots import Slot, transform
from diffheat.model.values.scope import VARIABLES, Scope, Value, Varying
from diffheat.numerics.arrays import AnyArray, XpArray
from diffheat.numerics.programs import Program, fingerprint, record

Tree = TypeVar("Tree")
UserFunction = Callable[..., object]

_UNTRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
)


class _Skeleton:
    """A callable without its numbers: the static part of a network, or all of a plain function."""

    def __init__(self, structure: PyTreeDef, rest: list[object]) -> None:
        self._structure = structure
        self._rest = rest
        self._key = (structure, fingerprint(rest))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Skeleton) and self._key == other._key

    def filled(self, numbers: Sequence[object]) -> UserFunction:
        free = iter(numbers)
        return self._structure.unflatten([next(free) if x is None else x for x in self._rest])


@jax.tree_util.register_pytree_node_class
class _CallableTree:
    """Any callable as a pytree whose only leaves are its numbers.

    It is taken apart anew each time, since a list or a dict in it may have changed.
    """

    def __init__(
        self, function: UserFunction | None, parts: tuple[Sequence[object], _Skeleton] | None = None
    ) -> None:
        self._function = function
        self._parts = parts

    def __repr__(self) -> str:
        return repr(self.whole())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _CallableTree) and bool(eqx.tree_equal(self, other))

    def __hash__(self) -> int:
        return hash(self.tree_flatten()[1])

    def __reduce__(self) -> tuple[type, tuple[object]]:
        return _CallableTree, (self.whole(),)

    def whole(self) -> UserFunction:
        if self._function is not None:
            return self._function
        numbers, skeleton = self.tree_flatten()
        return skeleton.filled(numbers)

    def tree_flatten(self) -> tuple[Sequence[object], _Skeleton]:
        if self._parts is not None:
            return self._parts
        leaves, structure = jax.tree.flatten(self._function)
        rest = [None if eqx.is_array(x) or type(x) is float else x for x in leaves]
        numbers = [x for x, kept in zip(leaves, rest, strict=True) if kept is None]
        return numbers, _Skeleton(structure, rest)

    @classmethod
    def tree_unflatten(cls, skeleton: _Skeleton, numbers: Sequence[object]) -> Self:
        return cls(None, (numbers, skeleton))


class Function(Varying):
    """A Python callable, written with `jax.numpy` for one point. Its arguments are passed by name.

    The arrays of a callable that is a pytree, such as an Equinox module, are leaves. `edition`
    tells a user's own `jit` that the callable has changed since it went into another problem.
    """

    tree: _CallableTree
    arguments: tuple[str, ...] = eqx.field(static=True)
    edition: int | None = eqx.field(static=True, repr=False)

    def __init__(self, function: UserFunction) -> None:
        self.tree = _CallableTree(function)
        self.arguments = _arguments(function)
        self.edition = _edition(self.tree, self.arguments)

    @property
    def function(self) -> UserFunction:
        return self.tree.whole()

    def snapshot(self) -> "Snapshot":
        function = self.function
        program, captured = _record(lambda: function, self.arguments)
        traced = tuple(isinstance(one, jax.core.Tracer) for one in captured)
        source = _Source(None if any(traced) else function)
        return Snapshot(tuple(captured), traced, program, self.arguments, source)

    def evaluate(self, scope: Scope) -> XpArray:
        if scope.xp is not np:
            return self.snapshot().evaluate(scope)
        with jax.ensure_compile_time_eval():
            return np.asarray(
                self.function(**{name: scope[name] for name in self.arguments}), float
            )

    def names(self) -> frozenset[str]:
        return frozenset(self.arguments)


class _Source:
    """The callable that a snapshot was taken of. It plays no part in any key."""

    def __init__(self, function: UserFunction | None) -> None:
        self.function = function

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Source)


class Snapshot(Varying):
    """What a callable computed at one moment: its steps, and the numbers that it had `captured`."""

    captured: tuple[AnyArray, ...]
    traced: tuple[bool, ...] = eqx.field(static=True, repr=False)
    program: Program = eqx.field(static=True)
    arguments: tuple[str, ...] = eqx.field(static=True)
    source: _Source = eqx.field(static=True, repr=False)

    def __reduce__(self) -> tuple[type, tuple[object]]:
        return Function, (self.source.function,)  # JAX cannot pickle a trace

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def evaluate(self, scope: Scope) -> XpArray:
        inputs = [scope[name] for name in self.arguments]
        if scope.xp is np:
            return self.program.on_host(self.captured, *inputs)
        # A derivative by a constant, such as the exponent of a negative base, may be NaN.
        pairs = zip(self.captured, self.traced, strict=True)
        captured = [one if traced else jax.lax.stop_gradient(one) for one, traced in pairs]
        return self.program.at_points(captured, *inputs)

    def names(self) -> frozenset[str]:
        return frozenset(self.arguments)


def as_of_now(node: Tree) -> Tree:
    """A problem or sensor, or a tuple of them, with a snapshot in place of each callable."""

    def change(slot: Slot) -> Value:
        if not isinstance(slot.value, Function):
            return slot.value
        try:
            return slot.value.snapshot()
        except InputError as error:
            raise InputError(f"{slot.path}: {error}") from error

    return transform(node, change)


def _arguments(function: UserFunction) -> tuple[str, ...]:
    if isinstance(function, eqx.Partial):  # its own signature is (*args, **kwargs)
        function = functools.partial(function.func, *function.args, **function.keywords)
    given = inspect.signature(function).parameters.values()
    return tuple(one.name for one in given if one.default is one.empty or one.name in VARIABLES)


def _record(
    make: Callable[..., UserFunction], arguments: tuple[str, ...], *parts: object
) -> tuple[Program, list[AnyArray]]:
    """The program of make(*parts) at one point, and what it captured."""
    name = f"The function of ({', '.join(arguments)})"

    def at_point(shape: tuple[int, ...], *given: jax.Array) -> jax.Array:
        point = [jnp.reshape(x, shape) for x in given[len(parts) :]]
        found = make(*given[: len(parts)])(**dict(zip(arguments, point, strict=True)))
        found = jnp.asarray(bare(found, f"{name}'s result", switches=True), float)
        if found.size != 1:
            raise InputError(f"{name} gives {found.size} numbers for one point. It must give one.")
        return found.reshape(())

    examples = [*parts, *[jax.ShapeDtypeStruct((), jnp.result_type(float))] * len(arguments)]
    try:
        try:
            return record(functools.partial(at_point, ()), *examples)
        except _UNTRACEABLE:
            raise
        except (IndexError, TypeError, ValueError):  # it may be written for a list of points
            return record(functools.partial(at_point, (1,)), *examples)
    except _UNTRACEABLE as error:
        raise InputError(
            f"{name} cannot be traced by JAX. Write it with jax.numpy, with jnp.where in place of "
            "`if`, or give a formula or a Table."
        ) from error


def _edition(tree: _CallableTree, arguments: tuple[str, ...]) -> int | None:
    """A hash of all that a callable computes with, but for its leaves and any traced number."""
    blank = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), jax.typeof(x).dtype), tree)
    try:
        program, captured = _record(_CallableTree.whole, arguments, blank)
    except Exception:  # it need not work until it is solved, and any fault is raised then
        return None
    known = [one for one in captured if not isinstance(one, jax.core.Tracer)]
    return hash((program, fingerprint(known)))
