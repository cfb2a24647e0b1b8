"""Plots, the text summary and the HTML page. Nothing here solves.

A result prints and plots itself through this package, which therefore lies below `inverse` and
imports the classes of results for type checkers only.
"""
