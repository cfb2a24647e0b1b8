"""Beck's sequential function specification, on a finished log or a running test."""
