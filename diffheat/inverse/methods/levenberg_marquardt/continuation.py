"""Misfits whose fronts are softened, to lead a fit toward the sharp one.

A front that passes between two samples has no derivative at either, so the misfit of a wave is a
staircase on which every method stops. A small gradient lag δ widens a front to sqrt(δ t).
"""

from collections.abc import Iterator

import numpy as np

from diffheat.inverse.objective.misfit import Misfit, Record
from diffheat.model.slots import replace
from diffheat.solvers.laplace.inversion import Inversion

# The first δ as a share of the record, and by how much each is smaller than the one before.
_FIRST, _FALL = 3e-3, 20.0
ITERATIONS = 10
"""How many steps a fit should take on each softened misfit, at most."""


def _has_fronts(record: Record) -> bool:
    return isinstance(record.solver, Inversion) and record.problem.law.has_lag


def _soften(record: Record, share: float) -> Record:
    if not _has_fronts(record):
        return record
    lag = float(share * np.ptp(record.times))
    return replace(record, solver=replace(record.solver, softening=lag))


def softened(misfit: Misfit) -> Iterator[Misfit]:
    """Ever sharper misfits, until fronts are narrower than a sample. All share one compilation."""
    samples = max((len(one.times) for one in misfit.records if _has_fronts(one)), default=0)
    share = _FIRST
    while share * min(samples, 3000) ** 2 > 1 / _FALL:
        yield replace(misfit, records=tuple(_soften(one, share) for one in misfit.records))
        share /= _FALL
