"""What the parameters' values say about signs, and the record of what was asked.

A derivation stays symbolic. Where it must choose a branch, it asks `Facts`, and the answer becomes a condition
of the result. The same record lets `remembered` reuse a derivation for any values that answer alike.
"""

from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import sympy as sp

from derive.algebra.budget import timeouts
from derive.algebra.estimate import Estimates, Node, compiled
from derive.algebra.evaluate import Evaluator, Points, as_float
from derive.algebra.exact import substitute
from derive.algebra.floats import in_floats
from derive.algebra.identity import is_zero
from derive.algebra.signs import Assumptions, between
from derive.algebra.walk import UndefinedError, symbols_of
from derive.errors import shortened
from derive.language.unparse import unparse
from derive.model.structure import TIME, Structure

P = ParamSpec("P")
T = TypeVar("T")
Answers = dict[sp.Basic, bool | None]

MOST_BRANCHES = 16
SAMPLE = sp.Rational(37, 101)


class Guard(sp.Basic):
    """Guard(condition, (symbol, point), ...): a test at the parameters' values and at given points.

    A derivation relies on it but does not state it, as its own result shows as much: a root's range, for one.
    """


class Test(sp.Basic):
    """A question that answers itself by a numerical test. Like a guard, it is relied on but not stated."""

    def passes(self, facts: "Facts") -> bool | None:
        raise NotImplementedError

    def passes_on_grid(self, parameters: Estimates) -> Any:
        """Where it surely passes, for columns of values of the parameters."""
        return False


class Facts:
    def __init__(self, structure: Structure, evaluator: Evaluator) -> None:
        self.structure, self.values = structure, evaluator.known
        self.answers: Answers = {}
        self._evaluator = evaluator
        self._names: Mapping[sp.Symbol, sp.Expr] = {}

    def branch(self) -> "Facts":
        return Facts(self.structure, self._evaluator)

    def about(self, structure: Structure) -> "Facts":
        """A view of another structure with the same parameters. It shares this record."""
        view = Facts(structure, self._evaluator)
        view.answers, view._names = self.answers, self._names
        return view

    def regimes(self) -> list["Facts"]:
        """A view for each regime's reading of the model."""
        return [self.about(structure) for structure in self.structure.regimes]

    def knowing(self, names: Mapping[sp.Symbol, sp.Expr]) -> "Facts":
        """A view that shares this record, and in which questions may use the names."""
        view = self.branch()
        view.answers, view._names = self.answers, names
        return view

    def given(self, points: Mapping[sp.Symbol, Any]) -> "Facts":
        """Facts in which more symbols have values, for evaluating what a derivation has named."""
        return Facts(self.structure, self._evaluator.given(tuple(points.items())))

    def at_values(self, expression: sp.Basic) -> sp.Basic:
        """Put in the values. Nothing is recorded, so a remembered derivation must call `pin` first."""
        return substitute(expression, self.values)

    def value(self, expression: sp.Basic, bits: int = 60) -> Any:
        """An exact fraction, an mpmath number or a truth value. Nothing is recorded."""
        try:
            return self._evaluator(expression, bits)
        except UndefinedError:
            raise UndefinedError(f"{shortened(unparse(expression))} has no real value for this model.") from None

    def number(self, expression: sp.Expr) -> float:
        if expression.is_Symbol and isinstance(known := self.values.get(expression), sp.Rational):
            return known.p / known.q
        return as_float(self.value(expression))

    def in_floats(self, expression: sp.Expr) -> float:
        """For a search: roots and integrals to about twelve digits, and NaN where there is no value."""
        values = {symbol: self.number(symbol) for symbol in symbols_of(expression)}
        return float(in_floats(expression, values, self.number)(values))

    def estimate(self, expression: sp.Expr) -> tuple[float, float]:
        """A quick value, and a bound on its error, which is not finite if there is none. Nothing is recorded."""
        return self._evaluator.estimate(expression)

    @property
    def estimates(self) -> Estimates:
        """Those of all compiled expressions in the parameters."""
        return self._evaluator.estimates

    @property
    def at_these_values(self) -> dict[Any, Any]:
        """A memory for what holds at the present values only."""
        return self._evaluator.served

    def pin(self, expression: sp.Basic) -> sp.Basic:
        """Put in the values, and record that what follows holds for these values only."""
        for parameter in sorted(expression.free_symbols & self.values.keys(), key=str):
            self.truth(sp.Eq(parameter, self.values[parameter]))
        return self.at_values(expression)

    def tie(self) -> None:
        """Record that what follows holds for the present values only, without stating that as a condition."""
        for question in self._ties():
            self.truth(question)

    @property
    def is_tied(self) -> bool:
        return all(question in self.answers for question in self._ties())

    def _ties(self) -> list[Guard]:
        return [Guard(sp.Eq(p, self.values[p], evaluate=False)) for p in self.structure.parameters]

    def truth(self, condition: sp.Basic) -> bool | None:
        """Whether a condition holds at the values, for every positive state and allowed control; None if unknown."""
        if isinstance(condition, bool) or condition in (sp.true, sp.false):
            return bool(condition)
        if isinstance(condition, sp.And | sp.Or):
            decisive, truths = isinstance(condition, sp.Or), []
            for part in condition.args:
                truths.append(self.truth(part))
                if truths[-1] is decisive:
                    return decisive
            return None if None in truths else not decisive
        if self._names and not isinstance(condition, Test) and not symbols_of(condition).isdisjoint(self._names):
            test, *points = condition.args if isinstance(condition, Guard) else (condition,)
            condition = Guard(test, *(sp.Tuple(*pair) for pair in self._names.items()), *points)
        if condition not in self.answers:
            self.answers[condition] = self._decide(condition)
        return self.answers[condition]

    def holds(self, condition: sp.Basic) -> bool:
        return self.truth(condition) is True

    def sign(self, expression: sp.Expr) -> int | None:
        if self.holds(expression > 0):
            return 1
        if self.holds(expression < 0):
            return -1
        return 0 if self.vanishes(expression) else None

    def vanishes(self, expression: sp.Expr) -> bool:
        """Whether the expression is zero at the values, whatever the state and the controls."""
        if expression.is_Number:
            return bool(expression.is_zero)
        if expression.is_number:
            return bool(self._decide(sp.Eq(expression, 0, evaluate=False)))
        question = sp.Eq(expression, 0, evaluate=False)
        if self._decide(question):
            # "sigma = 0" makes a better condition than "sigma**2*x**2/2 = 0".
            zeros = sorted((s for s in expression.free_symbols if self.values.get(s) == 0), key=str)
            if zeros and is_zero(expression.xreplace(dict.fromkeys(zeros, sp.S.Zero))):
                return all(self.holds(sp.Eq(parameter, 0)) for parameter in zeros)
        return self.holds(question)

    def sampled(self, condition: sp.Basic) -> Points:
        """An arbitrary value for each symbol in the condition that has none."""
        free = sorted(symbols_of(condition) - self.values.keys(), key=str)
        return tuple((symbol, SAMPLE + i) for i, symbol in enumerate(free))

    def quick_test(self, condition: sp.Basic) -> tuple[Node, tuple[int, ...]]:
        """The estimate that may settle a question, and those of its truth values that do."""
        known = self._evaluator.points
        if isinstance(condition, Guard):
            return compiled(condition.args[0], known + tuple(point.args for point in condition.args[1:])), (1, -1)
        if not (sample := self.sampled(condition)):
            return compiled(condition, known), ((1, -1) if isinstance(condition, sp.Rel) else ())
        # One point at which the sides differ settles an equation, and saves expanding them.
        return compiled(condition, known + sample), {sp.Eq: (-1,), sp.Ne: (1,)}.get(type(condition), ())

    def _decide(self, condition: sp.Basic) -> bool | None:
        if isinstance(condition, Test):
            return condition.passes(self)
        tests = {} if self._evaluator.points else self.structure.recent(Facts)
        _, node, conclusive = tests.get(condition) or tests.setdefault(
            condition, (condition, *self.quick_test(condition))
        )
        if (truth := self._evaluator.estimates[node][0]) in conclusive:
            return bool(truth > 0)
        if isinstance(condition, Guard):
            return self._test(condition.args[0], tuple(point.args for point in condition.args[1:]))
        if not isinstance(condition, sp.Rel):
            return None
        if not (sample := self.sampled(condition)):
            return self._test(condition)
        if isinstance(condition, sp.Eq | sp.Ne) and self._test(condition, sample) is isinstance(condition, sp.Ne):
            return isinstance(condition, sp.Ne)
        # SymPy's answer stands for as long as the values that bear on it do.
        bearing = symbols_of(condition).union(
            *(symbols_of(end) for ends in self.structure.controls.values() for end in ends),
            *(symbols_of(end) for state in self.structure.further for end in (state.low, state.high)),
        )
        key = condition, frozenset((symbol, self.values.get(symbol)) for symbol in bearing)
        if key not in (answers := self.structure.recent(sp.Rel)):
            answers[key] = self._by_algebra(condition)
        return answers[key]

    def _by_algebra(self, condition: sp.Rel) -> bool | None:
        difference = self.at_values(condition.lhs - condition.rhs)
        if difference.is_number:
            return self._test(condition.func(difference, 0, evaluate=False))
        if isinstance(condition, sp.Eq | sp.Ne):
            # A term that vanishes is dropped, so it must do so below zero and at the ends of the ranges too.
            return Assumptions().is_zero(difference) == isinstance(condition, sp.Eq)
        assumptions = Assumptions(self._ranges(difference))
        question = condition.func(difference, 0, evaluate=False)
        if assumptions.proves(question):
            return True
        return False if assumptions.proves(question.negated) else None

    def _test(self, condition: sp.Basic, points: Points = ()) -> bool | None:
        try:
            return bool(self._evaluator.given(points)(condition))
        except UndefinedError:
            return None

    def _ranges(self, expression: sp.Expr) -> list[sp.Basic]:
        """The open ranges of the time, the states and the expression's controls."""
        ranges = {self.structure.state: (sp.S.Zero, sp.oo), TIME: (sp.S.Zero, sp.oo)}
        for state in self.structure.further:
            if not sp.Tuple(low := self.at_values(state.low), high := self.at_values(state.high)).free_symbols:
                ranges[state.symbol] = low, high
        # The range of another control could be empty at some states, and would then exclude them.
        for control, (low, high) in reversed(list(self.structure.controls.items())):
            if sp.Tuple(expression, *ranges.values()).has(control):
                ranges[control] = self.at_values(low), self.at_values(high)
        return [between(symbol, *ends) for symbol, ends in ranges.items()]


def remembered(derive: Callable[Concatenate[Facts, P], T]) -> Callable[Concatenate[Facts, P], T]:
    """Derive once per structure and branch. The result must depend on the values through `Facts.truth` alone."""

    @wraps(derive)
    def recall(facts: Facts, /, *arguments: Any) -> T:
        # What has served these very values once needs no second look.
        key = derive, facts.structure, arguments
        if (served := facts._evaluator.served.get(key)) is not None:
            facts.answers.update(served[0])
            return served[1]
        branches: list[tuple[Answers, T]] = facts.structure.memory.setdefault((derive, arguments), [])
        known = facts.answers
        for answers, result in branches:
            for question, answer in () if answers.items() <= known.items() else answers.items():
                if (known[question] if question in known else facts._decide(question)) is not answer:
                    break
            else:
                known.update(answers)
                facts._evaluator.served[key] = answers, result
                return result
        branch, timed_out = facts.branch(), timeouts()
        try:
            result = derive(branch, *arguments)  # type: ignore[call-arg]
        finally:
            facts.answers.update(branch.answers)
        if timeouts() == timed_out:
            # SymPy is slow to compare two copies of a question, so the one that its quick test is filed under is kept.
            tests = facts.structure.recent(Facts)
            answers = {tests.get(question, (question,))[0]: answer for question, answer in branch.answers.items()}
            branches[:] = [(answers, result), *branches[: MOST_BRANCHES - 1]]
        return result

    return recall  # type: ignore[return-value]
