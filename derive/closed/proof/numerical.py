"""Substitution in high precision, for what exact algebra cannot show.

A formula is reused for all values of the parameters that lie on its branch. So it is tried at irregular values close
to the model's own: a wrong formula that happens to hold for a round number does not hold there.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import combinations

import mpmath as mp
import sympy as sp

from derive.algebra.evaluate import Evaluator
from derive.algebra.walk import UndefinedError, Walk, real
from derive.closed.form import Interval
from derive.closed.proof.obligations import Candidate, Obligation
from derive.equations.system import Optimisation
from derive.errors import RuinlabError
from derive.model.facts import Facts
from derive.model.structure import TIME
from derive.model.validate import validate
from derive.record.steps import Record

BITS = 120
# The digits to which terms must cancel. A law that is known by numbers alone allows fewer.
DIGITS, TABULATED_DIGITS = 14, 10
# Where in an interval a formula is tried.
SHARES = (mp.mpf(37) / 101, mp.mpf(83) / 97)
# The variational inequality is tried between this many levels below a barrier, and at these multiples of it above.
LEVELS, ABOVE_BARRIER = 10, (0.03, 0.3, 1, 5)
# Stands for an integral whose value does not matter.
ARBITRARY = sp.Rational(41, 103)
FAILURES = (RuinlabError, ArithmeticError, ValueError, TypeError, mp.libmp.NoConvergence)

Point = dict[sp.Symbol, mp.mpf]


class Sampler:
    """Evaluates a candidate's obligations. Each method may raise one of FAILURES."""

    def __init__(self, record: Record, candidate: Candidate) -> None:
        self._record, self._candidate, self._x = record, candidate, candidate.x
        is_tabulated = any(law.is_tabulated or law.sample for law in record.facts.structure.laws.values())
        self.digits = TABULATED_DIGITS if is_tabulated else DIGITS
        self._own = self._walk(record.facts.values)

    def _walk(self, values: Mapping[sp.Basic, sp.Expr]) -> Walk:
        # A constant that is an integral of an integral would take minutes. It only scales the value.
        nested = {
            outer: ARBITRARY
            for meaning in self._record.names.values()
            for outer in meaning.atoms(sp.Integral)
            if outer.function.has(sp.Integral)
        }
        return Walk({**values, **self._record.names, **nested})

    @cached_property
    def _nearby(self) -> Walk:
        facts = self._record.facts
        validate(valid := facts.branch())
        answers = {**valid.answers, **facts.answers}
        tied = {s for test, answer in answers.items() if answer and isinstance(test, sp.Eq) for s in test.free_symbols}
        for step in (sp.Rational(1, 10**3), sp.Rational(1, 10**8), sp.Rational(1, 10**12)):
            values = dict(facts.values)
            for i, parameter in enumerate(p for p in facts.structure.parameters if p not in tied):
                shift = step * sp.Rational(i + 3, 2 * i + 7)
                values[parameter] = values[parameter] * (1 - shift) if values[parameter] else shift
            moved = Facts(facts.structure, Evaluator(values))
            if all(moved.truth(test) is answer for test, answer in answers.items()):
                return self._walk(values)
        # The branch is too thin to move on, so it is not claimed for other values.
        facts.pin(sp.Tuple(*facts.structure.parameters))
        return self._own

    def holds(self, obligation: Obligation) -> bool:
        walk, interval = self._nearby, obligation.interval
        terms = self._without_own_integrals(obligation.terms, interval) if obligation.is_local else obligation.terms
        for point in self._points(walk, interval) if interval else [{}]:
            here = Walk({**point, **obligation.policy}, walk)
            # Under a density with complex poles, single terms are complex.
            values = [real(here(term)) for term in terms]
            if not abs(mp.fsum(values)) <= mp.mpf(10) ** -self.digits * mp.fsum(values, absolute=True):
                return False
        return True

    def is_optimal(self, interval: Interval, optimisation: Optimisation) -> bool:
        """The controls keep their bounds, and no small change to them gains anything."""
        terms = self._without_own_integrals(self._candidate.terms(interval, {}), interval)
        allowed, direction = mp.mpf(10) ** -self.digits, 1 if optimisation.maximises else -1
        for point in self._points(self._own, interval):
            here = Walk(point, self._own)
            policy = {control: real(here(rule)) for control, rule in interval.policy.items()}
            bounds = {control: _numbers(here, ends) for control, ends in optimisation.bounds.items()}
            if any(
                not low - allowed * abs(low) <= policy[u] <= high + allowed * abs(high)
                for u, (low, high) in bounds.items()
            ):
                return False
            own = _numbers(Walk(policy, here), terms)
            for rival in _rivals(policy, bounds, 100 * mp.sqrt(allowed)):
                gain = direction * (mp.fsum(_numbers(Walk(rival, here), terms)) - mp.fsum(own))
                if not gain <= allowed * mp.fsum(own, absolute=True):
                    return False
        return True

    def meets_the_inequality(self) -> bool:
        """Neither a payment where the candidate waits, nor waiting where it pays, gains anything."""
        candidate, walk, allowed = self._candidate, self._own, mp.mpf(10) ** -self.digits
        paying, landing = candidate.intervals[-1], sp.Dummy()
        barrier, top = _numbers(walk, (paying.low, paying.value.xreplace({self._x: paying.low})))
        levels = [barrier * k / LEVELS for k in range(LEVELS + 1)] if barrier else []
        trials = [
            (candidate.gains_from_paying(self._x, landing), {self._x: high, landing: low})
            for low, high in combinations(levels, 2)
        ]
        # Where the surplus diffuses at zero, an injection there must not gain either.
        if (rescue := candidate.equation.boundary.injection) is not None and candidate.diffuses_at_zero:
            trials.append(((rescue.worth, candidate.intervals[0].value.diff(self._x)), {self._x: mp.mpf(0)}))
        waiting = candidate.gains_from_waiting()
        trials += [(waiting, {self._x: barrier + (barrier or top) * share}) for share in ABOVE_BARRIER]
        sums = (_numbers(Walk(point, walk), terms) for terms, point in trials)
        return all(mp.fsum(terms) <= allowed * mp.fsum(terms, absolute=True) for terms in sums)

    def decays(self) -> bool:
        """Whether the value keeps falling however far out, as one that tends to a constant does not."""
        last = self._candidate.intervals[-1]
        start = self._points(self._nearby, last)[-1][self._x]
        far, farther = (abs(real(Walk({self._x: start * 10**n}, self._nearby)(last.value))) for n in (5, 10))
        return farther <= 0.99 * far

    def _without_own_integrals(self, terms: tuple[sp.Expr, ...], interval: Interval | None) -> tuple[sp.Expr, ...]:
        """An equation at a point holds whatever the integrals in the formula come to, so they need not be taken."""
        assert interval is not None
        variables = {self._x, TIME}
        parts = sp.Tuple(interval.value, interval.value.diff(self._x))
        own = {part: ARBITRARY for part in parts.atoms(sp.Integral) if sp.Tuple(*part.limits).free_symbols & variables}
        return tuple(term.xreplace(own) for term in terms)

    def _points(self, walk: Walk, interval: Interval) -> list[Point]:
        low, high = _numbers(walk, (interval.low, interval.high))
        if self._candidate.terminal is not None:
            return [self._with_surplus(walk, interval, low + share * (high - low)) for share in SHARES]
        if mp.isfinite(high):
            return [{self._x: low + share * (high - low)} for share in SHARES]
        # One point lies within a boundary layer, if there is one, and the other beyond it.
        near = self._length(walk, interval, low)
        far = self._length(walk, interval, low + 50 * near)
        return [{self._x: low + SHARES[0] * near}, {self._x: low + SHARES[1] * max(far, near)}]

    def _length(self, walk: Walk, interval: Interval, x: mp.mpf) -> mp.mpf:
        """The distance over which the slope changes."""
        slope = interval.value.diff(self._x)
        try:
            first, second = _numbers(
                Walk({self._x: x}, walk), self._without_own_integrals((slope, slope.diff(self._x)), interval)
            )
            return abs(first / second) or mp.mpf(1)
        except FAILURES:
            return mp.mpf(1)

    def _level_of(self, walk: Walk, interval: Interval, time: mp.mpf, share: mp.mpf) -> mp.mpf:
        """A surplus at which a falling value has come part of the way to its limit."""
        value = Walk({TIME: time}, walk).function(self._x, interval.value)
        for x in (share * mp.mpf(4) ** n for n in range(-30, 30)):
            if value(x) < 1 - mp.mpf(10) ** -3:
                return x
        raise UndefinedError("the formula does not fall.")

    def _with_surplus(self, walk: Walk, interval: Interval, time: mp.mpf) -> Point:
        """A surplus at which the utility is defined and increasing, both now and at the horizon."""
        assert self._candidate.terminal is not None
        if self._candidate.equation.boundary.has_floor:
            return {self._x: self._level_of(walk, interval, time, SHARES[0]), TIME: time}
        functions = (interval.value, self._candidate.terminal.payoff)
        slopes = tuple(function.diff(self._x) for function in functions)
        parts = self._without_own_integrals((*functions, *slopes), interval)
        for exponent in range(0, 30, 3):
            point = {self._x: SHARES[0] * 10**exponent, TIME: time}
            try:
                if min(_numbers(Walk(point, walk), parts)[2:]) > 0:
                    return point
            except FAILURES:
                continue
        raise UndefinedError("the formula has no value at any surplus.")


def _numbers(walk: Walk, expressions: tuple[sp.Expr, ...]) -> list[mp.mpf]:
    numbers = [real(walk(expression)) for expression in expressions]
    if any(isinstance(number, mp.mpc) or mp.isnan(number) for number in numbers):
        raise UndefinedError("a term is not a real number.")
    return numbers


def _rivals(policy: Point, bounds: Mapping[sp.Symbol, list[mp.mpf]], step: mp.mpf) -> Iterator[Point]:
    """Each control moved a little either way; of many, all are moved at once."""
    controls = list(policy)
    groups = [[control] for control in controls] if len(controls) <= 3 else [controls]
    for group in groups:
        for sign in (-1, 1):
            rival = dict(policy)
            for i, control in enumerate(group):
                low, high = bounds[control]
                size = abs(policy[control]) or min(high - low, 1)
                rival[control] = min(max(policy[control] + sign * step * size * mp.cos(i), low), high)
            yield rival
