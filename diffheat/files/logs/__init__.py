"""Reads logs as instruments and people save them."""

from diffheat.files.logs.reader import read_log

__all__ = ["read_log"]
