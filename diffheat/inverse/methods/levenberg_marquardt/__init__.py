"""The default for unknown numbers: Levenberg and Marquardt's method."""
