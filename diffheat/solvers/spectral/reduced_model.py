"""A body's response to small changes of its histories, in a few dozen states.

A filter costs the cube of its states, so it cannot keep every node. The change of temperature is
taken as W z, and the tangent of the heat equation along the present solution is projected on W:

    d/dt (M z + N θ) = -A z + B θ,    θ the change of the histories.

This is a Galerkin projection on a rational Krylov space (A. C. Antoulas, Approximation of
Large-Scale Dynamical Systems, SIAM, 2005). Its snapshots are the fields that each history drives
and that each sensor sees, at rates from the slowest to the fastest in the record, and at several
moments of it. W is their leading singular vectors. Only the steps and bands of a fit use this; its
residuals do not.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffheat.numerics import linalg
from diffheat.numerics.adaptive_steps import march
from diffheat.numerics.arrays import Scalar
from diffheat.numerics.state_space import Steps
from diffheat.solvers.base import Histories
from diffheat.solvers.spectral.sdirk import Sdirk
from diffheat.solvers.spectral.weak_form import Nodal

# Snapshots are taken at so many rates, evenly in the logarithm, at these fractions of the record.
_RATES = 6
_MOMENTS = np.array([0.03, 0.12, 0.35, 0.8])
# Bounds the cost of a filter.
_MAX_STATES = 160
# Each interval takes this many steps of Alexander's two-stage SDIRK scheme, which is L-stable and
# of order 2, and has this diagonal.
_SUBSTEPS = 3
_GAMMA = 1 - np.sqrt(0.5)


def basis_size(ports: int, dimensions: int) -> int:
    """The columns of W, for so many histories and sensors together.

    A body that does not change needs a column for each port at each rate: that space matches its
    transfer function and its slope at those rates. Each further moment adds a column at each
    rate, for the main direction in which the fields have drifted since. On a line one will do,
    as a change of diffusivity turns a rate's field into that of another. The singular values
    cannot choose the size, since it is a shape of the compiled program.
    """
    drifts = len(_MOMENTS) - 1 if dimensions > 1 else 1
    return min(_RATES * (ports + drifts), _MAX_STATES)


class Balance(NamedTuple):
    """The terms of d enthalpy/dt = `heating`, and what the sensors sense; or changes."""

    enthalpy: Array
    heating: Array
    at_sensors: Array


class TangentEquation:
    """The heat equation about a solution, which is known at every knot of the time grid.

    A `row` is the histories' values at the knot with that `index`.
    """

    def __init__(self, scheme: Sdirk, histories: Histories) -> None:
        self._scheme = scheme
        self._system = scheme.system
        self._time_grid = time_grid = scheme.time_grid
        self._histories = histories
        start = scheme.initial()
        every = jnp.arange(len(time_grid.knots))
        self._fields, self.ok = march(
            scheme.step,
            lambda now: now.temperature,
            start,
            scheme.first_memo(),
            time_grid.knots,
            every,
            1,
        )

    def _at(self, index: Array, row: Float[Array, "inputs"]) -> Callable[[Nodal, Array], Balance]:
        """The linear map from changes of the free nodes and of the histories."""
        knots = self._time_grid.knots
        old = self._fields[index]
        t = self._time_grid.inside(knots[index])

        def balance(change: Nodal, row: Float[Array, "inputs"]) -> Balance:
            system = self._system.with_inputs(self._histories.constant(knots, row))
            prescribed = system.dirichlet_values(t)
            moved = prescribed - jax.lax.stop_gradient(prescribed)
            u = old + jnp.where(system.is_dirichlet, moved, change)
            heating = system.loads(u, t) - system.conduction(u)
            return Balance(system.enthalpy_gain(u, old), heating, system.sensed(u))

        return jax.linearize(balance, jnp.zeros_like(old), row)[1]

    def _snapshots(
        self, index: Array, row: Float[Array, "inputs"], rate: Array
    ) -> Float[Array, "ports nodes"]:
        """(rate M + A)⁻¹ on what each history drives, and its transpose on each sensor."""
        linear = self._at(index, row)
        is_dirichlet = self._system.is_dirichlet
        no_change = jnp.zeros(len(is_dirichlet))

        def imbalance(change: Nodal, inputs: Float[Array, "inputs"]) -> Nodal:
            balance = linear(change, inputs)
            return jnp.where(is_dirichlet, 0.0, rate * balance.enthalpy - balance.heating)

        def forward(change: Nodal) -> Nodal:
            return jnp.where(is_dirichlet, change, imbalance(change, jnp.zeros_like(row)))

        driving = jax.vmap(imbalance, (None, 0))(no_change, jnp.eye(len(row)))
        sensing = jnp.where(is_dirichlet, 0.0, self._system.sensing(self._fields[index]))
        return jnp.concatenate(self._scheme.resolvent(forward, rate, driving, sensing))

    def basis(self, rows: Float[Array, "knots inputs"], step: Array) -> Float[Array, "nodes basis"]:
        """W, orthonormal and zero at the Dirichlet nodes, for samples about `step` s apart."""
        outputs = self._time_grid.outputs
        free = np.flatnonzero(~self._system.is_dirichlet)
        # From somewhat slower than the record to somewhat faster than the samples.
        slowest = 0.5 / self._time_grid.duration
        fastest = 4 / step
        rates = slowest * (fastest / slowest) ** np.linspace(0, 1, _RATES)
        samples = np.ceil(_MOMENTS * (len(outputs) - 1)).astype(int)
        indices = jnp.repeat(jnp.asarray(outputs)[samples], _RATES)
        cases = indices, rows[indices], jnp.tile(rates, len(_MOMENTS))
        snapshots = jax.lax.map(lambda case: self._snapshots(*case), cases)
        _, ports, nodes = snapshots.shape
        size = min(basis_size(ports, self._system.problem.body.dimensions), len(free))
        snapshots = snapshots.reshape(-1, nodes)[:, free]
        snapshots /= jnp.linalg.norm(snapshots, axis=1, keepdims=True) + 1e-300
        columns = jnp.linalg.svd(snapshots.T, full_matrices=False)[0][:, :size]
        return jnp.zeros((nodes, size)).at[free].set(columns)

    def projected(
        self, basis: Float[Array, "nodes basis"], index: Array, row: Float[Array, "inputs"]
    ) -> tuple[Float[Array, "2 states states+inputs"], Float[Array, "sensors states+inputs"]]:
        """[M N] and [-A B], stacked, and the sensors' rows. Lagging sensors lead the states."""
        linear = self._at(index, row)
        size = basis.shape[1]
        changes = jnp.pad(basis, ((0, 0), (0, len(row))))
        inputs = jnp.eye(len(row), size + len(row), size)
        balance = jax.vmap(linear, 1, 1)(changes, inputs)
        body = jnp.stack([basis.T @ balance.enthalpy, basis.T @ balance.heating])
        if (lag := self._system.probes.lag) is None:
            return body, balance.at_sensors
        lagging = lag.descriptor_rows(balance.at_sensors, self._time_grid.duration)
        _, sensors, columns = lagging.shape
        body = jnp.pad(body, ((0, 0), (0, 0), (sensors, 0)))
        return jnp.concatenate([lagging, body], axis=1), jnp.eye(sensors, columns)


class KnotInterval(NamedTuple):
    """From one knot to the next, which are `width` s apart. The rest is given at both ends.

    Attributes:
        matrices: from `TangentEquation.projected`.
        fractions: how far an end is from the last sample to the next.
        begun: 1 after the start, and 0 at it, when a Dirichlet node has its initial value.
    """

    width: Array
    matrices: Float[Array, "2 2 states states+inputs"]
    fractions: Float[Array, "2"]
    begun: Float[Array, "2"]


def _cross(
    effect: Float[Array, "states states+2*inputs"], interval: KnotInterval
) -> Float[Array, "states states+2*inputs"]:
    """Carry the derivative of z, by z and θ at the last sample and θ at the next, over an interval.

    A `part` is a fraction of the interval.
    """
    width, matrices, fractions, begun = interval
    states = len(effect)
    inputs = matrices.shape[-1] - states

    def histories(part: Scalar) -> Array:
        fraction = fractions[0] + part * (fractions[1] - fractions[0])
        unit = jnp.eye(inputs)
        return jnp.hstack([jnp.zeros((inputs, states)), (1 - fraction) * unit, fraction * unit])

    def stage(known: Array, part: Scalar) -> tuple[Array, Array]:
        """z and the enthalpy M z + N θ, from the part of the enthalpy that is `known`."""
        mass, heating = matrices[0] + part * (matrices[1] - matrices[0])
        matrix = mass - _GAMMA * width / _SUBSTEPS * heating
        right = known - begun[1] * matrix[:, states:] @ histories(part)
        z = linalg.inverse(matrix[:, :states]) @ right
        return z, mass @ jnp.vstack([z, begun[1] * histories(part)])

    def substep(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        _, enthalpy = carry
        _, early = stage(enthalpy, (number + _GAMMA) / _SUBSTEPS)
        return stage(enthalpy + (1 / _GAMMA - 1) * (early - enthalpy), (number + 1) / _SUBSTEPS)

    enthalpy = matrices[0, 0] @ jnp.vstack([effect, begun[0] * histories(0.0)])
    return jax.lax.fori_loop(0, _SUBSTEPS, substep, (effect, enthalpy))[0]


def reduced_state_space(
    scheme: Sdirk, histories: Histories, widths: Float[Array, "times"]
) -> tuple[Steps, Float[Array, "sensors states"]]:
    """The steps and the output matrix. The steps are NaN if the march that they follow fails."""
    tangent = TangentEquation(scheme, histories)
    knots, outputs = scheme.time_grid
    times = knots[outputs]
    rows = jax.vmap(lambda column: jnp.interp(knots, times, column), 1, 1)(histories.values)
    basis = tangent.basis(rows, jnp.median(widths[1:]))
    probes = scheme.system.probes
    states = basis.shape[1] + (0 if probes.lag is None else len(probes.positions))
    inputs = rows.shape[1]
    identity = jnp.eye(states, states + 2 * inputs)

    def advance(
        carry: tuple[Array, Array], index: Array
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        effect, before = carry
        after, seen = tangent.projected(basis, index, rows[index])
        sample = jnp.minimum(jnp.searchsorted(outputs, index), len(times) - 1)
        ends = jnp.stack([knots[jnp.maximum(index - 1, 0)], knots[index]])
        interval = KnotInterval(
            width=ends[1] - ends[0],
            matrices=jnp.stack([jnp.where(index > 0, before, after), after]),
            fractions=1 - (times[sample] - ends) / jnp.where(widths[sample] > 0, widths[sample], 1),
            begun=(ends > knots[0]).astype(float),
        )
        effect = _cross(effect, interval)
        is_sample = jnp.asarray(outputs)[sample] == index
        return (jnp.where(is_sample, identity, effect), after), (effect, seen)

    start = identity, jnp.zeros((2, states, states + inputs))
    effects, seen = jax.lax.scan(advance, start, jnp.arange(len(knots)))[1]
    effects = jnp.where(tangent.ok, effects[outputs], jnp.nan)
    seen = seen[outputs]
    transition, before, after = jnp.split(effects, [states, states + inputs], axis=2)
    if scheme.system.problem.starts_steady:  # the first values have always acted
        (_, heating), _ = tangent.projected(basis, jnp.zeros((), int), rows[0])
        after = after.at[0].set(-linalg.inverse(heating[:, :states]) @ heating[:, states:])
    return Steps(widths, transition, before, after, seen[:, :, states:]), seen[0, :, :states]
