"""What every inverse method is given, and what it gives back."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from diffheat.inverse.methods.settings import UNREPORTED, Setting, plain
from diffheat.inverse.objective.misfit import Misfit, Record
from diffheat.inverse.objective.noise.model import NoiseModel
from diffheat.model.conversion import bare
from diffheat.progress import Progress, silent
from diffheat.solvers.solution import Solution

Response: TypeAlias = Callable[[Float[np.ndarray, "readings k"]], Float[np.ndarray, "size k"]]


@dataclasses.dataclass(frozen=True)
class Task:
    """A misfit, the vector to start from, and what is known of the noise."""

    misfit: Misfit
    start: Float[np.ndarray, "size"]
    noise: NoiseModel
    progress: Progress = silent

    @property
    def count(self) -> int:
        """The number of fitted readings."""
        return int(self.misfit.fitted.sum())


@dataclasses.dataclass(frozen=True, kw_only=True)
class Outcome:
    """An estimate in the coordinates of the misfit's vector.

    Attributes:
        noise: the standard deviation of a reading in K, given or found.
        degrees_of_freedom: the trace of d(modelled readings) / d(measured readings).
        variance: of each entry of x, due to that noise.
        covariance: of the numbers, which lead x.
        nuisance_sensitivities: dx for one standard deviation of each nuisance parameter.
        sensitivities: d predict / dx for the numbers.
        notes: by path, why a number has no standard error.
        step_responses: by path, d predict for a unit rise of a whole history.
        draws: of the error of x that is due to the noise, if a function is unknown.
        noise_model: the noise that the errors allow for. None stands for white noise of one size.
        has_sought_noise: whether that model was found from the readings, and not assumed.
        weighs_noise: whether the estimate itself has weighed the readings by it.
        response: the change of x that some changes of the residuals would bring about.
        settings, l_curve, warnings: as in `FitResult`.
    """

    x: Float[np.ndarray, "size"]
    converged: bool
    iterations: int
    noise: float
    degrees_of_freedom: float
    variance: Float[np.ndarray, "size"]
    covariance: Float[np.ndarray, "numbers numbers"]
    nuisance_sensitivities: Float[np.ndarray, "size nuisances"]
    sensitivities: Float[np.ndarray, "readings numbers"]
    notes: Mapping[str, str] = dataclasses.field(default_factory=dict)
    step_responses: Mapping[str, Float[np.ndarray, "readings"]] = dataclasses.field(
        default_factory=dict
    )
    draws: Float[np.ndarray, "size draws"] | None = None
    noise_model: NoiseModel | None = None
    has_sought_noise: bool = False
    weighs_noise: bool = False
    response: Response | None = None
    settings: Mapping[str, Setting] = dataclasses.field(default_factory=dict)
    l_curve: Float[np.ndarray, "points 3"] | None = None
    warnings: tuple[str, ...] = ()

    @classmethod
    def of_nothing(cls, misfit: Misfit, noise: float) -> "Outcome":
        """For a misfit with no unknowns."""
        return cls(
            x=np.zeros(0),
            converged=True,
            iterations=0,
            noise=noise,
            degrees_of_freedom=0.0,
            variance=np.zeros(0),
            covariance=np.zeros((0, 0)),
            nuisance_sensitivities=np.zeros((0, len(misfit.nuisances))),
            sensitivities=np.zeros((len(misfit.fitted), 0)),
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class InverseMethod:
    """A way to fit. Its fields are its settings, each with a default that needs no tuning.

    It must take every key of its outcome's `settings`, and then repeat that outcome.
    """

    name: ClassVar[str]

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            given = getattr(self, field.name)
            if hasattr(given, "__array__"):  # a duration in ns would become a whole number
                given = bare(given, field.name, switches=True)
            object.__setattr__(self, field.name, plain(given))

    def settings_beside(self, chosen: Mapping[str, Setting]) -> dict[str, Setting]:
        """Its settings that differ from their defaults, less those that a run has `chosen`."""
        return {
            field.name: getattr(self, field.name)
            for field in dataclasses.fields(self)
            if field.name not in chosen
            and field.metadata != UNREPORTED
            and getattr(self, field.name) != field.default
        }

    def refusal(self, misfit: Misfit) -> str | None:
        """Why it cannot serve this problem, to follow "because"; None if it can."""
        return None

    def run(self, task: Task) -> Outcome:
        raise NotImplementedError

    def resumed(self, task: Task, earlier: Outcome) -> Outcome:
        """Run again on a finer misfit, whose `start` is the `earlier` estimate."""
        return self.run(task)


def marching_refusal(record: Record) -> str | None:
    """For a method that goes forward from a known state, one reading after another."""
    if record.starts_unseen:
        return "it needs readings from the start on, and time.start or fit_window leaves a gap"
    if record.problem.starts_steady:
        return 'it cannot start from initial_temperature = "steady"'
    return None


class FittedModel(NamedTuple):
    """A method's outcome of a task, and each record's solution at that estimate.

    `discretisation_error` is their distance in K from finer solutions at the latest check.
    """

    method: InverseMethod
    task: Task
    outcome: Outcome
    solutions: list[Solution]
    discretisation_error: float | None = None

    def resumed(self, misfit: Misfit, start: Float[np.ndarray, "size"]) -> "FittedModel":
        """Fitted again on a changed misfit, in whose vector `start` is the present estimate."""
        task = dataclasses.replace(self.task, misfit=misfit, start=start)
        outcome = self.method.resumed(task, self.outcome)
        iterations = self.outcome.iterations + outcome.iterations
        outcome = dataclasses.replace(outcome, iterations=iterations)
        return self._replace(task=task, outcome=outcome, solutions=misfit.solutions(outcome.x))
