"""Plots, the text summary and the HTML page."""
