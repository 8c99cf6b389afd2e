"""Refinement until the error is small enough, in one direction at a time.

The directions are the cells and the far ends of each axis, the time steps, and the claims' quadrature. For each, a run
is compared with one that is finer in that direction alone. The answer is the base run plus all these differences, each
extrapolated. Its error estimate is the sum of their sizes, which is about the error of the base run itself.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import lru_cache, partial

import numpy as np
from scipy.ndimage import maximum_filter

from numeric.compile.lambdify import Array
from numeric.solvers.grid.cost import is_affordable
from numeric.solvers.grid.iteration import UnsettledError
from numeric.solvers.grid.pilot import MOST_SHRINK
from numeric.solvers.grid.run import Resolution, Run
from numeric.solvers.grid.runner import Runner
from numeric.solvers.grid.stepping import time_order

SPACE_ORDER = 4
# By the order in time.
FIRST_STEPS = {3: 20, 4: 6}
# The shares of the tolerance for the sum of the errors, and for one axis's far ends.
AIM, FAR_AIM = 0.7, 0.03
# The error at which a grid is fair enough to judge the far ends and the quadrature from.
FAIR = 2e-3
MOST_EXTENSIONS, NEAR_MISS, STALE = 9, 4, 8
# An answer whose relative error is larger is no answer.
LARGEST_ERROR = 0.03
# Differences that fall by the factor f leave an error of 1/(f - 1) times the last. The estimate is SAFETY times that,
# within these limits. A fall of more than FASTEST_FALL is luck, and is not trusted.
SAFETY, LEAST_MARGIN, MOST_MARGIN, FASTEST_FALL = 3, 0.5, 4, 16
# A first difference may be of the first order, and then leaves an error as large as itself.
FIRST_MARGIN, FAR_MARGIN = 1.3, 2
# Cells whose error is this many times the usual one are refined further.
ROUGHER = 30
# Shares of the tolerance. Where the value is a cubic to the first, the cells stay as they are. What that and the
# iteration leave is covered by the second, and a difference below the third is noise.
NEGLIGIBLE, UNMEASURED, NOISE = 1e-4, 0.01, 0.03
# A level of payment falls on a node, by luck near its place or not, so differences can miss its error. Most of the
# tolerance that the refinement leaves is set aside for that.
FOR_LEVELS = 0.25
# An error is taken to spread over this share of an axis, and this share of the largest to reach everywhere.
NEIGHBOURHOOD, EVERYWHERE = 1 / 12, 0.25


class Kind(Enum):
    CELLS = auto()
    ENDS = auto()
    STEPS = auto()
    CLAIMS = auto()


@dataclass(frozen=True)
class Direction:
    kind: Kind
    axis: int = 0


@dataclass(frozen=True)
class Pair:
    coarse: Run
    fine: Run
    # The largest relative difference in the box, and the error as a multiple of it.
    gap: float
    margin: float
    order: float

    @property
    def error(self) -> float:
        return self.margin * self.gap + self.fine.tie


class Ladder:
    def __init__(self, runner: Runner, pilot: Run, tolerance: float) -> None:
        self.runner, self.base, self._tolerance = runner, pilot, tolerance
        self.pairs: dict[Direction, Pair] = {}
        self._axes = [i for i in range(len(pilot.grid.axes)) if i not in runner.straight]
        self._extensions = dict.fromkeys(self._axes, 0)
        self._directions = [Direction(Kind.CELLS, i) for i in self._axes]
        if runner.duration:
            self._directions.append(Direction(Kind.STEPS))
        self._is_spent = False
        self._reach_out(FAR_AIM * tolerance / 5)
        self.base = runner.run(
            replace(self.base.resolution, steps=FIRST_STEPS[time_order(runner.system)]), self.base, tolerance
        )
        self._refine(max(FAIR, tolerance))
        # An extension changes the last cells too, so some of the grid's own error shows in what it gains.
        while self._reach_out(FAR_AIM * tolerance + sum(self.pairs[one].gap for one in self._directions)):
            self._refine(max(FAIR, tolerance))
        if any(jump.claims for jump in runner.system.jumps):
            self._directions.append(Direction(Kind.CLAIMS))
        self._refine(AIM * tolerance)
        if self._measure_again():
            self._refine(AIM * tolerance)
        while self._far_ends_matter() and self._reach_out(FAR_AIM * tolerance):
            self._refine(AIM * tolerance)
        # The pairs that a finer one of the same direction has followed. Their differences count too.
        self._passed: list[Pair] = []
        self._refine_alone()
        self._require_settled()
        self.grid = self.base.grid
        for i in self._axes:
            self.grid = self.grid.with_axis(i, self.pairs[Direction(Kind.CELLS, i)].fine.grid.axes[i])
        self.tables = lru_cache(maxsize=8)(self._tables)

    def _measure_again(self) -> bool:
        """A grid that was far coarser may not have seen what makes the error of the steps or of the claims' rule."""
        stale = [
            direction
            for direction, pair in self.pairs.items()
            if direction.kind in (Kind.STEPS, Kind.CLAIMS) and STALE * pair.coarse.grid.size < self.base.grid.size
        ]
        for direction in stale:
            before = self.pairs.pop(direction)
            try:
                self.pairs[direction] = self._pair(direction)
            except UnsettledError:
                self.pairs[direction] = before
        return bool(stale)

    def _far_ends_matter(self) -> bool:
        """Whether they cost more than the other directions leave of the tolerance, and a fair part of the whole."""
        far = sum(pair.error for direction, pair in self.pairs.items() if direction.kind is Kind.ENDS)
        rest = sum(self.pairs[direction].error for direction in self._directions)
        return far > max((1 - AIM - UNMEASURED) * self._tolerance, FAR_AIM * rest)

    def _require_settled(self) -> None:
        if not sum(pair.error for pair in self.pairs.values()) <= max(LARGEST_ERROR, self._tolerance):
            worst = max(self.pairs, key=lambda direction: self.pairs[direction].error)
            cause = "its far boundary recedes" if worst.kind is Kind.ENDS else "it is refined"
            raise UnsettledError(f"the value on the grid keeps changing as {cause}.")

    def _reach_out(self, aim: float) -> bool:
        """Extend each axis until that hardly matters. It returns whether any was extended."""
        before = self.base
        for i in (i for i in self._axes if before.grid.axes[i].is_cut_short):
            direction = Direction(Kind.ENDS, i)
            pair = self._pair(direction)
            while pair.error > aim and self._extensions[i] < MOST_EXTENSIONS:
                self._extensions[i], base = self._extensions[i] + 1, self.base
                try:
                    if not is_affordable(self.runner.system, self._doubled(pair.fine.resolution, direction), pair.fine):
                        raise UnsettledError
                    self.base = pair.fine
                    pair, last = self._pair(direction), pair
                    # What does not fall as the end recedes is not due to the end, or is infinite.
                    if pair.gap > last.gap / 1.5:
                        self._extensions[i] += MOST_EXTENSIONS // 3
                except UnsettledError:
                    self._extensions[i], self.base = MOST_EXTENSIONS, base
            self.pairs[direction] = pair
        if self.base is not before:
            self.pairs = {direction: pair for direction, pair in self.pairs.items() if direction.kind is Kind.ENDS}
        return self.base is not before

    def _refine(self, aim: float) -> None:
        for direction in (one for one in self._directions if one not in self.pairs):
            self.pairs[direction] = self._pair(direction)
        while not self._is_spent and sum(errors := [self.pairs[one].error for one in self._directions]) > aim:
            resolution, chosen = self.base.resolution, list[Direction]()
            # If the largest error can fall no further, the others need only be well below it.
            for error, direction in sorted(zip(errors, self._directions, strict=True), key=lambda pair: -pair[0]):
                adopted = self._adopted(resolution, direction)
                trials = (self._doubled(adopted, one) for one in (*chosen, direction))
                if error > max(errors) / 3 and all(
                    is_affordable(self.runner.system, trial, self.pairs[direction].fine) for trial in trials
                ):
                    resolution, chosen = adopted, [*chosen, direction]
            if not chosen:
                return
            base, pair = self.base, self.pairs[chosen[0]]
            is_known = len(chosen) == 1 and pair.coarse.resolution is base.resolution
            try:
                self.base = pair.fine if is_known else self.runner.run(resolution, base, self._tolerance)
                self.pairs |= {direction: self._pair(direction) for direction in chosen}
            except UnsettledError:
                self.base, self._is_spent = base, True

    def _refine_alone(self) -> None:
        """Where a near miss remains and no finer base is affordable, the worst axis may still go one step further."""
        direction = max(self._directions, key=lambda one: self.pairs[one].error, default=None)
        total = sum(pair.error for pair in self.pairs.values())
        if direction is None or direction.kind is not Kind.CELLS or not 1 < total / self._tolerance < NEAR_MISS:
            return
        pair = self.pairs[direction]
        if is_affordable(self.runner.system, self._doubled(pair.fine.resolution, direction), pair.fine):
            with suppress(UnsettledError):
                self.pairs[direction] = self._pair(direction, pair.fine)
                self._passed.append(pair)

    def _adopted(self, base: Resolution, direction: Direction) -> Resolution:
        """With one direction as fine as it has been tried."""
        fine, i = self.pairs[direction].fine.resolution, direction.axis
        if direction.kind is Kind.CELLS:
            return replace(base, grid=base.grid.with_axis(i, fine.grid.axes[i]))
        return replace(base, steps=fine.steps) if direction.kind is Kind.STEPS else replace(base, points=fine.points)

    @staticmethod
    def _doubled(resolution: Resolution, direction: Direction) -> Resolution:
        grid, i = resolution.grid, direction.axis
        match direction.kind:
            case Kind.CELLS:
                return replace(resolution, grid=grid.with_axis(i, grid.axes[i].refined(np.ones(1), 2)))
            case Kind.ENDS:
                return replace(resolution, grid=grid.with_axis(i, grid.axes[i].extended()))
            case Kind.STEPS:
                return replace(resolution, steps=2 * resolution.steps)
        return replace(resolution, points=2 * resolution.points)

    def _finer(self, run: Run, direction: Direction) -> Resolution:
        """Cells are halved wherever the value bends, and divided further where they add most to the error."""
        if direction.kind is not Kind.CELLS:
            return self._doubled(run.resolution, direction)
        runner, grid, i = self.runner, run.grid, direction.axis
        errors = runner.along_axis(run, i, partial(grid.local_errors, i=i), runner.probes(grid)).mean(axis=1)
        usual = np.median(errors[errors > errors.max() / 1e6]) if errors.any() else 0
        shrink = np.sqrt(errors / max(ROUGHER * usual, NOISE * self._tolerance))
        bends = runner.along_axis(run, i, partial(grid.difference, i=i, order=2 if run.is_monotone else 4))
        idle = maximum_filter(bends.max(axis=1), 5) < NEGLIGIBLE * self._tolerance
        axis = grid.axes[i].refined(np.clip(shrink, 1, MOST_SHRINK / len(self._axes)), 2, idle)
        if not is_affordable(runner.system, replace(run.resolution, grid=grid.with_axis(i, axis)), run):
            axis = grid.axes[i].refined(np.ones(1), 2, idle)
        return replace(run.resolution, grid=grid.with_axis(i, axis))

    def _pair(self, direction: Direction, start: Run | None = None) -> Pair:
        runner, coarse, kind = self.runner, start or self.base, direction.kind
        is_monotone = coarse.is_monotone and kind is Kind.ENDS
        fine = runner.run(self._finer(coarse, direction), coarse, self._tolerance, is_monotone)
        if kind is Kind.ENDS and runner.left_beyond(coarse.grid, direction.axis, fine) < NEGLIGIBLE * self._tolerance:
            # An end costs no more than the value that it cuts off. Any other difference is the iteration's noise.
            return Pair(coarse, coarse, 0.0, FAR_MARGIN, np.inf)
        if kind in (Kind.ENDS, Kind.CLAIMS) and runner.duration is None and not is_monotone:
            # From the same start, both runs use the high order at the same nodes, and differ in this direction alone.
            coarse = runner.run(coarse.resolution, coarse, self._tolerance)
        gap = runner.gap(coarse, fine, coarse.grid if kind is Kind.ENDS else fine.grid)
        if kind is Kind.ENDS:
            return Pair(coarse, fine, gap, FAR_MARGIN, np.inf)
        margin, before = FIRST_MARGIN, self.pairs.get(direction)
        # A run that had to give up the high order may be worse than the coarser ones.
        if before is not None and fine.is_monotone and not before.fine.is_monotone and gap > before.error:
            raise UnsettledError
        if before is not None and max(gap, before.gap / 100) > NOISE * self._tolerance:
            fall = before.gap / max(gap, np.finfo(float).tiny)
            margin = max(min(SAFETY / max(fall - 1, 0.1), MOST_MARGIN), LEAST_MARGIN * max(fall / FASTEST_FALL, 1))
        orders = {
            Kind.STEPS: time_order(runner.system),
            Kind.CLAIMS: np.inf,
            Kind.CELLS: 1 if fine.is_monotone else SPACE_ORDER,
        }
        return Pair(coarse, fine, gap, margin, orders[kind])

    def _tables(self, duration: float) -> tuple[Array, Array]:
        """The values on the finest axes, and their errors."""
        grid, values = self.grid, self.base.values(duration, self.grid)
        for pair in self._passed:
            values = values + pair.fine.values(duration, grid) - pair.coarse.values(duration, grid)
        sizes, errors = self.runner.sizes(values, duration, grid), np.zeros(values.shape)
        inside = self.runner.inside(grid, True)
        window = [1, *(2 * int(NEIGHBOURHOOD * size / 2) + 1 for size in grid.shape)]
        for pair in self.pairs.values():
            difference = pair.fine.values(duration, grid) - pair.coarse.values(duration, grid)
            values = values + difference * (1 + 1 / (2**pair.order - 1))
            relative = np.abs(difference) / sizes
            nearby = maximum_filter(relative.reshape(-1, *grid.shape), window, mode="nearest").reshape(values.shape)
            # What is rough in one place only, as at a kink that moves, says little about the others.
            everywhere = min(EVERYWHERE * pair.gap, np.nanmedian(nearby[:, inside]))
            errors += pair.margin * np.maximum(nearby, everywhere) + pair.fine.tie
        unmeasured = UNMEASURED + FOR_LEVELS * self.runner.system.chooses_payments
        return values, (errors + unmeasured * self._tolerance) * sizes
