"""An energy balance that shares no quadrature with the solvers: heat in against heat stored.

    ∫ φ [H(T(t)) - H(T₀)] dV = ∫₀ᵗ ( ∮ φ inflow dA + ∫ φ source dV + ∫ q · ∇φ dV ) dt,

with the enthalpy H = ∫ ρc dT. The weight φ is 1, except that it falls smoothly to 0 at a face with
a prescribed temperature, where the flux can be singular; the last term is the heat from there.

The solver supplies only T and q at sample points. Everything is integrated twice, from
interpolants of two degrees, and their difference says how far the balance itself can be trusted.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from diffheat.model.clock import from_start
from diffheat.model.linearity import boundary_values, sources_of
from diffheat.model.problem import Problem
from diffheat.model.slots import replace
from diffheat.model.values.curves import Curve, may_hide
from diffheat.model.values.scope import SPACE, VARIABLES, Scope, Value
from diffheat.numerics.arrays import AnyArray, Scalar
from diffheat.numerics.stored_programs import compiled
from diffheat.solvers.balance.grid import (
    Region,
    diffusivity,
    features,
    regions,
    time_panels,
)
from diffheat.solvers.balance.panels import Panels, gauss_rule
from diffheat.solvers.base import Solver
from diffheat.solvers.inputs.profiles import region_scope, spread
from diffheat.solvers.sensors import Probes
from diffheat.solvers.time_grid import TimeBreakpoints, time_breakpoints

ACCEPTED_IMBALANCE = 1e-3
"""Ten times the accepted error of the temperatures, since two sums of such errors meet in it."""
_CHECKPOINTS = 8
# The most numbers in one array, and in one integral: some hundred megabytes, and a few seconds.
_MAX_SAMPLES, _MAX_WORK = 4e7, 2e8
_CHUNK = 1 << 20
# Changes below this share of the temperature are rounding, and need not balance.
_ROUNDING = 1e-6


class _TooCostlyError(Exception):
    """The balance would cost far more than the solve."""


def heat_balance(
    solver: Solver, problem: Problem, times: Float[AnyArray, "times"] | None
) -> float | None:
    """The heat that came in less that stored, over the heat that moved, at its worst moment.

    None if the body has no layers, or if the balance is too costly or too unsure to tell.
    """
    if not problem.body.is_layered or not solver.affords_balance(problem):
        return None
    is_held = any(problem.fixed_temperature(face) is not None for face in problem.boundaries)
    if is_held and problem.is_partly_lumped:  # q · ∇φ needs the flux in every layer
        return None
    problem, elapsed = from_start(problem, times)
    times = None if elapsed is None else np.asarray(elapsed)
    if times is not None:  # it is sampled at other times, and must still stop at the user's
        solver = replace(
            solver,
            added_breakpoints=TimeBreakpoints(
                np.concatenate([solver.added_breakpoints.times, times])
            ),
        )
    try:
        with np.errstate(all="ignore"):
            imbalance, doubt = _Balance(solver, problem, times).imbalance()
    except _TooCostlyError:
        return None
    sure = abs(imbalance) <= ACCEPTED_IMBALANCE or abs(imbalance) > ACCEPTED_IMBALANCE + doubt
    return imbalance if sure else None


def may_hide_heat(problem: Problem) -> bool:
    """Whether a formula or a callable that is no straight line brings or stores heat."""
    scope = problem.scope(np)
    values = [problem.initial_temperature]
    values += [value for face in problem.boundaries for value in boundary_values(problem, face)]
    for layer in problem.layers:
        values += [*layer.material.capacity_values(), *sources_of(layer)]
    return may_hide(scope, VARIABLES, *values)


def balance_warnings(imbalance: float | None) -> tuple[str, ...]:
    if imbalance is None or abs(imbalance) <= ACCEPTED_IMBALANCE:
        return ()
    return (
        f"The energy does not balance: the solution holds {abs(imbalance):.1%} "
        f"{'less' if imbalance > 0 else 'more'} heat than came in, so trust its temperatures no "
        "further. The solver misses a narrow feature of an input or a property. Give that as a "
        "table, or raise the solver's resolution.",
    )


@compiled
def _sample(
    solver: Solver,
    problem: Problem,
    times: Float[jax.Array, "times"] | None,
    positions: Float[jax.Array, "points dimensions"],
) -> tuple[jax.Array, jax.Array, jax.Array]:
    solution = solver(problem, times, Probes(positions))
    return solution.temperature, solution.heat_flux, solution.ok


class _Samples(NamedTuple):
    """A region's temperatures (times, *nodes) and heat fluxes (times, *nodes, dimensions)."""

    temperature: np.ndarray
    heat_flux: np.ndarray


class _Place(NamedTuple):
    """Quadrature points in a region or on a cut through it; `weights` include the area and φ."""

    region: Region
    lines: dict[str, np.ndarray]
    scope: Scope
    volumes: np.ndarray
    weights: np.ndarray
    slopes: list[np.ndarray]

    def read(self, samples: np.ndarray, rough: bool) -> np.ndarray:
        """From (times, *nodes) to (times, points)."""
        if len(samples) * len(self.weights) > _MAX_SAMPLES:
            raise _TooCostlyError
        for axis, (name, x) in enumerate(self.lines.items(), 1):
            samples = self.region.axes[name].interpolate(samples, x, axis, rough)
        return samples.reshape(len(samples), -1)


class _Balance:
    def __init__(self, solver: Solver, problem: Problem, times: np.ndarray | None) -> None:
        self.solver, self.problem, self.body = solver, problem, problem.layered_body
        self.clock: Panels | None = None
        self.reach = np.inf
        if times is not None:
            self.checkpoints = np.unique(spread(np.unique(times), _CHECKPOINTS + 1))[1:]
            self.clock = time_panels(problem, times, self.checkpoints)
            fastest = max(diffusivity(problem, index) for index in range(len(self.body.layers)))
            self.reach = np.sqrt(fastest * times[-1])
        self.regions = regions(problem, times)

    def imbalance(self) -> tuple[float, float]:
        """The imbalance and its own uncertainty, as shares of the heat that moved."""
        nodes = None if self.clock is None else self.clock.nodes
        sampled = self._solve(nodes)
        weights = np.ones(1) if self.clock is None else self.clock.weights
        rates = np.array([[0 * weights, *self._rates(sampled, rough)] for rough in (False, True)])
        moved = np.sum(np.abs(rates[0]) @ weights) / 2
        doubt = np.sum(np.abs(rates[0] - rates[1]) @ weights)
        hottest = max(np.abs(one.temperature).max() for one in sampled) + 1e-3
        if self.clock is None:
            moved += _ROUNDING * hottest * self._conductance()
            return float(rates[0].sum() / moved), float(doubt / moved)
        doubt += self.clock.quadrature_error(rates[0].sum(axis=0))
        came_in = np.cumsum(rates[0].sum(axis=0) * weights)
        came_in = came_in[np.searchsorted(self.clock.points, self.checkpoints) - 1]
        # The samples shorten a stepper's steps, so the heat stored comes from a solve without them.
        outputs, stored = np.append(0.0, self.checkpoints), np.zeros(len(came_in))
        for region, samples in zip(self.regions, self._solve(outputs), strict=True):
            place = self._place(region)
            fields = np.stack([place.read(samples.temperature[1:], one) for one in (False, True)])
            start = place.scope(self.problem.initial_temperature) + np.zeros(len(place.weights))
            if self.problem.starts_steady:
                start = place.read(samples.temperature[:1], False)[0]
            gained, capacity = self._enthalpy(place, start, fields)
            stored += gained[0] @ place.weights
            moved += np.max(np.abs(gained[0]) @ place.volumes) / 2
            moved += _ROUNDING * hottest * capacity
            doubt += np.max(np.abs(gained[0] - gained[1]) @ place.weights)
        return float(max(came_in - stored, key=abs) / moved), float(doubt / moved)

    def _solve(self, times: np.ndarray | None) -> list[_Samples]:
        """Each region's samples. The times are padded, so that one size is compiled."""
        positions = [region.positions() for region in self.regions]
        every, count = np.concatenate(positions), 1
        if times is not None and self.clock is not None:
            count, size = len(times), 1 << len(self.clock.nodes).bit_length()
            events = time_breakpoints(self.problem, self.problem.scope(np))
            if (size + len(events) + len(self.solver.added_breakpoints.times)) * len(
                every
            ) > _MAX_SAMPLES:
                raise _TooCostlyError
            times = np.pad(times, (0, size - count), "edge")
        temperature, flux, ok = jax.device_get(_sample(self.solver, self.problem, times, every))
        temperature = np.where(ok, temperature, np.nan).reshape(-1, len(every))[:count]
        flux = flux.reshape(-1, *every.shape)[:count]
        found, start = [], 0
        for region, own in zip(self.regions, positions, strict=True):
            shape = (count, *(len(panels.nodes) for panels in region.axes.values()))
            part = slice(start, start + len(own))
            found.append(
                _Samples(temperature[:, part].reshape(shape), flux[:, part].reshape(*shape, -1))
            )
            start = part.stop
        return found

    def _place(self, region: Region, **cut: float) -> _Place:
        """The whole region, or where one coordinate has a given value."""
        lines = {name: panels.points for name, panels in region.axes.items()}
        lengths = {name: panels.weights for name, panels in region.axes.items()}
        for name, x in cut.items():
            lines[name], lengths[name] = np.array([x]), np.ones(1)
        volumes = functools.reduce(np.multiply.outer, lengths.values()).ravel()
        grids = np.meshgrid(*lines.values(), indexing="ij")
        at = {name: grid.ravel() for name, grid in zip(lines, grids, strict=True)}
        volumes = volumes * at.get("r", 1.0) ** self.body.curvature
        scope = self.problem.scope(np)
        scope = scope.at(self.body.extent(scope, region.number), position=at[self.body.axis], **at)
        weight, slopes = self._weight(at)
        return _Place(region, lines, scope, volumes, np.asarray(volumes * weight), slopes)

    def _weight(self, at: dict[str, np.ndarray]) -> tuple[Scalar, list[np.ndarray]]:
        """φ = Π (1 - exp(-(d/ℓ)²)) over the distances d to the held faces, and its gradient."""
        extent = self.body.extent(self.problem.scope(np))
        weight: Scalar = 1.0
        slopes = {name: np.zeros_like(x) for name, x in at.items()}
        for face in self.body.faces:
            if self.problem.fixed_temperature(face) is not None:
                name, side = self.body.face(face)
                length = min(self.reach, (extent[name][1] - extent[name][0]) / 2)
                distance = (at[name] - extent[name][side]) / length
                factor = -np.expm1(-(distance**2))
                slopes = {key: slope * factor for key, slope in slopes.items()}
                slopes[name] += weight * 2 * distance / length * (1 - factor)
                weight = weight * factor
        return weight, list(slopes.values())

    def _rates(self, sampled: list[_Samples], rough: bool) -> Iterator[np.ndarray]:
        """Each flow of heat into the body, at the points of the quadrature in time."""
        for region, samples in zip(self.regions, sampled, strict=True):
            whole = self._place(region)
            for axis, slope in enumerate(whole.slopes):
                if slope.any():
                    flux = whole.read(samples.heat_flux[..., axis], rough)
                    # The two sides of φ's crest count apart, toward the heat that moved.
                    for side in (np.maximum(slope, 0), np.minimum(slope, 0)):
                        yield self._in_time(flux @ (whole.volumes * side), rough)
            for law, values, place in self._loads(region, whole):
                yield self._integral(law, values, place, samples.temperature, rough)

    def _loads(
        self, region: Region, whole: _Place
    ) -> Iterator[tuple[Callable[[Scope], AnyArray], list[Value], _Place]]:
        """Each inflow and source of a region, with the values that it is made of, and its place."""
        problem, body, scope = self.problem, self.body, self.problem.scope(np)
        if (source := region.layer.source) is not None:
            place = whole
            if not scope.reads(source) & {*SPACE, "T"}:  # one point stands for all
                corner = {name: float(panels.edges[0]) for name, panels in region.axes.items()}
                place = self._place(region, **corner)._replace(weights=whole.weights.sum()[None])
            yield functools.partial(Scope.__call__, value=source), [source], place
        low, high = region.axes[body.axis].edges[[0, -1]]
        first = low == body.extent(scope, region.number)[body.axis][0]
        for plane in region.layer.plane_sources:
            at = float(scope(plane.position))
            if at == high or (first and at == low):
                strength = functools.partial(Scope.__call__, value=plane.strength)
                yield strength, [plane.strength], self._place(region, **{body.axis: at})
        extent = body.extent(scope)
        for face in problem.boundaries:
            name, side = body.face(face)
            touches = region.axes[name].edges[-side] == extent[name][side]
            if touches and problem.fixed_temperature(face) is None:
                place = self._place(region, **{name: float(extent[name][side])})
                along = next((other for other in body.coordinates if other != name), name)
                on_face = place.scope.at(
                    {**extent, "position": extent[along]}, position=place.scope[along]
                )
                inflow = functools.partial(problem.inflow, face)
                yield inflow, boundary_values(problem, face), place._replace(scope=on_face)

    def _in_time(self, samples: np.ndarray, rough: bool) -> np.ndarray:
        if self.clock is None:
            return samples
        return self.clock.interpolate(samples, self.clock.points, 0, rough)

    def _integral(
        self,
        law: Callable[[Scope], AnyArray],
        values: list[Value],
        place: _Place,
        samples: np.ndarray,
        rough: bool,
    ) -> np.ndarray:
        """A load over its place, at each point of the quadrature in time."""
        reads, points = place.scope.reads(*values), len(place.weights)
        field = place.read(samples, rough)

        def total(t: np.ndarray, temperature: np.ndarray) -> np.ndarray:
            load = law(place.scope.at(t=t[:, None], T=temperature))
            return np.broadcast_to(load, temperature.shape) @ place.weights

        # A load's peak in temperature may pass between two samples. The two ways then disagree.
        if self.clock is None or ("t" not in reads and (rough or "T" not in reads)):
            return self._in_time(total(np.zeros(len(field)), field), rough)
        times = self.clock.points
        if len(times) * points > _MAX_WORK:
            raise _TooCostlyError
        chunks = np.array_split(times, 1 + len(times) * points // _CHUNK)
        return np.concatenate(
            [total(t, self.clock.interpolate(field, t, 0, rough)) for t in chunks]
        )

    def _enthalpy(
        self, place: _Place, start: np.ndarray, fields: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """H(fields) - H(start) in J/m³ at the place's points, and the place's heat capacity."""
        material, scope = place.region.layer.material, place.scope
        capacity = material.capacity_at(scope.at(T=start)) + np.zeros_like(start)
        values = material.capacity_values()
        if "T" not in scope.reads(*values) or not np.isfinite(fields).all():
            return capacity * (fields - start), float(capacity @ place.volumes)
        ends = np.array([min(fields.min(), start.min()), max(fields.max(), start.max()) + 1e-9])
        typical = region_scope(self.problem, f"layer{place.region.number + 1}")
        outlines = [features(Curve.of(value, typical, "T"), ends) for value in values]
        edges = np.unique(np.concatenate([np.linspace(ends[0], ends[1], 65), *outlines]))
        if scope.reads(*values) & SPACE and len(edges) * len(start) > _MAX_SAMPLES:
            raise _TooCostlyError

        def between(low: np.ndarray, high: np.ndarray) -> np.ndarray:
            points, weights = gauss_rule(low, high)
            return np.sum(weights * material.capacity_at(scope.at(T=points)), axis=0)

        steps = between(edges[:-1, None], edges[1:, None])
        table = np.broadcast_to(np.cumsum(steps, axis=0) - steps, (len(steps), len(start)))

        def enthalpy(temperature: np.ndarray) -> np.ndarray:
            cell = np.clip(np.searchsorted(edges, temperature) - 1, 0, len(steps) - 1)
            return table[cell, np.arange(len(start))] + between(edges[cell], temperature)

        return enthalpy(fields) - enthalpy(start), float(capacity @ place.volumes)

    def _conductance(self) -> float:
        """Roughly the heat that one kelvin drives across the body, in the units of the flows."""
        total = 0.0
        for region in self.regions:
            scope = region_scope(self.problem, f"layer{region.number + 1}")
            length = min(np.ptp(panels.edges) for panels in region.axes.values())
            conductivity = np.mean(region.layer.material.conductivity_at(scope))
            total += conductivity * self._place(region).volumes.sum() / length**2
        return total
