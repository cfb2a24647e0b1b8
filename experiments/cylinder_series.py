"""Exact solutions for cylinders of unit radius, conductivity and diffusivity.

Each starts at 1 and is cooled toward 0, with the Biot number `biot`, which may be infinite.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import j0, j1, jn_zeros

TERMS = 120


def long_cylinder(r, t, biot):
    """The Bessel series, shape (times, positions)."""
    roots = jn_zeros(0, TERMS)
    if np.isfinite(biot):
        brackets = zip([0, *jn_zeros(1, TERMS - 1)], roots, strict=True)
        roots = np.array([brentq(lambda x: x * j1(x) - biot * j0(x), *one) for one in brackets])
    weights = 2 * j1(roots) / roots / (j0(roots) ** 2 + j1(roots) ** 2)
    return weights * np.exp(-np.outer(t, roots**2)) @ j0(np.outer(roots, r))


def slab(x, t, biot):
    """A wall from x = -1 to 1."""
    roots = np.pi * (np.arange(TERMS) + 0.5)
    if np.isfinite(biot):
        roots = np.array(
            [brentq(lambda x: x * np.sin(x) - biot * np.cos(x), b - np.pi / 2, b) for b in roots]
        )
    weights = 4 * np.sin(roots) / (2 * roots + np.sin(2 * roots))
    return weights * np.exp(-np.outer(t, roots**2)) @ np.cos(np.outer(roots, x))


def finite_cylinder(positions, t, biot):
    """The product solution, for a height of 2."""
    r, z = np.transpose(positions)
    return long_cylinder(r, t, biot) * slab(z - 1, t, biot)
