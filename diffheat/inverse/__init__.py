"""From a problem and a log to estimates, one file a method."""
