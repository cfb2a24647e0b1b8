"""The noise of the readings: what it is like, how it is found from a log, and how to whiten it."""
