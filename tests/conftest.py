import gc
import importlib.metadata
import os
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers already fill the cores

import jax
import platformdirs
import pytest

import diffheat  # noqa: F401  (turns on 64-bit numbers)
from diffheat.cli import progress_display

# A second run of the tests compiles only what has changed.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    folder = platformdirs.user_cache_path("diffheat-tests", appauthor=False)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)

# Tracing makes many lasting objects, which frequent collections only revisit.
gc.set_threshold(200_000, 20, 100)

# Each compiled kernel takes a few memory maps, and Linux gives a process 65,530 by default.
MAPS = Path("/proc/self/maps")
MOST_MAPS = 35_000


def pytest_configure(config):
    """Most of the quick tests' time is spent compiling, in passes that gain little there.

    XLA aborts on a flag that it does not know, so only the releases that were tried get any.
    """
    light = "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true"
    release = importlib.metadata.version("jaxlib")
    if release.startswith("0.10."):
        os.environ.setdefault("XLA_FLAGS", f"{light} --xla_cpu_use_fusion_emitters=false")
    elif release.startswith("0.12."):
        # The slow tests run their programs for long, and level 0 makes those much slower.
        is_quick = config.option.markexpr == "not slow"
        flags = "--xla_backend_optimization_level=0" if is_quick else light
        os.environ.setdefault("XLA_FLAGS", flags)


@pytest.fixture(autouse=True)
def room_to_compile():
    if MAPS.exists() and MAPS.read_bytes().count(b"\n") > MOST_MAPS:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def no_lines_of_progress(monkeypatch):
    """They come by the clock, so what a command prints would depend on the machine's speed."""
    monkeypatch.setattr(progress_display, "QUIET_SECONDS", 86_400.0)


@pytest.fixture
def compilations():
    """A list that gains an entry whenever JAX lowers a program."""
    events = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
