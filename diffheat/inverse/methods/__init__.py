"""The inverse methods, one folder each, with the code that they share beside them."""
