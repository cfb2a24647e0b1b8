"""The output folder. A run replaces an earlier one's files all together, or not at all."""

import contextlib
import json
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from types import FrameType

from diffheat.errors import InputError
from diffheat.folders import check_writable, scratch_folder
from diffheat.output.encoding import OutputFile, json_bytes

RESULT = "result.json"
REPORT = "report.html"


class OutputFolder:
    """A folder that is known to be writable. Nothing stays in it until `write`.

    `inputs` are never replaced or removed. `expected` are names that the run may write, so that a
    clash is found before the work. A message says what the folder is `called`.
    """

    def __init__(
        self,
        path: Path,
        inputs: Iterable[Path],
        expected: Iterable[str] = (),
        called: str = "folder",
    ) -> None:
        self.path = path
        self._remedy = f"Choose another {called}"
        self._inputs = {_identity(file) for file in inputs} - {None}
        with self._explaining():
            nearest = next(folder for folder in (path, *path.parents) if os.path.lexists(folder))
            if not nearest.is_dir():
                raise InputError(f"{nearest} is a file, and no folder. {self._remedy}.")
            check_writable(nearest)
            for name in (RESULT, *expected):
                self._check_target(name)

    @contextlib.contextmanager
    def scratch(self) -> Iterator[Path]:
        """A hidden folder inside this one, for files that are too large to make in memory."""
        made = [folder for folder in (self.path, *self.path.parents) if not folder.exists()]
        try:
            # Termination then cleans up as Ctrl-C does.
            with self._explaining(), _handling(signal.default_int_handler, signal.SIGTERM):
                self.path.mkdir(parents=True, exist_ok=True)
                with scratch_folder(self.path) as stage:
                    yield stage
        finally:
            _remove_empty(made)

    def write(self, result: Mapping[str, object], files: Iterable[OutputFile]) -> None:
        """Write `files`, and `result` with a list of them, by which the next run removes them."""
        with self.scratch() as stage:
            names = [self._stage(stage, name, content) for name, content in files]
            names.append(self._stage(stage, RESULT, json_bytes({**result, "files": names})))
            with _uninterrupted():
                self._swap(stage, names)

    def spare(self, name: str) -> None:
        """For a name that a user's own file may well have: only an earlier run's is replaced."""
        if (self.path / name).exists() and name not in self._earlier():
            raise InputError(
                f"{self.path / name} is no result of diffheat's, and would be replaced. "
                f"{self._remedy}."
            )

    def _stage(self, stage: Path, name: str, content: bytes | Path) -> str:
        self._check_target(name)
        file = stage / "new" / name
        file.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, Path):
            os.replace(content, file)
        else:
            file.write_bytes(content)
        with file.open("r+b") as stream:
            os.fsync(stream.fileno())
        return name

    def _swap(self, stage: Path, names: list[str]) -> None:
        """result.json leaves first and arrives last, so it never describes other files."""
        leaving = [self.path / name for name in dict.fromkeys([RESULT, *names, *self._earlier()])]
        leaving = [file for file in leaving if file.is_file() and not self._is_input(file)]
        moves = [(file, stage / f"old{number}") for number, file in enumerate(leaving)]
        moves += [(stage / "new" / name, self.path / name) for name in names]
        done = []
        try:
            for source, target in moves:
                target.parent.mkdir(exist_ok=True)
                os.replace(source, target)
                done.append((source, target))
        except OSError:
            for source, target in reversed(done):
                os.replace(target, source)
            raise
        finally:
            _remove_empty({self.path.joinpath(name).parent for name in names} - {self.path})
        _remove_empty({file.parent for file in leaving} - {self.path})

    def _earlier(self) -> list[str]:
        """The files that the earlier run here says it wrote."""
        try:
            names = json.loads((self.path / RESULT).read_bytes())["files"]
            home = self.path.resolve()
            return [name for name in names if home in (home / name).resolve().parents]
        except (OSError, ValueError, TypeError, KeyError, RecursionError):
            return []

    def _is_input(self, file: Path) -> bool:
        return _identity(file) in self._inputs

    def _check_target(self, name: str) -> None:
        target = self.path / name
        if self._is_input(target):
            raise InputError(f"{target} is an input, and would be replaced. {self._remedy}.")
        if target.is_dir() or (target.parent.exists() and not target.parent.is_dir()):
            raise InputError(f"Something else is in the way of {target}. {self._remedy}.")

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"Cannot write to {self.path}: {error.strerror or error}. {self._remedy}, or "
                "close any program that has its files open."
            ) from None


def _identity(file: Path) -> tuple[int, int] | None:
    """What is the same for a file under any of its names."""
    try:
        status = file.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _remove_empty(folders: Iterable[Path]) -> None:
    for folder in folders:
        with contextlib.suppress(OSError):
            folder.rmdir()


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and termination until the block has finished."""
    pending: list[int] = []
    with _handling(lambda kind, _: pending.append(kind), signal.SIGINT, signal.SIGTERM):
        yield
    for kind in pending:
        signal.raise_signal(kind)


@contextlib.contextmanager
def _handling(handler: Callable[[int, FrameType | None], object], *kinds: int) -> Iterator[None]:
    """Handle signals in another way for a while. Only the main thread receives any."""
    main = threading.current_thread() is threading.main_thread()
    earlier = {kind: signal.signal(kind, handler) for kind in kinds if main}
    try:
        yield
    finally:
        for kind, former in earlier.items():
            signal.signal(kind, former)
