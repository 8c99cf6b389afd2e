"""The coefficients' ODEs integrated by SciPy, backward from the horizon.

This finds what algebra cannot: when a control meets a bound, and whether a coefficient blows up. It also gives the
numbers for coefficients whose formulas are too slow to evaluate.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import sympy as sp

from derive.algebra.floats import Point, in_floats
from derive.algebra.nodes import Implicit
from derive.closed.form import NoClosedFormError
from derive.model.facts import Facts
from derive.model.pieces import switches
from derive.model.structure import TIME
from derive.trial.reduction import TrialReduction

# The difference between the runs at these two tolerances is the error estimate.
COARSE, FINE = 1e-11, 3e-14
# An explicit method that needs more evaluations than this has met a stiff system.
MOST_EVALUATIONS = 60_000
MOST_SWITCHES = 40
# Where the time enters the equations: the fewest steps, and the times at which its conditions are tested.
LEAST_STEPS, SCANNED = 100, 2000
# Without a horizon, the coefficients must have settled this long before one.
REMOTE = 1e12
OVERFLOW = 1e100
# The share of a claim's exponential moments that must be left unused.
NEAR_A_POLE = 1e-5

Test = Callable[[sp.Basic], bool]


class UnboundedError(NoClosedFormError):
    """A coefficient grows without bound, as the `points` show, each further on than the last. They may be none."""

    def __init__(self, message: str, points: list[Point]) -> None:
        super().__init__(message)
        self.points = points


class BlowUpError(UnboundedError):
    def __init__(self, coefficient: sp.Symbol, time: float, horizon: float, points: list[Point]) -> None:
        super().__init__(
            f"the coefficient {coefficient} blows up at t = {time:.6g}, which is {horizon - time:.6g} before the "
            "horizon. The solution exists only after that time.",
            points,
        )
        self.coefficient, self.time = coefficient, time


class _StiffError(Exception):
    """The integrator has used up its evaluations."""


def branch(expression: sp.Expr, holds: Test) -> sp.Expr:
    """Each min, max and Piecewise replaced by the branch that applies. Those inside a root or an integral stay."""
    if isinstance(expression, Implicit | sp.Integral) or not expression.has(sp.Piecewise, sp.Min, sp.Max, sp.Abs):
        return expression
    if isinstance(expression, sp.Piecewise):
        return branch(next((piece for piece, test in expression.args if holds(test)), sp.nan), holds)
    first, *others = (branch(argument, holds) for argument in expression.args)
    if isinstance(expression, sp.Abs):
        return first if holds(sp.Ge(first, 0, evaluate=False)) else -first
    if not isinstance(expression, sp.Min | sp.Max):
        return expression.func(first, *others)
    for other in others:
        if holds((sp.Lt if isinstance(expression, sp.Min) else sp.Gt)(other, first, evaluate=False)):
            first = other
    return first


@dataclass(frozen=True)
class Span:
    """A stretch of time over which every control stays free, or stays on one bound."""

    start: float
    end: float
    levels: dict[sp.Symbol, sp.Expr]
    rates: dict[sp.Symbol, sp.Expr]
    # What holds throughout, and picks those branches.
    tests: list[sp.Basic]
    # It changes sign at the start. None at time zero.
    switch: sp.Expr | None


class Field:
    """The right sides of the ODEs, in floats."""

    def __init__(self, facts: Facts, reduction: TrialReduction) -> None:
        self._facts, self._reduction = facts, reduction
        self.names = tuple(reduction.rates)
        self._variables = (TIME, *self.names, *reduction.levels)
        self._functions: dict[sp.Basic, Callable[[Point], Any]] = {}
        self._levels = {name: self.function(rule) for name, rule in reduction.levels.items()}
        margins = (
            m for regime in reduction.regimes for m in regime.margins if not m.has(*regime.bounds, *regime.states)
        )
        self._margins = [self.function(margin) for margin in margins]
        self._rates = [self.function(rate) for rate in reduction.rates.values()]
        self._rules = sp.Tuple(*reduction.rates.values(), *reduction.levels.values())
        self.is_timed = self._rules.has(TIME)
        # For each coefficient, the first one that equals it at all times.
        self._twins = list(range(len(self.names)))

    def tie_twins(self, start: Sequence[float]) -> None:
        """Coefficients that start alike, and have equal rates while they are alike, stay alike.

        Identical players have such twins. Rounding could otherwise lead them apart, to another equilibrium.
        """
        twins, count = [start.index(value) for value in start], len(start)
        for attempt in range(1, 2 * count):
            rates = self.rates(0.0, [1 + math.sin(attempt + 7 * twin) / 2 for twin in twins])
            twins = [
                next(
                    k
                    for k in range(i + 1)
                    if k == i or twins[k] == twins[i] and math.isclose(rates[k], rates[i], rel_tol=1e-12)
                )
                for i in range(count)
            ]
        self._twins = twins

    def one_time_in_each_window(self, start: float, end: float) -> list[float]:
        """Between the times at which the model itself changes a coefficient's formula."""
        edges, scan = [start, end], np.linspace(start, end, SCANNED).tolist()
        for gap in switches(self._rules, TIME):
            if gap.free_symbols - self._facts.values.keys() == {TIME}:
                heights = [self.function(gap)({TIME: time}) for time in scan]
                for (early, a), (late, b) in pairwise(zip(scan, heights, strict=True)):
                    edges += [early + (late - early) * a / (a - b)] if (a < 0) != (b < 0) else []
        return [(early + late) / 2 for early, late in pairwise(sorted(set(edges))) if len(edges) > 2]

    def function(self, expression: sp.Basic) -> Callable[[Point], Any]:
        if expression not in self._functions:
            self._functions[expression] = in_floats(expression, self._variables, self._facts.number)
        return self._functions[expression]

    def point(self, time: float, values: Any) -> Point:
        """The time, the coefficients and the levels of the controls."""
        point = {TIME: float(time), **dict(zip(self.names, map(float, values), strict=True))}
        for name, rule in self._levels.items():
            point[name] = rule(point)
        return point

    def rates(self, time: float, values: Any) -> list[float]:
        point = self.point(time, [values[twin] for twin in self._twins])
        return [self._rates[twin](point) for twin in self._twins]

    def branches(self, point: Point) -> tuple[dict[sp.Symbol, sp.Expr], dict[sp.Symbol, sp.Expr], list[sp.Basic]]:
        """The levels and the rates on the branches that apply at the point, and the tests that picked those."""
        asked: list[sp.Basic] = []

        def plain(test: sp.Basic) -> sp.Basic:
            """With the branches within it picked first."""
            if isinstance(test, sp.And):
                return sp.And(*map(plain, test.args))
            if isinstance(test, sp.Rel):
                return test.func(*(branch(side, holds) for side in test.args), evaluate=False)
            return test

        def holds(test: sp.Basic) -> bool:
            if test.has(sp.Min, sp.Max):
                test = plain(test)
            truth = bool(self.function(test)(point))
            if truth and isinstance(test, sp.And):
                asked.extend(test.args)
            elif test is not sp.true:
                asked.append(test.negated if isinstance(test, sp.Rel) and not truth else test)
            return truth

        levels: dict[sp.Symbol, sp.Expr] = {}
        for name, rule in self._reduction.levels.items():
            levels[name] = branch(rule, holds).xreplace(levels)
        return levels, {name: branch(rate, holds) for name, rate in self._reduction.rates.items()}, asked

    def integrated(self, span: tuple[float, float], start: Any, methods: tuple[str, ...], **options: Any) -> Any:
        from scipy.integrate import solve_ivp

        def rates(time: float, values: Any) -> list[float]:
            if next(calls, None) is None:
                raise _StiffError
            return self.rates(time, values)

        def overflows(time: float, values: Any) -> float:
            return OVERFLOW - np.abs(values).max()

        def nears_a_pole(time: float, values: Any) -> float:
            here = self.point(time, values)
            return min((margin(here) / room for margin, room in rooms if room > 0), default=1.0) - NEAR_A_POLE

        rooms = [(margin, margin(self.point(span[0], start))) for margin in self._margins]
        if any(room < 0 for _, room in rooms):
            raise NoClosedFormError("the value after a jump has no finite mean.")
        overflows.terminal = nears_a_pole.terminal = True  # type: ignore[attr-defined]
        if not np.isfinite(self.rates(span[0], start)).all():
            raise NoClosedFormError("the equations for the coefficients have no value at their start.")
        for method in methods:
            calls = iter(range(MOST_EVALUATIONS))
            try:
                with np.errstate(all="ignore"):
                    return solve_ivp(
                        rates, span, start, method, dense_output=True, events=(overflows, nears_a_pole), **options
                    )
            except (_StiffError, ValueError):
                continue
        raise NoClosedFormError("the equations for the coefficients could not be integrated.")


class Trajectory:
    """From the horizon back to time zero, or to the `failure` that ends it sooner."""

    def __init__(self, facts: Facts, reduction: TrialReduction, horizon: float) -> None:
        self.field, self.horizon = Field(facts, reduction), horizon
        self._end = [facts.number(reduction.terminal[name]) for name in self.field.names]
        # Steps that grow freely could pass over what a coefficient does for a short while.
        self._longest = horizon / LEAST_STEPS if self.field.is_timed else np.inf
        first = self._coarse = self._run([horizon, 0.0], COARSE, COARSE * self._early_sizes() + 1e-40)[0]
        self.start = float(first.t[-1])
        self.failure, self._inset = self._failure(), 1e-9 * (horizon - self.start)
        steps = first.t[:: 1 + first.t.size // 300]
        self.times = np.unique(np.r_[steps, (steps[1:] + steps[:-1]) / 2, np.linspace(self.start, horizon, 65)])
        self.times = np.union1d(self.times, self.field.one_time_in_each_window(self.start, horizon))
        self._solutions = [first.sol] * 2
        self.spans = self._spans() if self.failure is None or isinstance(self.failure, BlowUpError) else []
        if self.failure is None:
            # A step across a switch has a low order, and an error that the integrator does not see.
            cuts, sizes = [horizon, *(span.start for span in self.spans)], np.abs(first.y).max(axis=1)
            self._solutions = [_joined(self._run(cuts, tol, 1e-3 * tol * sizes + 1e-40)) for tol in (COARSE, FINE)]

    def _early_sizes(self) -> Any:
        """A few short Euler steps show each coefficient's unit. One that is idle at first needs the whole time."""
        sizes = self._euler(4, 1e-4 * self.horizon)
        if not sizes.all():
            sizes = np.where(sizes > 0, sizes, self._euler(32, self.horizon / 32))
        return 1e-3 * sizes

    def _euler(self, count: int, step: float) -> Any:
        values = np.array(self._end)
        for i in range(count):
            moved = values - step * np.array(self.field.rates(self.horizon - i * step, values))
            values = np.where(np.abs(moved) < OVERFLOW, moved, values)
        return np.abs(values)

    def _run(self, cuts: list[float], relative: float, absolute: Any) -> list[Any]:
        runs, values = [], self._end
        for span in pairwise(cuts):
            options = {"rtol": relative, "atol": absolute, "max_step": self._longest}
            runs.append(self.field.integrated(span, values, ("DOP853", "Radau"), **options))
            values = runs[-1].y[:, -1]
        return runs

    def _failure(self) -> NoClosedFormError | None:
        if self._coarse.status == 0:
            return None
        if self._coarse.t_events[1].size:
            return NoClosedFormError(f"before t = {self.start:.4g} the value after a jump has no finite mean.")
        if self._coarse.status == 1:
            return NoClosedFormError(f"a coefficient exceeds {OVERFLOW:g} before t = {self.start:.6g}.")
        # A coefficient with a pole grows without bound while the steps shrink to nothing.
        sizes, halfway = np.abs(self._coarse.y[:, -1]), np.abs(self._coarse.sol((self.start + self.horizon) / 2))
        growth = sizes / np.maximum(halfway, 1e-300)
        if growth.max() > 1e6:
            name = self.field.names[int(np.argmax(growth > 1e6))]
            return BlowUpError(name, self.start, self.horizon, _last_points(self.field, self._coarse))
        return NoClosedFormError(f"the equations for the coefficients have no solution before t = {self.start:.6g}.")

    def at(self, time: float) -> Point:
        return self.field.point(time, self._solutions[1](time))

    def errors(self, time: float) -> Point:
        """The two runs may cross, so their largest difference since the horizon is taken."""
        times = np.r_[time, self.times[self.times > time]]
        coarse, fine = (solution(times) for solution in self._solutions)
        errors = np.abs(fine - coarse).max(axis=1) + 100 * FINE * np.abs(fine).max(axis=1)
        return dict(zip(self.field.names, errors.tolist(), strict=True))

    def _spans(self) -> list[Span]:
        """The latest first. A tie at either end of the time decides nothing, so the ends are stepped over."""
        inset = self._inset
        times = np.clip(self.times, self.start + inset, self.horizon - inset)[::-1].tolist()
        spans, end = [], self.horizon
        for switch in self._switches(times):
            levels, rates, tests = self.field.branches(self.at(switch + inset))
            spans.append(Span(switch, end, levels, rates, tests, self._changed(tests, switch - inset, switch + inset)))
            end = switch
            if len(spans) > MOST_SWITCHES:
                raise NoClosedFormError(f"the controls switch more than {MOST_SWITCHES} times.")
        return [*spans, Span(self.start, end, *self.field.branches(self.at(times[-1])), None)]

    def _switches(self, times: list[float]) -> Iterator[float]:
        """The times at which the branches change."""

        def branches(time: float) -> Any:
            return self.field.branches(self.at(time))[:2]

        if not self.field.branches(self.at(times[0]))[2]:
            return
        present = branches(times[0])
        after = times[0]
        for goal in times[1:]:
            while goal < after and branches(goal) != present:
                before = goal
                while after - before > 1e-14 * self.horizon:
                    middle = (before + after) / 2
                    before, after = (before, middle) if branches(middle) == present else (middle, after)
                yield after
                # Rounding may flip the branches back and forth at the switch itself.
                after -= self._inset
                present = branches(after)
            after = min(after, goal)

    def _changed(self, tests: list[sp.Basic], before: float, after: float) -> sp.Expr:
        for relation in sp.ordered(sp.Tuple(*tests).atoms(sp.Rel)):
            gap = self.field.function(difference := relation.lhs - relation.rhs)
            if (early := gap(self.at(before))) * (late := gap(self.at(after))) <= 0 and early != late:
                return difference if late > early else -difference
        raise NoClosedFormError(f"a control switches at t = {after:.6g} in a way that has no formula.")


def _joined(runs: list[Any]) -> Any:
    from scipy.integrate import OdeSolution

    if any(run.status != 0 for run in runs):
        raise NoClosedFormError("the equations for the coefficients could not be integrated.")
    times = np.concatenate([runs[0].t[:1], *(run.t[1:] for run in runs)])
    return OdeSolution(times, [piece for run in runs for piece in run.sol.interpolants])


def _last_times(run: Any) -> list[float]:
    """Towards the end of a run. One that broke off has met a pole, where everything happens at the very last."""
    shares = (0.25, 0.5, 1.0) if run.status >= 0 else (1 - 1e-2, 1 - 1e-4, 1 - 1e-6)
    return [run.t[0] + share * (run.t[-1] - run.t[0]) for share in shares]


def _last_points(field: Field, run: Any) -> list[Point]:
    return [field.point(time, run.sol(time)) for time in _last_times(run)]


def _points_from_nothing(field: Field, start: list[float]) -> list[Point]:
    """The last points of a run from next to no payoff at the horizon, if their growth is the running term's doing.

    What grows out of the start alone, or out of the rounding of terms that cancel, differs from one run to another.
    """
    run, other = (
        field.integrated((0.0, -REMOTE), [size * one for one in start], ("LSODA", "Radau"), rtol=rtol, atol=1e-30)
        for size, rtol in ((1e-14, 1e-9), (1e-12, 1e-8))
    )
    time = _last_times(run)[0]
    if not other.t[-1] < time < 0:
        return []
    ours, theirs = run.sol(time), other.sol(time)
    return _last_points(field, run) if np.abs(ours - theirs).max() <= 1e-3 * np.abs(ours).max() else []


def settled_point(facts: Facts, reduction: TrialReduction) -> tuple[Field, Point]:
    """The coefficients' limit as a horizon recedes."""
    field = Field(facts, reduction)
    start = [float(name in reduction.regimes[0].expander.positive) for name in field.names]
    if len(facts.structure.parties) > 1:
        field.tie_twins(start)
    run = field.integrated((0.0, -REMOTE), start, ("LSODA", "Radau"), rtol=1e-9, atol=1e-30)
    last = run.y[:, -1]
    if run.status != 0 or not np.allclose(last, run.sol(-REMOTE / 10), rtol=1e-6, atol=1e-20):
        name = field.names[int(np.argmax(np.nan_to_num(np.abs(last), nan=math.inf)))]
        message = f"the coefficient {name} has no limit as the horizon recedes."
        raise UnboundedError(message, _points_from_nothing(field, start))
    if any(rate == 0 for rate in reduction.rates.values()):
        raise NoClosedFormError("the equation leaves a coefficient undetermined.")
    return field, field.point(0.0, last)
