"""The nodes along one continuous state, and how they are refined and extended.

An axis is laid out by the width of its cells. The width changes slowly from cell to cell, which keeps differences of
a high order stable.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from numeric.compile.lambdify import Array

# The most by which a cell is wider than its neighbour on the coarsest axis, as a share of it.
GROWTH = 0.3
# An extension takes an end at least this many times further out, or this many times nearer to a singular point.
EXTENSION = 4
# Relative to a node's distance from zero. In a narrower cell, differences are lost in rounding.
NARROWEST = 1e-8


class Closure(Enum):
    """What the scheme does at an end."""

    # A boundary condition holds wherever the state would cross: ruin, an injection, a dividend or a reflection.
    WALL = auto()
    # The state stays where it is, as it would if it were infinitely far from ruin.
    FROZEN = auto()
    # The unknown goes on as a straight line, or as a parabola.
    STRAIGHT = auto()
    CURVED = auto()


@dataclass(frozen=True)
class End:
    closure: Closure
    # Where the state's range really ends, if the axis stops short of that.
    limit: float | None = None


@dataclass(frozen=True, eq=False)
class Axis:
    nodes: Array
    low: End
    high: End
    # Around here the value is wanted most, and `scale` is a distance over which it changes.
    centre: float
    scale: float
    growth: float = GROWTH

    @property
    def size(self) -> int:
        return self.nodes.size

    @property
    def cells(self) -> Array:
        """The mean width of the cells next to each node."""
        return np.gradient(self.nodes)

    @property
    def is_polynomial(self) -> bool:
        """Whether it has so few nodes that it stands for a polynomial in the state."""
        return self.size <= 5

    @property
    def is_cut_short(self) -> bool:
        return self.low.limit is not None or self.high.limit is not None

    def graded(self, widths: Mapping[float, float]) -> "Axis":
        """Between the same ends, with cells of these widths at these places, which grow away from them."""
        first, last = self.nodes[[0, -1]]
        widths = {place: width for place, width in widths.items() if first <= place <= last}
        samples = np.unique([first, last, *widths])
        samples = np.sort(np.r_[samples, (samples[:-1] + samples[1:]) / 2])
        wanted = np.array([widths.get(place, np.inf) for place in samples.tolist()])
        wanted = np.minimum(wanted, (last - first) * GROWTH / 2)
        return replace(self, nodes=_spaced(samples, wanted, np.full(samples.size, self.growth)))

    def refined(self, shrink: Array, everywhere: float, idle: Array | bool = False) -> "Axis":
        """With all cells divided by `everywhere` and by their `shrink`, but for those at the `idle` nodes."""
        narrowest = NARROWEST * np.maximum(np.abs(self.nodes), self.scale / 10)
        widths = np.maximum(self.cells / shrink, np.minimum(narrowest, self.cells)) / everywhere
        growths = np.where(idle, GROWTH, np.full(self.size, self.growth / everywhere))
        nodes = _spaced(self.nodes, np.where(idle, self.cells, widths), growths)
        return replace(self, nodes=nodes, growth=self.growth / everywhere)

    def extended(self) -> "Axis":
        """With further nodes beyond each end that stops short. The present nodes stay."""
        below = self._beyond(self.nodes[0], self.nodes[1], self.low)
        above = self._beyond(self.nodes[-1], self.nodes[-2], self.high)
        return replace(self, nodes=np.r_[below[::-1], self.nodes, above])

    def _beyond(self, last: float, inner: float, end: End) -> list[float]:
        if end.limit is None:
            return []
        direction, width = np.sign(last - inner), abs(last - inner)
        distance = abs(last - self.centre)
        # What has not settled this far out decays like a power, and needs longer strides.
        factor = np.clip(np.sqrt(distance / self.scale) / EXTENSION, EXTENSION, EXTENSION**3)
        # Where the value does not fall away, the coefficients may soon explode.
        if end.closure is not Closure.FROZEN:
            factor /= 2
        goal = self.centre + direction * factor * distance
        if np.isfinite(end.limit):
            goal = end.limit + (last - end.limit) / EXTENSION
        nodes = [last]
        while direction * (goal - nodes[-1]) > 0:
            width = min(width * (1 + GROWTH), GROWTH * abs(end.limit - nodes[-1]))
            nodes.append(nodes[-1] + direction * width)
        return nodes[1:]


def _spaced(samples: Array, widths: Array, growths: Array) -> Array:
    """Nodes whose cells are no wider than `widths` at the samples, and grow no faster than `growths` there."""
    widths, gaps = widths.copy(), np.diff(samples)
    rises = np.minimum(growths[:-1], growths[1:]) * gaps
    for i, rise in enumerate(rises):
        widths[i + 1] = min(widths[i + 1], widths[i] + rise)
    for i, rise in reversed(list(enumerate(rises))):
        widths[i] = min(widths[i], widths[i + 1] + rise)
    # The width is linear between two samples, so the nodes there are in geometric progression.
    slopes = np.diff(widths) / gaps
    slopes = np.where(np.abs(slopes) < 1e-9, 1e-9, slopes)
    counts = np.r_[0, np.cumsum(np.log1p(slopes * gaps / widths[:-1]) / slopes)]
    marks = np.linspace(0, counts[-1], int(np.ceil(counts[-1])) + 1)
    k = np.minimum(np.searchsorted(counts, marks, "right") - 1, gaps.size - 1)
    nodes = samples[k] + widths[k] * np.expm1(slopes[k] * (marks - counts[k])) / slopes[k]
    nodes[-1] = samples[-1]
    return nodes
