"""How long a body remembers its start, and a warning that one was hardly steady at that start."""

import numpy as np

from diffheat.inverse.result import Run
from diffheat.model.checks import typical_temperature
from diffheat.model.problem import Problem
from diffheat.model.slots import slots
from diffheat.model.unknowns import Column

# After so many time constants, 2% of the error of the start is left.
_FORGOTTEN = 4.0
# An input is restless if it covers this fraction of its range in this fraction of the record.
_RESTLESS = 0.1
_FIRST_PART = 0.1
_SLICES = 24


def steady_start_warnings(run: Run, given: Problem) -> list[str]:
    """`given` is the problem as the user wrote it, with its columns."""
    if run.times is None or not given.starts_steady or given.body.dimensions > 1:
        return []
    logged = {slot.path for slot in slots(given) if isinstance(slot.value, Column)}
    scope = run.problem.scope(np).at(t=run.times)
    is_early = run.times <= run.times[0] + _FIRST_PART * np.ptp(run.times)
    courses = {one.path: scope(one.value) for one in slots(run.problem) if one.path in logged}
    restless = [
        path
        for path, values in courses.items()
        if values.ndim and np.ptp(values[is_early]) > _RESTLESS * np.ptp(values)
    ]
    if not restless or forgets_start(run):
        return []
    needed = _FORGOTTEN * _time_constant(run)
    return [
        f"The body is taken to start steady, but {restless[0]} varies from the first, and the "
        f"fitted body takes about {needed:.3g} s to forget a wrong start. The results may be far "
        "off. Begin fit_window that much later, or make the initial temperature unknown."
    ]


def forgets_start(run: Run) -> bool:
    """Whether the fitted readings surely come too late to depend on the initial temperature."""
    assert run.times is not None
    body = run.problem.body
    if body.dimensions > 1 or body.missing_face is not None:
        return False
    is_fitted = np.isfinite([run.counted[one.name] for one in run.sensors if one.fit]).any(axis=0)
    waited = run.times[np.argmax(is_fitted)] - run.times[0]
    return bool(waited > 0 and waited > _FORGOTTEN * _time_constant(run))


def _time_constant(run: Run) -> float:
    """Of the slowest mode, by Rayleigh's quotient on the temperatures of an even heating."""
    problem, body = run.problem, run.problem.layered_body
    assert run.times is not None
    surfaces = {face: one[0] for face, one in run.surface_temperature.items()}
    level = np.mean([*surfaces.values()] or [typical_temperature(problem)])
    scope = problem.scope(np).at(t=run.times[0], T=level)
    resistances, capacities = [], []
    for index, layer in enumerate(body.layers):
        extent = body.extent(scope, index)
        low, high = extent[body.axis]
        x = low + (high - low) * (np.arange(_SLICES) + 0.5) / _SLICES
        at = scope.at(extent, position=x, **{body.axis: x})
        width, area = (high - low) / _SLICES, x**body.curvature
        own = width / area / layer.material.conductivity_at(at)
        if layer.contact_conductance is not None:
            own[-1] += 1 / area[-1] / scope(layer.contact_conductance)
        resistances.append(own)
        capacities.append(width * area * layer.material.capacity_at(at))
    films = [1e30, 1e30]
    for face in problem.boundaries:
        side = body.face(face)[1]
        if problem.fixed_temperature(face) is not None:
            films[side] = 0.0
            continue
        loss = problem.inflow(face, scope) - problem.inflow(face, scope.at(T=level + 1))
        radius = body.extent(scope)[body.axis][side]
        films[side] = 1 / max(float(loss) * radius**body.curvature, 1e-30)
    each, capacity = np.concatenate(resistances), np.concatenate(capacities)
    before = films[0] + np.cumsum(each) - each / 2
    after = films[1] + np.cumsum(each[::-1])[::-1] - each / 2
    green = np.minimum.outer(before, before) * np.minimum.outer(after, after) / (before + after)
    rise = green @ capacity
    return float(capacity @ rise**2 / (capacity @ rise))
