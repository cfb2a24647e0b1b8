"""`jax.jit`, with programs that a later process loads without tracing them again.

JAX's own cache is keyed by the traced program, and tracing is most of a second run. Here the key is
the arguments' structure and shapes, with everything else that a trace depends on: the source, the
libraries and the processor. That holds only if no code is changed at run time, so the command alone
turns this on, by naming a folder in `FOLDER_VARIABLE`.
"""

import contextlib
import dataclasses
import functools
import hashlib
import inspect
import math
import os
import pickle
import sys
import threading
import zlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.tree_util import PyTreeDef

Result = TypeVar("Result")

FOLDER_VARIABLE = "DIFFHEAT_PROGRAMS"
_PLAIN = (type(None), bool, int, float, str, bytes, range)


class _Loaded(NamedTuple):
    """A program from a list of arrays to a list of arrays, and the structure of its result."""

    run: jax.stages.Compiled
    result: PyTreeDef


def compiled(function: Callable[..., Result]) -> Callable[..., Result]:
    """`jax.jit(function)`. Its keyword-only arguments are static."""
    parameters = inspect.signature(function).parameters.values()
    static = [one.name for one in parameters if one.kind is one.KEYWORD_ONLY]
    jitted = jax.jit(function, static_argnames=static)
    known: dict[Hashable, _Loaded | None] = {}

    # Threads that ask for the same program wait for one of them to make it.
    making = threading.Lock()

    @functools.wraps(function)
    def call(*arguments: object, **keywords: object) -> Result:
        if not (folder := os.environ.get(FOLDER_VARIABLE)):
            return jitted(*arguments, **keywords)
        settings = {name: one for name, one in keywords.items() if name in static}
        others = {name: one for name, one in keywords.items() if name not in static}
        leaves, structure = jax.tree.flatten((arguments, others))
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return jitted(*arguments, **keywords)
        shapes = tuple(map(jax.typeof, leaves))
        key = structure, shapes, tuple(settings.items())
        with making, contextlib.suppress(_HasNoKey):
            if key not in known:
                known[key] = None
                name = _described((function.__module__, function.__qualname__, *key))
                path = _path(folder, _setting() + name)
                bound = functools.partial(jitted, **settings)
                known[key] = _load(path) or _compile(bound, structure, leaves, path)
        if (loaded := known[key]) is None:
            return jitted(*arguments, **keywords)
        return jax.tree.unflatten(loaded.result, loaded.run(*leaves))

    return call


class _HasNoKey(Exception):
    """An argument has a static part, such as a user's function, that no text describes."""


def _described(item: object) -> str:
    """A text that is the same in every process, and differs for items that differ."""
    if isinstance(item, PyTreeDef):
        return _described([item.node_data(), *item.children()])
    if isinstance(item, type):
        return f"{item.__module__}.{item.__qualname__}"
    is_marker = type(item).__module__.startswith("equinox.") and repr(item).isidentifier()
    if is_marker or isinstance(item, (*_PLAIN, np.generic, jax.core.ShapedArray)):
        return repr(item)
    if isinstance(item, tuple | list):
        return f"({','.join(map(_described, item))})"
    if isinstance(item, frozenset):
        return f"{{{','.join(sorted(map(_described, item)))}}}"
    if dataclasses.is_dataclass(item):
        values = [getattr(item, field.name) for field in dataclasses.fields(item)]
        return _described([type(item), *values])
    raise _HasNoKey


@functools.cache
def _setting() -> str:
    package = Path(__file__).parents[1]
    source = hashlib.sha256(b"".join(one.read_bytes() for one in sorted(package.rglob("*.py"))))
    libraries = [one.__version__ for one in (jax, jaxlib, eqx, np)]
    flags = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    devices = [(one.client.platform_version, one.device_kind) for one in jax.devices()]
    processor = np.show_config(mode="dicts").get("SIMD Extensions")
    return repr([source.hexdigest(), sys.version, libraries, flags, devices, processor])


def _path(folder: str | Path, text: str) -> Path:
    return Path(folder, hashlib.sha256(text.encode()).hexdigest())


def _read(path: Path) -> tuple[Any, ...]:
    # The checksum of zlib stops a damaged file before it can reach XLA.
    found = pickle.loads(zlib.decompress(path.read_bytes()))
    with contextlib.suppress(OSError):
        path.touch()  # the oldest files are the first to go
    return found


def _write(path: Path, *items: object) -> None:
    """Whole or not at all, since another command may be reading."""
    partial = path.with_suffix(f".{os.getpid()}")
    partial.write_bytes(zlib.compress(pickle.dumps(items), 1))
    partial.replace(path)


def _load_program(path: Path) -> jax.stages.Compiled | None:
    try:
        program, inputs, outputs = _read(path)
        if b"lapack" in program:
            _link_lapack()
        return serialize_executable.deserialize_and_load(
            program,
            jax.tree.structure(inputs),
            jax.tree.structure(outputs),
            execution_devices=jax.devices()[:1],
        )
    except Exception:  # whatever is wrong with a file, compiling anew mends it
        return None


def _load(path: Path) -> _Loaded | None:
    try:
        name, result = _read(path)
    except Exception:  # as for a program
        return None
    run = _load_program(path.with_name(name))
    return None if run is None else _Loaded(run, jax.tree.structure(result))


@functools.cache
def _link_lapack() -> None:
    """JAX links LAPACK when it first lowers a call of it, which a loaded program has skipped."""
    jax.jit(jax.lax.linalg.lu).lower(np.eye(2))


def _blank(structure: PyTreeDef) -> object:
    """A tree of zeros, which can be pickled as its structure cannot."""
    return jax.tree.unflatten(structure, [0] * structure.num_leaves)


def _compile(
    function: Callable[..., object], structure: PyTreeDef, leaves: Sequence[object], path: Path
) -> _Loaded:
    results = []

    def stored_program(*leaves: object) -> list[object]:
        arguments, keywords = jax.tree.unflatten(structure, leaves)
        found, result = jax.tree.flatten(function(*arguments, **keywords))
        results.append(result)
        return found

    # Keys that differ only in names share a program.
    lowered = jax.jit(stored_program, keep_unused=True).lower(*leaves)
    program_path = _path(path.parent, _setting() + lowered.as_text())
    unwritable = contextlib.suppress(OSError, ValueError, RuntimeError, pickle.PicklingError)
    if (run := _load_program(program_path)) is None:
        with _outside_jax_cache():
            run = lowered.compile()
        with unwritable:
            program, inputs, outputs = serialize_executable.serialize(run)
            _write(program_path, program, _blank(inputs), _blank(outputs))
    with unwritable:
        _write(path, program_path.name, _blank(results[0]))
    return _Loaded(run, results[0])


@contextlib.contextmanager
def _outside_jax_cache() -> Iterator[None]:
    """A program that came from JAX's cache is serialised without its code, and fails when run."""
    option = "jax_persistent_cache_min_compile_time_secs"
    usual = getattr(jax.config, option)
    jax.config.update(option, math.inf)
    try:
        yield
    finally:
        jax.config.update(option, usual)
