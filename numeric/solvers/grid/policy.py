"""The controls of a solve on a grid, between its nodes."""

from functools import lru_cache
from itertools import groupby

import numpy as np

from derive.errors import RuinlabError, UnsupportedError
from numeric.compile.lambdify import Array
from numeric.operators.grid.choice import WIDEST
from numeric.operators.grid.formula import Point
from numeric.operators.grid.payments import best_payment
from numeric.solvers.grid.ladder import Kind, Ladder
from numeric.solvers.grid.survey import LEAVES_DOMAIN, saturates
from numeric.solvers.regions import Region
from numeric.spaces.interpolation import LINEAR, Interpolant

# A cap this many times its unit is as good as none.
NO_CAP = 200
# Toward the edge of a utility's domain, the pace at which the surplus nears it may grow by no more than this.
MOST_HASTE = 30


class GridPolicy:
    def __init__(self, ladder: Ladder) -> None:
        self._runner, self._system = ladder.runner, ladder.runner.system
        self._run = max(
            (ladder.base, *(pair.fine for one, pair in ladder.pairs.items() if one.kind is Kind.CELLS)),
            key=lambda run: run.grid.size,
        )
        layout = self._runner.layout
        rows = range(len(self._system.controls))
        self._is_cap = [saturates(self._system, row, layout.point, self._runner.units[row][0]) for row in rows]
        self._interpolants = lru_cache(maxsize=8)(self._interpolants_at)
        self._landings = lru_cache(maxsize=8)(self._landings_at)
        self._require_attained()
        if layout.frame.is_edge:
            self._require_within_domain()

    def _require_attained(self) -> None:
        run, runner = self._run, self._runner
        inside, growth = runner.inside(run.grid, True), runner.scheme(run.resolution).growth
        for row, control in enumerate(self._system.controls):
            at_limit = np.abs(run.iterates[-1].controls[:, row]) >= WIDEST * runner.units[row][0] * growth / 2
            waiting = ~run.iterates[-1].paying.any(axis=0)
            if not self._is_cap[row] and at_limit[:, inside & waiting].mean() > 0.1:
                raise RuinlabError(
                    f"the problem is ill-posed: no optimum is attained, as {control} grows without bound."
                )

    def _require_within_domain(self) -> None:
        """The grid stops short of the edge. That is sound only if the surplus does not get there."""
        run, system = self._run, self._system
        t = (system.horizon or 0.0) - run.durations[-1]
        point, distances = self._runner.point(run.grid, t), run.grid.places[0]
        for terms in system.terms:
            at = {**point, **system.named(run.iterates[-1].controls[terms.regime])}
            diffusion = terms.generator.diffusions[0, 0](at) if (0, 0) in terms.generator.diffusions else 0
            fall = self._runner.layout.frame.speed(t) - terms.generator.drifts[0](at)
            haste = (np.maximum(fall, 0) / distances + diffusion / distances**2).reshape(run.grid.shape[0], -1)
            inner = haste[np.searchsorted(run.grid.axes[0].nodes, self._runner.spans[0].centre / 4) :].max(axis=0)
            if np.any(haste[0] > MOST_HASTE * (inner + 1 / self._runner.layout.pace)):
                raise UnsupportedError(LEAVES_DOMAIN)

    def _interpolants_at(self, regime: int, duration: float) -> list[Interpolant]:
        grid, system = self._run.grid, self._system
        table = self._run.controls(duration)[regime].reshape(-1, *grid.shape).copy()
        for i in system.terms[0].floors:
            lines = np.moveaxis(table, i + 1, 0)
            # At a frozen end any control is as good as another, and so it is at a floor through which all paths leave.
            lines[-1] = lines[-2]
            lines[0] = np.where(self._crosses(regime, duration, i), lines[1], lines[0])
        return [grid.interpolant(own, LINEAR) for own in table]

    def _crosses(self, regime: int, duration: float, i: int) -> Array:
        grid, system = self._run.grid, self._system
        generator = next(terms for terms in system.terms if terms.regime == regime).generator
        point = self._runner.point(grid, (system.horizon or 0.0) - duration)
        at = {**point, **system.named(self._run.nearest(duration).controls[regime])}
        diffusion = generator.diffusions[i, i](at) if (i, i) in generator.diffusions else 0
        crosses = np.broadcast_to((generator.drifts[i](at) < 0) | (diffusion > 0), grid.size)
        return np.moveaxis(crosses.reshape(grid.shape), i, 0)[0]

    def controls(self, regime: int, places: list[Array], point: Point, duration: float) -> Array:
        found = []
        for row, (interpolant, (low, high)) in enumerate(
            zip(self._interpolants(regime, duration), self._system.bounds(regime, point), strict=True)
        ):
            control = interpolant(dict(enumerate(places)))
            if self._is_cap[row]:
                control = np.where(control > NO_CAP * self._runner.units[row][0] + np.abs(places[0]), np.inf, control)
            found.append(np.clip(control, low, high))
        return np.array(found)

    def _landings_at(self, regime: int, duration: float) -> Array:
        """From each node, the surplus that is left after the payment. There is a row for each surplus."""
        run, system = self._run, self._system
        terms, iterate = system.terms[regime], run.nearest(duration)
        point = self._runner.point(run.grid, (system.horizon or 0.0) - duration)
        targets = best_payment(terms, run.grid, point, iterate.values[regime]).targets
        paying = iterate.paying[regime] if duration or system.horizon is None else ~run.grid.at_end(0, False)
        # The far end pays too, if only through its wall.
        paying = paying | (run.grid.at_end(0, True) & np.roll(paying, run.grid.size // run.grid.shape[0]))
        targets = np.where(paying, targets, np.arange(run.grid.size))
        while not np.array_equal(targets[targets], targets):
            targets = targets[targets]
        return run.grid.places[0][targets].reshape(run.grid.shape[0], -1)

    def _column(self, places: list[Array]) -> Array:
        """That of the nearest node of the further states."""
        grid, column = self._run.grid, np.zeros(places[0].shape, int)
        for axis, at in zip(grid.axes[1:], places[1:], strict=True):
            column = column * axis.size + np.rint(np.interp(at, axis.nodes, np.arange(axis.size))).astype(int)
        return column

    def payment(self, regime: int, places: list[Array], duration: float) -> Array:
        """As at the next node up."""
        nodes = self._run.grid.axes[0].nodes
        row = np.minimum(nodes.searchsorted(places[0]), nodes.size - 1)
        return np.maximum(places[0] - self._landings(regime, duration)[row, self._column(places)], 0)

    def regions(self, regime: int, places: list[Array], duration: float) -> list[Region]:
        """At one value of the further states. Each edge is a node, and so is known to within a cell."""
        nodes = self._run.grid.axes[0].nodes
        landings = self._landings(regime, duration)[1:, self._column(places)[0]]
        # For each cell, the level to which it is paid down, or None.
        targets = [
            landing if landing < top else None for landing, top in zip(landings.tolist(), nodes[1:], strict=True)
        ]
        found, first = [], 0
        for target, cells in groupby(targets):
            last = first + len(list(cells))
            high = np.inf if last == len(targets) else float(nodes[last])
            found.append(Region("wait" if target is None else "pay", float(nodes[first]), high, target))
            first = last
        return found
