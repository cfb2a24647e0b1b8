"""What the command sets up for its process: its libraries, and the compilation cache."""

import contextlib
import gc
import importlib.metadata
import io
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

from diffheat.folders import check_writable

CACHE_BYTES = 500_000_000
_CACHE_FOLDER = "JAX_COMPILATION_CACHE_DIR"
_PROGRAMS_FOLDER = "DIFFHEAT_PROGRAMS"  # of numerics/stored_programs.py, which imports JAX
_NO = ("0", "n", "no", "f", "false", "off")  # as JAX reads a switch
_XLA_FLAGS = (
    # The older CPU code generator compiles these programs in half the time, and no worse.
    "--xla_cpu_use_fusion_emitters=false",
    # A loop whose step touches fewer bytes is one kernel. That halves the time of a small filter.
    "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=65536",
)


@contextlib.contextmanager
def configured(own_process: bool) -> Iterator[None]:
    """Set the process up, unless it is that of another program."""
    if not own_process:
        yield
        return
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    # A user's Matplotlib set-up is for their own figures, and may need LaTeX or a notebook.
    os.environ.update(MATPLOTLIBRC=os.devnull, MPLBACKEND="agg")
    # The matrices are small, and on a busy machine waiting for BLAS threads costs 20 times more.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports and tracing make many lasting objects, which frequent collections only revisit.
    gc.set_threshold(200_000, 20, 100)
    _quick_compiler()
    with _compilation_cache():
        yield
    gc.freeze()


def _quick_compiler() -> None:
    # XLA aborts on a flag that it does not know, so only the release that was tried gets it.
    if importlib.metadata.version("jaxlib").startswith("0.10."):
        os.environ.setdefault("XLA_FLAGS", " ".join(_XLA_FLAGS))


@contextlib.contextmanager
def _compilation_cache() -> Iterator[None]:
    """Turn the cache on through JAX's own variables, which the user may have set instead."""
    folder = None if _CACHE_FOLDER in os.environ else _own_folder()
    if folder:
        os.environ[_CACHE_FOLDER] = str(folder)
    is_off = os.environ.get("JAX_ENABLE_COMPILATION_CACHE", "1").lower() in _NO
    if _CACHE_FOLDER in os.environ and not is_off:
        os.environ[_PROGRAMS_FOLDER] = os.environ[_CACHE_FOLDER]
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    faults: list[str] = []
    show = warnings.showwarning

    def sift(
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        """As `warnings.showwarning`, but it keeps the cache's complaints to itself."""
        if "persistent compilation cache" in str(message):
            faults.append(str(message))
        else:
            show(message, category, filename, lineno, file, line)

    warnings.showwarning = sift
    yield
    # JAX never replaces a damaged entry, so it would be compiled again in every run.
    if folder:
        _trim(folder, 0 if any("reading" in fault for fault in faults) else CACHE_BYTES)


def _own_folder() -> Path | None:
    import platformdirs

    try:
        folder = platformdirs.user_cache_path("diffheat", appauthor=False) / "compiled"
        folder.mkdir(parents=True, exist_ok=True)
        check_writable(folder)
    except OSError:
        return None
    return folder


def _trim(folder: Path, room: int) -> None:
    """Keep the newest entries that fit in `room` bytes."""
    with contextlib.suppress(OSError):
        entries = [(entry.stat(), entry.path) for entry in os.scandir(folder) if entry.is_file()]
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            room -= max(status.st_size, 1)
            if room < 0:
                os.remove(path)
