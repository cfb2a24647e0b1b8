"""The default solver for layered bodies: spectral elements, by modes or by time steps."""
