"""What a closed form must satisfy: its equation on each interval, and its boundary and pasting conditions."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise

import sympy as sp

from derive.algebra.special import GammaTail
from derive.closed.form import Interval, piecewise
from derive.closed.proof.means import mean_of
from derive.criteria.boundary import Payout
from derive.equations.system import Equation
from derive.model.facts import Facts, Guard
from derive.model.structure import TIME
from derive.process.terms import Derivative, Trial

# Relative to the value at the barrier, a value at zero below this is rounding.
NIL = sp.Rational(1, 10**20)


@dataclass(frozen=True)
class Obligation:
    """The terms must add up to zero, with the controls at the `policy`, on the interval if one is named."""

    name: str
    terms: tuple[sp.Expr, ...]
    interval: Interval | None = None
    policy: Mapping[sp.Symbol, sp.Expr] = field(default_factory=dict)
    # Whether it relates the value to its own derivatives at one point, and not to anything given.
    is_local: bool = False


class Candidate:
    """A formula on intervals of the surplus or, where there is a horizon, of time."""

    def __init__(self, facts: Facts, equation: Equation, intervals: Sequence[Interval]) -> None:
        self.facts, self.equation = facts, equation
        self.intervals = intervals = [replace(part, value=_kept_whole(part.value)) for part in intervals]
        self.x = facts.structure.state
        self.terminal = equation.boundary.terminal
        self.barrier = equation.boundary.payout
        # Above a barrier dividends are paid at once, and the equation gives way to V' = 1.
        self.waiting = intervals[:-1] if self.barrier else intervals
        # The intervals in which a jump may land.
        self._reached = self.waiting or intervals

    def terms(self, interval: Interval, frozen: Mapping[sp.Symbol, sp.Expr]) -> tuple[sp.Expr, ...]:
        """The equation's terms on the interval. The controls that are not `frozen` stay as symbols."""
        trial = Trial(interval.value, partial(mean_of, self.facts), None if self.terminal else self._value_at)
        applied = (term.applied(trial) for term in self.equation.mapped(lambda part: part.xreplace(frozen)).terms)
        # A jump's term is a difference, and its two sides show how large the rounding may be.
        return tuple(part for term in applied for part in _parts(term))

    def _value_at(self, states: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
        level, reached = states[self.x], self._reached
        inside = piecewise(self.x, reached, [interval.value for interval in reached]).xreplace(states)
        boundary = self.equation.boundary
        below = []
        if boundary.injection is not None:
            rescued = at(self.intervals[0].value, self.x, sp.S.Zero) - boundary.injection.worth * level
            if boundary.absorbing is None:
                return sp.Piecewise((rescued, level < 0), (inside, True))
            below = [(sp.Max(rescued, 0, evaluate=False), level < 0)] if self._is_rescued else []
        assert boundary.absorbing is not None
        return sp.Piecewise(*below or [(boundary.absorbing.charged(self.x, -level), level < 0)], (inside, True))

    @property
    def _is_rescued(self) -> bool:
        """Where both are allowed, capital is injected unless the value at zero is nil."""
        start, top = (at(part.value, self.x, part.low) for part in (self.intervals[0], self.intervals[-1]))
        return self.facts.holds(Guard(sp.Gt(start, top * NIL, evaluate=False)))

    def obligations(self) -> Iterator[Obligation]:
        for interval in self.waiting:
            yield self._equation_on(interval)
            if interval.aversion is not None:
                slope = interval.value.diff(self.x)
                yield Obligation(
                    "the equation", (slope.diff(self.x), interval.aversion * slope), interval, is_local=True
                )
        yield from self._pasting()
        if self.terminal is not None and (absorbing := self.equation.boundary.absorbing) is not None:
            last, name = self.intervals[-1], "the condition at zero"
            yield Obligation(name, (*sp.Add.make_args(at(last.value, self.x, sp.S.Zero)), -absorbing.payoff), last)
            # The formula has no value at the horizon itself.
            ending = at(last.value, TIME, self.terminal.horizon * (1 - NIL))
            yield Obligation("the condition at the horizon", (1 + ending, -1 - self.terminal.payoff), last)
        elif self.terminal is not None:
            last = self.intervals[-1]
            ending = at(last.value, TIME, self.terminal.horizon)
            yield Obligation("the condition at the horizon", (ending, -self.terminal.payoff), last)
        else:
            yield from self._at_zero()
        if self.barrier is not None:
            yield from self._at_barrier(self.barrier)

    def _equation_on(self, interval: Interval) -> Obligation:
        # A control that is zero may switch a jump off, which must happen before its mean is taken.
        numbers = {control: rule for control, rule in interval.policy.items() if rule.is_number}
        return Obligation("the equation", self.terms(interval, numbers), interval, interval.policy, is_local=True)

    def _sign(self, order: int, interval: Interval, level: sp.Expr) -> int:
        """Of the coefficient of the derivative of this order in the surplus, at a level, under the policy."""
        derivatives = (term for term in self.equation.terms if isinstance(term, Derivative))
        coefficient = sp.Add(*(term.coefficient for term in derivatives if term.variables == (self.x,) * order))
        points = [sp.Tuple(*pair) for pair in ((self.x, level), *interval.policy.items())]
        above, below = (
            self.facts.holds(Guard(test(coefficient, 0, evaluate=False), *points)) for test in (sp.Gt, sp.Lt)
        )
        return above - below

    @property
    def diffuses_at_zero(self) -> bool:
        return self._sign(2, self.intervals[0], sp.S.Zero) > 0

    def _pasting(self) -> Iterator[Obligation]:
        variable = TIME if self.terminal else self.x
        for below, above in pairwise(self.intervals):
            level, where = below.high, above if self.terminal else None
            sides = at(below.value, variable, level), -at(above.value, variable, level)
            yield Obligation("the pasting conditions", sides, where)
            # The slope is continuous wherever the surplus diffuses through the level, and it is 1 at a barrier.
            if not self.terminal and (above not in self.waiting or self._sign(2, above, level) > 0):
                slopes = (at(side.diff(self.x), self.x, level) for side in (below.value, -above.value))
                yield Obligation("the pasting conditions", tuple(slopes))

    def _at_zero(self) -> Iterator[Obligation]:
        first, zero, name = self.intervals[0], sp.S.Zero, "the condition at zero"
        if self._sign(2, first, zero) > 0 or self._sign(1, first, zero) < 0:
            reflecting, absorbing = self.equation.boundary.injection, self.equation.boundary.absorbing
            if reflecting is not None and (absorbing is None or self._is_rescued):
                yield Obligation(name, (at(first.value.diff(self.x), self.x, zero), reflecting.worth))
            elif absorbing is not None:
                start, payoff = at(first.value, self.x, zero), absorbing.charged(zero, zero).subs(self.x, 0)
                yield Obligation(name, (*sp.Add.make_args(start), -payoff))
        elif not self.waiting:
            # With the barrier at zero, the equation holds there alone.
            terms = self.terms(first, first.policy)
            yield Obligation(name, tuple(at(term, self.x, zero) for term in terms))

    def gains_from_paying(self, x: sp.Expr, landing: sp.Expr) -> tuple[sp.Expr, ...]:
        """The terms of what a payment from one surplus down to another gains. It must not be positive."""
        assert self.barrier is not None
        value = piecewise(self.x, self.intervals, [interval.value for interval in self.intervals])
        worth = self.barrier.received * (x - landing) - self.barrier.fixed_cost
        return value.xreplace({self.x: landing}), worth, -value.xreplace({self.x: x})

    def gains_from_waiting(self) -> tuple[sp.Expr, ...]:
        """The equation's terms where dividends are paid. Their sum must not be positive."""
        whole = copy.copy(self)
        whole._reached = self.intervals
        return whole.terms(self.intervals[-1], self.intervals[-1].policy)

    def _at_barrier(self, barrier: Payout) -> Iterator[Obligation]:
        paying, name = self.intervals[-1], "the conditions at the barrier"
        yield Obligation(name, (paying.value.diff(self.x), -barrier.received), paying)
        if barrier.level is not None:
            yield Obligation(name, (paying.low, -barrier.level))
        elif barrier.fixed_cost != 0:
            landing, waiting = sp.S(paying.landing), self.waiting[-1].value
            profit = barrier.received * (paying.low - landing) - barrier.fixed_cost
            yield Obligation(name, (at(waiting, self.x, paying.low), -at(waiting, self.x, landing), -profit))
        elif self.waiting:
            # Measured against 1/B, as the curvature itself is all that there is to compare.
            curvature = at(self.waiting[-1].value.diff(self.x, 2), self.x, paying.low)
            yield Obligation(name, (1 + paying.low * curvature, -sp.S.One))


def at(expression: sp.Expr, variable: sp.Symbol, point: sp.Expr) -> sp.Expr:
    """The expression at the point, without the integrals whose range is then empty."""
    return expression.subs(variable, point).replace(
        lambda part: isinstance(part, sp.Integral) and part.limits[0][1] == part.limits[0][2], lambda _: sp.S.Zero
    )


def _kept_whole(value: sp.Expr) -> sp.Expr:
    """SymPy writes out an incomplete gamma function of a whole order, term by term, whenever it is touched."""
    return value.xreplace({g: sp.gamma(g.args[0]) * GammaTail(*g.args) for g in value.atoms(sp.uppergamma)})


def _parts(product: sp.Expr) -> list[sp.Expr]:
    """With the longest of its sums multiplied out."""
    factors = list(sp.Mul.make_args(product))
    sums = [factor for factor in factors if factor.is_Add]
    if not sums:
        return [product]
    factors.remove(longest := max(sums, key=sp.count_ops))
    return [sp.Mul(*factors, term) for term in longest.args]
