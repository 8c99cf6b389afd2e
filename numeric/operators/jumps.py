"""The jump integral of T(x - s) w(s) at many states, for controls that differ from state to state.

T(z) is the rate of jumps larger than z and w = -V'. The integral over s from 0 to x is the mean change of V per unit
time by the jumps that stay above zero.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from derive.equations.method import Feature
from derive.equations.problem import problem_of
from derive.model.facts import Facts
from derive.passes.slope_form import JumpTerms
from numeric.compile.lambdify import Array, vectorised
from numeric.compile.survey import ALL_SIZES
from numeric.quadrature.gauss import gauss
from numeric.spaces.mesh import Mesh


class Kernel:
    """Functions of (state, *controls, size of jump)."""

    def __init__(self, facts: Facts, terms: JumpTerms) -> None:
        problem = problem_of(facts)
        variables, self.exists = (problem.x, *problem.bounds), terms.tail != 0
        self.tail, self.integrated, self.shortfall = (
            vectorised(facts, term, *variables, terms.z)
            for term in (terms.tail, terms.integrated_tail, terms.shortfall)
        )
        self.breaks = [vectorised(facts, size, *variables) for size in terms.breaks]
        self.is_fixed = self.exists and not (problem.bounds or terms.tail.has(problem.x))
        self._is_smooth = Feature.SAMPLE not in problem.features

    @cached_property
    def steep(self) -> Array:
        """Sizes that cut up the intervals on which a fixed tail falls too fast for a short Gauss rule."""
        if not (self.is_fixed and self._is_smooth):
            return np.empty(0)
        tail = self.tail(0.0, ALL_SIZES)
        median, (nodes, weights) = ALL_SIZES[np.argmax(tail <= tail[0] / 2)], gauss(6)
        edges = np.unique(np.r_[median * 2.0 ** np.arange(-4, 30), [size(0.0) for size in self.breaks]])
        found = []
        low, high = edges[:-1], edges[1:]
        for _ in range(8):
            middle = (low + high) / 2
            whole, *halves = (
                (b - a) * (self.tail(0.0, a[:, None] + np.outer(b - a, nodes)) @ weights)
                for a, b in ((low, high), (low, middle), (middle, high))
            )
            rough = np.abs(whole - sum(halves)) > 1e-10 * median * tail[0]
            low, high = np.r_[low[rough], middle[rough]], np.r_[middle[rough], high[rough]]
            found += [*low, *high]
        return np.unique(found)


@dataclass(frozen=True)
class GaussRule:
    """Gauss points in the size of the jump, one column for each interval of each state."""

    owner: Array
    states: Array
    panel: Array
    sizes: Array
    weights: Array
    basis: Array


class JumpQuadrature:
    """Intervals end at the panels' edges and grow geometrically from zero. Those that hold a cap are cut there.

    `direction` is -1 for losses, which reach down to zero, and 1 for gains, which reach up to the end of the mesh.
    """

    def __init__(self, kernel: Kernel, mesh: Mesh, x: Array, finest: Array, points: int, direction: int) -> None:
        self._kernel = kernel
        self._mesh = mesh
        self._x = x
        self._points = points
        self._direction = direction
        room = x if direction < 0 else mesh.edges[-1] - x
        # Below `finest`, w is taken as constant and the kernel is integrated exactly, however narrow it is.
        self._first = np.minimum(finest, room)
        rungs = int(np.ceil(np.log(np.max(room / finest, initial=1)) / np.log(3))) + 1
        cuts = np.hstack([np.outer(self._first, 3.0 ** np.arange(rungs)), direction * (mesh.edges - x[:, None])])
        cuts = np.hstack([cuts, np.tile(kernel.steep, (x.size, 1))])
        cuts = np.sort(np.clip(cuts, self._first[:, None], room[:, None]), axis=1)
        self._owner, index = np.nonzero(np.diff(cuts, axis=1) > 0)
        self._low, self._high = cuts[self._owner, index], cuts[self._owner, index + 1]
        self._rule = self._rule_on(self._owner, self._low, self._high)
        self._near = mesh.locate(x + direction * self._first / 2)

    def _rule_on(self, owner: Array, low: Array, high: Array) -> GaussRule:
        x, (nodes, weights) = self._x[owner], gauss(self._points)
        panel, _ = self._mesh.locate(x + self._direction * (low + high) / 2)
        sizes = low + np.outer(nodes, high - low)
        share = (x - self._mesh.edges[panel] + self._direction * sizes) / self._mesh.widths[panel]
        return GaussRule(owner, x, panel, sizes, np.outer(weights, high - low), self._mesh.basis(np.clip(share, 0, 1)))

    def _cut_by(self, controls: Array) -> tuple[Array, GaussRule] | None:
        """Which intervals hold a break of the kernel under these controls, and the rule that replaces them."""
        if not self._kernel.breaks:
            return None
        breaks = np.array([size(self._x, *controls) for size in self._kernel.breaks])[:, self._owner]
        cut = np.flatnonzero(np.any((breaks > self._low) & (breaks < self._high), axis=0))
        low, high = self._low[cut], self._high[cut]
        ends = np.sort(np.vstack([low, np.clip(breaks[:, cut], low, high), high]), axis=0)
        return cut, self._rule_on(np.tile(self._owner[cut], len(ends) - 1), ends[:-1].ravel(), ends[1:].ravel())

    def _tails(self, controls: Array) -> list[tuple[GaussRule, Array]]:
        def tail(rule: GaussRule) -> Array:
            return self._kernel.tail(rule.states, *controls.take(rule.owner, axis=1), rule.sizes)

        tails = [(self._rule, tail(self._rule))]
        if (found := self._cut_by(controls)) is not None:
            tails[0][1][:, found[0]] = 0
            tails.append((found[1], tail(found[1])))
        return tails

    def _nearest(self, controls: Array) -> Array:
        return np.fmax(self._kernel.integrated(self._x, *controls, self._first), 0)

    def prepare(self, series: Array) -> None:
        """Fix w for the calls of `value` that follow."""
        self._series, self._weighted = series, _weighted(self._rule, series)
        self._near_slope = np.sum(self._mesh.basis(self._near[1]) * series[self._near[0]], axis=1)

    def value(self, controls: Array) -> Array:
        """`controls` is shaped (control, trial, state)."""
        total = self._nearest(controls) * self._near_slope
        # One trial at a time stays in the processor's cache.
        for row, trial in zip(total, controls.swapaxes(0, 1), strict=True):
            for rule, tail in self._tails(trial):
                weighted = self._weighted if rule is self._rule else _weighted(rule, self._series)
                row += np.bincount(rule.owner, np.einsum("ji,ji->i", tail, weighted), self._x.size)
        return total

    def matrix(self, controls: Array) -> Array:
        """The integral as a linear map of w's coefficients, shaped (state, panel, coefficient)."""
        matrix = np.zeros((self._x.size, self._mesh.count, self._mesh.size))
        matrix[np.arange(self._x.size), self._near[0]] = self._nearest(controls)[:, None] * self._mesh.basis(
            self._near[1]
        )
        for rule, tail in self._tails(controls):
            np.add.at(matrix, (rule.owner, rule.panel), np.einsum("ji,jik->ik", tail * rule.weights, rule.basis))
        return matrix


def _weighted(rule: GaussRule, series: Array) -> Array:
    return rule.weights * np.einsum("jik,ik->ji", rule.basis, series[rule.panel])
