"""The energy balance of the check, made by other means than any solver."""
