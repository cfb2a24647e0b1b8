"""Moved: import these names from their own modules."""

from diffheat.numerics.jax_tools import primal, remembered

__all__ = ["primal", "remembered"]
