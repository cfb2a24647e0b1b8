"""The errors that diffheat raises on purpose."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A problem, case or log that cannot be used. The message names the cause and the remedy."""


class SolverError(RuntimeError):
    """A solve that did not converge. The message names what to try."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest of `choices` to `word`, or lists them all."""
    names = list(choices)
    lowered = {name.lower(): name for name in names}
    near = difflib.get_close_matches(word.lower(), lowered, n=1)
    if near:
        return f"Did you mean {lowered[near[0]]!r}?"
    return f"Choose from: {', '.join(names)}." if names else "There is none to choose from."


def missing_extra(cause: str, package: str) -> InputError:
    """The error for a `cause` that needs an optional `package`."""
    return InputError(
        f'{cause}, which needs {package}. Install it with: pip install "diffheat[all]"'
    )
