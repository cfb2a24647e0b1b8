"""What formulas and callables do in time and in space, found before a solve."""
