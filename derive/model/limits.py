"""How an expression in the state behaves far out, or just above zero.

A rational function is read off its coefficients, which keeps the parameters symbolic. Anything else is left
to SymPy at the parameters' values, under a limit on its steps.
"""

from dataclasses import dataclass

import sympy as sp

from derive.algebra.budget import within_steps
from derive.algebra.tidy import hoist_constants
from derive.model.facts import Facts
from derive.model.pieces import choose_branches

# For one limit; a few seconds' work.
MOST_STEPS = 5_000_000


@dataclass(frozen=True)
class End:
    """The state tending to `point`: infinity, or zero from above."""

    facts: Facts
    point: sp.Expr

    def branch(self, expression: sp.Expr) -> sp.Expr:
        """The branch of each min, max and condition that holds near the point."""

        def decide(test: sp.Rel) -> bool | None:
            if test.free_symbols & self.facts.structure.laws.keys():
                return None
            sign = self.sign(test.lhs - test.rhs)
            return None if sign is None else bool(test.func(sign, 0))

        return choose_branches(expression, decide)

    def leading(self, expression: sp.Expr) -> tuple[sp.Expr, int] | None:
        """(c, n) if the expression is a rational function that behaves like c * state^n."""
        x = self.facts.structure.state
        expression = self.branch(expression)
        if expression.has(x) and (expression.has(sp.Piecewise) or not expression.is_rational_function(x)):
            return None
        rational, constants = hoist_constants(expression, [x])
        top, bottom = (self._leading_monomial(side, constants) for side in rational.as_numer_denom())
        return top[0] / bottom[0], top[1] - bottom[1]

    def _leading_monomial(self, polynomial: sp.Expr, constants: dict[sp.Symbol, sp.Expr]) -> tuple[sp.Expr, int]:
        x = self.facts.structure.state
        terms = sp.Poly(polynomial, x).terms() if polynomial.has(x) else [((0,), polynomial)]
        for (degree,), coefficient in terms if self.point == sp.oo else reversed(terms):
            if not self.facts.vanishes(coefficient := coefficient.xreplace(constants)):
                return coefficient, degree
        return sp.S.Zero, 0

    def limit(self, expression: sp.Expr) -> sp.Expr | None:
        """The limit, the range of an oscillation, or None if it could not be found."""
        if (leading := self.leading(expression)) is not None:
            coefficient, degree = leading
            if degree == 0 or coefficient == 0:
                return coefficient
            if (degree > 0) != (self.point == sp.oo):
                return sp.S.Zero
            sign = self.facts.sign(coefficient)
            return None if sign is None else sign * sp.oo
        x, positive = self.facts.structure.state, sp.Dummy(positive=True)
        known = self.facts.pin(self.branch(expression)).xreplace({x: positive})
        if known.has(sp.Piecewise) or known.free_symbols - {positive}:
            return None
        try:
            limit = within_steps(MOST_STEPS, lambda: sp.limit(known, positive, self.point))
        except (NotImplementedError, ValueError, TypeError, RecursionError, sp.PoleError):
            return None
        if isinstance(limit, sp.AccumBounds):
            return limit
        return limit if limit is not None and limit.is_comparable and not limit.has(sp.Limit) else None

    def sign(self, expression: sp.Expr) -> int | None:
        """The sign that the expression keeps near the point."""
        if (leading := self.leading(expression)) is not None:
            return self.facts.sign(leading[0])
        limit = self.limit(expression)
        if limit == 0:
            limit = self.limit(1 / expression)
        return compare(self.facts, limit, 0) or None


def compare(facts: Facts, limit: sp.Expr | None, level: int) -> int | None:
    """The sign of limit - level, where all of an oscillation's range agrees on it."""
    if limit is None:
        return None
    if isinstance(limit, sp.AccumBounds):
        return 1 if limit.min > level else -1 if limit.max < level else None
    return facts.sign(limit - level)
