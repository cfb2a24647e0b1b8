"""Several laws of conduction, or several inverse methods, on one log."""
