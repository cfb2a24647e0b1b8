"""Scripts that redo the published studies and measure diffheat."""
