"""One solve at one resolution, and its values at any time and on any grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from numeric.compile.lambdify import Array
from numeric.operators.grid.scheme import Iterate
from numeric.spaces.grid import Grid
from numeric.spaces.interpolation import LINEAR

# The number of steps through which the values are interpolated in time.
THROUGH = 5


@dataclass(frozen=True)
class Resolution:
    grid: Grid
    # In time, between two jumps of the coefficients; and the Gauss points in a panel of claims.
    steps: int
    points: int


@dataclass(frozen=True)
class Run:
    resolution: Resolution
    # The time left to the horizon at each iterate, rising from zero. A stationary run has one iterate.
    durations: Array
    iterates: Sequence[Iterate]
    is_monotone: bool
    # The number of Newton steps that it took.
    updates: float
    # The relative error that the iteration left, where two policies were all but equally good.
    tie: float

    @property
    def grid(self) -> Grid:
        return self.resolution.grid

    def values(self, duration: float, grid: Grid) -> Array:
        last = int(np.clip(self.durations.searchsorted(duration), 0, self.durations.size - 1))
        # The steps before a time are the shorter ones, so one after it is taken too.
        used = slice(max(last + 2 - THROUGH, 0), last + 2)
        weights = lagrange(self.durations[used], duration)
        return self.grid.resampled(np.tensordot(weights, [one.values for one in self.iterates[used]], 1), grid)

    def controls(self, duration: float) -> Array:
        position = np.interp(duration, self.durations, np.arange(self.durations.size))
        before, share = int(position), position % 1
        after = min(before + 1, self.durations.size - 1)
        return (1 - share) * self.iterates[before].controls + share * self.iterates[after].controls

    def nearest(self, duration: float) -> Iterate:
        return self.iterates[int(np.abs(self.durations - duration).argmin())]

    def start_for(self, grid: Grid) -> Iterate:
        first = self.iterates[0]
        # Beyond this run's ends its policy goes on as it is at them.
        cut = Grid(
            [
                replace(a, nodes=np.clip(a.nodes, *b.nodes[[0, -1]]))
                for a, b in zip(grid.axes, self.grid.axes, strict=True)
            ]
        )
        paying = self.grid.resampled(1.0 * first.paying, cut, LINEAR) > 0.999
        return Iterate(
            self.grid.resampled(first.values, grid), self.grid.resampled(first.controls, cut, LINEAR), paying
        )


def lagrange(nodes: Array, place: float, order: int = 0) -> Array:
    """The weights that give the interpolant's value, or its first derivative, at a place."""
    span = np.ptp(nodes) or 1.0
    powers = ((nodes - place) / span) ** np.arange(nodes.size)[:, None]
    return np.linalg.solve(powers, np.eye(nodes.size)[order]) / span**order
