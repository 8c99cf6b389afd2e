"""Solves at any resolution for one box of states."""

from collections.abc import Callable, Sequence

import numpy as np

from derive.errors import UnsupportedError
from derive.model.structure import TIME
from numeric.compile.lambdify import Array
from numeric.operators.grid.choice import WIDEST, Effort
from numeric.operators.grid.formula import Point
from numeric.operators.grid.gauge import AMOUNT
from numeric.operators.grid.scheme import Iterate, Scheme
from numeric.operators.grid.system import CompiledSystem
from numeric.solvers.grid.cost import MOST_NODES, OVERRUN, affordable_updates
from numeric.solvers.grid.iteration import Iteration
from numeric.solvers.grid.layout import Layout
from numeric.solvers.grid.run import Resolution, Run
from numeric.solvers.grid.stepping import Backward
from numeric.solvers.grid.survey import mildest
from numeric.spaces.axis import Closure
from numeric.spaces.grid import Grid

# However dear they are, a pilot may take this many Newton steps.
LEAST_UPDATES = 200
# For a look at the controls alone: the nodes of an axis, and the Gauss points in a panel of claims.
FEW_NODES, FEW_POINTS = 9, 3


class Runner:
    def __init__(
        self,
        system: CompiledSystem,
        layout: Layout,
        tiers: Sequence[int],
        duration: float | None,
        report: Callable[[str], None],
    ) -> None:
        """`duration` is the longest time left to the horizon that is wanted."""
        self.system, self.layout, self.duration, self.tiers, self._report = system, layout, duration, tiers, report
        self.spans = list(layout.spans)
        # The axes along which three nodes are exact.
        self.straight: set[int] = set()
        self.units: list[Array] = []

    @property
    def ends(self) -> list[float]:
        horizon, longest = self.system.horizon or 0.0, self.duration or 0.0
        return sorted({0.0, longest, *(horizon - t for t in self.system.breaks(TIME) if 0 < horizon - t < longest)})

    def inside(self, grid: Grid, is_core: bool = False) -> Array:
        """The nodes in the box. Outside its core, that of a falling value or of dividends is most of the axis."""
        found = np.ones(grid.size, bool)
        for span, tier, axis, places in zip(self.spans, self.tiers, grid.axes, grid.places, strict=True):
            low, high = span.box(tier)
            if (span.high.closure is Closure.FROZEN or span.pays) and not is_core:
                high = max(high, (axis.nodes[0] + axis.nodes[-1]) / 2)
            found &= (low <= places) & (places <= high)
        return found

    def scheme(self, resolution: Resolution) -> Scheme:
        grid, count = resolution.grid, len(self.system.terms)
        if grid.size * count > MOST_NODES:
            raise UnsupportedError(
                f"the grid would need {grid.size:,} nodes for each of {count} unknowns, "
                f"and the limit is {MOST_NODES:,} in all."
            )
        return Scheme(self.system, self.layout.frame, grid, resolution.points, self.units, self.layout.pace)

    def run(self, resolution: Resolution, previous: Run | None, tolerance: float, is_monotone: bool = False) -> Run:
        grid = resolution.grid
        in_time = "" if self.duration is None else f" and {resolution.steps} steps"
        self._report(f"a grid of {' by '.join(map(str, grid.shape))} nodes{in_time}")
        start = self._first_iterate(resolution) if previous is None else previous.start_for(grid)
        scheme = self.scheme(resolution)
        most = max(
            OVERRUN * affordable_updates(self.system, resolution),
            0 if previous and not is_monotone else LEAST_UPDATES,
            6 * resolution.steps,
        )
        iteration = Iteration(scheme, self.inside(grid, True), is_monotone, most)
        if self.duration is None:
            durations, iterates = np.zeros(1), [iteration.stationary(start, self.layout.pace, tolerance)]
        else:
            steps = Backward(scheme, iteration, start, self.ends, resolution.steps, tolerance)
            durations, iterates = np.array(steps.durations), steps.iterates
        return Run(resolution, durations, iterates, iteration.is_monotone, iteration.updates, iteration.tie)

    def at_the_horizon(self) -> tuple[Resolution, Iterate]:
        """The payoffs on a few nodes across the box, with controls for them."""
        axes = [span.few_nodes(tier, FEW_NODES) for span, tier in zip(self.spans, self.tiers, strict=True)]
        resolution = Resolution(Grid(axes), 1, FEW_POINTS)
        return resolution, self._first_iterate(resolution)

    def _first_iterate(self, resolution: Resolution) -> Iterate:
        """The controls that are best for a value of a plausible shape. Their sizes serve as units from then on."""
        system, grid = self.system, resolution.grid
        t = 0.0 if system.terms[0].floors else system.horizon or 0.0
        amount = self.spans[0].scale * self.layout.money
        self.units = [np.unique([1.0, amount, amount / self.layout.pace, 1.1])] * len(system.controls)
        scheme = self.scheme(resolution)
        point, values = scheme.point(t), self._plausible_values(scheme)
        controls = np.empty((len(system.choosers), len(system.controls), grid.size))
        for regime, own in enumerate(controls):
            for row, (low, high) in enumerate(system.bounds(regime, point)):
                own[row] = np.clip(0, low, high) if np.isinf(high - low).any() else np.clip(1e-3, low, high)
        iterate = Iterate(values, controls, np.zeros(values.shape, bool))
        for _ in range(2):
            iterate = scheme.improved(iterate, t, np.ones(values.shape, bool), Effort.THOROUGH)
        centre = system.point(
            [self.layout.frame.origin(t) + self.spans[0].scale, *(s.centre for s in self.spans[1:])], t
        )
        for row, (low, high) in enumerate(system.bounds(0, centre)):
            sizes = np.abs(iterate.controls[:, row, self.inside(grid, True)])
            # What a search leaves of a control that should be zero is no unit: it would shut out most of the range.
            sizes = sizes[
                (sizes > min(float(high - low), amount, 1.0) / WIDEST**2)
                & (sizes < WIDEST * self.units[row].max() / 10)
            ]
            choices = (np.median(sizes) if sizes.size else 0, min(float(high - low), amount), 1.0)
            unit = next(float(choice) for choice in choices if choice > 0)
            self.units[row] = np.array([high - low if 0 < high - low <= 1e3 * unit else unit])
        return iterate

    def _plausible_values(self, scheme: Scheme) -> Array:
        system, grid, first = self.system, scheme.grid, self.system.terms[0]
        if first.floors:
            distances = [1 + (grid.places[i] - level) / self.spans[i].scale for i, level in first.floors.items()]
            is_rising = any(one.maximises and not one.is_adversary for one in system.system.optimisations)
            shape = np.sqrt(np.prod(distances, axis=0)) if is_rising else sum(d**-2.0 for d in distances)
            # If ruin at the floor seemed certain, the policy would take any risk there, and be slow to give it up.
            size = 0.5 if system.boundary.is_probability else self.spans[0].scale
            return np.tile(shape * size, (len(system.terms), 1))
        if self.duration is not None:
            return scheme.terminal_values()
        point, found = scheme.point(0.0), []
        for terms in system.terms:
            at = {**mildest(system, terms.regime, point), AMOUNT: np.zeros(())}
            is_own_gauge = terms.gauge.is_identity or not terms.rest.holds(*system.controls)
            running = terms.rest(at) * self.layout.pace if terms.gauge.is_identity else grid.places[0]
            found.append(np.broadcast_to(running if is_own_gauge else running / self.layout.pace, grid.size))
        return np.array(found)

    def sizes(self, values: Array, duration: float, grid: Grid) -> Array:
        t = (self.system.horizon or 0.0) - duration
        return self.system.sizes(values, self.point(grid, t), self.inside(grid, True))

    def point(self, grid: Grid, t: float) -> Point:
        return self.system.point([grid.places[0] + self.layout.frame.origin(t), *grid.places[1:]], t)

    def along_axis(self, run: Run, i: int, measure: Callable[[Array], Array], nodes: Array | bool = True) -> Array:
        """A measure of the values at these `nodes`, relative to their size, with a row for each node of the axis."""
        grid, found = run.grid, np.zeros(run.grid.size)
        # What is rough just before the horizon has less time to matter.
        for share in (1.0,) if self.duration is None else (1 / 16, 1 / 4, 1 / 2, 1.0):
            values = run.nearest(duration := share * (self.duration or 0.0)).values
            for own, sizes in zip(values, self.sizes(values, duration, grid), strict=True):
                found = np.fmax(found, share * measure(own) / sizes)
        return np.moveaxis((found * nodes).reshape(grid.shape), i, 0).reshape(grid.shape[i], -1)

    def probes(self, grid: Grid) -> Array:
        """The nodes in the box, but for the corner between two floors, where the value is not smooth."""
        near = sum(grid.places[i] - level < self.spans[i].scale / 4 for i, level in self.system.terms[0].floors.items())
        return self.inside(grid) & (near < 2)

    def left_beyond(self, grid: Grid, i: int, wider: Run) -> float:
        """The largest relative value that a wider run has at any time, from the last cells of a frozen end on."""
        axis = grid.axes[i]
        if axis.high.closure is not Closure.FROZEN or axis.low.limit is not None or self.duration is None:
            return np.inf
        largest = np.max([np.abs(iterate.values) for iterate in wider.iterates], axis=0)
        relative = largest / self.sizes(wider.iterates[-1].values, self.duration, wider.grid)
        return float(relative[:, wider.grid.places[i] >= axis.nodes[-3]].max())

    def gap(self, coarse: Run, fine: Run, grid: Grid) -> float:
        """Their largest relative difference in the box, over the earlier half of the time."""
        gaps = []
        for duration in (self.duration, self.duration / 2) if self.duration else (0.0,):
            values = fine.values(duration, grid)
            relative = np.abs(values - coarse.values(duration, grid)) / self.sizes(values, duration, grid)
            gaps.append(np.nan_to_num(relative[:, self.probes(grid)], nan=np.inf).max())
        return float(max(gaps))
