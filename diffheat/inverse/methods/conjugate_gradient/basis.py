"""Unknown functions as sums Σ P_j C_j of a few given ones."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from diffheat.errors import InputError
from diffheat.inverse.objective.parameters import Block
from diffheat.inverse.objective.prior import trapezoid_weights

BasisFunction: TypeAlias = Callable[[np.ndarray], ArrayLike]
"""A user's C_j, from the points of an axis to its values there."""

# A combination of the functions that is smaller than this, beside the largest, is rounding.
_DEPENDENT = 1e-10


def _hats(s: Float[np.ndarray, "points"], terms: int) -> Float[np.ndarray, "points terms"]:
    return np.maximum(0, 1 - np.abs(s[:, None] * (terms - 1) - np.arange(terms)))


def _steps(s: Float[np.ndarray, "points"], terms: int) -> Float[np.ndarray, "points terms"]:
    return np.eye(terms)[np.clip(np.ceil(s * terms - 1e-9).astype(int) - 1, 0, terms - 1)]


BASES: dict[str, Callable[[np.ndarray, int], np.ndarray]] = {
    "linear": _hats,
    "constant": _steps,
    "cosine": lambda s, terms: np.cos(np.pi * s[:, None] * np.arange(terms)),
    "polynomial": lambda s, terms: np.polynomial.legendre.legvander(2 * s - 1, terms - 1),
}
"""Each gives (points, terms) for points s from 0 to 1."""


def _evaluated(
    functions: Sequence[BasisFunction], axis: Float[np.ndarray, "points"]
) -> Float[np.ndarray, "points terms"]:
    try:
        columns = [np.broadcast_to(np.asarray(one(axis), float), axis.shape) for one in functions]
    except (TypeError, ValueError) as error:
        raise InputError(
            f"Each function of the basis must map an array of points to their values: {error}"
        ) from error
    if not np.isfinite(columns).all() or not np.any(columns):
        raise InputError("The basis is zero, NaN or infinite. Give functions with finite values.")
    return np.column_stack(columns)


def orthonormal_basis(
    block: Block, basis: str | Sequence[BasisFunction], terms: int
) -> Float[np.ndarray, "entries columns"]:
    """Columns that span the basis along the block's first axis, of mean square 1."""
    axis = np.asarray(block.axis)
    if isinstance(basis, str):
        columns = BASES[basis]((axis - axis[0]) / np.ptp(axis), terms)
    else:
        columns = _evaluated(basis, axis)
    weights = np.sqrt(trapezoid_weights(axis) / np.ptp(axis))[:, None]
    columns = weights * columns / np.maximum(np.abs(columns).max(axis=0), 1e-300)
    left, values, _ = np.linalg.svd(columns, full_matrices=False)
    kept = left[:, values > _DEPENDENT * values[0]] / weights
    return np.kron(kept, np.eye(block.width))
