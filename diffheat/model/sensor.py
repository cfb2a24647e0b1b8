"""A sensor: where it is, what it senses, and how its reading follows from that."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Float

from diffheat.errors import InputError
from diffheat.model import units
from diffheat.model.conversion import bare
from diffheat.model.slots import BY_OWNER, Node
from diffheat.model.unknowns import ColumnNames, as_columns
from diffheat.model.values import fields
from diffheat.model.values.fields import (
    Converted,
    OptionalValueField,
    ValueLike,
    as_value,
    converted,
)
from diffheat.model.values.scope import Scope, Value
from diffheat.numerics.arrays import XpArray
from diffheat.validation import is_number, require_choice

SENSED_UNITS = {"temperature": "K", "heat_flux": "W/m²"}
UNNAMED_UNIT = "units"
"""That of a signal whose log does not state one."""


def _position(given: ValueLike | Sequence[ValueLike]) -> Value | tuple[Value, ...]:
    position = bare(given, "A sensor's position", "m")
    if isinstance(position, list | tuple) or getattr(position, "ndim", 0) == 1:
        return tuple(as_value(component) for component in position)
    return as_value(position)


def checked_noise(noise: object) -> float | None:
    """The noise as a user gives it, in the unit of the readings."""
    if noise is None:
        return None
    number = bare(noise, "noise", "K")
    if not is_number(number) or not 0 < number < np.inf:
        raise InputError(
            f"noise is {number!r}. Give a positive number in K or the sensor's own unit, or none."
        )
    return float(number)


class Sensor(Node):
    """A thermometer or a heat-flux sensor at `position` (m): x, r, (r, z) or (x, y).

        reading = gain * y + offset + drift * (t - start),    time_constant * dy/dt + y = value.

    The value is its `quantity`: the "temperature", or the "heat_flux" in W/m² toward rising x or r.
    With a `gain` the reading may have any unit, which `offset`, `drift` and `noise` then share.
    `noise` is the standard deviation of a reading. By default a fit finds it.

    It reads the log's `column`, or the mean of a list of them, or else the column called `name`.
    With `fit=False` it only checks a fit.
    """

    name: str = eqx.field(static=True)
    position: Converted[ValueLike | Sequence[ValueLike], Value] = fields.quantity(
        "m", convert=_position
    )
    column: Converted[ColumnNames | None, str | int | tuple[str | int, ...] | None] = converted(
        as_columns, static=True, default=None, kw_only=True
    )
    quantity: str = eqx.field(static=True, default="temperature", kw_only=True)
    fit: bool = eqx.field(static=True, default=True, kw_only=True)
    time_constant: OptionalValueField = fields.quantity("s", lower=0.0, default=None, kw_only=True)
    gain: OptionalValueField = fields.quantity(BY_OWNER, default=None, kw_only=True)
    offset: OptionalValueField = fields.quantity(BY_OWNER, "t", default=None, kw_only=True)
    drift: OptionalValueField = fields.quantity(BY_OWNER, default=None, kw_only=True)
    noise: float | None = eqx.field(
        static=True, default=None, kw_only=True, converter=checked_noise
    )

    def __check_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError('A sensor needs a name first, as in Sensor("TC1", position=0.004).')
        require_choice("quantity", self.quantity, SENSED_UNITS)

    @property
    def label(self) -> str:
        return self.name

    @property
    def columns(self) -> ColumnNames:
        return self.name if self.column is None else self.column

    @property
    def senses_flux(self) -> bool:
        return self.quantity == "heat_flux"

    @property
    def reads_temperature(self) -> bool:
        """Whether its readings are temperatures, in the problem's unit."""
        return self.unit == "K" and not self.senses_flux

    @property
    def unit(self) -> str:
        """That of a difference between two readings."""
        return SENSED_UNITS[self.quantity] if self.gain is None else UNNAMED_UNIT

    @property
    def scale(self) -> float:
        """What a fit divides its readings by."""
        return 1.0

    def unit_of(self, field: str, whole: str) -> str:
        divisors = {"gain": SENSED_UNITS[self.quantity], "offset": "", "drift": "s"}
        return units.per(self.unit, divisors[field]) if divisors[field] else self.unit

    def location(self, scope: Scope) -> Float[XpArray, "dimensions"]:
        parts = self.position if isinstance(self.position, tuple) else (self.position,)
        return scope.xp.stack([scope(part) for part in parts]) if parts else np.zeros(0)


class LoggedSensor(Sensor):
    """A sensor beside its log, which tells its unit, and its noise against that of the others."""

    logged_unit: str = eqx.field(static=True, kw_only=True)
    logged_scale: float = eqx.field(kw_only=True)

    @classmethod
    def of(cls, sensor: Sensor, unit: str, scale: float = 1.0) -> "LoggedSensor":
        logged = object.__new__(cls)
        vars(logged).update(vars(sensor), logged_unit=unit, logged_scale=scale)
        return logged

    @property
    def unit(self) -> str:
        return self.logged_unit

    @property
    def scale(self) -> float:
        return self.logged_scale
