"""Limits that a solve and a case file share."""

MAX_TIMES = 10_000_000
"""The most output times of one solve."""
