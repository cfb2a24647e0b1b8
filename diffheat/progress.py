"""How long work tells its caller where it stands."""

import functools
import html
import sys
import time
from collections.abc import Callable
from typing import ParamSpec, TypeVar

Progress = Callable[[str, float | None], None]
"""Told what is being done, and the share that is done if that is known."""

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# A notebook's bar appears after this many seconds, so that a loop of quick fits shows none.
QUIET_SECONDS = 1.0
_REFRESH_SECONDS = 0.25


def silent(text: str, share: float | None = None) -> None:
    """The progress that shows nothing."""


def shown_in_notebooks(work: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """In a notebook, `work` that is given no `progress` gets a bar that goes when it ends."""

    @functools.wraps(work)
    def shown(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if keywords.get("progress") is not None or not _is_in_notebook():
            return work(*arguments, **keywords)
        keywords["progress"] = bar = _NotebookBar()
        try:
            return work(*arguments, **keywords)
        finally:
            bar.remove()

    return shown


def _is_in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


class _NotebookBar:
    def __init__(self) -> None:
        from IPython.display import DisplayHandle

        self._handle = DisplayHandle()
        self._is_shown = False
        self._start = time.monotonic()
        self._due = QUIET_SECONDS

    def __call__(self, text: str, share: float | None) -> None:
        elapsed = time.monotonic() - self._start
        if elapsed < self._due:
            return
        self._due = elapsed + _REFRESH_SECONDS
        value = "" if share is None else f' value="{share:.3f}"'
        content = {
            "text/html": f"<progress{value}></progress> {html.escape(text)}, {elapsed:.0f} s"
        }
        (self._handle.update if self._is_shown else self._handle.display)(content, raw=True)
        self._is_shown = True

    def remove(self) -> None:
        if self._is_shown:
            self._handle.update({"text/html": ""}, raw=True)
