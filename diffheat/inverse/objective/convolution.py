"""The response to histories under a law with memory, from two derivatives for each.

A linear body that is sampled evenly answers a change at any sample as it does one at the second,
only later (Duhamel's principle). The first sample differs, since nothing leads up to it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from diffheat.inverse.objective import state_space
from diffheat.inverse.objective.misfit import Misfit
from diffheat.numerics.realisation import convolved, realised
from diffheat.numerics.state_space import StateSpace, Steps

# Samples are even if none is further from its place than this fraction of a step.
_EVEN = 0.01


class HatResponses(NamedTuple):
    """To a unit of each input at the `first` sample, and from then on to one at any `later`.

    `slopes` are the inputs' units for one of the vector.
    """

    first: Float[np.ndarray, "times sensors inputs"]
    later: Float[np.ndarray, "times-1 sensors inputs"]
    slopes: Float[np.ndarray, "times inputs"]

    def to(
        self, inputs: Float[np.ndarray, "times inputs columns"]
    ) -> Float[np.ndarray, "times sensors columns"]:
        """The response to changes of the vector's entries."""
        values = inputs * self.slopes[:, :, None]
        response = self.first @ values[0]
        response[1:] += convolved(self.later, values[1:])
        return response

    def back(
        self, readings: Float[np.ndarray, "times sensors"]
    ) -> Float[np.ndarray, "times inputs"]:
        """The transpose of `to`."""
        later = convolved(self.later.swapaxes(1, 2), readings[:0:-1, :, None])[::-1, :, 0]
        return np.vstack([np.tensordot(readings, self.first, 2), later]) * self.slopes


class TooManyStates(Exception):
    """A response has more detail than a filter can carry, as that of an undamped wave has."""


def is_convolution(misfit: Misfit, run: int) -> bool:
    """Whether a record with no states of its own has histories that `HatResponses` describe."""
    if not state_space.histories_of(misfit, run) or state_space.has_states(misfit, run):
        return False
    times = misfit.records[run].sample_times
    even, step = np.linspace(times[0], times[-1], len(times), retstep=True)
    is_even = len(times) > 2 and np.abs(times - even).max() <= _EVEN * step
    return bool(is_even) and state_space.is_time_invariant(misfit, run)


def is_exactly_linear(misfit: Misfit) -> bool:
    """Whether one step with these derivatives is exact. Shifted ones have the solver's error."""
    runs = range(len(misfit.records))
    return state_space.is_linear_fit(misfit) and not any(
        is_convolution(misfit, run) for run in runs
    )


def derivatives(
    misfit: Misfit, x: Float[np.ndarray, "size"], basis: Float[np.ndarray, "size directions"]
) -> tuple[
    Float[np.ndarray, "readings directions"],
    Float[np.ndarray, "readings nuisances"],
    dict[int, HatResponses],
]:
    """As `Misfit.derivatives`, and the responses of each record that is a convolution."""
    runs = [run for run in range(len(misfit.records)) if is_convolution(misfit, run)]
    if not runs:
        return *misfit.derivatives(x, basis), {}
    entries = {run: state_space.entries_of(misfit, run) for run in runs}
    rest = basis.copy()
    rest[np.concatenate([one.ravel() for one in entries.values()])] = 0
    is_plain = rest.any(axis=0)
    hats = np.concatenate([one[:2].ravel() for one in entries.values()])
    units = (np.arange(misfit.size)[:, None] == hats).astype(float)
    found, by_nuisance = misfit.derivatives(x, np.hstack([rest[:, is_plain], units]))
    columns = np.zeros((len(found), basis.shape[1]))
    columns[:, is_plain], by_hat = np.split(found, [is_plain.sum()], axis=1)
    slopes = np.concatenate([block.scale.slope(x[block.span]) for block in misfit.blocks])
    responses = {}
    for run, own in entries.items():
        pairs = misfit.by_record(by_hat[:, np.isin(hats, own)])[run] / slopes[own[:2].ravel()]
        first, second = np.split(pairs, 2, axis=2)
        responses[run] = HatResponses(first, second[1:], slopes[own])
        misfit.by_record(columns)[run][...] += responses[run].to(basis[own])
    return columns, by_nuisance, responses


def realised_state_space(misfit: Misfit, run: int, responses: HatResponses) -> StateSpace:
    """A state space with these responses, in the coordinates of the vector.

    The first sample's value is an input of its own to the realisation.
    """
    record = misfit.records[run]
    first, later, slopes = responses
    state_space.require_finite(first, later)
    weights = np.array([float(sensor.fit) for sensor in record.sensors])[:, None]
    found = realised(weights * np.concatenate([first[1:-1], later[1:]], axis=2))
    if found is None:
        raise TooManyStates
    from_first, from_later = np.split(found.input, 2, axis=1)
    earlier = np.concatenate([0 * slopes[:1], slopes[:-1]])[:, None]
    before = from_later[None] * earlier
    before[1] = from_first * earlier[1]
    direct = later[:1] * slopes[:, None]
    direct[0] = first[0] * slopes[0]
    times = record.sample_times
    widths = np.diff(times, prepend=times[0])
    steps = Steps(widths, np.zeros((len(times), 0)), before, 0 * before, direct)
    return StateSpace(steps, found.output, record.fitted, found.transition)
