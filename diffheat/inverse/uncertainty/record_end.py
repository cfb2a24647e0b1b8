"""Whether it matters that the data cannot determine the end of a history.

They never can, and the plots shade that stretch. A warning is kept for when it holds something
that the user would quote.
"""

import numpy as np
from jaxtyping import Bool, Float

from diffheat.inverse.objective.prior import trapezoid_weights

# A history is still climbing if its last stretches top all that came before by this share of its
# peak, and by this many standard errors, which a plateau's noise does not.
_CLIMB = 0.05
_CLIMB_DEVIATIONS = 2.0
# With less than this share of the integral there, a guess that is half wrong moves it by under 5%.
_MOST_OF_INTEGRAL = 0.1
# Beyond this share of the record, it is no longer a few last samples.
_MOST_OF_RECORD = 0.25


def end_warnings(
    path: str,
    times: Float[np.ndarray, "times"],
    value: Float[np.ndarray, "times places"],
    std: Float[np.ndarray, "times places"],
    late: Bool[np.ndarray, "times"],
    is_temperature: bool,
) -> list[str]:
    """`late` marks the stretch. `value` is NaN wherever another warning disowns it."""
    start = int(np.argmax(late))
    # A temperature's zero is arbitrary, so it counts from its first value, and has no integral.
    size = np.nan_to_num(np.abs(value - value[0] if is_temperature else value))
    parts = trapezoid_weights(times) * size.sum(axis=1)
    of_record = (times[-1] - times[start]) / np.ptp(times)
    if of_record > _MOST_OF_RECORD:
        cost = f"That is {of_record:.0%} of the record."
    elif _is_climbing(size, std, start):
        cost = "It is still growing there, so its peak may be higher than the one given."
    elif not is_temperature and parts[start:].sum() > _MOST_OF_INTEGRAL * parts.sum():
        cost = f"About {parts[start:].sum() / parts.sum():.0%} of its integral lies there."
    else:
        return []
    return [
        f"The data cannot determine {path} at the end of the record, from {times[start]:.6g} s on: "
        f"too few readings follow. {cost} Log for longer, or leave that stretch out of any "
        "conclusion."
    ]


def _is_climbing(
    size: Float[np.ndarray, "times places"], std: Float[np.ndarray, "times places"], start: int
) -> bool:
    """The estimate may level off for want of data, so the stretch before `start` counts too."""
    before = max(2 * start - len(size), 1)
    earlier = size[:before].max()
    noise = np.nan_to_num(std[before:start]).max(initial=0)
    return bool(size[before:].max() - earlier > max(_CLIMB * size.max(), _CLIMB_DEVIATIONS * noise))
