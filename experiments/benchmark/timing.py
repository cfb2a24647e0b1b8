"""Timing shared by the benchmarks."""

import time
from typing import NamedTuple

import jax


class Timing(NamedTuple):
    first: float
    warm: float
    value: object


def measure(function, budget=1.0):
    """Seconds for the first call and for the best of the calls that fit in `budget` seconds."""

    def once():
        start = time.perf_counter()
        value = jax.block_until_ready(function())
        return time.perf_counter() - start, value

    first, value = once()
    warm = [once()[0]]
    while sum(warm) < budget:
        warm.append(once()[0])
    return Timing(first, min(warm), value)


def show(name, timing, note=""):
    first, warm = 1e3 * timing.first, 1e3 * timing.warm
    print(f"{name:<46} first {first:10.1f} ms   warm {warm:10.3f} ms   {note}")


def ratio(name, value, target):
    print(f"  {name}: {value:,.1f} (target: {target})")
