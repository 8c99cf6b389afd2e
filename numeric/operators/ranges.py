"""The range of each control, and its unit: the size at which it starts to matter.

A control may be a share, an amount of money or anything else, and its bounds may be infinite or far too wide. So its
unit is read from the coefficients. One that levels off, as under a cap, gives the control at which it is half way
there. One that keeps growing gives the control at which it has doubled.
"""

from dataclasses import dataclass

import numpy as np
import sympy as sp

from derive.equations.problem import problem_of
from derive.model.facts import Facts
from derive.passes.unbounded import Limit, limit_at
from numeric.compile.lambdify import Array, vectorised
from numeric.laws.claims import typical_claim

# In units of the control. The search marks an infinite bound by this number, and the coefficients take their limit.
INFINITE = 1e20
# A range of more units than this says nothing about where the best control lies.
WIDE = 1000
DISTANCES = 2.0 ** np.arange(-100, 100)


@dataclass(frozen=True)
class Unit:
    size: float
    # The largest of the sizes that the coefficients gave.
    largest: float
    # Whether all coefficients level off, so that a very large control is a moderate policy.
    levels_off: bool


class Ranges:
    def __init__(self, facts: Facts, searched: list[int]) -> None:
        problem = problem_of(facts)
        x, controls, process = problem.x, list(problem.bounds), problem.process
        self._searched = searched
        self._bounds = [[vectorised(facts, end, x) for end in problem.bounds[u]] for u in controls]
        # By the control's index and the sign of its infinite bound.
        self.limits: dict[tuple[int, int], Limit] = {}
        for i in searched:
            for side, bound in zip((-1, 1), problem.bounds[controls[i]], strict=True):
                if bound == side * sp.oo and (limit := limit_at(facts, controls[i], bound)) is not None:
                    self.limits[i, side] = limit
        self.units = [Unit(1.0, np.inf, True)] * len(controls)
        if not controls:
            return
        rates = [jump.rate for jump in process.jumps]
        self._coefficients = [vectorised(facts, c, x, *controls) for c in (process.drift, process.variance, *rates)]
        self._losses = []
        for jump in process.jumps:
            claims = [y for y in facts.structure.laws if jump.loss.has(y)]
            if jump.loss.has(*controls):
                typical = [typical_claim(facts, facts.structure.laws[y]) for y in claims]
                self._losses.append((vectorised(facts, jump.loss, x, *controls, *claims), typical))
        self.calibrate(0.0)

    def calibrate(self, surplus: float) -> None:
        """Find the units at a typical surplus. Until that is known, they are found at zero."""
        x = np.array([surplus])
        for i in range(len(self.units)):
            self.units[i] = self._unit(i, surplus, self.plain(x)[:, 0], *self._stated(x)[i, :, 0])

    def _unit(self, i: int, x: float, controls: Array, low: float, high: float) -> Unit:
        origin = np.clip(0, low, high)
        side, room = (1, high - origin) if high > origin else (-1, origin - low)
        distances = np.r_[0, DISTANCES[room >= DISTANCES]]
        trials = np.repeat(controls[:, None], distances.size, axis=1)
        trials[i] = origin + side * distances
        drift, variance, *rates = (coefficient(x, *trials) for coefficient in self._coefficients)
        curves = [(curve, abs(curve[0])) for curve in (drift, np.sqrt(np.abs(variance)), *rates)]
        curves += [(loss(x, *trials, *claims), max([x, *claims])) for loss, claims in self._losses]
        sizes, levels_off = [], True
        for curve, yardstick in curves:
            change = np.abs(curve - curve[0])
            change = change[: np.argmin(np.r_[np.isfinite(change), False])]
            if change.size < 4 or change[-1] == 0:
                continue
            if change[-3] > 0.9 * change[-1]:
                sizes.append(distances[np.argmax(change >= change[-1] / 2)])
                continue
            levels_off = False
            if yardstick > 0:
                sizes.append(distances[np.argmax(np.r_[change[:-1] >= yardstick, True])])
        if not sizes:
            return Unit(room if 0 < room < np.inf else 1.0, np.inf, levels_off)
        return Unit(float(np.exp(np.mean(np.log(sizes)))), max(sizes), levels_off)

    def _stated(self, x: Array) -> Array:
        return np.array([[end(x) for end in pair] for pair in self._bounds]).reshape(len(self._bounds), 2, x.size)

    def may_be_infinite(self, i: int, side: int) -> bool:
        """Whether the dynamics have a limit at that infinite bound: by their formula, or as they level off."""
        return (i, side) in self.limits or (i in self._searched and self.units[i].levels_off)

    def infinity(self, i: int) -> float:
        return INFINITE * self.units[i].size

    def bounds(self, x: Array) -> Array:
        """Shaped (control, low or high, state), with the mark of infinity for a searched control."""
        ends = self._stated(x)
        for i in self._searched:
            ends[i] = np.clip(ends[i], -self.infinity(i), self.infinity(i))
        return ends

    def plain(self, x: Array) -> Array:
        """Controls to start from: all of the risk where that is a moderate policy, and otherwise one unit or none."""
        stated, controls = self._stated(x), self.bounds(x)[:, 1]
        for i, unit in enumerate(self.units):
            low, high = stated[i]
            origin = np.clip(0, low, high)
            is_moderate = np.isfinite(high) & (unit.levels_off | (high - origin <= WIDE * unit.largest))
            is_explicit_and_unbounded = np.isinf(high) & (i not in self._searched)
            otherwise = np.where(
                np.isinf(low) | is_explicit_and_unbounded, origin, np.minimum(origin + unit.size, high)
            )
            controls[i] = np.where(np.isfinite(low) & (is_moderate | ((i, 1) in self.limits)), controls[i], otherwise)
        return controls
