"""The first grid, from the model's own scales.

A solve aims at a box of states. Tier 0 holds those near the start, and each further tier reaches four times as far.
"""

from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from derive.criteria.conditions import Reflecting
from derive.errors import UnsupportedError
from derive.model.expect import spelled_out
from derive.model.structure import VALUE, State
from numeric.compile.lambdify import Array
from numeric.operators.grid.claims import Claim
from numeric.operators.grid.formula import Formula, Point
from numeric.operators.grid.gauge import AMOUNT
from numeric.operators.grid.system import CompiledSystem
from numeric.solvers.grid.survey import Motion, corners, frame_of, mildest, typical_time
from numeric.spaces.axis import GROWTH, Axis, Closure, End

# The box reaches this many scales from the centre, and each tier this many times further.
REACH = 4.0
# The first axis reaches this many times as far as the box.
MARGIN = 3.0
MOST_TIERS = 20
FAR = REACH**MOST_TIERS


@dataclass(frozen=True)
class Span:
    """Of one state. An end with a limit is not reached; at any other, the range is cut at `lowest` or `highest`."""

    centre: float
    scale: float
    low: End
    high: End
    lowest: float = -np.inf
    highest: float = np.inf
    # Whether all that lies beyond the high end is paid out.
    pays: bool = False

    def box(self, tier: float, margin: float = 1.0) -> tuple[float, float]:
        factor, ends = margin * REACH ** (tier + 1), []
        for direction, end, bound in ((-1, self.low, self.lowest), (1, self.high, self.highest)):
            if end.limit is not None and np.isfinite(end.limit):
                bound = end.limit + (self.centre - end.limit) / (2 * factor)
            ends.append(direction * min(direction * self.centre + factor * self.scale, direction * bound))
        return ends[0], ends[1]

    def tiers(self, places: Array) -> Array:
        """The first whose box holds each place. No tier is needed for a limit itself, or where the rest is known."""
        boxes = np.array([self.box(tier) for tier in range(MOST_TIERS)])
        below = np.where(places == self.low.limit, 0, (places[:, None] < boxes[:, 0]).sum(axis=1))
        above = np.where(places == self.high.limit, 0, (places[:, None] > boxes[:, 1]).sum(axis=1))
        return np.maximum(below, above * (self.high.closure is not Closure.FROZEN and not self.pays))

    def axis(self, tier: int, breaks: dict[float, float]) -> Axis:
        first, last = self.box(tier, MARGIN)
        if self.high.limit is None:
            last = self.highest
        if self.low.limit is None:
            first = self.lowest
        widths = {self.centre: GROWTH * self.scale / 2}
        for place, end in ((first, self.low), (last, self.high)):
            if end.limit is not None and np.isfinite(end.limit):
                widths[place] = GROWTH * abs(place - end.limit)
        widths |= {place: share * self.scale for place, share in breaks.items()}
        return Axis(np.array([first, last]), self.low, self.high, self.centre, self.scale).graded(widths)

    def few_nodes(self, tier: float, count: int) -> Axis:
        """Across the box, and no further."""
        first, last = self.box(tier)
        middle = self.centre if first < self.centre < last else (first + last) / 2
        nodes = np.interp(np.linspace(0, 2, count), range(3), [first, middle, last])
        return Axis(nodes, self.low, self.high, self.centre, self.scale)


OF_SAFE_LEVEL = Span(0.0, 1 / REACH, End(Closure.WALL), End(Closure.FROZEN), 0.0, 1.0)


class Layout:
    def __init__(self, system: CompiledSystem, age: tuple[sp.Symbol, Claim] | None, safe_level: float | None) -> None:
        """`age` counts the time since the last claim, with the wait's law. The surplus may be in shares of a level."""
        # What one unit of the first axis stands for at the start.
        self.money = safe_level or 1.0
        self._system, facts = system, system.facts
        if system.horizon == 0:
            raise UnsupportedError("objective.horizon: it is zero, so the value is the payoff itself.")
        further = [state for state in facts.structure.further if not state.values]
        centres = [self._centre(state) for state in further]
        self.frame = frame_of(system, centres)
        origin = self.frame.origin(0.0)
        self.point = system.point([origin, *centres], 0.0)
        self.pace = typical_time(system, self.point)
        self.spans = [OF_SAFE_LEVEL if safe_level else self._of_surplus()]
        # A coefficient may vanish with the surplus.
        self.point = system.point([origin + self.spans[0].scale, *centres], 0.0)
        for i, state in enumerate(further, 1):
            is_age = age is not None and state.symbol == age[0]
            self.spans.append(self._of_age(age[1]) if age and is_age else self._of_further(i, state, centres[i - 1]))

    def _number(self, expression: sp.Expr) -> float:
        return self._system.facts.number(spelled_out(self._system.facts, expression))

    def _centre(self, state: State) -> float:
        low, high = self._number(state.low), self._number(state.high)
        choices = (np.nan if state.start is None else self._number(state.start), (low + high) / 2, low + 1, high - 1, 0)
        return next(float(choice) for choice in choices if np.isfinite(choice))

    def _reach(self, i: int, point: Point) -> float:
        """Under the mildest controls that move the state at all."""
        system = self._system
        for choices in zip(*(corners(system, terms.regime, point) for terms in system.terms), strict=False):
            reaches = [Motion(terms, i, at).reach(self.pace) for terms, at in zip(system.terms, choices, strict=True)]
            if usable := [reach for reach in reaches if 0 < reach < np.inf]:
                return max(usable)
        return 0.0

    def _of_floor(self, i: int) -> Span:
        system, level = self._system, self._system.terms[0].floors[i]
        wall, barrier = End(Closure.WALL), system.boundary.payout
        scale = self._reach(i, {**self.point, system.states[i]: np.array(level)}) or 1.0
        if barrier is not None and i == 0 and barrier.level is not None:
            if barrier.level.free_symbols - system.facts.values.keys() or not (top := self._number(barrier.level)) > 0:
                raise UnsupportedError("objective.barrier: the grid needs a positive constant.")
            return Span(level, top / REACH, wall, wall, level, top, True)
        is_discounted = system.horizon is not None or not system.terms[0].rest_slope.is_zero
        closure = Closure.FROZEN if system.boundary.vanishes or not is_discounted or i > 0 else Closure.CURVED
        pays = barrier is not None and i == 0
        return Span(level, scale, wall, End(Closure.WALL if pays else closure, np.inf), level, pays=pays)

    def _of_surplus(self) -> Span:
        system, x = self._system, self._system.states[0]
        if system.boundary.has_floor:
            return self._of_floor(0)
        closure = Closure.STRAIGHT if system.is_gauged else Closure.CURVED
        terms, reach = system.terms[0], self._reach(0, self.point)
        payoff = terms.value.expression if terms.boundary.terminal is None else terms.boundary.terminal.payoff
        variable = x if payoff.has(x) else AMOUNT
        slope, bend = payoff.diff(variable), payoff.diff(variable, 2).replace(sp.DiracDelta, lambda *_: 0)
        # The distance over which the payoff bends.
        tolerance = abs(
            float(Formula(system.facts, slope / bend if bend != 0 else 0)({**self.point, AMOUNT: np.zeros(())}))
        )
        sizes = (abs(self.frame.origin(0.0)), reach) if self.frame.is_edge else (tolerance, reach)
        scale = next(size for size in (*sizes, tolerance, *map(abs, system.breaks(x)), 1.0) if 0 < size < np.inf)
        if self.frame.is_edge:
            return Span(scale, scale, End(closure, 0.0), End(closure, np.inf))
        # Where nothing is discounted or accrues far out, nothing is left to count there.
        far = {**mildest(system, 0, self.point), x: np.array(FAR * scale), AMOUNT: np.ones(()), VALUE: np.ones(())}
        is_idle = system.horizon is None and all(one.rest(far) == 0 == one.rest_slope(far) for one in system.terms)
        return Span(0.0, scale, End(closure, -np.inf), End(Closure.FROZEN if is_idle else closure, np.inf))

    def _of_further(self, i: int, state: State, centre: float) -> Span:
        system = self._system
        low, high = self._number(state.low), self._number(state.high)
        if i in system.terms[0].floors:
            span = self._of_floor(i)
            if low > span.lowest:
                raise UnsupportedError(f"states.{state.symbol}.range: it must reach down to the level of ruin.")
            if np.isinf(high):
                return span
            return replace(span, scale=(high - span.lowest) / REACH, high=End(Closure.WALL), highest=high)
        terms, symbol = system.terms[0], state.symbol
        point = mildest(system, 0, self.point)
        pull = abs(float(Formula(system.facts, terms.generator.drifts[i].expression.diff(symbol))(point)))
        reach = max(Motion(one, i, point).reach(min(self.pace, 1 / pull if pull else np.inf)) for one in system.terms)
        scale = min(next(size for size in (reach / 2, abs(centre), 1.0) if 0 < size < np.inf), (high - low) / REACH)
        ends = [self._end(i, bound, centre) for bound in (low, high)]
        if centre in (ends[0].limit, ends[1].limit):
            centre += scale if centre == low else -scale
        return Span(centre, scale, ends[0], ends[1], low, high)

    def _end(self, i: int, bound: float, centre: float) -> End:
        """An end of a range is a wall, unless it is infinitely far or the equation is singular there."""
        system = self._system
        far = End(Closure.WALL if system.boundary.has_floor else Closure.STRAIGHT, bound)
        if np.isinf(bound):
            return far
        point = {**self.point, system.states[i]: np.array(bound), AMOUNT: np.ones(()), VALUE: np.ones(())}
        walls = [wall for terms in system.terms for wall in terms.boundary.all_of(Reflecting)]
        is_reflected = any(wall.state == system.states[i] and self._number(wall.end) == bound for wall in walls)
        for terms in system.terms:
            for at in corners(system, terms.regime, point, 1.0):
                motions = [Motion(terms, k, at) for k in range(len(system.states))]
                if not np.isfinite(terms.rest(at) + terms.terminal(at) + sum(m.reach(1) + m.rate for m in motions)):
                    return far
                # A state that only tends to its end, as a price does to zero, is at home on a logarithmic scale.
                if motions[i].reach(1) == 0 and bound != centre and not is_reflected:
                    return far
        return End(Closure.WALL)

    def _of_age(self, wait: Claim) -> Span:
        """The axis ends where hardly any wait lasts longer."""
        typical, longest = wait.quantiles({}, np.array([0.3, 1e-9])).tolist()
        low = self._end(len(self.spans), 0.0, 0.0)
        if low.limit is not None:
            return Span(typical / 4, typical / 2, End(Closure.WALL, 0.0), End(Closure.STRAIGHT), 0.0, longest)
        return Span(0.0, typical / 2, low, End(Closure.STRAIGHT), 0.0, longest)
