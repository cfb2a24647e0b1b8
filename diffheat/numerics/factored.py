"""Moved: import these names from their own modules."""

from diffheat.numerics.linalg import solver_for

__all__ = ["solver_for"]
