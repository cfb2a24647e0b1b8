"""What a problem is: bodies, materials, laws, boundaries, unknowns and logs."""
