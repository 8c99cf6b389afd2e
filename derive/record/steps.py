"""The record of a derivation. Results are computed from the recorded steps, so the two cannot drift apart."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import chain, count
from typing import Literal, TypeVar

import sympy as sp

from derive.algebra.nodes import Implicit, Named, Root
from derive.model.assumptions import follows, given_signs, reduced
from derive.model.expect import spelled_out
from derive.model.facts import Facts
from derive.model.structure import Structure
from derive.verification.findings import Verification

Output = TypeVar("Output", bound=sp.Basic)
SHORT, LONGEST_REDUCED = 4, 25
Status = Literal["exact", "bound", "approximation"]


class Branch:
    """What the parameters' values had settled, and what had been named, by some point of a derivation."""

    def __init__(self, record: "Record", stated: sp.Basic) -> None:
        self._structure, self._answers = record.facts.structure, dict(record.facts.answers)
        self._provisos, self.names = tuple(record.provisos), dict(record.names)
        # A criterion does not depend on how the parameters' values fare under it.
        self._own = {stated, stated.negated} if isinstance(stated, sp.Rel) else set()

    @cached_property
    def conditions(self) -> tuple[sp.Basic, ...]:
        """In the model's own parameters."""
        return tuple(
            condition if condition in self._answered else spelled(condition, self.names) for condition in self.shown
        )

    @cached_property
    def shown(self) -> tuple[sp.Basic, ...]:
        """Without those that `assume` or another one implies."""
        provisos = (_simplest(self._structure, proviso) for proviso in self._provisos)
        kept = self._needed([*self._answered, *provisos])
        for i, condition in enumerate(kept):
            kept[i] = given_signs(condition, self._signs([*kept[:i], *kept[i + 1 :]]))
        return tuple(self._needed(kept))

    def _needed(self, conditions: list[sp.Basic]) -> list[sp.Basic]:
        kept = [condition for condition in dict.fromkeys(conditions) if condition is not sp.true]
        for condition in list(kept):
            if any(follows(self._structure, condition, other) for other in kept if other is not condition):
                kept.remove(condition)
        return kept

    def _signs(self, conditions: list[sp.Basic]) -> dict[sp.Expr, int]:
        """The signs that these conditions state, and those of the roots that are sought among positive numbers."""
        signs = {name: 1 for name, meaning in self.names.items() if type(meaning) is Root and meaning.args[1] == 0}
        for condition in conditions:
            if isinstance(condition, sp.Gt | sp.Lt) and condition.rhs == 0:
                signs[condition.lhs] = 1 if isinstance(condition, sp.Gt) else -1
        return signs

    @cached_property
    def _answered(self) -> tuple[sp.Basic, ...]:
        """The answers that `assume` does not settle. That a term does not vanish goes without saying."""
        memory = self._structure.recent(Branch)
        for question, answer in self._answers.items():
            if answer is not None and isinstance(question, sp.Rel) and (question, answer) not in memory:
                condition = question if answer else question.negated
                memory[question, answer] = None if isinstance(condition, sp.Ne) else reduced(self._structure, condition)
        stated = [memory.get(answered) for answered in self._answers.items()]
        strongest = _strongest([condition for condition in stated if isinstance(condition, sp.Rel)])
        return tuple(condition for condition in strongest if condition not in self._own)


def _simplest(structure: Structure, proviso: sp.Basic) -> sp.Basic:
    if not isinstance(proviso, sp.Rel) or sp.count_ops(proviso) > LONGEST_REDUCED or proviso.has(Implicit):
        return proviso
    return min(proviso, reduced(structure, proviso), key=lambda form: 0 if form is sp.true else sp.count_ops(form))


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
    # With its long parts named, as in `branch.names`.
    shown: sp.Basic
    status: Status
    branch: Branch = field(repr=False)
    # How a theorem states it, if that is more than its name and its formula: an HJB equation with its optimum.
    statement: sp.Basic | None = None

    @cached_property
    def expression(self) -> sp.Basic:
        """In the model's own parameters."""
        return spelled(self.shown, self.branch.names)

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
    # Of the value, if this section gives it.
    verification: Verification | None = None
    # What a reader of its results should know.
    notes: list[str] = field(default_factory=list)

    def withdraw(self) -> None:
        """After a candidate has failed. Its steps stand, as they show what was tried, but none of its results does."""
        self.results.clear()
        self.notes.clear()


class Record:
    """Writes a section. Questions to its `facts` may use the names that it has given."""

    def __init__(self, facts: Facts, title: str) -> None:
        self.names: dict[sp.Symbol, sp.Expr] = {}
        # Names that the section uses for other things.
        self.reserved: set[str] = set()
        self.provisos: list[sp.Basic] = []
        self.facts, self.section = facts.knowing(self.names), Section(title)

    def unused(self, wish: str) -> sp.Symbol:
        """The name that `let` would give next."""
        taken = self.facts.structure.names | self.reserved | {name.name for name in self.names}
        return sp.Symbol(next(name for name in chain([wish], (f"{wish}_{i}" for i in count(2))) if name not in taken))

    def let(self, wish: str, expression: sp.Expr) -> sp.Symbol:
        """A short name for a constant, to be used in the steps that follow."""
        self.names[symbol := self.unused(wish)] = expression
        return symbol

    def short(self, wish: str, expression: sp.Expr) -> sp.Expr:
        """The expression itself if it is short, or else a name for it: the model's own, if it has one."""
        if sp.count_ops(expression) <= SHORT:
            return expression
        for constant in self.facts.structure.constants:
            if spelled_out(self.facts.branch(), constant) == expression:
                self.names[constant] = expression
        return next((name for name, meaning in self.names.items() if meaning == expression), None) or self.let(
            wish, expression
        )

    def definition(self, name: sp.Symbol) -> sp.Eq:
        return equation(name, self.names[name])

    def spell(self, expression: Output) -> Output:
        return spelled(expression, self.names)

    def step(self, rule: str, given: sp.Basic, output: Output, note: str = "") -> Output:
        self.section.steps.append(Step(rule, given, output, note, Branch(self, output)))
        return output

    def result(
        self, name: str, expression: sp.Basic, status: Status = "exact", statement: sp.Basic | None = None
    ) -> None:
        self.section.results[name] = Result(name, expression, status, Branch(self, expression), statement)

    def refuse(self, reason: str, *names: str) -> Section:
        self.section.refusals.update(dict.fromkeys(names, reason))
        return self.section


def equation(left: sp.Basic, right: sp.Basic | int = 0) -> sp.Eq:
    """An equation to be shown, which SymPy must not try to decide."""
    return sp.Eq(left, right, evaluate=False)


class Where(sp.Basic):
    """A statement, and the region where it holds."""


class Extremum(sp.Expr):
    """Extremum(inf or sup, controls, expression), to be shown."""

    is_commutative = True


def spelled(expression: Output, names: Mapping[sp.Symbol, sp.Expr]) -> Output:
    """With the names written out. SymPy is not left to reason about the large comparisons and functions that result."""

    @cache
    def spell(part: sp.Basic) -> sp.Basic:
        if part in names:
            return spell(names[part])
        if isinstance(part, Named):
            return spell(part.written_out())
        if isinstance(part, sp.Lambda):
            return sp.Lambda(
                part.variables, spelled(part.expr, {n: m for n, m in names.items() if n not in part.variables})
            )
        arguments = tuple(map(spell, part.args))
        if all(new is old for new, old in zip(arguments, part.args, strict=True)):
            return part
        lazy = isinstance(part, sp.Rel | sp.Piecewise | sp.exp | sp.log | sp.uppergamma | sp.And)
        return part.func(*arguments, evaluate=False) if lazy else part.func(*arguments)

    return spell(expression) if names or expression.has(Named) else expression


def names_used(expression: sp.Basic, names: Mapping[sp.Symbol, sp.Expr]) -> dict[sp.Symbol, sp.Expr]:
    """The names that the expression needs, directly or through others, in the order of their definition."""
    used, pending = {}, expression.free_symbols
    for name, meaning in reversed(list(names.items())):
        if name in pending:
            used[name], pending = meaning, pending | meaning.free_symbols
    return dict(reversed(used.items()))
