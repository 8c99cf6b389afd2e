"""A closed form as a value function."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise

import numpy as np
import sympy as sp

from derive.algebra.exact import exact
from derive.closed.form import Interval
from derive.closed.rules import ClosedForm
from derive.equations.problem import problem_of
from derive.fixed.slope import pure_diffusion
from derive.model.facts import Facts
from derive.model.structure import TIME
from derive.record.steps import spelled
from derive.verification.candidate import piecewise
from derive.verification.findings import Finding
from numeric.compile.lambdify import Array, Values, vectorised
from numeric.compile.proxy import interpolated
from numeric.compile.stable import stable
from numeric.operators.equation import penalty_below_zero
from numeric.solvers.fixed.adaptive import Adaptive
from numeric.solvers.value import NEGLIGIBLE, RELATIVE_FACTOR, ValueFunction

# In units of a value's scale.
LENGTHS = np.array([0.5, 2, 8])


class ClosedFormSolution(ValueFunction):
    def __init__(self, facts: Facts, form: ClosedForm, tolerance: float) -> None:
        problem = problem_of(facts)
        self.form, self.boundary, self.tolerance = form, problem.boundary, tolerance
        self.method = f"closed form ({form.rule})"
        self.notes = form.notes
        self._x, self._facts = problem.x, facts.given(form.names)

    def findings(self) -> Mapping[str, Finding]:
        assert self.form.section.verification is not None
        return self.form.section.verification


class OverStates(ClosedFormSolution):
    """A formula for each interval of the surplus. Its constants may have the relative error `slack`."""

    def __init__(self, facts: Facts, form: ClosedForm, tolerance: float, slack: float) -> None:
        super().__init__(facts, form, tolerance)
        self._slack, self.penalty = slack, penalty_below_zero(facts)
        self._edges = np.array([self._edge(*pair) for pair in pairwise(form.intervals)])
        if any(interval.aversion is not None for interval in form.intervals):
            self._parts = self._by_quadratures(facts)
        else:
            self._parts = [self._formula(i, interval) for i, interval in enumerate(form.intervals)]
        self.switches = tuple(self._edges.tolist()) if form.intervals[0].policy else ()
        reflecting = self.boundary.injection
        self.injection_cost = 1.0 if reflecting is None else abs(facts.number(reflecting.worth))
        value, error = (float(part[0]) for part in self.evaluate(np.zeros(1)))
        size = 1.0 if self.boundary.is_probability else abs(value)
        self.magnitude = size
        self.is_accurate = error <= tolerance / 10 * min(size, RELATIVE_FACTOR * abs(value)) + NEGLIGIBLE
        if self.boundary.payout is None and (self.boundary.penalty is not None or problem_of(facts).running != 0):
            # Such a value may start from zero, so its size is taken further out.
            values, errors = self.evaluate(np.r_[0, self.scale * LENGTHS])
            self.magnitude, self.keeps_tail = float(np.abs(values).max()), False
            self.is_accurate = bool(errors.max() <= tolerance / 10 * self.magnitude)
        if self.boundary.payout is not None:
            if form.intervals[-1].landing not in (None, form.intervals[-1].low):
                self.pay_down_to = self._facts.number(form.intervals[-1].landing)
            self.barrier = self._facts.number(form.intervals[-1].low)
            self.switches = (*self._edges[:-1].tolist(), self.barrier)
            # The value may start from zero, where two exponentials cancel.
            value, error = (float(part[0]) for part in self.evaluate(np.array([self.barrier * (1 - 1e-9)])))
            self.is_accurate = error <= tolerance / 10 * (value or 1)
            if problem_of(facts).barrier is None:
                self.notes = (f"the optimal barrier is at {self.barrier:.9g}.",)

    def _edge(self, below: Interval, above: Interval) -> float:
        """Where two formulas are pasted, a rounding or two does no harm. The end of a constant interval is exact."""
        value, error = self._facts.estimate(below.high)
        pasted = not (below.value.is_Number or above.value.is_Number)
        return value if pasted and error <= self._slack * value / 10 else self._facts.number(below.high)

    def _formula(self, index: int, interval: Interval) -> Values:
        formula = stable(self._facts, interval.value, self._x, self._slack)
        if index == self._edges.size or not interval.is_special:
            return formula
        low = self._edges[index - 1] if index else 0.0
        return interpolated(formula, low, self._edges[index], 3 * self._slack)

    def _by_quadratures(self, facts: Facts) -> list[Values]:
        """The integrals are those of a diffusion's scale function, which the adaptive solver takes to any tolerance.

        Beyond the last of them the ratio -V''/V' is continued by the constant that gives the same mass.
        """
        x, intervals = self._x, self.form.intervals
        inner = [interval for interval in intervals if interval.aversion is not None]
        top, outer = inner[-1].high, intervals[len(inner) :]
        shapes = [
            interval.value.as_independent(x, as_Add=False)[1] if interval.value != 0 else sp.S.Zero
            for interval in outer
        ]
        rest = [replace(outer[0], aversion=(-shapes[0].diff(x) / shapes[0]).subs(x, top))] if outer else []
        aversion = piecewise(x, inner + rest, [interval.aversion for interval in inner + rest])
        curve = Adaptive(self._facts, pure_diffusion(x, aversion), self.tolerance)
        divisor = 1.0 if self.boundary.is_probability else curve.starting_values()[1]
        height, uncertainty = (
            (float(v[0]) / divisor for v in curve.evaluate(self._edges[len(inner) - 1 :][:1])) if outer else (0, 0)
        )

        def integrated(points: Array) -> tuple[Array, Array]:
            value, error = curve.evaluate(points)
            return value / divisor, error / divisor

        def pasted(shape: Values) -> Values:
            def values(points: Array) -> tuple[Array, Array]:
                value, error = shape(points)
                return height * value, height * error + uncertainty * value

            return values

        relative = (stable(self._facts, shape / shapes[0].subs(x, top), x) for shape in shapes)
        return [integrated] * len(inner) + [pasted(shape) for shape in relative]

    def evaluate(self, x: Array, t: float = 0.0) -> tuple[Array, Array]:
        if self._edges.size:
            value = np.empty(x.shape)
            error = np.empty(x.shape)
            index = self._edges.searchsorted(x, "right")
            for i, part in enumerate(self._parts):
                if (inside := index == i).any():
                    value[inside], error[inside] = part(x[inside])
        else:
            value, error = self._parts[0](x)
        return self.within_range(value, error)

    def policy(self, x: Array, t: float = 0.0) -> dict[str, Array]:
        rules = [
            {u.name: vectorised(self._facts, spelled(rule, {}), self._x)(x) for u, rule in interval.policy.items()}
            for interval in self.form.intervals
        ]
        index = np.searchsorted(self._edges, x, "right")
        return {name: np.choose(index, [rule[name] for rule in rules]) for name in rules[0]}


class OverTime(ClosedFormSolution):
    """One formula for ruin within a horizon. Time enters as an exact constant."""

    def __init__(self, facts: Facts, form: ClosedForm, tolerance: float) -> None:
        super().__init__(facts, form, tolerance)
        (self._interval,) = form.intervals
        self.horizon, self.magnitude = self._facts.number(self._interval.high), 1.0
        self._at = lru_cache(maxsize=64)(self._prepare)

    def _prepare(self, t: float) -> Values:
        return stable(self._facts.given({TIME: exact(t)}), self._interval.value, self._x)

    def evaluate(self, x: Array, t: float = 0.0) -> tuple[Array, Array]:
        if t == self.horizon:
            return 1.0 * (x == 0), np.zeros(x.shape)
        return self.within_range(*self._at(t)(x))
