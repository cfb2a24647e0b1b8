"""Finite volumes, for the fronts that polynomials cannot follow, such as that of melting."""
