"""What a path means, in an engineer's words: "front.flux" is the heat flux into the front face."""

import re
from collections import Counter
from collections.abc import Iterable

from diffheat.model.problem import Problem
from diffheat.model.slots import slots
from diffheat.model.values.formulas import Formula

_OF_FACE = {
    "flux": ("heat flux", "into"),
    "temperature": ("temperature", "of"),
    "convection.coefficient": ("heat transfer coefficient", "at"),
    "convection.ambient": ("fluid temperature", "at"),
    "radiation.emissivity": ("emissivity", "of"),
    "radiation.ambient": ("temperature of the surroundings", "at"),
}
_OF_SENSOR = ("position", "time_constant", "gain", "offset", "drift")
_LAYERED_FACES = ("front", "back", "inner", "outer", "bottom", "top")
# Fields whose own names would say too little.
_FIELDS = {
    "source": "heat source",
    "order": "fractional order",
    "gradient_lag": "lag of the gradient",
}
_WHOLE = ("initial_temperature", "inner_radius", "radius", "height", "conductivity")
# A second condition of one kind on a face has a number, as in "front.flux2".
_CONDITION = re.compile(r"(.+?)\.(flux|temperature|convection|radiation)\d*(?:\.(.+))?")
_LOG = re.compile(r"log(\d+)\.(.+)")
_LAYER = re.compile(r"layer(\d+)\.(.+)")


def name_of(path: str, problem: Problem | None = None) -> str:
    """A parameter is named after the place that it fills, or else keeps the user's name."""
    # A sensor may be called log1 too.
    if (found := _LOG.fullmatch(path)) and found[2] not in _OF_SENSOR:
        return f"{name_of(found[2], problem)}, log {found[1]}"
    if problem is not None and path in problem.parameters:
        meanings = [
            _meaning(slot.path, problem)
            for slot in slots(problem)
            if isinstance(slot.value, Formula) and slot.value.text.strip() == path
        ]
        if len({what for what, _ in meanings}) != 1 or not meanings[0][0]:
            return path
        what, where = meanings[0][0], meanings[0][1] if len(meanings) == 1 else ""
    else:
        what, where = _meaning(path, problem)
    return capitalised(f"{what} {where}".strip()) if what else path


def distinct_names(paths: Iterable[str], problem: Problem | None) -> dict[str, str]:
    """By path. Two that would share a name have their paths after it."""
    names = {path: name_of(path, problem) for path in paths}
    counts = Counter(names.values())
    return {path: f"{name}, {path}" if counts[name] > 1 else name for path, name in names.items()}


def face_name(face: str, problem: Problem | None = None) -> str:
    is_layered = face in _LAYERED_FACES if problem is None else problem.body.is_layered
    return f"the {face} face" if is_layered else f"the edge “{face}”"


def figure_name(figure: str, path: str, problem: Problem | None) -> str:
    """Of a history's "peak" or "integral"."""
    name = in_sentence(path, problem)
    if name == path:
        return f"{figure.capitalize()} of {path}"
    if figure == "peak":
        return f"Peak {name}"
    is_flux = name.startswith("heat flux")
    return name.replace("heat flux", "Energy", 1) if is_flux else f"Integral of the {name}"


def in_sentence(path: str, problem: Problem | None) -> str:
    name = name_of(path, problem)
    is_users_own = name.partition(", log")[0] in path
    return name if is_users_own else name[0].lower() + name[1:]


def capitalised(text: str) -> str:
    """Unlike `str.capitalize`, it leaves the capitals of a sensor's name."""
    return text[:1].upper() + text[1:]


def _meaning(path: str, problem: Problem | None) -> tuple[str, str]:
    """What it is and where, such as "heat flux" and "into the front face". Empty if unknown."""
    if path in _WHOLE:
        return _words(path), ""
    if found := _LAYER.fullmatch(path):
        is_alone = problem is not None and len(problem.layers) == 1
        return _words(found[2]), "" if is_alone else f"of layer {found[1]}"
    if found := _CONDITION.fullmatch(path):
        whole = ".".join(filter(None, found.groups()[1:]))
        for field, (what, link) in _OF_FACE.items():
            if whole == field or whole.startswith(f"{field}."):
                part = _words(whole[len(field) + 1 :])
                what = f"{part} of the {what}" if part else what
                return what, f"{link} {face_name(found[1], problem)}"
    owner, _, field = path.rpartition(".")
    if owner == "law":
        return _words(field), ""
    if problem is not None and owner and field in ("position1", "position2"):
        return f"position in {problem.body.coordinates[int(field[-1]) - 1]}", f"of {owner}"
    return (_words(field), f"of {owner}") if owner and field in _OF_SENSOR else ("", "")


def _words(fields: str) -> str:
    """Innermost first: conductivity.exponent is the exponent of the conductivity."""
    parts = [_FIELDS.get(one, one.replace("_", " ")) for one in fields.split(".")]
    spaced = [re.sub(r"(?<=[a-z])(\d+)$", r" \1", one) for one in parts]
    return " of the ".join(reversed(spaced))
