"""The solvers for `solve(method=)` and `fit(solver=)`, and the methods for `fit(method=)`."""

from typing import TYPE_CHECKING

from diffheat.inverse.methods import registry as _inverse
from diffheat.solvers import registry as _solvers

__all__ = [
    "LBFGS",
    "Adam",
    "BoundaryElements",
    "Compact",
    "ConjugateGradient",
    "FiniteDifference",
    "FiniteVolume",
    "Kalman",
    "Laplace",
    "LevenbergMarquardt",
    "Riemann",
    "Sequential",
    "Spectral",
    "Tikhonov",
    "Weber",
]

if TYPE_CHECKING:
    from diffheat.inverse.methods.conjugate_gradient.method import ConjugateGradient
    from diffheat.inverse.methods.first_order.optimisers import LBFGS, Adam
    from diffheat.inverse.methods.kalman.method import Kalman
    from diffheat.inverse.methods.levenberg_marquardt.method import LevenbergMarquardt
    from diffheat.inverse.methods.sequential.method import Sequential
    from diffheat.inverse.methods.tikhonov.method import Tikhonov
    from diffheat.inverse.methods.weber.method import Weber
    from diffheat.solvers.boundary_elements.method import BoundaryElements
    from diffheat.solvers.compact.method import Compact
    from diffheat.solvers.finite_difference import FiniteDifference
    from diffheat.solvers.finite_volume.method import FiniteVolume
    from diffheat.solvers.laplace.method import Laplace
    from diffheat.solvers.laplace.riemann import Riemann
    from diffheat.solvers.spectral.method import Spectral
else:

    def __getattr__(name: str) -> type:
        """Each class is imported on first use, from where its registry says."""
        for registry in (_solvers, _inverse):
            for key, target in registry.METHODS.items():
                if target.endswith(f".{name}"):
                    return registry.method_class(key)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
