"""The misfit, linearised: the columns and state spaces of one Gauss-Newton problem.

A history that has a state space is left to the Kalman filter, but for its level. That level, the
knots of every other function, and the numbers are the coefficients of one small dense problem.
`least_squares.py` solves it.
"""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Self

import numpy as np
from jaxtyping import Float

from diffheat.inverse.objective import convolution, state_space
from diffheat.inverse.objective.jacobian import Residuals, Vector, consecutive_slices, record_rows
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.objective.prior import Prior
from diffheat.numerics.state_space import StateSpace, respond
from diffheat.numerics.stored_programs import compiled

DENSE_POINTS = 400
"""A history with no state space has at most this many, since its cost is cubic in them."""


def is_filtered(misfit: Misfit, prior: Prior) -> bool:
    return prior.block.is_history and (
        state_space.has_states(misfit, prior.block.run) or is_realised(misfit, prior)
    )


def is_realised(misfit: Misfit, prior: Prior) -> bool:
    """Whether a history is too long to be dense, and takes its states from its response."""
    is_long = prior.block.is_history and not prior.is_thinned and len(prior.knots) > DENSE_POINTS
    return is_long and convolution.is_convolution(misfit, prior.block.run)


_respond = compiled(respond)


@dataclasses.dataclass(frozen=True)
class ColumnLayout:
    """Where each thing is in the augmented matrix, [knots | levels | numbers | target | nuisances].

    Attributes:
        knots: the columns of each function that is not filtered, by the index of its prior.
        levels: the column of each filtered history's level, by the index of its prior.
        numbers: the columns of the unknown numbers.
    """

    knots: dict[int, slice]
    levels: dict[int, int]
    numbers: slice

    @classmethod
    def of(cls, misfit: Misfit, priors: Sequence[Prior]) -> Self:
        filtered = [index for index, prior in enumerate(priors) if is_filtered(misfit, prior)]
        dense = [index for index in range(len(priors)) if index not in filtered]
        sizes = [priors[index].size for index in dense]
        first_number = sum(sizes) + len(filtered)
        return cls(
            knots=dict(zip(dense, consecutive_slices(sizes), strict=True)),
            levels={index: column for column, index in enumerate(filtered, sum(sizes))},
            numbers=slice(first_number, first_number + len(misfit.numbers)),
        )

    @property
    def count(self) -> int:
        """The number of coefficients."""
        return self.numbers.stop

    @property
    def coefficients(self) -> slice:
        """All that is solved for: knots, levels and numbers."""
        return slice(0, self.count)

    @property
    def differentiated(self) -> list[int]:
        """The coefficients whose columns come from differentiating the solver: all but levels."""
        return [column for column in range(self.count) if column not in self.levels.values()]

    @property
    def target(self) -> int:
        """The right-hand side, -r."""
        return self.count

    @property
    def nuisances(self) -> slice:
        """The readings' sensitivity to each nuisance parameter, as further right-hand sides."""
        return slice(self.target + 1, None)

    @property
    def right_hand_sides(self) -> slice:
        return slice(self.target, None)


class Linearised:
    """The misfit near `x`. Later calls may give other priors, as long as their knots are the same.

    Attributes:
        augmented: the matrix that `layout` describes.
        basis: the change of x for each of the layout's `differentiated` coefficients.
        models: by run, the state space of its filtered histories.
        sensitivities, step_responses: as in an `Outcome`.
        half_cosine_effects: |J u|² for each prior's `half_cosine`.
    """

    def __init__(
        self, misfit: Misfit, x: Vector, residuals: Residuals, priors: Sequence[Prior]
    ) -> None:
        self.misfit = misfit
        self.x = x
        self.residuals = residuals
        self.rows = record_rows(misfit)
        self.layout = layout = ColumnLayout.of(misfit, priors)
        self.basis = self._differentiated_basis(priors)
        self._nuisances_pending = self.basis.size == 0 and misfit.only_start_is_uncertain
        self._hats: dict[int, convolution.HatResponses] = {}
        if any(is_realised(misfit, prior) for prior in priors):
            self._nuisances_pending = False
        if self._nuisances_pending:
            derivatives = np.zeros((len(residuals), 0))
            by_nuisance = np.zeros((len(residuals), len(misfit.nuisances)))
        else:
            derivatives, by_nuisance, self._hats = convolution.derivatives(misfit, x, self.basis)
        knot_count = derivatives.shape[1] - len(misfit.numbers)
        by_knot, self.sensitivities = np.split(derivatives, [knot_count], axis=1)
        by_level = np.zeros((len(residuals), len(layout.levels)))
        self.augmented = np.hstack(
            [by_knot, by_level, self.sensitivities, -residuals[:, None], by_nuisance]
        )

        self.step_responses: dict[str, Residuals] = {}
        self.half_cosine_effects = np.zeros(len(priors))
        for index, columns in layout.knots.items():
            own = by_knot[:, columns]
            to_half_cosine = own @ priors[index].half_cosine().ravel()
            self._keep_responses(index, priors[index], own.sum(axis=1), to_half_cosine)
        filtered_runs = sorted({priors[index].block.run for index in layout.levels})
        self.models = {run: self._add_histories(run, priors) for run in filtered_runs}

        self.augmented *= misfit.fitted[:, None]
        state_space.require_finite(self.augmented)

    def _differentiated_basis(
        self, priors: Sequence[Prior]
    ) -> Float[np.ndarray, "size differentiated"]:
        """The change of x for each knot of a dense function, and then for each number."""
        numbers = len(self.misfit.numbers)
        count = len(self.layout.differentiated)
        basis = np.zeros((self.misfit.size, count))
        basis[:numbers, count - numbers :] = np.eye(numbers)
        for index, columns in self.layout.knots.items():
            basis[priors[index].block.span, columns] = priors[index].hat_functions()
        return basis

    def _keep_responses(
        self, index: int, prior: Prior, to_step: Residuals, to_half_cosine: Residuals
    ) -> None:
        self.step_responses[prior.block.path] = to_step
        self.half_cosine_effects[index] = np.sum(to_half_cosine[self.misfit.fitted] ** 2)

    def inputs_of(self, run: int, priors: Sequence[Prior]) -> dict[int, slice]:
        """The place of each filtered history among a record's inputs, by the index of its prior."""
        own = [index for index in self.layout.levels if priors[index].block.run == run]
        places = consecutive_slices([priors[index].width for index in own])
        return dict(zip(own, places, strict=True))

    def _add_histories(self, run: int, priors: Sequence[Prior]) -> StateSpace:
        """Find a record's state space, and from its responses fill in the levels' columns."""
        places = self.inputs_of(run, priors)
        width = sum(priors[index].width for index in places)
        # The trials: a unit step and a half cosine in each history, and last their present course.
        trials = np.zeros((len(self.misfit.records[run].measured), width, 2 * len(places) + 1))
        for position, (index, place) in enumerate(places.items()):
            present = priors[index].take(self.x)
            trials[:, place, 2 * position] = 1
            trials[:, place, 2 * position + 1] = priors[index].half_cosine()
            trials[:, place, -1] = present - present.mean()
        if run in self._hats:
            model = convolution.realised_state_space(self.misfit, run, self._hats[run])
            response = _respond(model, trials)
        else:
            model, response = state_space.linearise(self.misfit, self.x, trials, run=run)
        responses = np.zeros((len(self.augmented), trials.shape[2]))
        responses[self.rows[run]] = np.reshape(response, (-1, trials.shape[2]))
        # The prior is on the history itself and not on its change, so its present part is put back.
        self.augmented[:, self.layout.target] += responses[:, -1]
        for position, index in enumerate(places):
            to_step = responses[:, 2 * position]
            self.augmented[:, self.layout.levels[index]] = to_step
            self._keep_responses(index, priors[index], to_step, responses[:, 2 * position + 1])
        return model

    def complete(self) -> None:
        """Add the effect of an uncertain start, which only the final band needs.

        One more solve gives it, and spares the compilation of a derivative.
        """
        if not self._nuisances_pending:
            return
        shifts = np.eye(len(self.misfit.nuisances))
        for column, shift in enumerate(shifts, self.layout.nuisances.start):
            moved = self.misfit.residuals_of(self.misfit.solutions(self.x, shift))
            self.augmented[:, column] = moved - self.residuals
        self._nuisances_pending = False

    def with_sides(self, sides: Float[np.ndarray, "readings sides"]) -> Self:
        """With other right-hand sides. The first is the target."""
        changed = copy.copy(self)
        changed.augmented = np.hstack([self.augmented[:, self.layout.coefficients], sides])
        return changed
