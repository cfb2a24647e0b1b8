"""Readings over time, their columns' names and units, and their place in a problem."""
