"""What a problem is: bodies, materials, laws, boundaries, values and unknowns."""
