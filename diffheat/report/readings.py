"""The tables of what the model gives at the sensors and the faces."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from diffheat.model.sensor import Sensor
from diffheat.report.formatting import number, to_precision, unit_text
from diffheat.report.names import capitalised
from diffheat.report.prefixes import shown_unit
from diffheat.report.tables import Listing, shared_unit

if TYPE_CHECKING:
    from diffheat.inverse.result import Run

# However exact a solve is, no input is known to better than this share of what it moves.
_FINEST_SHARE = 1e-3
_FLUX_SHARE = 1e-2  # A flux is a derivative, and has a digit less.


def temperature_error(run: Run, error: float | None) -> float:
    """What sets the digits of a run's temperatures, from a fit's noise or a solve's `error`."""
    thermometers = [run.modelled[one.name] for one in run.sensors if one.reads_temperature]
    everywhere = [*thermometers, *run.surface_temperature.values()]
    return _at_least(error, np.concatenate(everywhere) if everywhere else np.zeros(1))


def reading_error(run: Run, sensor: Sensor, error: float | None) -> float:
    """The same for one sensor. `error` is in K, so it says nothing of any but a thermometer."""
    if sensor.reads_temperature:
        return temperature_error(run, error)
    return _at_least(None, run.modelled[sensor.name])


def _at_least(error: float | None, values: Float[np.ndarray, "values"]) -> float:
    return float(np.fmax(error or 0.0, _FINEST_SHARE * (np.ptp(values) or abs(values[0]))))


def sensors(runs: Sequence[Run], error: float | None = None) -> Listing:
    """A measured sensor has the digits of its residuals, and a thermometer those of `error`."""
    problem = runs[0].problem
    steady = runs[0].times is None
    level, each = shared_unit([unit for run in runs for unit in run.units.values()])
    difference = level.replace("°C", "K")
    places = [[one.location(run.problem.scope(np)) for one in run.sensors] for run in runs]
    length = shown_unit("m", max((np.abs(at).max() for own in places for at in own), default=0))
    rows: list[list[str]] = []
    for run, own_places in zip(runs, places, strict=True):
        residuals = run.residuals
        for sensor, place in zip(run.sensors, own_places, strict=True):
            at = ", ".join(length.rounded(part, 6) for part in place)
            values = run.modelled[sensor.name]
            misfit = residuals.get(sensor.name, np.zeros(0))
            misfit = misfit[np.isfinite(misfit)]
            rms = float(np.sqrt(np.mean(misfit**2))) if misfit.size else None
            # One steady residual says little of the noise.
            std = rms if rms and not steady else reading_error(run, sensor, error)
            rows.append(
                [
                    run.prefix + sensor.name,
                    f"[{at}]" if "," in at else at,
                    to_precision(values[-1], std),
                    "" if steady else to_precision(values.max(), std),
                    "" if rms is None else number(rms, 2),
                    each[len(rows)],
                    "" if sensor.fit else "not fitted: a check",
                ]
            )
    coordinates = length.heading(", ".join(problem.body.coordinates))
    only = "Temperature" if all(one.reads_temperature for one in runs[0].sensors) else "Reading"
    sizes = [(only if steady else "Final") + level, f"Highest{level}", f"Residual rms{difference}"]
    return Listing("Sensors", ["Sensor", coordinates, *sizes, "Unit", "Note"], rows)


def faces(runs: Sequence[Run], error: float | None = None) -> Listing:
    """`error` is that of a temperature. The fluxes share the last digit of the largest."""
    problem = runs[0].problem
    largest = max((abs(one[-1]) for run in runs for one in run.net_flux.values()), default=0.0)
    flux = shown_unit("W/m²", largest)
    least = _FLUX_SHARE * largest

    def flux_text(value: float) -> str:
        return flux.value(value, least) if abs(value) > _FLUX_SHARE * least else "0"

    rows = [
        [
            run.prefix + face,
            to_precision(values[-1], temperature_error(run, error)),
            flux_text(run.net_flux[face][-1]),
        ]
        for run in runs
        for face, values in run.surface_temperature.items()
    ]
    final = "" if runs[0].times is None else "final "
    mean = "" if problem.body.dimensions == 1 else "mean "
    names = (f"temperature ({unit_text('T', problem)})", flux.heading("flux into the body"))
    return Listing("Faces", ["Face", *(capitalised(final + mean + name) for name in names)], rows)
