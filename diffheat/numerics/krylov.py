"""Moved: import these names from their own modules."""

from diffheat.numerics.roots import conjugate_residuals, newton_krylov

__all__ = ["conjugate_residuals", "newton_krylov"]
