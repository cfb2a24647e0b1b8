"""Differentiable heat conduction: from a thermocouple log to surface flux, with error bars.

Importing diffheat turns on JAX's 64-bit mode, unless `JAX_ENABLE_X64` is set. The names load
on first use, so that `diffheat --help` need not wait for JAX.
"""

import importlib
import os
import sys
from typing import TYPE_CHECKING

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
    "model.camera": ["Camera"],
    "model.laws": ["Cattaneo", "DualPhaseLag", "Fourier", "Fractional"],
    "logs.log": ["Log"],
    "model.materials": ["Material", "Mixture"],
    "model.plate.body": ["Hole", "Plate"],
    "model.problem": ["Problem"],
    "model.sensor": ["Sensor"],
    "model.values.tables": ["Table"],
    "model.unknowns": ["Column", "Uncertain", "Unknown", "UnknownFunction", "UnknownHistory"],
    "solvers.solution": ["Solution"],
    "solvers.solve": ["solve"],
    "solvers.batch": ["solve_many"],
    "inverse.batch": ["fit_many"],
    "inverse.camera.fit": ["fit_frames"],
    "inverse.compare.ranking": ["compare"],
    "inverse.loss": ["Loss"],
    "inverse.posterior.sample": ["sample"],
    "inverse.sensitivities": ["sensitivities"],
    "inverse.fit": ["fit"],
    "inverse.result": ["FitResult"],
    "files.frames": ["read_frames"],
    "files.logs": ["read_log"],
    "files.results": ["load_result"],
    "cases.case": ["load_case"],
}
_NAMESPACES = {
    "gradings": "model.values.gradings",
    "pulses": "model.values.pulses",
    "methods": "methods",
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}

# Editors and type checkers read this list and the imports below, and run nothing.
__all__ = [
    "Camera",
    "Cattaneo",
    "Column",
    "Convection",
    "Cylinder",
    "DualPhaseLag",
    "FitResult",
    "Flux",
    "Fourier",
    "Fractional",
    "Hole",
    "InputError",
    "Layer",
    "Log",
    "Loss",
    "Material",
    "Mixture",
    "PlaneSource",
    "Plate",
    "Problem",
    "Radiation",
    "Sensor",
    "Slab",
    "Solution",
    "SolverError",
    "Sphere",
    "Table",
    "Temperature",
    "Uncertain",
    "Unknown",
    "UnknownFunction",
    "UnknownHistory",
    "compare",
    "fit",
    "fit_frames",
    "fit_many",
    "gradings",
    "load_case",
    "load_result",
    "methods",
    "pulses",
    "read_frames",
    "read_log",
    "sample",
    "sensitivities",
    "solve",
    "solve_many",
]

if TYPE_CHECKING:
    from diffheat import methods
    from diffheat.cases.case import load_case
    from diffheat.errors import InputError, SolverError
    from diffheat.files.frames import read_frames
    from diffheat.files.logs import read_log
    from diffheat.files.results import load_result
    from diffheat.inverse.batch import fit_many
    from diffheat.inverse.camera.fit import fit_frames
    from diffheat.inverse.compare.ranking import compare
    from diffheat.inverse.fit import fit
    from diffheat.inverse.loss import Loss
    from diffheat.inverse.posterior.sample import sample
    from diffheat.inverse.result import FitResult
    from diffheat.inverse.sensitivities import sensitivities
    from diffheat.logs.log import Log
    from diffheat.model.bodies import Cylinder, Layer, PlaneSource, Slab, Sphere
    from diffheat.model.boundaries import Convection, Flux, Radiation, Temperature
    from diffheat.model.camera import Camera
    from diffheat.model.laws import Cattaneo, DualPhaseLag, Fourier, Fractional
    from diffheat.model.materials import Material, Mixture
    from diffheat.model.plate.body import Hole, Plate
    from diffheat.model.problem import Problem
    from diffheat.model.sensor import Sensor
    from diffheat.model.unknowns import Column, Uncertain, Unknown, UnknownFunction, UnknownHistory
    from diffheat.model.values import gradings, pulses
    from diffheat.model.values.tables import Table
    from diffheat.solvers.batch import solve_many
    from diffheat.solvers.solution import Solution
    from diffheat.solvers.solve import solve
else:

    def __getattr__(name: str) -> object:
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
