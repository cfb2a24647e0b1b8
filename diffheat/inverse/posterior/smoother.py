"""Independent draws of unknown functions, and of any numbers beside them, from the smoother.

Given its smoothing, the linearised problem has a Gaussian posterior in the fit's coordinates. Each
draw takes one of the smoothings that the band allows for, by its probability, and is

    that smoothing's estimate + √f σ (a draw of its error) + N shifts,

for the variance inflation f, the whitened noise σ, and the sensitivities N to the nuisances.
"""

import numpy as np
from jaxtyping import Float

from diffheat.inverse.methods.kalman.least_squares import LeastSquares
from diffheat.inverse.methods.kalman.linear_problem import Linearised
from diffheat.inverse.methods.kalman.uncertainty import SmootherOutcome
from diffheat.inverse.objective.jacobian import Residuals
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.uncertainty.bands import draw_count
from diffheat.progress import Progress


def smoother_errors(
    misfit: Misfit,
    outcome: SmootherOutcome,
    residuals: Residuals,
    *,
    count: int,
    generator: np.random.Generator,
    progress: Progress,
) -> Float[np.ndarray, "count size"]:
    """Draws of x less its estimate, for f = 1 and no shifts."""
    hypotheses = outcome.hypotheses
    linearised = Linearised(misfit, outcome.x, residuals, hypotheses[0].priors)
    problem = LeastSquares(linearised, outcome.whitening)
    probabilities = np.array([one.probability for one in hypotheses])
    picked = generator.choice(len(hypotheses), count, p=probabilities / probabilities.sum())
    # Lots of one size share a compilation, and bound the filter's memory.
    lot = draw_count(misfit)
    errors = np.empty((count, misfit.size))
    done = 0
    for index, (_, priors, log_variances) in enumerate(hypotheses):
        offset = problem.posterior(priors, log_variances).x - outcome.x
        own = np.flatnonzero(picked == index)
        for rows in (own[first : first + lot] for first in range(0, len(own), lot)):
            progress("Drawing from the smoother", done / count)
            drawn = problem.error_draws(priors, log_variances, lot, generator)
            errors[rows] = offset + outcome.level * drawn.T[: len(rows)]
            done += len(rows)
    return errors
