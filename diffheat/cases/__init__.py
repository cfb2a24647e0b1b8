"""Runs a case file, for Python and for the command alike."""
