"""Moved: import these names from their own modules."""

from diffheat.model.slots import Quantity
from diffheat.model.values.fields import as_value
from diffheat.model.values.scope import SPACE, VARIABLES, Scope, Value, Varying
from diffheat.numerics.jax_tools import if_concrete

__all__ = ["SPACE", "VARIABLES", "Quantity", "Scope", "Value", "Varying", "as_value", "if_concrete"]
