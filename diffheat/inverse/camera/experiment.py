"""What a camera's fit can take of a problem, and what it refuses."""

from typing import NamedTuple

import numpy as np

from diffheat.errors import InputError
from diffheat.model.bodies import Slab
from diffheat.model.boundaries import Condition, Convection, Flux
from diffheat.model.camera import Camera
from diffheat.model.problem import Problem
from diffheat.model.slots import Slot, replace, slots
from diffheat.model.unknowns import Column, Uncertain, Unknown, UnknownFunction
from diffheat.model.values.scope import Value, Varying


class Sought(NamedTuple):
    """The unknown history, on the heated `face`. If it is h, `fluid` is the fluid's temperature."""

    path: str
    unit: str
    face: str
    fluid: Value
    is_bounded: bool


def _is_sought(term: Condition) -> bool:
    if isinstance(term, Convection):
        return isinstance(term.coefficient, UnknownFunction)
    return isinstance(term, Flux) and isinstance(term.value, UnknownFunction)


def without_unknown(problem: Problem, initial_temperature: Value) -> Problem:
    """With no flux in place of the unknown term."""
    boundaries = {
        face: tuple(Flux(0.0) if _is_sought(term) else term for term in terms)
        for face, terms in problem.boundaries.items()
    }
    if problem.initial_temperature is not None:
        initial_temperature = problem.initial_temperature
    return replace(problem, boundaries=boundaries, initial_temperature=initial_temperature)


def sought_in(problem: Problem, camera: Camera) -> Sought:
    """Raises `InputError` if a camera's fit cannot take the problem."""
    _check_body(problem, camera)
    _check_start(problem, camera)
    unknown = _only_unknown(slots(problem))
    for face, terms in problem.boundaries.items():
        for term in filter(_is_sought, terms):
            fluid = term.ambient if isinstance(term, Convection) else None
            if "T" in problem.scope(np).reads(fluid):
                raise InputError("With a camera, the fluid's temperature cannot depend on T.")
            unit = str(unknown.quantity.unit)
            return Sought(unknown.path, unit, face, fluid, unknown.value.bounds is not None)
    raise InputError(
        f"A camera finds a face's flux or its convection coefficient, and not {unknown.path}. "
        'Write flux = { unknown = "time" } on the heated face.'
    )


def _only_unknown(everything: list[Slot]) -> Slot:
    for path, value, _ in everything:
        if isinstance(value, Column):
            raise InputError(f"{path} reads a column, but a camera has no log. Give it as a table.")
        if isinstance(value, Uncertain):
            raise InputError(
                f"{path} has a tolerance, which a camera's band cannot carry. Give a plain number, "
                "and run it again with another to see the effect."
            )
    unknowns = [one for one in everything if isinstance(one.value, Unknown | UnknownFunction)]
    if len(unknowns) != 1 or "time" not in getattr(unknowns[0].value, "of", ()):
        found = ", ".join(one.path for one in unknowns) or "nothing"
        raise InputError(
            f"A camera finds one history for every pixel, but here {found} is unknown. Mark one "
            'flux or convection coefficient as { unknown = "time" }, and give all else a value.'
        )
    return unknowns[0]


def _check_body(problem: Problem, camera: Camera) -> None:
    if not isinstance(problem.body, Slab):
        raise InputError(
            "A camera needs a slab. A curved wall is one if it is thin beside its radius."
        )
    if problem.law.has_lag:
        raise InputError("A camera needs Fourier's law. Fit single pixels as logs under any other.")
    if camera.face == problem.body.missing_face:
        raise InputError("A half space has no back for the camera to see. Give it a thickness.")
    if problem.fixed_temperature(camera.face) is not None:
        raise InputError(
            f"The camera sees the {camera.face}, whose temperature is prescribed, so its frames "
            "can say nothing. Give that face a flux or a loss instead."
        )
    for number, layer in enumerate(problem.layers, 1):
        if layer.material.melts:
            raise InputError(f"layer{number} melts, which a camera's fit cannot follow.")
        if layer.is_lumped and camera.pixel_size is not None:
            raise InputError(
                f"layer{number} has conductivity = inf, so with a pixel_size all of it would have "
                "one temperature. Give the foil its real conductivity."
            )


def _check_start(problem: Problem, camera: Camera) -> None:
    start = problem.initial_temperature
    if isinstance(start, Varying) or (start is None and camera.rest_frames is None):
        raise InputError(
            "With a camera the body starts at one temperature. Give initial_temperature as a "
            "number, or as { frames = N } for the mean of the first frames (in Python, the "
            "camera's rest_frames)."
        )
