"""From a camera's frames to a history for every pixel. `fit.py` has the order of the steps."""
