"""Moved: import these names from their own modules."""

from diffheat.numerics.linalg import modes, separated_eigh

__all__ = ["modes", "separated_eigh"]
