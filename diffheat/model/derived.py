"""Values that follow from a problem's parameters, such as a diffusivity or a wall's U."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from diffheat.errors import InputError, suggest
from diffheat.model.dimensional_analysis import check_label, unit_of_formula
from diffheat.model.problem import Problem, checked_parameters
from diffheat.model.values.callables import Function
from diffheat.model.values.fields import ValueLike
from diffheat.model.values.formulas import Formula
from diffheat.model.values.scope import VARIABLES, Scope, Value
from diffheat.numerics.arrays import ArrayModule, XpArray

GivenDerived: TypeAlias = Mapping[str, ValueLike | Mapping[str, ValueLike]]
"""By name: a formula or a callable in the parameters, or {"formula": ..., "unit": ...}."""

_MOST_DERIVED = 200


class Derived(NamedTuple):
    """`formulas` may use the parameters and the names before them. `labels` are stated units."""

    formulas: Mapping[str, Value] = {}
    labels: Mapping[str, str] = {}

    @classmethod
    def checked(cls, given: GivenDerived | None) -> "Derived":
        if given is None:
            return cls()
        if not isinstance(given, Mapping) or len(given) > _MOST_DERIVED:
            raise InputError(
                f'derived is up to {_MOST_DERIVED} formulas by name, as {{"U": "1/R"}}.'
            )
        formulas: dict[str, Value] = {}
        labels = {}
        for name, item in given.items():
            parts = dict(item) if isinstance(item, Mapping) else {"formula": item}
            formula = parts.pop("formula", None)
            unit = parts.pop("unit", "")
            if (
                parts
                or not isinstance(unit, str)
                or not (isinstance(formula, str) or callable(formula))
            ):
                raise InputError(
                    f'derived.{name} must be a formula in quotes, or {{ formula = "...", unit = '
                    '"..." }.'
                )
            try:
                formulas |= checked_parameters({name: formula})
            except InputError as error:
                raise InputError(f"derived.{name}: {error}") from None
            labels[name] = unit.strip()
        return cls(
            {
                name: one.snapshot() if isinstance(one, Function) else one
                for name, one in formulas.items()
            },
            labels,
        )

    def check(self, problems: list[Problem]) -> None:
        """Each must be a number in at least one of the problems."""
        usable = self.within(*problems).formulas
        known = list(dict.fromkeys(name for one in problems for name in one.parameters))
        for name, formula in self.formulas.items():
            if name in known:
                raise InputError(f"derived.{name} has the name of a parameter. Give it another.")
            if name not in usable:
                missing = sorted(formula.names() - VARIABLES - set(known))
                raise InputError(
                    f"derived.{name} uses {missing[0]!r}, which is no parameter and no earlier "
                    f"derived value. {suggest(missing[0], known)}"
                    if missing
                    else f"derived.{name} must be one number, but varies with time, temperature or "
                    "position. Use only parameters that are numbers."
                )
            known.append(name)

    def within(self, *problems: Problem) -> "Derived":
        """Those that are numbers in at least one of the problems."""
        usable = {name for problem in problems for name in self._numbers_in(problem)}
        return self._replace(formulas={n: one for n, one in self.formulas.items() if n in usable})

    def _numbers_in(self, problem: Problem) -> set[str]:
        scope = problem.scope(np)
        numbers = {
            name for name, value in problem.parameters.items() if not scope.reads(value) & VARIABLES
        }
        for name, formula in self.formulas.items():
            if formula.names() <= numbers:
                numbers.add(name)
        return numbers & self.formulas.keys()

    def values(self, parameters: Mapping[str, Value], xp: ArrayModule) -> dict[str, XpArray]:
        found: dict[str, XpArray] = {}
        for name, formula in self.formulas.items():
            found[name] = Scope({**parameters, **found}, xp)(formula)
        return found

    def units(self, problem: Problem, known: Mapping[str, str]) -> dict[str, str]:
        """From the `known` units of the parameters; "" where none follows."""
        units = dict(known)
        for name, formula in self.formulas.items():
            unit = (
                unit_of_formula(formula, units, problem) if isinstance(formula, Formula) else None
            )
            if label := self.labels[name]:
                check_label(problem, f"derived.{name}", label, unit)
            if label or unit is not None:
                units[name] = label or unit or ""
        return {name: units.get(name, "") for name in self.formulas}
