"""From a problem to temperatures, one file a method."""
