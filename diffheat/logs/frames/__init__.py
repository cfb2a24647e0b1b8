"""A camera's frames: a stack of them, what is wrong with it, and its repair."""
