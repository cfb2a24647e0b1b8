"""Reads a camera's frames as its software saves them."""

from diffheat.files.frames.reader import read_frames

__all__ = ["read_frames"]
