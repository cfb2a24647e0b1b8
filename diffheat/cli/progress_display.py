"""The progress of a command: a bar on a terminal, and plain lines in a file or a pipe."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

from diffheat.progress import Progress
from diffheat.report.formatting import printable

# The first line comes after this many seconds, so that a quick run writes none. Later ones are as
# far apart, or else this fraction of the time so far.
QUIET_SECONDS = 5.0
_SPACING = 0.1


@contextlib.contextmanager
def progress_bar(text: str) -> Iterator[Progress]:
    """Shows what is being done and what fraction of it, on the standard error."""
    if not sys.stderr.isatty():
        with _progress_lines(text) as report:
            yield report
        return
    from rich import progress
    from rich.console import Console

    words = progress.TextColumn("{task.description}", markup=False)
    columns = (words, progress.BarColumn(), progress.TimeElapsedColumn())
    with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(text, total=None)

        def update(text: str, fraction: float | None) -> None:
            # A task that is complete stops its clock, and `update` cannot take a total away.
            bar.tasks[0].total = None if fraction is None else 1.0
            bar.update(task, description=text, completed=min(fraction or 0.0, 0.999))

        yield update


@contextlib.contextmanager
def _progress_lines(text: str) -> Iterator[Progress]:
    """A thread writes them, so they also come while something is being compiled."""
    latest = text
    is_done = threading.Event()
    start = time.monotonic()

    def update(text: str, fraction: float | None) -> None:
        nonlocal latest
        latest = text if fraction is None else f"{text} ({fraction:.0%})"

    def write_lines() -> None:
        with contextlib.suppress(OSError, ValueError):  # the reader has left
            while not is_done.wait(max(QUIET_SECONDS, _SPACING * (time.monotonic() - start))):
                line = f"[{time.monotonic() - start:.0f} s] {printable(latest, ' ')}"
                print(line, file=sys.stderr, flush=True)

    writer = threading.Thread(target=write_lines, daemon=True)
    writer.start()
    try:
        yield update
    finally:
        is_done.set()
        writer.join()
