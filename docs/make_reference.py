"""Writes reference.md from the docstrings: `python docs/make_reference.py`."""

import importlib
import inspect
import re
from pathlib import Path

import diffheat as dh

PAGE = Path(__file__).with_name("reference.md")
LEAD = """\
# Reference

Every public name, from its docstring. [The Python API](api.md) gives the overview. This page is
written by `docs/make_reference.py`."""
NAMESPACES = ("methods", "gradings", "pulses")
# What functions return, and so is used though it is not exported.
RETURNED = {
    "cases.case": ["Case"],
    "inverse.result": ["Estimate", "FunctionEstimate", "Run"],
    "inverse.compare.result": ["Comparison"],
    "inverse.posterior.result": ["SampleResult", "Marginal"],
    "inverse.planned": ["Sensitivities"],
    "inverse.camera.result": ["CameraResult"],
    "files.results": ["SavedResult", "SavedFunction"],
}
NEVER_MADE = ("FitResult", "Solution", "InputError", "SolverError")
# Other classes' methods are the solvers' business.
WITH_METHODS = ("Log", "Loss", "FitResult", "Solution")


def call(name, function):
    """With its arguments, and those defaults that are plain values."""
    words = []
    for one in inspect.signature(function).parameters.values():
        if one.name == "self" or one.name.startswith("_"):
            continue
        if one.kind is one.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        word = {one.VAR_POSITIONAL: "*", one.VAR_KEYWORD: "**"}.get(one.kind, "") + one.name
        if one.default is not one.empty:
            is_plain = isinstance(one.default, str | int | float | tuple | None)
            word += f"={one.default!r}" if is_plain else "=..."
        words.append(word)
    return f"`{name}({', '.join(words)})`"


def markdown(item):
    """Its docstring, with each section such as "Args:" as a list."""
    text = inspect.cleandoc(item.__doc__ or "")

    def as_list(section):
        entries = re.split(r"\n {4}(?! )", section[2])[1:]
        parts = (" ".join(entry.split()).partition(": ") for entry in entries)
        return f"{section[1]}:\n\n" + "\n".join(f"- `{name}`: {rest}" for name, _, rest in parts)

    return re.sub(r"(?m)^(Args|Attributes|Raises):((?:\n {4}.*)+)", as_list, text)


def entry(name, item, is_made=True, with_methods=False):
    parts = [f"### {name}", call(name, item) if is_made else "", markdown(item)]
    for key, member in vars(item).items() if with_methods else ():
        if key.startswith("_") or not member.__doc__:
            continue
        if inspect.isfunction(member):
            parts.append(f"**{call(key, member)}** {markdown(member)}")
        elif hasattr(member, "__get__"):
            parts.append(f"**`{key}`** {markdown(member)}")
    return "\n\n".join(filter(None, parts))


def page():
    exported = {name: getattr(dh, name) for name in dh.__all__ if name not in NAMESPACES}
    parts = [LEAD, "## Functions"]
    parts += [entry(name, one) for name, one in exported.items() if not inspect.isclass(one)]
    parts.append("## Classes")
    for name, one in exported.items():
        if inspect.isclass(one):
            parts.append(entry(name, one, name not in NEVER_MADE, name in WITH_METHODS))
    parts.append("## What is returned")
    for module, names in RETURNED.items():
        home = importlib.import_module(f"diffheat.{module}")
        parts += [entry(name, getattr(home, name), False, True) for name in names]
    for space in NAMESPACES:
        home = getattr(dh, space)
        parts.append(f"## {space}")
        parts += [entry(f"{space}.{name}", getattr(home, name)) for name in home.__all__]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
