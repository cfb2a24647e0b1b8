"""From a problem and a log to estimates: `fit` builds an objective, runs a method on it, and
turns the outcome into a result.
"""
