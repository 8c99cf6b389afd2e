"""Shows that a trial solution's formulas hold for other values of the parameters too.

Its stages were found along a numerical trajectory, at one set of values. What they rest on is a list of signs: those
that pick each control's branch, and those that keep the coefficients finite. A sum of two exponentials in time
changes its sign at most once. So it has one sign throughout a stage if it has that sign at both
ends, and `Facts` asks that again for each new set of values. Any other function of time is left undecided.
"""

from collections.abc import Iterator, Sequence

import sympy as sp

from derive.algebra.flows import Component
from derive.algebra.monomials import Expander, Monomial
from derive.algebra.nodes import Root
from derive.model.facts import Facts
from derive.model.structure import TIME
from derive.passes.active_sets import holds_at, less
from derive.record.steps import Record
from derive.trial.odes import LEFT
from derive.trial.reduction import TrialReduction
from derive.trial.stages import Stage
from derive.trial.trajectory import Span, Trajectory


def is_reusable(record: Record, reduction: TrialReduction, trajectory: Trajectory, stages: Sequence[Stage]) -> bool:
    """Whether the questions that have now been put to the record's facts settle all that the stages rest on."""
    if trajectory.field.is_timed or len(record.facts.structure.parties) > 1:
        return False
    spans = trajectory.spans[::-1]
    positive = {name for regime in reduction.regimes for name in regime.expander.positive}
    for stage, span, later in zip(stages, spans, [*spans[1:], None], strict=True):
        # Such a switch is bracketed by numbers that belong to these values.
        if isinstance(record.names.get(stage.low), Root):
            return False
        signs = Signs(record.facts, stage, span.switch, None if later is None else later.switch)
        if not (
            holds_at(record.facts, {}, less(stage.low, stage.high))
            and (stage.low == 0 or holds_at(record.facts, {}, less(0, stage.low)))
            and _stays_finite(signs, stage, span)
            and all(map(signs.is_settled, span.tests))
            and all(signs.throughout(name) == 1 for name in stage.coefficients if name in positive)
        ):
            return False
    return True


def _stays_finite(signs: "Signs", stage: Stage, span: Span) -> bool:
    formulas = sp.Tuple(*stage.coefficients.values())
    parts = sp.Tuple(formulas, *(signs.in_time(part) for part in (*span.rates.values(), *stage.levels.values())))
    if formulas.has(Component) or any(root.has(TIME) for root in parts.atoms(Root)):
        return False
    return all(signs.throughout(base) in (1, -1) for base in _must_not_vanish(parts))


def _must_not_vanish(expression: sp.Basic) -> Iterator[sp.Expr]:
    """The functions of time that stand in a denominator, under a root or in a logarithm."""
    for part in sp.ordered(expression.atoms(sp.Pow, sp.log)):
        is_whole = part.is_Pow and part.exp.is_Integer and part.exp > 0
        if not is_whole and part.args[0].has(TIME):
            yield part.args[0]


class Signs:
    """Of functions of one stage's coefficients. The two switches vanish at its early and at its late end."""

    def __init__(self, facts: Facts, stage: Stage, early: sp.Expr | None, late: sp.Expr | None) -> None:
        self._facts, self._stage, self._switches = facts, stage, (early, late)
        self._expander = Expander([LEFT], [LEFT], facts.vanishes)

    def in_time(self, expression: sp.Expr) -> sp.Expr:
        return expression.xreplace(self._stage.levels).xreplace(self._stage.coefficients)

    def is_settled(self, test: sp.Basic) -> bool:
        """A relation that picked a branch holds throughout. A conjunction was passed over, and fails throughout."""
        if isinstance(test, sp.And):
            return any(self.is_settled(part.negated) for part in test.args if isinstance(part, sp.Rel))
        if not isinstance(test, sp.Rel):
            return test is sp.false
        gap = test.lhs - test.rhs
        sign = self.throughout(gap, [switch in (gap, -gap) for switch in self._switches])
        return sign is not None and bool(test.func(sign, 0))

    def throughout(self, expression: sp.Expr, vanishes_at: Sequence[bool] = (False, False)) -> int | None:
        """The sign at all times of the stage, but for an end at which the expression is known to vanish."""
        function, stage = self.in_time(expression), self._stage
        if not function.has(TIME):
            return 0 if self._facts.vanishes(function) else self._sign(function)
        terms = self._expander.terms(function.xreplace({TIME: stage.high - LEFT}))
        if not terms:
            return 0
        if not _changes_sign_once_at_most(list(terms)):
            return None
        ends = [end for end, vanishes in zip((stage.low, stage.high), vanishes_at, strict=True) if not vanishes]
        signs = {self._sign(function.xreplace({TIME: end})) for end in ends}
        return signs.pop() if len(signs) == 1 else None

    def _sign(self, constant: sp.Expr) -> int | None:
        if holds_at(self._facts, {}, less(0, constant)):
            return 1
        return -1 if holds_at(self._facts, {}, less(constant, 0)) else None


def _changes_sign_once_at_most(monomials: list[Monomial]) -> bool:
    """Whether a sum of these in the time left does so: one or two exponentials, or a line."""
    bases = {base for factors in monomials for base, _ in factors}
    return len(monomials) <= 2 and (bases <= {sp.exp(LEFT)} or bases <= {LEFT})
