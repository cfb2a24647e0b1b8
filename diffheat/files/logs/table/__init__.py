"""From text to named columns of cells, with everything but the rows of readings set aside."""
