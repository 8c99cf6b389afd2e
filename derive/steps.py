"""The record of a derivation. Results are computed from the recorded steps, so the two cannot drift apart."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, TypeVar

import sympy as sp

from derive.assumptions import reduced
from derive.facts import Facts
from derive.language.structure import Structure

Output = TypeVar("Output", bound=sp.Basic)
Status = Literal["exact", "bound", "approximation"]


class Branch:
    """The answers that the parameters' values had given by some point of a derivation."""

    def __init__(self, structure: Structure, answers: Mapping[sp.Basic, bool | None], stated: sp.Basic) -> None:
        self._structure, self._answers = structure, dict(answers)
        # A criterion does not depend on how the parameters' values fare under it.
        self._own = {stated, stated.negated} if isinstance(stated, sp.Rel) else set()

    @cached_property
    def conditions(self) -> tuple[sp.Basic, ...]:
        """The answers that `assume` does not settle. That a term does not vanish goes without saying."""
        memory = self._structure.memory.setdefault(Branch, {})
        for question, answer in self._answers.items():
            if answer is not None and isinstance(question, sp.Rel) and (question, answer) not in memory:
                condition = question if answer else question.negated
                memory[question, answer] = None if isinstance(condition, sp.Ne) else reduced(self._structure, condition)
        stated = [memory.get(answered) for answered in self._answers.items()]
        strongest = _strongest([condition for condition in stated if isinstance(condition, sp.Rel)])
        return tuple(condition for condition in strongest if condition not in self._own)


def _strongest(conditions: list[sp.Rel]) -> list[sp.Rel]:
    """Merge the conditions on each difference, so that a >= 0 and a != 0 make a > 0."""
    allowed: dict[sp.Expr, tuple[sp.Rel, set[int]]] = {}
    for condition in conditions:
        difference = condition.lhs - condition.rhs
        turn = -1 if -difference in allowed else 1
        first, signs = allowed.setdefault(turn * difference, (condition, {-1, 0, 1}))
        signs &= {sign for sign in signs if condition.func(turn * sign, 0)}
    kinds = {(-1,): sp.Lt, (0,): sp.Eq, (1,): sp.Gt, (-1, 0): sp.Le, (0, 1): sp.Ge, (-1, 1): sp.Ne}
    return [kinds[tuple(sorted(signs))](*first.args, evaluate=False) for first, signs in allowed.values() if signs]


@dataclass(frozen=True)
class Step:
    rule: str
    input: sp.Basic
    output: sp.Basic
    note: str
    branch: Branch = field(repr=False)

    @property
    def conditions(self) -> tuple[sp.Basic, ...]:
        return self.branch.conditions


@dataclass(frozen=True)
class Result:
    name: str
    expression: sp.Basic
    status: Status
    branch: Branch = field(repr=False)

    @property
    def conditions(self) -> tuple[sp.Basic, ...]:
        return self.branch.conditions


@dataclass
class Section:
    """Steps on one topic, the named results that they reach, and why others do not exist."""

    title: str
    steps: list[Step] = field(default_factory=list)
    results: dict[str, Result] = field(default_factory=dict)
    refusals: dict[str, str] = field(default_factory=dict)


class Record:
    """Writes a section."""

    def __init__(self, facts: Facts, title: str) -> None:
        self.facts, self.section = facts, Section(title)

    def _branch(self, stated: sp.Basic) -> Branch:
        return Branch(self.facts.structure, self.facts.answers, stated)

    def step(self, rule: str, given: sp.Basic, output: Output, note: str = "") -> Output:
        self.section.steps.append(Step(rule, given, output, note, self._branch(output)))
        return output

    def result(self, name: str, expression: sp.Basic, status: Status = "exact") -> None:
        self.section.results[name] = Result(name, expression, status, self._branch(expression))

    def refuse(self, reason: str, *names: str) -> Section:
        self.section.refusals.update(dict.fromkeys(names, reason))
        return self.section


def equation(left: sp.Basic, right: sp.Basic | int = 0) -> sp.Eq:
    """An equation to be shown, which SymPy must not try to decide."""
    return sp.Eq(left, right, evaluate=False)


class Where(sp.Basic):
    """A statement, and the region where it holds."""
