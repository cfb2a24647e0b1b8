"""Draws from the posterior: of numbers by NUTS, and of functions from the Kalman smoother."""
