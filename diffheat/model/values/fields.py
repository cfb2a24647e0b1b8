"""The fields of a problem's parts: what a user may give for one, and how that is stored.

    thickness: ValueField = quantity("m", positive=True)

The annotation is for type checkers, and the call is for diffheat. Neither gives a default.
"""

import dataclasses
import datetime
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, SupportsFloat, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from diffheat.errors import InputError
from diffheat.model.conversion import bare
from diffheat.model.slots import Quantity
from diffheat.model.values.callables import Function
from diffheat.model.values.formulas import Formula
from diffheat.model.values.scope import SPACE, Value, Varying

Given = TypeVar("Given")
Stored = TypeVar("Stored")


class Converted(Generic[Given, Stored]):
    """The annotation of a field whose argument is a `Given`, and whose attribute a `Stored`.

    mypy knows no converters of fields, but it and Pyright both read the two types of a descriptor.
    """

    if TYPE_CHECKING:

        def __get__(self, instance: object, owner: object) -> Stored: ...
        def __set__(self, instance: object, value: Given) -> None: ...


ValueLike: TypeAlias = (
    float | SupportsFloat | datetime.timedelta | str | Callable[..., object] | Varying
)
"""A number, a formula, a callable, a table, a grading, a pulse, a column or an unknown."""
ValueField: TypeAlias = Converted[ValueLike, Value]
OptionalValueField: TypeAlias = Converted[ValueLike | None, Value]


def quantity(
    unit: str | None = None,
    varies: str = "",
    *,
    lower: float = -np.inf,
    upper: float = np.inf,
    positive: bool = False,
    convert: Callable[..., object] | None = None,
    default: object = dataclasses.MISSING,
    default_factory: object = dataclasses.MISSING,
    kw_only: bool = False,
) -> Any:
    """A field that is a slot. `varies` is a choice of the words "t", "T" and "space".

    `convert` takes the place of `as_value`, for a field that holds several values.
    """
    variables = frozenset(varies.split())
    if "space" in variables:
        variables = (variables - {"space"}) | SPACE
    accepts = Quantity(unit, variables, 0.0 if positive else lower, upper, positive)
    return eqx.field(
        converter=convert or functools.partial(as_value, unit=unit),
        default=default,
        default_factory=default_factory,
        kw_only=kw_only,
        metadata={"quantity": accepts},
    )


def converted(
    convert: Callable[..., object],
    *,
    static: bool = False,
    default: object = dataclasses.MISSING,
    default_factory: object = dataclasses.MISSING,
    kw_only: bool = False,
) -> Any:
    """Any other field that is annotated as `Converted`.

    Pyright would apply an argument called `converter` on top of that annotation.
    """
    return eqx.field(
        converter=convert,
        static=static,
        default=default,
        default_factory=default_factory,
        kw_only=kw_only,
    )


def as_value(given: ValueLike | None, unit: str | None = None) -> Value:
    """The stored form of what a user gives for a value, in a place that has this `unit`."""
    if given is None or type(given) is float or isinstance(given, Varying):
        return given
    if isinstance(given, str):
        return Formula(given)
    if callable(given):
        return Function(given)
    number = bare(given, {"T": "A temperature", "s": "A time"}.get(unit or "", "A value"), unit)
    if isinstance(number, jax.Array) and number.ndim == 0:
        return number if jnp.issubdtype(number.dtype, jnp.floating) else number.astype(float)
    if not isinstance(number, list | tuple | dict) and np.ndim(number) == 0:
        try:
            return float(number)
        except (TypeError, OverflowError):
            pass
    raise InputError(
        f"A {type(number).__name__} cannot be used as a value. Give one number, a formula, a "
        "function, or for many numbers a table such as Table(time=..., value=...)."
    )
