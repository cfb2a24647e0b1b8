"""Differentiable heat conduction: from a thermocouple log to surface flux, with error bars.

Importing diffheat turns on JAX's 64-bit mode, unless `JAX_ENABLE_X64` is set. The names load
on first use, so that `diffheat --help` need not wait for JAX.
"""

import importlib
import os
import sys
from typing import Any

__version__ = "0.1.0"

if "JAX_ENABLE_X64" not in os.environ:
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"

_EXPORTS = {
    "errors": ["InputError", "SolverError"],
    "model.bodies": ["Cylinder", "Layer", "PlaneSource", "Slab", "Sphere"],
    "model.boundaries": ["Convection", "Flux", "Radiation", "Temperature"],
    "model.laws": ["Cattaneo", "DualPhaseLag", "Fourier", "Fractional"],
    "model.log": ["Log"],
    "model.materials": ["Material", "Mixture"],
    "model.plate": ["Hole", "Plate"],
    "model.problem": ["Problem", "Sensor"],
    "model.tables": ["Table"],
    "model.unknowns": ["Column", "Uncertain", "Unknown", "UnknownFunction", "UnknownHistory"],
    "solvers.solution": ["Solution"],
    "solvers.solve": ["solve"],
    "solvers.batch": ["solve_many"],
    "inverse.batch": ["fit_many"],
    "inverse.compare": ["compare"],
    "inverse.loss": ["Loss"],
    "inverse.planning": ["sensitivities"],
    "inverse.fit": ["fit"],
    "inverse.result": ["FitResult"],
    "files.logs": ["read_log"],
}
_NAMESPACES = {"gradings": "model.gradings", "pulses": "model.pulses", "methods": "methods"}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}

__all__ = sorted([*_HOMES, *_NAMESPACES])


def __getattr__(name: str) -> Any:
    if name in _NAMESPACES:
        found = importlib.import_module(f"{__name__}.{_NAMESPACES[name]}")
    elif name in _HOMES:
        found = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    else:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = found
    return found


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
