"""SI prefixes: the unit in which a quantity of some size is shown."""

from __future__ import annotations

import math
import re
from typing import TYPE_CHECKING, NamedTuple

from diffheat.report.formatting import significant, to_precision, unit_text

if TYPE_CHECKING:
    from diffheat.model.problem import Problem

_LARGE = {1.0: "", 1e3: "k", 1e6: "M", 1e9: "G", 1e12: "T"}
_SMALL = {1e-15: "f", 1e-12: "p", 1e-9: "n", 1e-6: "µ", 1e-3: "m", 1.0: ""}
# The prefixes that engineers use with each unit. Handbooks give conductivity and specific heat
# with none, and a temperature never takes one.
_PREFIXES = (
    (re.compile(r"[WJ](/(?!\((m|kg) K\)).*)?"), _LARGE),
    (re.compile(r"m|s"), _SMALL),
    (re.compile(r"m²/s"), {1e-6: "m"}),
)
# Under a thousandth of its smallest prefix, a number has an exponent anyway, and is left in SI.
_LEAST_SHOWN = 1e-3


class ShownUnit(NamedTuple):
    """A unit with its prefix, such as "kW/m²", which is `factor` of the SI unit."""

    text: str
    factor: float = 1.0

    def value(self, value: float, std: float) -> str:
        """With the digits that its error justifies."""
        return to_precision(value / self.factor, std / self.factor)

    def error(self, std: float) -> str:
        """To the same last digit as a `value` that has this error."""
        return self.value(std, std)

    def rounded(self, value: float, digits: int) -> str:
        return significant(value / self.factor, digits)

    def with_error(self, value: float, std: float) -> str:
        return self.value(value, std) + (f" ± {self.error(std)}" if 0 < std < math.inf else "")

    def after(self, text: str) -> str:
        return f"{text} {self.text}".rstrip()

    def heading(self, name: str) -> str:
        return f"{name} ({self.text})" if self.text else name


def shown_unit(unit: str | None, size: float, problem: Problem | None = None) -> ShownUnit:
    """The unit in which `size` lies between 1 and 1000, as far as the usual prefixes reach."""
    text = unit_text(unit, problem)
    size = abs(size)
    for pattern, prefixes in _PREFIXES:
        if pattern.fullmatch(text) and _LEAST_SHOWN * min(prefixes) <= size < math.inf:
            factor = max((one for one in prefixes if one <= size), default=min(prefixes))
            return ShownUnit(prefixes[factor] + text, factor)
    return ShownUnit(text)


def amount(value: float, unit: str | None, digits: int = 3, problem: Problem | None = None) -> str:
    """A number that has no error, with its unit: "4.45 mm"."""
    shown = shown_unit(unit, value, problem)
    return shown.after(shown.rounded(value, digits))
