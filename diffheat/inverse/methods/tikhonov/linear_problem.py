"""Tikhonov's loss over the whole record, |residuals|² + α ∫ (dⁿu/dtⁿ)² dt, near one point."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from diffheat.inverse.methods.base import Task
from diffheat.inverse.methods.tikhonov.gsvd import Ridge
from diffheat.inverse.objective import state_space
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.objective.parameters import Block
from diffheat.inverse.objective.prior import Prior
from diffheat.inverse.uncertainty import bands
from diffheat.inverse.uncertainty.covariance import bound_notes

RULES = ("cross_validation", "l_curve", "discrepancy")
# The Jacobian is dense, so its entries are limited, and with them the points of the histories.
_ENTRIES = 4e7
# Each degree of freedom counts this much in cross-validation, which plainly done now and then
# fits the noise (Kim and Gu, 2004).
_INFLATION = 1.4


def _priors(misfit: Misfit, orders: Sequence[int | None], points: int) -> list[Prior]:
    widths = sum(block.size // block.shape[0] for block in misfit.functions if block.is_history)
    most = max(int(min(points, _ENTRIES / len(misfit.fitted))) // max(widths, 1), 20)
    found = []
    for block, order in zip(misfit.functions, orders, strict=True):
        count = block.shape[0]
        knots = np.linspace(0, count - 1, min(count, most) if block.is_history else count)
        own = order if order is not None else 1 if block.is_history else 2
        found.append(Prior(block, knots.round().astype(int), min(own, count - 1)))
    return found


def _differences(prior: Prior) -> np.ndarray:
    """L with |L u|² = ∫ (dⁿu/dtⁿ)² dt, for u in physical units if its scale is linear."""
    axis, rows = prior.axis, np.eye(len(prior.knots))
    lengths = bands.shares(axis)
    for _ in range(prior.order):
        lengths, axis = np.diff(axis), (axis[1:] + axis[:-1]) / 2
        rows = np.diff(rows, axis=0) / lengths[:, None]
    scale = prior.block.scale
    rows *= np.sqrt(lengths)[:, None] * (scale.size if scale.is_linear else 1)
    return np.kron(rows, np.linalg.inv(prior.mixing()))


class Penalty:
    """The numbers and each function's knots, as a `basis` for the vector, and their penalty."""

    def __init__(
        self, misfit: Misfit, guess: np.ndarray, orders: Sequence[int | None], points: int
    ) -> None:
        self.misfit, self.guess, self.priors = misfit, guess, _priors(misfit, orders, points)
        sizes = [len(prior.knots) * prior.width for prior in self.priors]
        ends = np.cumsum([len(misfit.numbers), *sizes])
        self.columns = [slice(*ends[index : index + 2]) for index in range(len(sizes))]
        hats = [
            prior.expand(np.eye(size).reshape(-1, prior.width, size))
            for prior, size in zip(self.priors, sizes, strict=True)
        ]
        self.basis = block_diag(np.eye(ends[0]), *hats)
        entries = [prior.take(np.arange(misfit.size)).ravel() for prior in self.priors]
        self.knots = np.concatenate([np.arange(ends[0]), *entries])
        self._parts = [_differences(prior) for prior in self.priors]
        self.weights = np.ones(len(sizes))

    @property
    def rows(self) -> np.ndarray:
        parts = (np.sqrt(w) * part for w, part in zip(self.weights, self._parts, strict=True))
        return block_diag(np.zeros((0, len(self.misfit.numbers))), *parts)

    @property
    def orders(self) -> dict[str, int]:
        """As settings: the first function's order, and that of any other that differs."""
        first = self.priors[0].order
        others = {f"{one.block.path}.order": one.order for one in self.priors if one.order != first}
        return {"order": first, **others}

    def position(self, x: np.ndarray) -> np.ndarray:
        """The coefficients of `x` less the guess, toward which order 0 pulls."""
        return (x - self.guess)[self.knots]

    def __call__(self, x: np.ndarray) -> float:
        return float(np.sum((self.rows @ self.position(x)) ** 2))

    def stiffest(self, columns: np.ndarray) -> np.ndarray:
        """For each function, the α that leaves it about one degree of freedom."""
        found = []
        for prior, own, part in zip(self.priors, self.columns, self._parts, strict=True):
            bend = prior.bend().ravel()
            found.append(np.sum((columns[:, own] @ bend) ** 2) / np.sum((part @ bend) ** 2))
        return np.maximum(found, 1e-100)


def _derivatives(penalty: Penalty, x: np.ndarray) -> np.ndarray:
    """As `Misfit.derivatives` along the basis, but through the state space where there is one."""
    misfit, basis = penalty.misfit, penalty.basis
    columns, direct = np.zeros((len(misfit.fitted), basis.shape[1])), np.ones(basis.shape[1], bool)
    starts = np.cumsum([0, *(record.measured.size for record in misfit.records)])
    for run in range(len(misfit.records)):
        blocks = state_space.histories_of(misfit, run)
        if blocks and state_space.has_states(misfit, run):
            parts = [basis[b.span].reshape(b.shape[0], -1, basis.shape[1]) for b in blocks]
            inputs = np.concatenate(parts, axis=1)
            own = inputs.any(axis=(0, 1))
            response = state_space.linearise(misfit, x, inputs[:, :, own], run)[1]
            columns[starts[run] : starts[run + 1], own] = np.reshape(response, (-1, own.sum()))
            direct &= ~own
    if direct.any():
        columns[:, direct] = misfit.derivatives(x, basis[:, direct])[0]
    state_space.require_finite(columns)
    return columns


class Tangent:
    """The loss with the model linearised at `x`. `balance` weighs the functions' penalties anew."""

    def __init__(
        self, task: Task, penalty: Penalty, x: np.ndarray, residuals: np.ndarray, balance: bool
    ) -> None:
        self.task, self.penalty, self.x, self.residuals = task, penalty, x, residuals
        columns = _derivatives(penalty, x)
        self._sensitivities = columns[:, : len(task.misfit.numbers)].copy()
        self._responses = {
            prior.block.path: columns[:, own].sum(axis=1)
            for prior, own in zip(penalty.priors, penalty.columns, strict=True)
        }
        fitted = task.misfit.fitted
        self._columns = columns = columns[fitted]
        stiffest = penalty.stiffest(columns)
        if balance:
            penalty.weights = stiffest / stiffest[0]
        self.stiffest = float(stiffest[0])
        # Under a guess of no flux, a property's column is rounding, and must not move it.
        damping = 1e-4 * np.linalg.norm(residuals) * task.misfit.is_logarithmic[penalty.knots]
        damping[len(task.misfit.numbers) :] = 0
        terms = columns, residuals[fitted], penalty.rows, penalty.position(x)
        self.ridge = Ridge(*terms, self.stiffest, damping)
        self.frame = penalty.basis @ self.ridge.shapes
        self._strengths = self.stiffest * np.logspace(3, -26, 581)[:, None]

    def moved(self, x: np.ndarray, residuals: np.ndarray, linear: bool) -> "Tangent":
        """The tangent at another point. That of a `linear` problem needs no new derivatives."""
        if not linear:
            return Tangent(self.task, self.penalty, x, residuals, balance=False)
        other = copy.copy(self)
        other.x, other.residuals = x, residuals
        other.ridge = self.ridge.moved(self.penalty.position(x))
        return other

    def cost(self, strength: float) -> float:
        return float(self.residuals @ self.residuals + strength * self.penalty(self.x))

    def promised(self, strength: float) -> float:
        """The fall in cost that the tangent foresees."""
        return float(self.ridge.curvature(strength) @ self.ridge.solve(strength) ** 2)

    def noise(self, strength: float) -> float:
        spare = max(self.task.count - self.ridge.degrees_of_freedom(strength), 1e-3)
        found = max(np.sqrt(self.ridge.squares(strength) / spare), self.task.noise.floor)
        return float(self.task.noise.given or found)

    def l_curve(self) -> np.ndarray:
        """Rows of (α, residual norm, penalty norm), from a stiff function to one that is free."""
        ridge, strengths = self.ridge, self._strengths
        used = ridge.degrees_of_freedom(strengths)
        kept = (used >= used[0] + 0.02) & (used <= used[0] + 0.9 * np.ptp(used))
        strengths = strengths[kept] if kept.sum() > 4 else strengths
        norms = np.sqrt([ridge.squares(strengths), ridge.penalty(ridge.solve(strengths))])
        return np.column_stack([strengths, *norms])

    def choose(self, rule: str) -> float:
        """The strength that one of `RULES` picks."""
        if rule == "l_curve":
            return _corner(self.l_curve())
        count, strengths = self.task.count, self._strengths[:, 0]
        squares = self.ridge.squares(self._strengths)
        spare = count - _INFLATION * self.ridge.degrees_of_freedom(self._strengths)
        error = (squares + count * self.task.noise.floor**2) / np.maximum(spare, 1e-9) ** 2
        best = float(strengths[np.argmin(error)])
        within = squares <= count * self.noise(best) ** 2
        return (
            float(strengths[np.argmax(within)]) if rule == "discrepancy" and within.any() else best
        )

    def outcome(self, strength: float, **status: Any) -> bands.Anchored:
        """The band reads the penalty as a prior; for order 0 it is that of the noise alone."""
        misfit, x, ridge, noise = self.task.misfit, self.x, self.ridge, self.noise(strength)
        curvature, first = ridge.curvature(strength), self.frame[: len(misfit.numbers)]
        variance, warnings = (
            self.frame**2 @ (noise**2 / curvature),
            bands.sharpness_warnings(misfit),
        )
        covariance = first / curvature @ first.T * noise**2
        if any(prior.order == 0 for prior in self.penalty.priors):
            variance = self.frame**2 @ (noise * ridge.gains / curvature) ** 2
            variance += bands.end_variance(misfit, x, self._responses)
            warnings += (bands.NOISE_ONLY,)
        by_nuisance = misfit.derivatives(x, np.zeros((misfit.size, 0)))[1][misfit.fitted]
        used = float(ridge.degrees_of_freedom(strength))
        return bands.Anchored(
            x=x,
            guess=self.penalty.guess,
            noise=noise,
            degrees_of_freedom=used,
            variance=variance,
            covariance=covariance,
            nuisance_sensitivities=-self.frame
            @ (ridge.shapes.T @ (self._columns.T @ by_nuisance) / curvature[:, None]),
            sensitivities=self._sensitivities,
            notes=self._notes(misfit.numbers, x, strength, noise),
            step_responses=self._responses,
            settings={"strength": strength, **self.penalty.orders},
            warnings=warnings + _thinning_warnings(self.penalty, used),
            **status,
        )

    def _notes(
        self, blocks: tuple[Block, ...], x: np.ndarray, strength: float, noise: float
    ) -> dict[str, str]:
        squares = self.frame[: len(blocks)] ** 2
        held, freer = (squares @ (1 / self.ridge.curvature(a)) for a in (strength, strength / 1e4))
        alone = np.sum(self._sensitivities[self.task.misfit.fitted] ** 2, axis=0)
        # An error that grows as the penalty falls was held in by the penalty alone.
        loose = (freer > 1e3 * held) | (held * alone > 1e12) | (alone == 0)
        reason = "the data cannot separate it from the other unknowns"
        notes = {block.path: reason for block, lost in zip(blocks, loose, strict=True) if lost}
        return bound_notes(blocks, x, noise * np.sqrt(held), 0 * held) | notes


def _corner(rows: np.ndarray) -> float:
    """The strength at which the L-curve, in logarithms, bends most over a visible length."""
    x, y = np.log(rows[:, 1:].T + 1e-150)
    length = np.concatenate([[0], np.cumsum(np.hypot(np.diff(x), np.diff(y)))])

    def heading(reach: float) -> np.ndarray:
        dx, dy = (np.interp(length + reach, length, at) - at for at in (x, y))
        return np.arctan2(np.sign(reach) * dy, -np.sign(reach) * dx)

    reach = min(0.2, length[-1] / 10)
    inside = (length >= reach) & (length <= length[-1] - reach)
    return float(rows[np.argmax(np.where(inside, heading(reach) - heading(-reach), -np.inf)), 0])


def _thinning_warnings(penalty: Penalty, used: float) -> tuple[str, ...]:
    return tuple(
        f"This method finds {prior.block.path} at {len(prior.knots)} times, and the data hold "
        "finer detail than that. Fit a shorter window of the log, or use the method 'kalman'."
        for prior in penalty.priors
        if len(prior.knots) < prior.block.shape[0] and used > penalty.basis.shape[1] / 2
    )
