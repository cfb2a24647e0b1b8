"""Moved: import these names from their own modules."""

from diffheat.numerics.roots import chord, newton

__all__ = ["chord", "newton"]
