"""Moved: import these names from their own modules."""

from diffheat.numerics.roots import relax

__all__ = ["relax"]
