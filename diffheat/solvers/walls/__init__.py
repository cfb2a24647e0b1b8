"""One slab behind every pixel of a camera: its linear part, and what that leaves out."""
