"""The types of code that runs both on the host and compiled.

Axes are named with jaxtyping, as in `Float[Array, "times sensors"]`. They are not checked.
"""

from types import ModuleType
from typing import TypeAlias

import jax
import numpy as np

AnyArray: TypeAlias = jax.Array | np.ndarray
"""NumPy's on the host; JAX's, and perhaps traced, in compiled code."""
Scalar: TypeAlias = float | jax.Array | np.ndarray
"""One number, in any of its forms."""
ArrayModule: TypeAlias = ModuleType
"""`numpy` or `jax.numpy`. An argument of this type is always called `xp`."""
