"""What a displayed equation may state, by its left side or else by its form."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import sympy as sp

from derive.errors import RuinlabError
from derive.language.expectation import Expectation
from verify.audit.case import Case
from verify.audit.kinds import LIMIT
from verify.audit.latex import split_range
from verify.audit.latex.markup import outermost
from verify.audit.manuscript.definitions import head_of
from verify.audit.reading import Reader
from verify.audit.symbols import Best, Derived, Unknown

# The letters that papers give to a value function.
VALUES = ("V", "psi", "Psi", "v", "J")
EQUATIONS = r"(hjb|foc|reduced|lundberg_equation)(\..+)?|equation|variational_inequality|odes|boundary_conditions"


@dataclass(frozen=True)
class Candidate:
    entries: dict[str, Any]
    # Whether the equation itself says that it is about this quantity. Only then can it be refuted.
    is_named: bool = False


def sides_of(latex: str) -> list[str]:
    cuts = [token.start() for token in outermost(latex) if token[0] == "="]
    return [latex[a + 1 : b].strip() for a, b in zip([-1, *cuts], [*cuts, len(latex)], strict=True)]


def if_readable(reader: Reader, latex: str) -> sp.Basic | None:
    with suppress(RuinlabError):
        return reader.latex(latex)
    return None


class Candidates:
    def __init__(self, case: Case) -> None:
        self._case = case

    def of(self, latex: str, definitions: dict[str, str]) -> Iterator[Candidate]:
        formula, ranges = split_range(latex)
        sides, reader = sides_of(formula), Reader(self._case, definitions, [], [], is_wary=True)
        after = "".join(f", {one}" for one in ranges)
        if LIMIT.match(formula):
            yield Candidate({"says": formula + after})
            return
        if len(sides) > 1 and (names := self._named(sides[0], reader)):
            readable = [side for side in sides[1:] if if_readable(reader, side) is not None] or sides[-1:]
            read = reader.latex(readable[-1])
            # The paper's coefficient functions are the model's only if it gave the paper's trial solution.
            is_guess = read.has(Derived) and not self._case.facts.structure.trial or read.has(Best)
            if read.has(Unknown) and names[0].startswith("policy."):
                yield from self._as_condition(
                    names[0].removeprefix("policy."),
                    read,
                    readable[-1] + after,
                    is_guess or not self._is_named(sides[0], reader),
                )
                return
            names = [name for name in names if read.has(Unknown) == self._has_unknown(name.removeprefix("1 - "))]
            for i, name in enumerate(names):
                yield Candidate(
                    {"quantity": name, "latex": readable[-1] + after},
                    i == 0 and not is_guess and self._is_named(sides[0], reader),
                )
            return
        if len(sides) > 2:
            formula = f"{sides[-2]} = {sides[-1]}" if sides[-1] == "0" else f"{sides[0]} = {sides[-1]}"
        if not isinstance(statement := reader.latex(formula), sp.Rel | sp.And):
            raise RuinlabError("it is no equation or inequality.")
        if isinstance(statement, sp.Eq):
            yield from self._as_equation(statement, formula + after)
        if statement.has(Unknown) and "value" in reader.quantities and not statement.has(Best):
            yield Candidate(
                {"solves": "{}" + formula + after, "function": "value"}, self._is_about_the_value(formula, statement)
            )
        elif not statement.has(Best):
            constants = self._case.facts.structure.constants
            # A variance is made of means too.
            means = statement.lhs.atoms(Expectation) if isinstance(statement, sp.Eq) else set()
            is_moment = bool(means) and statement.lhs.xreplace(dict.fromkeys(means, sp.S.One)).is_number
            is_named = is_moment or (isinstance(statement, sp.Eq) and statement.lhs in constants)
            yield Candidate({"says": "{}" + formula + after}, is_named or self._is_about_the_value(formula, statement))

    def _as_condition(self, control: str, read: sp.Basic, latex: str, is_guess: bool) -> Iterator[Candidate]:
        """A control in terms of V. Controls that interact may have been left in it, solved for, or put on a bound."""
        others = {u for u in self._case.facts.structure.controls if u.name != control}
        if (condition := self._case.result(f"foc.{control}")) is None:
            return
        coupled = condition.shown.free_symbols & others
        is_named = not is_guess and coupled <= read.free_symbols and not condition.shown.has(sp.Integral)
        if self._case.result(f"stationary.{control}") is not None and not read.free_symbols & others:
            yield Candidate({"quantity": f"stationary.{control}", "latex": latex}, is_named)
        yield Candidate({"quantity": f"foc.{control}", "latex": rf"\text{{{control}}} = {latex}"}, is_named)

    def _as_equation(self, statement: sp.Eq, latex: str) -> Iterator[Candidate]:
        controls = self._case.facts.structure.controls
        # Papers differ in what V is below zero, so an integral of it leaves the match a guess.
        is_hjb = statement.has(Best) and all(map(statement.has, controls)) and not statement.has(sp.Integral)
        names = [name for name in self._case.quantities() if re.fullmatch(EQUATIONS, name) and self._case.result(name)]
        # A trial function would show one member of the max only, and so make it look like an equation.
        if any(
            isinstance(side, sp.Max | sp.Min) and all(part.has(Unknown) for part in side.args)
            for side in statement.args
        ):
            if "variational_inequality" in names:
                yield Candidate({"quantity": "variational_inequality", "latex": latex}, not statement.has(sp.Integral))
            return
        for name in (name for name in names if statement.has(Unknown) or name == "odes" and statement.has(Derived)):
            if not statement.has(Best) or name.startswith("hjb"):
                is_only = name == "hjb" and sum(other.startswith("hjb") for other in names) == 1
                yield Candidate({"quantity": name, "latex": latex}, is_hjb and is_only)

    def _is_about_the_value(self, latex: str, statement: sp.Basic) -> bool:
        """Whether it gives the value at a point, or bounds it. Under ruin, V may be the probability of survival."""
        letters = r"\\[pP]si" if self._case.is_ruin_probability else r"V"
        if not isinstance(statement, sp.Rel) or not re.match(rf"\s*{letters}\s*\(", latex):
            return False
        # With several arguments, their order is known only if the surplus is among them.
        is_plain = len(self._case.arguments) == 1 or statement.lhs.has(self._case.facts.structure.state)
        is_value = isinstance(statement.lhs, Unknown) or (
            isinstance(statement.lhs, Derived) and statement.lhs.name == "value"
        )
        return is_plain and is_value and not statement.rhs.has(Unknown, Derived)

    def _has_unknown(self, name: str) -> bool:
        result = self._case.result(name)
        return result is not None and result.shown.has(sp.Derivative)

    def _is_named(self, left: str, reader: Reader) -> bool:
        head = head_of(left, reader.vocabulary())
        return head is not None and (head.control is not None and head.is_starred or head.name in VALUES[:3])

    def _named(self, left: str, reader: Reader) -> list[str]:
        """What a left side may stand for, the likeliest first."""
        if (head := head_of(left, reader.vocabulary())) is None:
            return []
        quantities, coordinates = reader.quantities, set(map(str, self._case.arguments))
        derived = [name for name in quantities if self._case.result(name) is not None]
        if head.control is not None and not set(head.variables) <= coordinates:
            return []
        if head.control is not None:
            pattern = rf"(stationary|bound_policy|outer_policy)\.{head.control}(\..+)?"
            return [f"policy.{head.control}", *(name for name in derived if re.fullmatch(pattern, name))]
        if head.name in self._case.facts.structure.names or not set(head.variables) <= coordinates:
            return []
        if head.name in VALUES and head.variables:
            return ["value", "1 - value"] if self._case.is_ruin_probability else ["value"]
        formulas = [name for name in derived if isinstance(getattr(self._case.result(name), "shown", None), sp.Expr)]
        return [name for name in formulas if bool(quantities[name]) == bool(head.variables)]
