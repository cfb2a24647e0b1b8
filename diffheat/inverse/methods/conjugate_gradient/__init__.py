"""Conjugate gradients, regularised by stopping early."""
