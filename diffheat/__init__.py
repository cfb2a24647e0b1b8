"""Differentiable heat conduction: from a thermocouple log to surface flux, with error bars."""

__version__ = "0.1.0"
