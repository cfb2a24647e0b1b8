"""Meshes of spectral elements for layered bodies, in one and two dimensions."""
