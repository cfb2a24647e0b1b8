"""Elementary functions whose derivatives stay finite at the edge of their domain."""

from diffheat.numerics.arrays import AnyArray, ArrayModule, XpArray


def power(xp: ArrayModule, base: AnyArray | float, exponent: AnyArray | float) -> XpArray:
    """base**exponent, with 0**0 = 1 and a zero derivative where the true one is infinite."""
    undefined = (base < 0) & (exponent != xp.round(exponent))
    edge = (base == 0) | undefined
    at_zero = xp.where(exponent > 0, 0.0, xp.where(exponent == 0, 1.0, xp.inf))
    at_edge = xp.where(undefined, xp.nan, xp.where(exponent == 1, base, at_zero))
    return xp.where(edge, at_edge, xp.where(edge, 1.0, base) ** exponent)


def log(xp: ArrayModule, x: AnyArray | float) -> XpArray:
    """The natural logarithm; an unselected branch of `where` cannot poison a gradient."""
    return xp.where(x > 0, xp.log(xp.where(x > 0, x, 1.0)), xp.where(x == 0, -xp.inf, xp.nan))


def clip(
    xp: ArrayModule, x: AnyArray | float, low: AnyArray | float, high: AnyArray | float
) -> XpArray:
    """Clip, keeping the whole derivative of `x` on the limits, where `jnp.clip` halves it."""
    return xp.where(x < low, low, xp.where(x > high, high, x))
