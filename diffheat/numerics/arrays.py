"""The types of code that runs both on the host and compiled.

Axes are named with jaxtyping, as in `Float[Array, "times sensors"]`. They are not checked.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeAlias

import jax
import numpy as np

AnyArray: TypeAlias = jax.Array | np.ndarray
"""NumPy's on the host; JAX's, and perhaps traced, in compiled code."""
Scalar: TypeAlias = float | jax.Array | np.ndarray
"""One number, in any of its forms."""
ArrayModule: TypeAlias = ModuleType
"""`numpy` or `jax.numpy`. An argument of this type is always called `xp`."""
XpArray: TypeAlias = Any
"""An array of whichever module `xp` is.

The caller knows which, and a type checker does not: given `AnyArray`, it would refuse the result
wherever only JAX's arrays, or only NumPy's, will do.
"""
Map: TypeAlias = Callable[[jax.Array], jax.Array]
"""A function from vectors to vectors, such as a residual or a product with a matrix."""
