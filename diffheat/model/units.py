"""Units as products of powers, to label what is computed from known quantities. None converts."""

import re
import unicodedata
from fractions import Fraction
from typing import TypeAlias

Powers: TypeAlias = dict[str, Fraction]
"""The exponent of each symbol. A joule is kept as W s."""

_FACTOR = re.compile(r"([^\W\d_]+|[°%][^\W\d_]*)\^?(-?\d+(?:\.\d+)?)?")
# Beside a watt or a joule these are two units with no space between, as in "W/mK".
_RUN_TOGETHER = re.compile(r"\b(?:m|kg)(?=K\b)")
_SAME_SIZE = {"T": "K", "C": "K", "°C": "K"}
_ORDER = ("J", "W", "kg", "m", "s", "K")
_SUPERSCRIPTS = {Fraction(1): "", Fraction(2): "²", Fraction(3): "³", Fraction(4): "⁴"}


def powers_of(unit: str) -> Powers:
    """Of text such as "W/(m² K)" or "m2/s". Everything after the first slash divides."""
    text = unicodedata.normalize("NFKC", unit).replace("**", "^").replace("−", "-")
    if "W" in text or "J" in text:
        text = _RUN_TOGETHER.sub(r"\g<0> ", text)
    above, _, below = text.partition("/")
    found: Powers = {}
    for part, sign in ((above, 1), (below, -1)):
        for symbol, exponent in _FACTOR.findall(part):
            names = ("W", "s") if symbol == "J" else (_SAME_SIZE.get(symbol, symbol),)
            found = product(found, dict.fromkeys(names, Fraction(exponent or 1)), sign)
    return found


def product(one: Powers, other: Powers, exponent: Fraction | int = 1) -> Powers:
    """one × other^exponent."""
    total = {name: one.get(name, 0) + exponent * other.get(name, 0) for name in {**one, **other}}
    return {name: Fraction(power) for name, power in total.items() if power}


def written(powers: Powers) -> str:
    """In the style of "W/(m² K)"; "" for a pure number."""
    watts = powers.get("W", Fraction(0))
    if watts and powers.get("s") == watts:
        powers = {"J": watts, **product(powers, powers_of("J"), -watts)}
    names = sorted(powers, key=lambda name: _ORDER.index(name) if name in _ORDER else -1)

    def factors(sign: int) -> list[str]:
        own = {name: sign * powers[name] for name in names if sign * powers[name] > 0}
        return [name + _SUPERSCRIPTS.get(n, f"^{float(n):g}") for name, n in own.items()]

    above, below = " ".join(factors(1)), factors(-1)
    if not below:
        return above
    return f"{above or 1}/{below[0]}" if len(below) == 1 else f"{above or 1}/({' '.join(below)})"


def times(unit: str, other: str) -> str:
    return written(product(powers_of(unit), powers_of(other)))


def per(unit: str, other: str) -> str:
    return written(product(powers_of(unit), powers_of(other), -1))
