"""Random problems with awkward inputs, each with a solution that shares no code with diffheat.

Linear ones are sums of step responses, from transfer matrices inverted on Talbot's contour.
Nonlinear ones come to rest at the temperature that their enthalpy gives, or are thin enough to
obey an ordinary differential equation.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import integrate, interpolate, optimize, special

import diffheat as dh

SHAPES = [dh.Slab, dh.Cylinder, dh.Sphere]
START = 20.0


class Trial(NamedTuple):
    kind: str
    problem: dh.Problem
    start: float
    times: np.ndarray
    positions: np.ndarray
    expected: np.ndarray
    change: float


class Signal(NamedTuple):
    """A value for diffheat with its parameters, and the same as steps at times since the start."""

    kind: str
    value: object
    parameters: dict
    times: np.ndarray
    rises: np.ndarray


def between(generator, low, high):
    return float(np.exp(generator.uniform(np.log(low), np.log(high))))


def signal(generator, start, duration, mean):
    """An input whose mean over the record is about `mean`."""
    kind = generator.choice(["peak", "box", "train", "floored train", "sine", "step", "table"])
    # A formula reads the clock itself, which is coarse far from its zero.
    finest = max(1e-7 * duration, 1e4 * np.spacing(abs(start)))
    at, width = generator.uniform(0.05, 0.6) * duration, between(generator, finest, duration / 90)
    period = duration / between(generator, 3, min(5000, 0.05 * duration / finest))
    if generator.random() < 0.5:  # a round period divides the outputs' step
        period = duration / (10 * np.ceil(duration / period / 10))
    duty = generator.choice([0.05, 0.2, 0.5])
    numbers = {"a": mean, "t0": start, "at": at, "w": width, "p": period, "d": float(duty)}
    if kind == "peak":
        numbers["a"] = mean * duration / (width * np.sqrt(np.pi))
        text = "a * exp(-((t - t0 - at) / w)**2)"
        edges = np.linspace(-5, 5, 401)
        levels = numbers["a"] * np.sqrt(np.pi) / 2 * np.diff(special.erf(edges)) / np.diff(edges)
        times, rises = at + width * edges, np.diff(levels, prepend=0, append=0)
    elif kind in ("box", "table"):
        numbers["a"] = mean * duration / width
        text = "a * (abs(t - t0 - at) < w / 2)"
        times, rises = at + width * np.array([-0.5, 0.5]), numbers["a"] * np.array([1, -1])
    elif kind in ("train", "floored train"):
        numbers["a"] = mean / duty
        phase = "(t - t0) % p / p" if kind == "train" else "(t - t0) / p - floor((t - t0) / p)"
        text = f"where({phase} < d, a, 0)"
        begins = period * np.arange(duration / period + 1)
        times = np.concatenate([begins, begins + duty * period])
        rises = np.repeat([mean / duty, -mean / duty], len(begins))
    elif kind == "sine":
        numbers["p"] = period = max(period, duration / 300)
        text = "a * (1 - cos(2 * pi * (t - t0) / p))"
        edges = np.arange(0, duration + period, period / 512)
        levels = mean * (1 - np.diff(np.sin(2 * np.pi * edges / period)) * 256 / np.pi)
        times, rises = edges[:-1], np.diff(levels, prepend=0)
    else:
        text, times, rises = "where(t > t0 + at, a, 0)", np.array([at]), np.array([mean])
    if kind == "table":
        table = dh.Table(time=start + np.repeat(times, 2), value=[0, rises[0], rises[0], 0])
        return Signal(kind, table, {}, start + times - start, rises)
    if generator.random() < 0.4:
        return Signal(f"callable {kind}", as_callable(text, "t", numbers), {}, times, rises)
    return Signal(kind, text, numbers, times, rises)


def as_callable(text, variable, numbers):
    names = {name: getattr(jnp, name) for name in ("exp", "cos", "abs", "floor", "where", "pi")}
    return eval(f"lambda {variable}: {text}", {**names, **numbers})


def random_law(generator, diffusion_time):
    """A law, and its factor m(s) on the conductivity. Talbot's contour takes no sharp fronts."""
    kind = generator.choice(["fourier", "fourier", "fourier", "lag", "fractional"])
    tau = between(generator, 1e-3, 0.3) * diffusion_time
    if kind == "lag":
        delta = tau * between(generator, 0.7, 5)
        return dh.DualPhaseLag(tau, delta), lambda s: (1 + delta * s) / (1 + tau * s)
    if kind == "fractional":
        order = generator.uniform(0.2, 0.5)
        return dh.Fractional(tau, order), lambda s: 1 / (1 + (tau * s) ** order)
    return dh.Fourier(), lambda s: 1 + 0 * s


def admittance(curvature, beta, low, high, inner):
    """T'/T at `high` and T(low)/T(high) in one layer, given T'/T at `low`; None at the centre."""
    order = (curvature - 1) / 2

    def modes(x):
        z = beta * x
        if curvature == 0:
            return 1 + 0 * z, beta, 1 + 0 * z, -beta
        # Scaled by exp(-z) and exp(z), which the caller puts back.
        rising = [x**-order * special.ive(n, z) * np.exp(-1j * z.imag) for n in (order, order + 1)]
        falling = [x**-order * special.kve(n, z) for n in (order, order + 1)]
        return rising[0], beta * rising[1], falling[0], -beta * falling[1]

    decay, (f, df, g, dg) = np.exp(-beta * (high - low)), modes(high)
    if inner is None:
        centre = (beta / 2) ** order / special.gamma(order + 1)
        return df / f, centre * decay / f
    f0, df0, g0, dg0 = modes(low)
    mix = (inner * f0 - df0) / (dg0 - inner * g0)
    below = f + mix * g * decay**2
    return (df + mix * dg * decay**2) / below, (f0 + mix * g0) * decay / below


def step_response(transfer, elapsed):
    """By Talbot's fixed contour (Abate and Valkó, 2004), at each of `elapsed` > 0."""
    count = 24
    angle = np.pi * np.arange(1, count) / count
    cot = 1 / np.tan(angle)
    z = 0.4 * count * np.append(1, angle * (cot + 1j))
    weights = np.exp(z) * np.append(0.5, 1 + 1j * (angle + (angle * cot - 1) * cot))
    s = z / elapsed[:, None]
    return 0.4 / elapsed * np.real((transfer(s) / s) @ weights)


def linear_trial(generator):
    """The outer face is driven, and the inner one loses heat, is held, or is the centre."""
    curvature, count = generator.integers(3), generator.integers(1, 3)
    bore = between(generator, 2e-3, 0.1) * (curvature > 0 and generator.random() < 0.5)
    layers = [
        (between(generator, 1e-3, 0.03), between(generator, 0.5, 200), between(generator, 1e6, 4e6))
        for _ in range(count)
    ]
    contact = between(generator, 1e3, 1e5) if count > 1 and generator.random() < 0.5 else None
    edges = bore + np.cumsum([0, *(layer[0] for layer in layers)])
    diffusion_time = sum(d * np.sqrt(c / k) for d, k, c in layers) ** 2
    duration = float(f"{diffusion_time * between(generator, 0.1, 30):.1g}")
    start = generator.choice([0.0, 0.0, -7.3 * duration, 3600.0, 1.7e9 * (duration > 5)])
    law, factor = random_law(generator, diffusion_time)
    resistance = sum(d / k for d, k, _ in layers)
    drive = generator.choice(["flux", "flux", "convection", "temperature"])
    h = between(generator, 0.1, 10) / resistance
    mean = 10 / resistance if drive == "flux" else 10.0
    given = signal(generator, start, duration, mean)
    loss = generator.choice([0.0, 1 / resistance, np.inf]) if bore or not curvature else None

    def transfer(s):
        ratios, inward = [], None
        if loss is not None:
            inward = min(loss, 1e12 / resistance) + 0 * s
        for index, (_, k, c) in enumerate(layers):
            k = k * factor(s)
            slope = None if inward is None else inward / k
            slope, ratio = admittance(curvature, np.sqrt(c * s / k), *edges[index:][:2], slope)
            inward, drop = k * slope, 1.0
            if index == 0 and contact:
                drop = 1 / (1 + inward / contact)
            inward = inward * drop
            ratios.append(ratio * drop)
        face = {"flux": 1 / inward, "convection": h / (h + inward), "temperature": 1 + 0 * s}[drive]
        return np.stack([face * np.prod(ratios, axis=0), face])

    times = start + duration * np.linspace(0, 1, generator.choice([2, 3, 11, 61]))[1:]
    ages = np.geomspace(1e-9 * duration, duration * 1.01, 600)
    curve = interpolate.CubicSpline(np.log(ages), step_response(transfer, ages), axis=1)
    rows = []
    for age in (time - start - given.times for time in times):
        begun = age > max(ages[0], 4 * np.spacing(abs(start)))
        rows.append(curve(np.log(age[begun])) @ given.rises[begun])
    inner, outer = ("front", "back") if curvature == 0 else ("inner", "outer")
    faces = {
        outer: {
            "flux": dh.Flux(given.value),
            "convection": dh.Convection(h, given.value),
            "temperature": dh.Temperature(given.value),
        }[drive]
    }
    if loss:
        faces[inner] = dh.Temperature(0.0) if loss == np.inf else dh.Convection(loss, 0.0)
    built = [
        dh.Layer(d, dh.Material(k, 1000, c / 1000), contact_conductance=None if i else contact)
        for i, (d, k, c) in enumerate(layers)
    ]
    body = SHAPES[curvature](built, **({"inner_radius": bore} if curvature else {}))
    problem = dh.Problem(body, faces, 0.0, law=law, parameters=given.parameters)
    # A held face may jump at an output, where only rounding decides its value.
    kept = slice(1 if drive == "temperature" else 2)
    if drive == "temperature" and loss == np.inf:
        return linear_trial(generator)
    change = max(np.abs(rows).max(), mean * curve(np.log(duration))[1])
    kind = f"{law.kind}, {drive}, {given.kind}"
    return Trial(kind, problem, start, times, edges[[0, -1]][kept], np.array(rows)[:, kept], change)


def peak_in_temperature(generator, base, area, low, high):
    """base + a peak: its name, its value and parameters, and it and its integral in NumPy."""
    kind = generator.choice(["bell", "lorentzian", "box"])
    at, width = generator.uniform(low, high), between(generator, 0.02, 5)
    numbers = {"b": base, "A": area, "Tp": at, "dT": width}
    text, shape, integral = {
        "bell": (
            "exp(-((T - Tp) / dT)**2) / pi**0.5",
            lambda u: np.exp(-(u**2)) / np.sqrt(np.pi),
            lambda u: special.erf(u) / 2,
        ),
        "lorentzian": (
            "1 / (1 + ((T - Tp) / dT)**2) / pi",
            lambda u: 1 / (1 + u**2) / np.pi,
            lambda u: np.arctan(u) / np.pi,
        ),
        "box": (
            "(abs(T - Tp) < dT / 2)",
            lambda u: abs(u) < 0.5,
            lambda u: np.clip(u, -0.5, 0.5),
        ),
    }[kind]
    value = f"b + A / dT * {text}"
    if generator.random() < 0.4:
        kind, value, numbers = f"callable {kind}", as_callable(value, "T", numbers), {}
    return (
        kind,
        value,
        numbers,
        lambda T: base + area / width * shape((T - at) / width),
        lambda T: base * T + area * integral((T - at) / width),
    )


def latent_heat_trial(generator):
    """An insulated body is heated through a peak of its specific heat, and comes to rest."""
    curvature, size = generator.integers(3), between(generator, 1e-3, 0.01)
    latent = between(generator, 2e3, 2e5)
    kind, heat, numbers, _, enthalpy = peak_in_temperature(generator, 2000.0, latent, 35, 60)
    conductivity = between(generator, 1, 50)
    heating = float(f"{1.6e6 * size**2 / conductivity * between(generator, 20, 300):.1g}")
    gained = latent + 2000 * generator.uniform(70, 100)
    flux = 800 * gained * size / (curvature + 1) / heating
    start = generator.choice([0.0, 1.7e9])
    table = dh.Table(time=start + np.array([heating, heating]), value=[flux, 0])
    gained *= (start + heating - start) / heating
    end = optimize.brentq(lambda T: enthalpy(T) - enthalpy(START) - gained, START, 1000)
    body = SHAPES[curvature]([dh.Layer(size, dh.Material(conductivity, 800, heat))])
    problem = dh.Problem(body, {body.faces[-1]: dh.Flux(table)}, START, parameters=numbers)
    times, positions = np.array([start + 3 * heating]), np.array([0.0, size])
    return Trial(
        f"specific heat, {kind}",
        problem,
        start,
        times,
        positions,
        np.full((1, 2), end),
        end - START,
    )


def boiling_trial(generator):
    """A body of one temperature cools through a peak of its heat transfer coefficient."""
    curvature, area = generator.integers(3), between(generator, 300, 3e4)
    kind, h, numbers, coefficient, _ = peak_in_temperature(generator, 100.0, area, 200, 400)
    body = SHAPES[curvature]([dh.Layer(0.002, dh.Material(1e7, 8000, 500))])
    faces = {body.faces[-1]: dh.Convection(h, START)}
    capacity, temperatures = 8000 / (curvature + 1), np.linspace(500, 50, 2_000_001)
    slowness = capacity / (coefficient(temperatures) * (temperatures - START))
    clock = integrate.cumulative_trapezoid(slowness, -temperatures, initial=0)
    times = clock[-1] * np.linspace(0, 1, generator.choice([2, 4]))[1:]
    problem, expected = (
        dh.Problem(body, faces, 500.0, parameters=numbers),
        np.interp(times, clock, temperatures),
    )
    return Trial(f"coefficient, {kind}", problem, 0.0, times, np.zeros(1), expected[:, None], 450.0)


def narrow_source_trial(generator):
    """A thin heated zone in an insulated slab, which comes to rest."""
    at, width = generator.uniform(0.001, 0.009), between(generator, 1e-6, 3e-4)
    numbers = {"a": 4e4 / (width * np.sqrt(np.pi)), "x0": at, "w": width}
    source = "a * exp(-((x - x0) / w)**2) * (t < 10)"
    law = dh.Fourier() if generator.random() < 0.6 else dh.DualPhaseLag(0.1, 0.2)
    body = dh.Slab([dh.Layer(0.01, dh.Material(40, 8000, 500), source=source)])
    problem = dh.Problem(body, {}, START, law=law, parameters=numbers)
    share = (special.erf(at / width) + special.erf((0.01 - at) / width)) / 2
    expected = np.full((1, 1), START + 10 * share)
    return Trial(f"{law.kind}, source", problem, 0.0, np.array([40.0]), np.zeros(1), expected, 10.0)


KINDS = [linear_trial] * 6 + [latent_heat_trial] * 2 + [boiling_trial, narrow_source_trial]


def trial(seed):
    return KINDS[seed % len(KINDS)](np.random.default_rng(seed))


def outcome(trial, check):
    """ "refused" or "warned" with the text; else "solved", and the error over the change."""
    try:
        solution = dh.solve(
            trial.problem, trial.times, trial.positions, start=trial.start, check=check
        )
    except (dh.InputError, dh.SolverError) as error:
        return "refused", str(error)
    # Hints at a slip of units say nothing of the solution.
    if doubts := [text for text in solution.warnings if "Check that lengths" not in text]:
        return "warned", " ".join(doubts)
    return "solved", float(np.abs(solution.temperature - trial.expected).max() / trial.change)
