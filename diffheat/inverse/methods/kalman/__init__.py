"""The default for unknown functions: a Kalman smoother, with its smoothing chosen by REML."""
