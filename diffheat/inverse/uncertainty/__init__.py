"""From a method's outcome to standard errors, bands, warnings and the result."""
