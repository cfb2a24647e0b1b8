"""Moved: import these names from their own modules."""

from diffheat.model.slots import Node

__all__ = ["Node"]
