"""Misfits whose fronts are softened, to lead a fit toward the sharp one.

A front that passes between two samples has no derivative at either, so the misfit of a wave is a
staircase on which every method stops. A small gradient lag δ widens a front to sqrt(δ t).
"""

from collections.abc import Iterator

import numpy as np

from diffheat.inverse.objective.misfit import Misfit, Record
from diffheat.model.slots import replace

# The first δ as a fraction of the record, and by how much each is smaller than the one before.
_FIRST_FRACTION = 3e-3
_FALL = 20.0
# A longer record has no more stages than one with this many samples.
_MOST_SAMPLES = 3000
ITERATIONS = 10
"""How many steps a fit should take on each softened misfit, at most."""


def _soften(record: Record, fraction: float) -> Record | None:
    """With δ as a `fraction` of its duration; None if it has no fronts that can be softened."""
    if record.solver is None or record.is_steady or not record.problem.law.has_lag:
        return None
    solver = record.solver.with_gradient_lag(float(fraction * np.ptp(record.sample_times)))
    return None if solver is None else replace(record, solver=solver)


def softened(misfit: Misfit) -> Iterator[Misfit]:
    """Ever sharper misfits, until fronts are narrower than a sample. All share one compilation."""
    with_fronts = [one for one in misfit.records if _soften(one, _FIRST_FRACTION) is not None]
    samples = max((len(record.sample_times) for record in with_fronts), default=0)
    fraction = _FIRST_FRACTION
    while fraction * min(samples, _MOST_SAMPLES) ** 2 > 1 / _FALL:
        records = tuple(_soften(record, fraction) or record for record in misfit.records)
        yield replace(misfit, records=records)
        fraction /= _FALL
