"""The ruin probability in discrete time: exact where it can be, and else by collocation or between two bounds."""

import math
from collections.abc import Callable, Mapping
from functools import cache, cached_property

import numpy as np

from derive.closed.random_walk import random_walk
from derive.discrete.lundberg import long_run_in_steps
from derive.discrete.period import period
from derive.errors import RuinlabError, UnsupportedError
from derive.fixed.long_run import LongRunBehaviour
from derive.model.facts import Facts
from derive.verification.findings import Finding
from numeric.compile.lambdify import Array
from numeric.solvers.discrete.bracket import Bracket, Side
from numeric.solvers.discrete.exact import Moves, by_thresholds, fraction, over_reachable_states
from numeric.solvers.discrete.formula import WalkFormula
from numeric.solvers.discrete.sizes import Sizes
from numeric.solvers.discrete.smooth import Collocation, smooth_moves
from numeric.solvers.discrete.totals import with_totals_listed
from numeric.solvers.value import DEFAULT_TOLERANCE, ConstantValue, ValueFunction, constant_findings

BRACKET = 1e-3
LONGEST_HORIZON = 100_000
MOST_PATHS = 1_300_000
# Below this no relative accuracy is claimed.
FLOOR = 1e-14


def solve_in_steps(facts: Facts, tolerance: float | None) -> ValueFunction:
    one, verdict = period(facts), long_run_in_steps(facts).verdict
    if one.horizon is None and verdict.behaviour is LongRunBehaviour.CERTAIN:
        return ConstantValue(1.0, str(verdict), tolerance or DEFAULT_TOLERANCE)
    if (walk := random_walk(facts)).value is not None:
        return WalkFormula(facts, walk, tolerance or DEFAULT_TOLERANCE)
    return InSteps(facts, tolerance)


def _enough_for_a_plot(value: Array) -> Array:
    return 0.01 * np.abs(value) + 1e-5


class InSteps(ValueFunction):
    magnitude = None

    def __init__(self, facts: Facts, tolerance: float | None) -> None:
        self._facts, self._one = facts, with_totals_listed(facts, period(facts))
        self.horizon = None if self._one.horizon is None else facts.number(self._one.horizon)
        if self.horizon is not None and not (self.horizon.is_integer() and self.horizon <= LONGEST_HORIZON):
            raise RuinlabError(f"objective.horizon: give a whole number of periods, up to {LONGEST_HORIZON:,}.")
        self._moves = None if self._one.continuous else Moves(facts, self._one)
        self._counted = cache(self._count)
        self._bracket = cache(lambda periods: Bracket(facts, self._one, periods, self._moves, self._sizes))
        verdict, periods = long_run_in_steps(facts).verdict, self._periods(0)
        self._impossible = verdict.behaviour is LongRunBehaviour.IMPOSSIBLE
        self.notes = (str(verdict),) * self._impossible
        exact = self._impossible or self._counted(periods) is not None
        self.tolerance = tolerance or (DEFAULT_TOLERANCE if exact else BRACKET)
        self._collocation: Collocation | None = None
        if exact:
            self.method = "exact enumeration"
        elif self._one.continuous and (moves := smooth_moves(facts, self._one)) and self._decays(periods):
            self.method, self.scale = "collocation", self._sizes.scale
            self._collocation = Collocation(facts, self._one, moves, self.scale)
        else:
            self.method, self.scale = "guaranteed lower and upper values", self._bracket(periods).scale

    @cached_property
    def _sizes(self) -> Sizes:
        return Sizes(self._facts, self._one)

    def _decays(self, periods: float) -> bool:
        """Whether ruin is known to become unlikely as the surplus grows."""
        is_possible = long_run_in_steps(self._facts).verdict.behaviour is LongRunBehaviour.POSSIBLE
        return math.isfinite(periods) or is_possible or self._sizes.has_far_bound

    def _periods(self, t: float) -> float:
        if not float(t).is_integer():
            raise RuinlabError("t must be a whole number of periods.")
        return math.inf if self.horizon is None else self.horizon - t

    def _count(self, periods: float) -> Callable[[Array], Array] | None:
        if (moves := self._moves) is None:
            return None
        if math.isinf(periods):
            return None if moves.affine else self._among_few_states(moves)
        if moves.affine:
            return by_thresholds(moves, self._one, int(periods))
        if periods * math.log(moves.branches) > math.log(MOST_PATHS):
            return None
        return lambda x: np.array(
            [moves.forward(fraction(point), periods, 3 * MOST_PATHS + int(periods))[0] for point in x.tolist()]
        )

    def _among_few_states(self, moves: Moves) -> Callable[[Array], Array] | None:
        @cache
        def ruin(x: float) -> float | None:
            return over_reachable_states(moves, (self._one.start, fraction(x)))

        def count(x: Array) -> Array:
            if None in (values := [ruin(point) for point in x.tolist()]):
                raise UnsupportedError("from this surplus the walk reaches too many states. Give a horizon.")
            return np.array(values)

        return None if ruin(self._sizes.scale) is None else count

    def findings(self) -> Mapping[str, Finding]:
        if self._impossible:
            return constant_findings(Finding("proved", self.notes[0]))
        limit = Finding("proved", "There are finitely many periods, so no limit is taken.")
        if self._counted(self._periods(0)) is not None:
            recursion = Finding(
                "tested", "The recursion over one period is evaluated at every state that can be reached."
            )
            if self.horizon is None:
                limit = Finding(
                    "tested", "Only finitely many states can be reached, and ruin is counted over all of them."
                )
        elif self._collocation is not None:
            recursion = Finding(
                "tested", "The recursion holds at the nodes, and finer ones agree to within the stated error."
            )
            if self.horizon is None:
                limit = Finding("proved", "Ruin becomes unlikely as the surplus grows, so nothing is left at infinity.")
        else:
            recursion = Finding(
                "tested", "The recursion is solved with the surplus rounded down and up, which gives bounds."
            )
            if self.horizon is None:
                limit = Finding("tested", "Both bounds allow for what may happen beyond their lattice.")
        at_ruin = Finding("proved", "Ruin counts as 1 in the recursion itself.")
        return {"equation": recursion, "boundary": at_ruin, "growth": limit}

    def allowed_error(self, value: Array) -> Array:
        """The tolerance is the bracket's whole width, and the error half of that."""
        return np.maximum(self.tolerance * np.abs(value) / 2, FLOOR)

    def evaluate(self, x: Array, t: float = 0.0) -> tuple[Array, Array]:
        return self._evaluate(x, self._periods(t), 1)

    def sketch(self, x: Array, t: float = 0.0) -> tuple[Array, Array]:
        return self._evaluate(x, self._periods(t), math.inf)

    def _evaluate(self, x: Array, periods: float, leeway: float) -> tuple[Array, Array]:
        if self._impossible:
            return np.where((x == 0) & (periods > 0), self._stuck_at_zero(), 0), np.zeros(x.shape)
        if (count := self._counted(periods)) is not None:
            value = np.minimum(count(x), 1)
            return value, value * 1e-15 * (periods + 10 if math.isfinite(periods) else 1e5) + (value < 1e-280) * (
                periods > 100
            ) * 1e-280
        if self._collocation is None:
            return self._between_bounds(x, periods, leeway)
        value, error = self._collocation.evaluate(x, periods, self.allowed_error if leeway == 1 else _enough_for_a_plot)
        wide = error > self.allowed_error(value)
        if leeway == 1 and wide.any() and self._sizes.rate:
            # Far in the tail the bounds keep their relative accuracy better.
            other, spread = self._between_bounds(x[wide], periods, leeway)
            value[wide], error[wide] = (
                np.where(spread < error[wide], other, value[wide]),
                np.minimum(spread, error[wide]),
            )
        return value, error

    def bounds(self, x: Array, t: float = 0.0) -> tuple[Array, Array]:
        periods = self._periods(t)
        if self._collocation is None or not (math.isfinite(periods) or self._sizes.has_far_bound):
            return super().bounds(x, t)
        middle, spread = self._between_bounds(np.maximum(x, 0), periods, 1)
        return np.where(x < 0, 1, middle - spread), np.where(x < 0, 1, middle + spread)

    def _between_bounds(self, x: Array, periods: float, leeway: float) -> tuple[Array, Array]:
        points, start = [fraction(point) for point in x.tolist()], self._one.start

        def bounds(lower: Side, upper: Side) -> tuple[Array, Array]:
            low, high = (np.array([side.at(start, point) for point in points]) for side in (lower, upper))
            wide = np.flatnonzero(high - low > 2 * self.allowed_error(low))
            # The probability has jumps, which no lattice can resolve; but the first periods can be taken exactly.
            for i in wide if self._moves and math.isinf(periods) and wide.size <= 30 else ():
                ruin, standing, _ = self._moves.forward(points[i], 40, 3000)  # type: ignore[union-attr]
                better = [
                    ruin + sum(mass * side.at(*place) for place, mass in standing.items()) for side in (lower, upper)
                ]
                low[i], high[i] = max(low[i], better[0]), min(high[i], better[1])
            return low, high

        def shortfall(lower: Side, upper: Side) -> float:
            low, high = bounds(lower, upper)
            if leeway > 1:
                return float(np.median((high - low) / (0.02 * high + 1e-4)))
            return float(np.max((high - low) / (2 * self.allowed_error(low)), initial=0))

        low, high = bounds(*self._bracket(periods).refine(float(x[x < 1e12 * self.scale].max(initial=0)), shortfall))
        return (low + high) / 2, np.abs(high - low) / 2 + 1e-13 * high

    def _stuck_at_zero(self) -> float:
        """With no losses, a surplus of zero is ruined only by a first period that gains nothing."""
        return 0.0 if self._moves is None else self._moves.forward(fraction(0), 1, 10**6)[0]
