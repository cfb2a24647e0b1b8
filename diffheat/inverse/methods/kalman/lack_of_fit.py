"""How many readings count as one, where the model has a fault that no function can remove.

A history follows any drift of its sensor. A function of temperature or position cannot, and a
likelihood that took a thousand drifting residuals for independent would bend it into zigzags to
gain a little on each.
"""

from diffheat.inverse.methods.kalman.least_squares import LeastSquares
from diffheat.inverse.methods.kalman.trust_region import damped_solver
from diffheat.inverse.objective.noise.model import NoiseModel
from diffheat.inverse.uncertainty import statistics


def redundancy(noise: NoiseModel, problem: LeastSquares) -> float:
    """The correlation length of what the linear problem leaves with no penalty; 1 with a history.

    The smoothing has no part in that, so a function that starts too stiff cannot keep itself so.
    The step keeps within the largest trust region, beyond which the linear problem means nothing.
    """
    linearised = problem.linearised
    if linearised.misfit.has_history:
        return 1.0
    whitening = problem.whitening
    columns = whitening.apply(linearised.augmented[:, linearised.layout.coefficients])
    columns = columns @ linearised.basis.T
    residuals = whitening.residuals(linearised.residuals)
    step = damped_solver(columns, residuals, linearised.misfit.is_logarithmic)(residuals)
    left = residuals + columns @ step
    series = [left[one.places[whitening.used[one.places]]] for one in noise.series]
    squares = statistics.sum_of_squares(series)
    if squares <= whitening.used_count * noise.floor**2:
        return 1.0
    length = float(statistics.correlated_squares(series) / squares)
    return length if length > statistics.DRIFT_LENGTH else 1.0
