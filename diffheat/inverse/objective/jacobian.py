"""The Jacobian J = d residuals / dx of a misfit, as an operator.

Automatic differentiation of the solver gives it for any problem, at the price of a solve for each
product. For a history whose record has a state space, a cheap recurrence gives it instead,
and under a law with memory a convolution.
"""

import functools
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from diffheat.inverse.objective import convolution, state_space
from diffheat.inverse.objective.misfit import Misfit
from diffheat.numerics.arrays import AnyArray, ArrayModule
from diffheat.numerics.state_space import StateSpace, respond
from diffheat.numerics.stored_programs import compiled

Vector: TypeAlias = Float[np.ndarray, "size"]
"""A value of the misfit's vector x, or a change of it."""
Residuals: TypeAlias = Float[np.ndarray, "readings"]
"""Modelled less measured readings, or a change of them; 0 where a reading is not fitted."""


class _Convolution(NamedTuple):
    """The numbers' columns; and for each record, its inputs' entries and their responses."""

    by_number: Float[np.ndarray, "readings numbers"]
    hats: list[tuple[np.ndarray, convolution.HatResponses]]


class Jacobian:
    """J at `x`, through the state space where there is one."""

    def __init__(self, misfit: Misfit, x: Vector) -> None:
        self._misfit = misfit
        self._x = x

    def times(self, direction: Vector) -> Residuals:
        """J v."""
        if self._models:
            return np.asarray(_respond(self._on_device, self._models, direction))
        if self._convolution:
            by_number, hats = self._convolution
            parts = [one.to(direction[at][:, :, None]).ravel() for at, one in hats]
            whole = by_number @ direction[: by_number.shape[1]] + np.concatenate(parts)
            return whole * self._misfit.fitted
        return directional_derivative(self._on_device, self._x, direction)

    def transpose_times(self, residuals: Residuals) -> Vector:
        """Jᵀ r."""
        if self._models:
            return np.asarray(_respond_back(self._on_device, self._models, residuals))
        if self._convolution:
            by_number, hats = self._convolution
            fitted = residuals * self._misfit.fitted
            found = np.zeros(self._misfit.size)
            found[: by_number.shape[1]] = fitted @ by_number
            for (at, one), own in zip(hats, self._misfit.by_record(fitted), strict=True):
                found[at] = one.back(own)
            return found
        return np.asarray(_pull_back(self._on_device, self._x, residuals, 0.0)[1])

    def columns(
        self, basis: Float[np.ndarray, "size columns"]
    ) -> Float[np.ndarray, "readings columns"]:
        """J B, with rows for the readings that are not fitted too.

        A column of the `basis` that moves a record's histories must move nothing else.
        """
        misfit = self._misfit
        count = basis.shape[1]
        columns = np.zeros((len(misfit.fitted), count))
        by_autodiff = np.ones(count, bool)
        for run, rows in enumerate(record_rows(misfit)):
            if _has_history_states(misfit, run):
                inputs = _inputs(misfit, run, basis, np)
                own = inputs.any(axis=(0, 1))
                _, response = state_space.linearise(misfit, self._x, inputs[:, :, own], run=run)
                columns[rows, own] = np.reshape(response, (-1, own.sum()))
                by_autodiff &= ~own
        if by_autodiff.any():
            columns[:, by_autodiff] = convolution.derivatives(
                misfit, self._x, basis[:, by_autodiff]
            )[0]
        state_space.require_finite(columns)
        return columns

    def by_nuisance(self) -> Float[np.ndarray, "readings nuisances"]:
        """The change of every reading, fitted or not, for one deviation of each nuisance."""
        return self._misfit.derivatives(self._x, np.zeros((self._misfit.size, 0)))[1]

    @functools.cached_property
    def _on_device(self) -> Misfit:
        """Spares each of many products the transfer of the logs."""
        return jax.device_put(self._misfit)

    @functools.cached_property
    def _convolution(self) -> _Convolution | None:
        """If that gives all of J. A linear fit is never corrected, and so needs autodiff."""
        misfit = self._misfit
        runs = range(len(misfit.records))
        covers = all(block.is_history for block in misfit.functions)
        covers = covers and all(convolution.is_convolution(misfit, run) for run in runs)
        if not covers or state_space.is_linear_fit(misfit):
            return None
        units = np.eye(misfit.size, len(misfit.numbers))
        by_number, _, hats = convolution.derivatives(misfit, self._x, units)
        return _Convolution(
            by_number, [(state_space.entries_of(misfit, run), hats[run]) for run in runs]
        )

    @functools.cached_property
    def _models(self) -> list[StateSpace]:
        """Each record's state space if together they give all of J, and else none."""
        misfit = self._misfit
        runs = range(len(misfit.records))
        only_histories = all(block.is_history for block in misfit.blocks)
        if not (only_histories and all(_has_history_states(misfit, run) for run in runs)):
            return []
        models = [
            state_space.linearise(misfit, self._x, _inputs(misfit, run, self._x, np), run=run)[0]
            for run in runs
        ]
        state_space.require_finite(*jax.tree.leaves(models))
        return models


def directional_derivative(misfit: Misfit, x: Vector, direction: Vector) -> Residuals:
    """J v through the solver, which for a single product is cheaper than a state space."""
    return np.asarray(_push_forward(misfit, x, direction))


def residuals_and_gradient(misfit: Misfit, x: Vector) -> tuple[Residuals, Vector]:
    """r and Jᵀ r, the gradient of |r|² / 2, from one solve and its adjoint."""
    return jax.device_get(_pull_back(misfit, x, np.zeros(len(misfit.fitted)), 1.0))


def record_rows(misfit: Misfit) -> list[slice]:
    """Each record's rows of J."""
    return consecutive_slices([record.measured.size for record in misfit.records])


def consecutive_slices(sizes: list[int], start: int = 0) -> list[slice]:
    slices = []
    for size in sizes:
        slices.append(slice(start, start + size))
        start += size
    return slices


def _has_history_states(misfit: Misfit, run: int) -> bool:
    return bool(state_space.histories_of(misfit, run)) and state_space.has_states(misfit, run)


def _inputs(
    misfit: Misfit, run: int, vectors: Float[AnyArray, "size *columns"], xp: ArrayModule
) -> Float[AnyArray, "times inputs columns"]:
    """A record's histories as the inputs of its state space. One vector makes one column."""
    count = vectors.shape[1] if vectors.ndim == 2 else 1
    parts = [
        vectors[block.span].reshape(block.length, -1, count)
        for block in state_space.histories_of(misfit, run)
    ]
    return xp.concatenate(parts, axis=1)


@compiled
def _push_forward(
    misfit: Misfit, x: Float[Array, "size"], direction: Float[Array, "size"]
) -> Float[Array, "readings"]:
    return jax.jvp(misfit.residuals, (x,), (direction,))[1]


@compiled
def _pull_back(
    misfit: Misfit,
    x: Float[Array, "size"],
    cotangent: Float[Array, "readings"],
    residual_weight: Float[Array, ""],
) -> tuple[Float[Array, "readings"], Float[Array, "size"]]:
    """r, and Jᵀ (cotangent + residual_weight r): one compiled program for both of its uses."""
    residuals, back = jax.vjp(misfit.residuals, x)
    return residuals, back(cotangent + residual_weight * residuals)[0]


@compiled
def _respond(
    misfit: Misfit, models: list[StateSpace], direction: Float[Array, "size"]
) -> Float[Array, "readings"]:
    responses = [
        respond(model, jnp.asarray(_inputs(misfit, run, direction, jnp)))[:, :, 0] * model.observed
        for run, model in enumerate(models)
    ]
    return jnp.concatenate([response.ravel() for response in responses])


@compiled
def _respond_back(
    misfit: Misfit, models: list[StateSpace], cotangent: Float[Array, "readings"]
) -> Float[Array, "size"]:
    _, back = jax.vjp(lambda direction: _respond(misfit, models, direction), jnp.zeros(misfit.size))
    return back(cotangent)[0]
