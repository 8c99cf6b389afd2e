"""A closed form in mpmath: its values, and the boundary and pasting conditions that it must meet."""

from collections.abc import Sequence
from itertools import pairwise

import mpmath as mp
import sympy as sp

from derive.algebra.exact import exact
from derive.closed.form import Interval
from derive.closed.rules import ClosedForm
from derive.model.facts import Facts
from derive.model.structure import DEFICIT, SURPLUS_BEFORE, TIME
from numeric.compile.lambdify import precise, precise_number
from verify.claimed import LocalValue
from verify.reference import DIGITS, Condition, Reference
from verify.stated import stated

# Relative. Nested integrals are taken to fewer digits than the rest.
EXACT = 1e-14


class PreciseFormula:
    """At one time."""

    def __init__(self, facts: Facts, form: ClosedForm, t: float) -> None:
        self._model, self._form, self._x = stated(facts), form, facts.structure.state
        self._timeless = facts.given(form.names)
        self._facts, self._t = self._timeless.given({TIME: exact(t)}), t
        self._functions: dict[tuple[sp.Expr, int], object] = {}

    def _of(self, expression: sp.Expr, x: mp.mpf) -> mp.mpf:
        if (key := (expression, mp.mp.prec)) not in self._functions:
            self._functions[key] = precise(self._facts, expression, self._x)
        return self._functions[key](x)  # type: ignore[operator]

    def _interval(self, x: mp.mpf) -> Interval:
        place = x if self._model.aim.horizon is None else self._t
        *inner, last = self._form.intervals
        return next((s for s in inner if place < self._timeless.number(s.high)), last)

    def value(self, x: mp.mpf) -> mp.mpf:
        return self._of(self._interval(x).value, x)

    def inner_points(self, extent: float) -> list[float]:
        """One on each interval of the surplus, so that no part of the formula goes untested."""
        if self._model.aim.horizon is not None:
            return []
        ends = [[self._timeless.number(end) for end in (s.low, s.high)] for s in self._form.intervals]
        return [low + min(high - low, extent) / 7 for low, high in ends]

    def policy(self, x: mp.mpf) -> dict[str, mp.mpf]:
        return {u.name: self._of(rule, x) for u, rule in self._interval(x).policy.items()}

    def local_value(self, x: mp.mpf) -> LocalValue:
        value, state = self._interval(x).value, self._x
        parts = (self._of(part, x) for part in (value, value.diff(state), value.diff(state, 2), value.diff(TIME)))
        return LocalValue(x, *parts, lambda points: [self.value(point) for point in points])  # type: ignore[call-arg]

    def reference(self, points: Sequence[float]) -> Reference:
        runs = []
        for digits in (DIGITS, DIGITS + 8):
            with mp.workdps(digits):
                runs.append([self.value(mp.mpf(x)) for x in points])
        errors = [abs(a - b) + abs(b) * mp.mpf(10) ** -DIGITS for a, b in zip(*runs, strict=True)]
        return Reference(runs[1], errors, "the closed form, tested in its equation", DIGITS + 8)

    def conditions(self, points: Sequence[float]) -> list[Condition]:
        if self._model.aim.horizon is not None:
            return self._in_time(points)
        x, intervals, found = self._x, self._form.intervals, []
        first, zero = intervals[0], mp.mpf(0)
        start = self._of(first.value, zero)
        process, charge = self._model.process, self._model.aim.charge
        drift, variance = (self._of(c.xreplace(first.policy), zero) for c in (process.drift, process.variance))
        if variance > 0 or drift < 0:
            if charge is None:
                edge, due = -self._of(first.value.diff(x), zero), mp.mpf(1)
            else:
                edge, due = start, precise(self._facts, charge, SURPLUS_BEFORE, DEFICIT)(zero, zero)
            found.append(equal("the boundary condition at zero", edge, due))
        for below, above in pairwise(intervals):
            level = precise_number(self._facts, below.high)
            # The value's slope is continuous wherever the surplus diffuses through the level.
            for order in range(2 if above.value != 0 and self._model.process.variance != 0 else 1):
                sides = (self._of(side.value.diff(x, order), level) for side in (below, above))
                name = f"the pasting of the {('value', 'slope')[order]} at {mp.nstr(level, 6)}"
                found.append(
                    equal(name, next(sides), next(sides), floor=start if order == 0 and above.value == 0 else 0)
                )
        # Exponentials of very large numbers may cancel, which takes many digits. Integrals take too long at those.
        with mp.workdps(DIGITS if intervals[-1].value.has(sp.Integral) else 150):
            far, farther = (abs(self._of(intervals[-1].value, mp.mpf(10) ** n)) for n in (20, 40))
        found.append(Condition("the decay at infinity", float(farther / (start or 1)), farther <= 0.99 * far))
        return found

    def _in_time(self, points: Sequence[float]) -> list[Condition]:
        x, intervals, point = self._x, self._form.intervals, mp.mpf(points[-1])

        def at(expression: sp.Expr, time: sp.Expr) -> mp.mpf:
            return precise(self._timeless.given({TIME: time}), expression, x)(point)

        end = self._model.aim.horizon
        found = [equal("the condition at the horizon", at(intervals[-1].value, end), at(self._model.aim.utility, end))]
        for early, late in pairwise(intervals):
            name = f"the pasting at t = {self._timeless.number(early.high):.6g}"
            found.append(equal(name, at(early.value, early.high), at(late.value, early.high)))
        return found


def equal(name: str, first: mp.mpf, second: mp.mpf, floor: mp.mpf = 0) -> Condition:
    miss = float(abs(first - second) / (max(abs(first), abs(second), floor) or 1))
    return Condition(name, miss, miss <= EXACT)
