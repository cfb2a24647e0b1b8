"""Many forward solves at once."""

from collections.abc import Iterable, Sequence

from diffheat.errors import InputError, SolverError
from diffheat.model.problem import Problem
from diffheat.numerics.batching import Batch, alike, chunks, unstack
from diffheat.progress import Progress
from diffheat.solvers.base import Method
from diffheat.solvers.check import with_warnings
from diffheat.solvers.registry import fallback
from diffheat.solvers.request import Numbers, Request, Sensors, Time, request, run_request
from diffheat.solvers.solution import Solution
from diffheat.validation import require_count

# A chunk's memory is bounded by its samples in all, and by its problems: a 2D mesh or an FFT
# holds far more for each than a line's modes do.
_CHUNK_SAMPLES = 1 << 16
_LIGHT_CHUNK = 256
_HEAVY_CHUNK = 4


def chunk_size(problem: Problem, samples: int, wanted: int | None) -> int:
    """How many a device takes at once."""
    require_count("chunk", wanted, 1, 1_000_000)
    heavy = problem.body.dimensions > 1 or problem.law.has_lag
    return wanted or max(1, min(_HEAVY_CHUNK if heavy else _LIGHT_CHUNK, _CHUNK_SAMPLES // samples))


def solve_many(
    problems: Sequence[Problem],
    times: Numbers | None = None,
    sensors: Sensors = None,
    *,
    start: Time = 0.0,
    method: Method | str | None = None,
    chunk: int | None = None,
    progress: Progress | None = None,
) -> list[Solution | Exception]:
    """`solve` for each problem, batched by vmap and spread over all devices and processes.

    A problem that is refused or fails has its `InputError` or `SolverError` in its place.
    `chunk` bounds the memory: it is how many a device solves at once. `progress` is called with
    a text and the share that is done.
    """
    if not isinstance(problems, Iterable):
        raise InputError("solve_many needs a list of problems. For one problem, use solve.")
    problems = list(problems)
    found: dict[int, Solution | Exception] = {}
    requests: dict[int, Request] = {}
    for index, problem in enumerate(problems):
        try:
            requests[index] = request(problem, times, sensors, start, method)
        except InputError as error:
            found[index] = error
    for group in alike(requests):
        first = requests[group[0]]
        samples = 1 if first.times is None else len(first.times)
        for keys, size in chunks(group, chunk_size(first.problem, samples, chunk)):
            solutions = Batch([requests[key] for key in keys], size).run(run_request)
            for key, solution in zip(keys, unstack(solutions), strict=True):
                try:
                    found[key] = with_warnings(solution, requests[key])
                except SolverError as error:
                    found[key] = error
            if progress is not None:
                progress("Solving", len(found) / len(problems))
    spares = {
        index: fallback([(problems[index], times is None)], method)
        for index in requests
        if isinstance(found[index], SolverError)
    }
    for spare in sorted({name for name in spares.values() if name is not None}):
        keys = [index for index, name in spares.items() if name == spare]
        failed = [problems[key] for key in keys]
        again = solve_many(failed, times, sensors, start=start, method=spare, chunk=chunk)
        found.update(zip(keys, again, strict=True))
    return [found[index] for index in range(len(problems))]
