"""The ruin probability in discrete time: exact where the paths can be counted, and bracketed otherwise."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from derive.discrete.lundberg import long_run_in_steps
from derive.discrete.period import period
from derive.errors import RuinlabError
from derive.fixed.long_run import LongRunBehaviour
from derive.model.facts import Facts
from numeric.compile.lambdify import Array
from numeric.solvers.discrete.bracket import Bracket, Side
from numeric.solvers.discrete.exact import Moves, by_thresholds, fraction
from numeric.solvers.value import DEFAULT_TOLERANCE, ConstantValue, ValueFunction

BRACKET = 1e-3
LONGEST_HORIZON = 100_000
MOST_PATHS = 1_300_000
# Below this no relative accuracy is claimed.
FLOOR = 1e-14


def solve_in_steps(facts: Facts, tolerance: float | None) -> ValueFunction:
    one, verdict = period(facts), long_run_in_steps(facts).verdict
    if one.horizon is None and verdict.behaviour is LongRunBehaviour.CERTAIN:
        return ConstantValue(1.0, str(verdict), tolerance or DEFAULT_TOLERANCE)
    return InSteps(facts, tolerance)


class InSteps(ValueFunction):
    magnitude = None

    def __init__(self, facts: Facts, tolerance: float | None) -> None:
        self._facts, self._one = facts, period(facts)
        self.horizon = None if self._one.horizon is None else facts.number(self._one.horizon)
        if self.horizon is not None and not (self.horizon.is_integer() and self.horizon <= LONGEST_HORIZON):
            raise RuinlabError(f"objective.horizon: give a whole number of periods, up to {LONGEST_HORIZON:,}.")
        self._moves = None if self._one.continuous else Moves(facts, self._one)
        self._counted = cache(self._count)
        self._bracket = cache(lambda periods: Bracket(facts, self._one, periods, self._moves))
        verdict, periods = long_run_in_steps(facts).verdict, self._periods(0)
        self._impossible = verdict.behaviour is LongRunBehaviour.IMPOSSIBLE
        self.notes = (str(verdict),) * self._impossible
        exact = self._impossible or self._counted(periods) is not None
        self.method = "exact enumeration" if exact else "guaranteed lower and upper values"
        self.tolerance = tolerance or (DEFAULT_TOLERANCE if exact else BRACKET)
        if not exact:
            self.scale = self._bracket(periods).scale

    def _periods(self, t: float) -> float:
        if not float(t).is_integer():
            raise RuinlabError("t must be a whole number of periods.")
        return math.inf if self.horizon is None else self.horizon - t

    def _count(self, periods: float) -> Callable[[Array], Array] | None:
        if (moves := self._moves) is None or math.isinf(periods):
            return None
        if moves.affine:
            return by_thresholds(moves, self._one, int(periods))
        if periods * math.log(moves.branches) > math.log(MOST_PATHS):
            return None
        return lambda x: np.array(
            [moves.forward(fraction(point), periods, 3 * MOST_PATHS + int(periods))[0] for point in x.tolist()]
        )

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
            return value, value * 1e-15 * (periods + 10)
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
