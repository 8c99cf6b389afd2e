"""The best controls at many states at once.

Controls with a linear first-order condition follow it, active set by active set. The others are searched over their
whole range, because the optimum can jump from one valley to another: a grid finds the valleys, and Brent's steps
descend into the two best.
"""

from collections.abc import Callable
from operator import attrgetter
from typing import Any

import numpy as np
import sympy as sp

from derive.equations.problem import problem_of
from derive.model.facts import Facts
from derive.passes.slope_form import choice, jump_terms
from numeric.compile.lambdify import Array, Function, vectorised
from numeric.operators.ranges import Ranges
from numeric.operators.shapes import FINE_MULTIPLES, FINE_SHARES, entangled, is_shaped, joint_trials, landmarks

# The cost, given the diffusion coefficient, the drift and the jumps' term; that term under given controls,
# which are shaped (control, trial, state).
Cost = Callable[[Array, Array, Array], Array]
JumpCost = Callable[[Array], Array]

SHARES = np.r_[1 / 128, 1 / 32, np.arange(1, 10) / 10]
OCTAVES = 2.0 ** np.array([-7, -5, -3, -2, -1.5, -1, -0.5, 0, 0.5, 1, 2, 3, 5])
# A control's unit is found with the others held, so it is a rough guide to the size at which they act together.
UNIT_FACTORS = 16.0 ** np.arange(-2, 3)
BELOW_A_KINK = [0.85, 0.96, 0.99, 1]
# Up to this many units, shares of a control's range are a fine enough grid.
NARROW = 16
# A cap that is meant to equal the surplus must not be rounded to above it, where every capped claim would ruin.
JUST_BELOW = 1 - sp.Rational(1, 10**15)
NOISE = 1e-13
GOLDEN = (3 - np.sqrt(5)) / 2


class Chooser:
    def __init__(self, facts: Facts) -> None:
        problem, how = problem_of(facts), choice(facts)
        x, controls = problem.x, list(problem.bounds)
        self.names = [u.name for u in controls]
        self.searched = [controls.index(u) for u in how.searched]
        self.ranges = ranges = Ranges(facts, self.searched)
        self.bounds, self.plain = ranges.bounds, ranges.plain

        def coefficient(of: Callable[[Any], sp.Expr]) -> Function:
            limits = {place: vectorised(facts, of(limit), x, *controls) for place, limit in ranges.limits.items()}
            return self._with_limits(vectorised(facts, of(problem.process), x, *controls), limits)

        self.drift = coefficient(attrgetter("drift"))
        self.diffusion = coefficient(attrgetter("diffusion"))
        self.explicit = [i for i in range(len(controls)) if i not in self.searched]
        self._rules = [
            [vectorised(facts, rules[controls[i]], x, problem.aversion, *controls) for i in self.explicit]
            for rules in how.rules
        ]
        self._kinks = {
            controls.index(u): [
                vectorised(facts, at if at == x else at.xreplace({x: JUST_BELOW * x}), x, *controls) for at in found
            ]
            for u, found in how.kinks.items()
        }
        self.has_caps = any(size.has(*controls) for size in jump_terms(facts).breaks)
        self._is_shaped = [is_shaped(facts, problem.process.terms, u) for u in controls]
        self._landmarks = {
            i: landmarks(facts, problem.process.terms, controls[i]) for i in self.searched if self._is_shaped[i]
        }
        self._entangled = [controls.index(u) for u in entangled(problem.process.terms, list(how.searched))]
        self._in_jumps = [any(j.rate.has(u) or j.loss.has(u) for j in problem.process.jumps) for u in controls]

    def _with_limits(self, function: Function, limits: dict[tuple[int, int], Function]) -> Function:
        def evaluate(x: Array, *controls: Array) -> Array:
            result = function(x, *controls)
            for (i, side), limit in limits.items():
                if np.any(is_infinite := side * controls[i] >= self.ranges.infinity(i)):
                    result = np.where(is_infinite, limit(x, *controls), result)
            return result

        return evaluate if limits else function

    def shown(self, controls: Array) -> dict[str, Array]:
        rules = dict(zip(self.names, controls, strict=True))
        for i in self.searched:
            rules[self.names[i]] = np.where(
                np.abs(controls[i]) >= self.ranges.infinity(i), np.copysign(np.inf, controls[i]), controls[i]
            )
        return rules

    def marks(self, x: Array, controls: Array) -> Array:
        """0 for a control in the interior, and otherwise which bound or kink it sits on."""
        ends, marks = self.bounds(x), np.zeros(controls.shape)
        for i, values in enumerate(controls):
            for number, place in enumerate([*ends[i], *(kink(x, *controls) for kink in self._kinks.get(i, ()))], 1):
                marks[i] = np.where(np.isclose(values, place, rtol=1e-7, atol=0), number, marks[i])
        return marks

    def carried(self, source: Array, controls: Array, x: Array) -> Array:
        """Controls from nearby states. One that sat on a kink moves with it, and one below it stays below.

        A cap that slipped just above the surplus would turn every capped claim into ruin.
        """
        marks, ends, moved = self.marks(source, controls), self.bounds(x), controls.copy()
        for i, kinks in self._kinks.items():
            for number, kink in enumerate(kinks, 3):
                place, below = kink(x, *controls), controls[i] < kink(source, *controls)
                moved[i] = np.where((marks[i] == number) | (below & (moved[i] > place)), place, moved[i])
        return np.clip(moved, ends[:, 0], ends[:, 1])

    def best(
        self, x: Array, start: Array, aversion: Array, total: Cost, jumps: JumpCost, steps: int, in_order: bool = False
    ) -> tuple[Array, Array]:
        """Controls that cost no more than `start`, shaped (control, state), and their cost.

        States that are `in_order` also try the control across the nearest leap, whose valley the grid may miss.
        """
        ends = self.bounds(x)

        def completed(controls: Array, jump_cost: Array) -> tuple[Array, Array]:
            best = controls
            least = _finite(total(self.diffusion(x, *controls), self.drift(x, *controls), jump_cost))
            # An infinite aversion gives the controls of least risk, which a boundary may call for.
            for rules, rate in (
                [(rules, aversion) for rules in self._rules] + [(self._rules[0], 1e200)] if self.explicit else ()
            ):
                trial = controls.copy()
                for i, rule in zip(self.explicit, rules, strict=True):
                    trial[i] = np.clip(rule(x, rate, *controls), *ends[i])
                cost = _finite(total(self.diffusion(x, *trial), self.drift(x, *trial), jump_cost))
                best, least = np.where(cost < least, trial, best), np.minimum(cost, least)
            return best, least

        with np.errstate(all="ignore"):
            jump_cost = jumps(start[:, None])
            controls, cost = completed(start[:, None], jump_cost)
            if self._entangled:
                joint = self._joint_grid(controls, ends)
                joint, costs = completed(joint, jumps(joint))
                controls = np.take_along_axis(joint, costs.argmin(axis=0)[None, None], 1)
                jump_cost = jumps(controls)
            for i in self.searched * min(len(self.searched), 1 + steps // 8):

                def along(
                    values: Array, i: int = i, base: Array = controls, fixed: Array = jump_cost
                ) -> tuple[Array, Array]:
                    trial = base.repeat(len(values), axis=1)
                    trial[i] = values
                    return completed(trial, jumps(trial) if self._in_jumps[i] else fixed)

                grid = self._grid(i, x, controls[:, 0], _across_leap(start[i]) if in_order else [], *ends[i])
                found = _descend(lambda values, along=along: along(values)[1], grid, steps, self.ranges.infinity(i))  # type: ignore[misc]
                controls, cost = along(found[None])
                jump_cost = jumps(controls) if len(self.searched) > 1 else jump_cost
        return controls[:, 0], cost.reshape(x.shape)

    def _joint_grid(self, controls: Array, ends: Array) -> Array:
        """The present controls come first, so that they win a tie."""
        ranges = [tuple(ends[i]) for i in self._entangled]
        units = np.array([self.ranges.units[i].size for i in self._entangled])
        joint = np.concatenate([joint_trials(ranges, list(units * factor)) for factor in UNIT_FACTORS], axis=1)
        trials = controls.repeat(joint.shape[1] + 1, axis=1)
        trials[self._entangled, 1:] = joint
        return trials

    def _grid(self, i: int, x: Array, controls: Array, rivals: list[Array], low: Array, high: Array) -> Array:
        unit, infinity = self.ranges.units[i].size, self.ranges.infinity(i)
        origin = np.clip(0, low, high)
        # An infinite bound at which the dynamics have no limit is no candidate. The search goes out step by step.
        octaves = FINE_MULTIPLES if self._is_shaped[i] else OCTAVES
        reach = np.maximum(4 * octaves[-1] * unit, 4 * np.abs(controls[i] - origin))
        if not self.ranges.may_be_infinite(i, -1):
            low = np.where(low <= -infinity, np.maximum(origin - reach, -infinity / 2), low)
        if not self.ranges.may_be_infinite(i, 1):
            high = np.where(high >= infinity, np.minimum(origin + reach, infinity / 2), high)
        spread, width = [], (high - low).max()
        if width < infinity / 2:
            spread += [*(low + np.outer(np.r_[SHARES, FINE_SHARES] if self._is_shaped[i] else SHARES, high - low))]
        if width > NARROW * unit:
            sides = [side for side, end in ((1, high), (-1, low)) if np.any(end != origin)]
            spread += [*(origin + unit * np.r_[0, np.outer(sides, octaves).ravel()][:, None])]
        spread += [np.full(x.shape, place) for place in self._landmarks.get(i, ())]
        # Close to a bound the valley may be far narrower than the grid.
        nearer = np.where(controls[i] - low < high - controls[i], low, high)
        nearer = np.where(np.abs(nearer) < infinity / 2, nearer, 0)
        around = [controls[i], *(nearer + (controls[i] - nearer) * factor for factor in (0.7, 1.4))]
        # Under diffusion the best cap may lie just below the surplus, by the width of the boundary layer.
        shares = BELOW_A_KINK if self.diffusion(x, *controls).any() else [1]
        kinks = [share * kink(x, *controls) for kink in self._kinks[i] for share in shares]
        return np.sort(np.clip(np.nan_to_num([*spread, low, high, *around, *kinks, *rivals]), low, high), axis=0)


def _across_leap(control: Array) -> list[Array]:
    """For each state, the control on the far side of the nearest leap, if there is one."""
    leaps = np.flatnonzero(np.abs(np.diff(control)) > 0.1 * np.maximum(np.abs(control[:-1]), np.abs(control[1:])))
    if not leaps.size:
        return []
    index = np.arange(control.size)
    nearest = leaps[np.argmin(np.abs(index[:, None] - leaps - 0.5), axis=1)]
    return [control[nearest + (index <= nearest)]]


def _finite(cost: Array) -> Array:
    return np.where(np.isnan(cost), np.inf, cost)


def _descend(cost: Callable[[Array], Array], grid: Array, steps: int, infinity: float) -> Array:
    """The least point, for each column of a sorted grid. Costs are relative, of size 1."""
    columns = np.arange(grid.shape[1])
    is_new = np.r_[True, np.any(grid[1:] != grid[:-1], axis=1)]
    costs = cost(grid[is_new])[np.cumsum(is_new) - 1]
    # Each point's nearest distinct neighbours. One that differs by a hair would shut its side out of the bracket.
    hair = 1e-5 * np.abs(grid)
    below = np.maximum(np.sum(grid[None] < (grid - hair)[:, None], axis=1) - 1, 0)
    above = np.minimum(np.sum(grid[None] <= (grid + hair)[:, None], axis=1), len(grid) - 1)
    # A flat interval, as of caps that no claim reaches, is one valley. As several it would crowd out a true rival.
    is_valley = (
        ((costs < costs[below, columns] - NOISE) | (grid == grid[0]))
        & (costs <= costs[above, columns] + NOISE)
        & (np.diff(grid, axis=0, prepend=-np.inf) > 0)
    )
    first = np.argmin(np.where(is_valley, costs, np.inf), axis=0)
    best, least = grid[first, columns], costs[first, columns]
    # A second valley on a bound is as low as it will get, near enough.
    is_rival = is_valley & (np.abs(grid - best) > hair) & (grid > grid[0]) & (grid < grid[-1])
    second = np.where(is_rival.any(axis=0), np.argmin(np.where(is_rival, costs, np.inf), axis=0), first)
    for index in [first, second][: 1 + bool(is_rival.any())]:
        bracket = np.array([below[index, columns], index, above[index, columns]])
        point, value = _brent(cost, grid[bracket, columns], costs[bracket, columns], steps, infinity)
        best, least = np.where(value < least, point, best), np.minimum(value, least)
    # Where the cost is flat to rounding, the bound is meant.
    return np.where(costs[-1] <= least + NOISE, grid[-1], np.where(costs[0] <= least + NOISE, grid[0], best))


def _brent(
    cost: Callable[[Array], Array], points: Array, values: Array, steps: int, infinity: float
) -> tuple[Array, Array]:
    """Parabolas through the three best points so far, with a golden section where one would leave the bracket."""
    low, high = points[0], points[2]
    # A bracket cannot reach to infinity, and a control that is as good as infinite stays where it is.
    remote = infinity / 1e6
    far = np.abs(points[1]) > remote
    low = np.where(np.abs(low) > remote, points[1] - 3 * np.abs(points[1]), low)
    high = np.where(np.abs(high) > remote, points[1] + 3 * np.abs(points[1]), high)
    points, values, columns = points[[1, 0, 2]], values[[1, 0, 2]], np.arange(low.size)
    for _ in range(steps):
        (x, w, v), (fx, fw, fv) = points, values
        r, q = (x - w) * (fx - fv), (x - v) * (fx - fw)
        trial = x - ((x - v) * q - (x - w) * r) / (2 * (q - r))
        longer = np.where(high - x > x - low, high - x, low - x)
        trial = np.where((trial > low) & (trial < high), trial, x + GOLDEN * longer)
        trial = np.where(far, x, np.where(np.abs(trial - x) < 1e-4 * np.abs(longer), x + 1e-3 * longer, trial))
        value = cost(trial[None])[0]
        better, right = value < fx, trial > x
        low = np.where(better == right, np.where(better, x, trial), low)
        high = np.where(better != right, np.where(better, x, trial), high)
        points, values = np.vstack([points, trial]), np.vstack([values, value])
        # A point that repeats the best one would make the parabola degenerate.
        rank = np.where((points == points[0]) & (np.arange(4) > 0)[:, None], np.inf, values)
        keep = np.argsort(rank, axis=0, kind="stable")[:3]
        points, values = points[keep, columns], values[keep, columns]
    return points[0], values[0]
