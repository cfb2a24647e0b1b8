"""How long work tells its caller where it stands."""

from collections.abc import Callable

Progress = Callable[[str, float | None], None]
"""Told what is being done, and the share that is done if that is known."""


def silent(text: str, share: float | None = None) -> None:
    """The progress that shows nothing."""
