"""Boundary elements for steady plates, with dual reciprocity for a graded conductivity."""
