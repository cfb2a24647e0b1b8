"""What a solve returns."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np

from diffheat.data_frame import data_frame
from diffheat.errors import InputError, suggest
from diffheat.model.slots import Node, replace

if TYPE_CHECKING:
    from pandas import DataFrame


class Solution(Node):
    """Temperatures and heat fluxes: a JAX pytree. A steady solution has no axis of time.

    Attributes:
        temperature: at the sensors, shape (times, sensors), as each reads it: after its lag,
            gain, offset and drift, and in W/m² for a flux sensor. `solution[name]` is one column.
        heat_flux: W/m² toward rising x or r, same shape; in two dimensions with a last axis of 2.
            It is NaN in a lumped layer, which has no gradient.
        surface_temperature: each face's mean temperature, shape (times,).
        net_flux: each face's mean heat flux into the body in W/m², shape (times,).
        ok: whether the solver converged. If not, the temperatures are NaN.
        times: in s, or None if steady.
        positions: in m, shape (sensors,) or (sensors, 2).
        heat_balance: the heat that came in less that stored, over the heat that moved; near 0 in a
            good solution. A plate always has it, and other bodies if `check` can find it.
        discretisation_error: the distance in K from a finer solve, if `check` was asked for.
        warnings: doubts about the problem or the result. Empty under `jit`, `grad` and `vmap`.
    """

    temperature: Any
    heat_flux: Any
    surface_temperature: Mapping[str, Any]
    net_flux: Mapping[str, Any]
    ok: Any = True
    times: Any = None
    positions: Any = None
    heat_balance: Any = None
    discretisation_error: Any = None
    # The lowest and highest temperature of each layer and face, from solvers of nonlinear problems.
    ranges: Mapping[str, Any] = eqx.field(default_factory=dict)
    # From adaptive steps: how many seconds they covered, which is short of the end if they failed.
    stopped_after: Any = eqx.field(default=None, kw_only=True)
    # From a line of cells: the largest drop of temperature over a cell that is melting, in K.
    front_drop: Any = eqx.field(default=None, kw_only=True)
    names: tuple[str, ...] = eqx.field(static=True, default=())
    warnings: tuple[str, ...] = eqx.field(static=True, default=())

    def __getitem__(self, name: str) -> Any:
        if name not in self.names:
            raise InputError(f"No sensor is called {name!r}. {suggest(str(name), self.names)}")
        return self.temperature[..., self.names.index(name)]

    def to_frame(self) -> "DataFrame":
        """What each sensor reads, by time in s. A steady solution is one row."""
        readings = np.atleast_2d(self.temperature)
        if readings.ndim > 2:
            raise InputError("This is a batch of solutions. Make a frame of each one.")
        names = self.names or map(str, np.asarray(self.positions).tolist())
        index = {} if self.times is None else {"time": np.asarray(self.times)}
        return data_frame(dict(zip(names, readings.T, strict=True)), index)


def without_start(solution: Solution) -> Solution:
    """Without its first time."""
    series = ("times", "temperature", "heat_flux", "surface_temperature", "net_flux")
    rows = {name: jax.tree.map(lambda x: x[1:], getattr(solution, name)) for name in series}
    return replace(solution, **rows)
