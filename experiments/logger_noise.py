"""The default fit on simulated logs with every kind of logger's noise.

`python -m experiments.logger_noise histories sensors numbers` runs only the parts that are named.
"""

import sys

import numpy as np

import diffheat as dh
from experiments import logger
from experiments.logger import DEPTH, FLUXES, KEPT, NOISE, NOISES, TIMES

DRAWS, NUMBER_DRAWS = 20, 200


def history_scores(flux, kind, seed):
    """The error over hindsight's, the coverage, the band's width over what the error calls for,
    and whether the band holds the peak, and the intervals the peak and the integral."""
    values = logger.readings(logger.temperature(flux), kind, seed)
    found = logger.fit_flux(values, check=False)["front.flux"]
    true = flux(TIMES)
    error = logger.rms_error(found.value, flux)
    inside = (found.lower <= true) & (true <= found.upper)
    peak = np.argmax(true)
    return (
        error / logger.hindsight_error(values, flux),
        inside[KEPT].mean(),
        np.sqrt(np.mean(found.std[KEPT] ** 2)) / error,
        inside[peak],
        abs(abs(found.peak.value) - true[peak]) <= 1.96 * found.peak.std,
        abs(found.integral.value - np.trapezoid(true, TIMES)) <= 1.96 * found.integral.std,
    )


def histories(kinds=NOISES, fluxes=FLUXES, draws=DRAWS):
    print("noise, flux: medians of error / hindsight's, coverage and width; then the fraction of")
    print("draws with the peak in the band, and the peak and the integral in their intervals")
    for kind in kinds:
        for name in fluxes:
            scores = np.array([history_scores(FLUXES[name], kind, seed) for seed in range(draws)])
            figures = (*np.median(scores[:, :3], axis=0), *scores[:, 3:].mean(axis=0))
            print(f"{kind:13}{name:9}", *(f"{one:5.2f}" for one in figures), flush=True)


def second_sensor_ratio(flux, seed, depth):
    """The error with a second sensor of 30 times the noise, over that without it."""
    first = logger.readings(logger.temperature(flux), "white", seed)
    second = logger.readings(logger.temperature(flux, depth), "white", 1000 + seed, 30 * NOISE)
    log = dh.Log(TIMES, {"TC": first, "noisy": second})
    sensors = [dh.Sensor("TC", DEPTH), dh.Sensor("noisy", depth)]
    both = dh.fit(logger.slab(dh.UnknownHistory()), log, sensors, check=False)
    results = (both, logger.fit_flux(first, check=False))
    with_it, without = (logger.rms_error(one["front.flux"].value, flux) for one in results)
    return with_it / without


def sensors():
    print("flux: the error with a second, noisy sensor over that without it; median and worst")
    for name, flux in FLUXES.items():
        ratios = [second_sensor_ratio(flux, seed, 0.5) for seed in range(DRAWS)]
        print(f"{name:9} {np.median(ratios):5.2f} {max(ratios):5.2f}", flush=True)


def conductivity_fit(kind, seed, beside_history):
    """The estimate of a conductivity of 1, from two sensors under the triangle."""
    triangle = FLUXES["triangle"]
    depths = {"near": DEPTH, "far": 0.8}
    columns = {
        name: logger.readings(logger.temperature(triangle, depth), kind, 2 * seed + index)
        for index, (name, depth) in enumerate(depths.items())
    }
    flux = dh.UnknownHistory() if beside_history else dh.Table(time=TIMES, value=triangle(TIMES))
    problem = logger.slab(flux, dh.Unknown(1.2))
    sensors = [dh.Sensor(name, depth) for name, depth in depths.items()]
    return dh.fit(problem, dh.Log(TIMES, columns), sensors, check=False)["layer1.conductivity"]


def numbers(kinds=("white", "lag 0.8", "average of 5"), ways=(False, True), draws=NUMBER_DRAWS):
    print("noise: the coverage of a conductivity's 95% interval, and its rms error over its std")
    for beside_history in ways:
        for kind in kinds:
            found = [conductivity_fit(kind, seed, beside_history) for seed in range(draws)]
            coverage = np.mean([one.interval[0] <= 1 <= one.interval[1] for one in found])
            ratio = np.sqrt(np.mean([((one.value - 1) / one.std) ** 2 for one in found]))
            way = "beside a history" if beside_history else "alone"
            print(f"{kind:13}{way:17} {coverage:5.3f} {ratio:5.2f}", flush=True)


def main():
    parts = {part.__name__: part for part in (histories, sensors, numbers)}
    for name in sys.argv[1:] or parts:
        parts[name]()


if __name__ == "__main__":
    main()
