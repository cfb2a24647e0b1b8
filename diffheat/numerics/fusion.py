"""Moved: import these names from their own modules."""

from diffheat.numerics.jax_tools import stored

__all__ = ["stored"]
