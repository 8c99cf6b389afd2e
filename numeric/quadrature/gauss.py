"""Gauss rules, and ladders of intervals on which a jump kernel is smooth."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from scipy.special import roots_legendre

from numeric.compile.lambdify import Array

# A kernel with a singular slope is never resolved; this far below its scale the rest is lost in rounding.
_OCTAVES = 2.0 ** np.arange(-50, 20)


@cache
def gauss(points: int) -> tuple[Array, Array]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = roots_legendre(points)
    return (nodes + 1) / 2, weights / 2


def composite(edges: Array, points: int) -> tuple[Array, Array]:
    """Nodes and weights between successive edges along the last axis, flattened along it."""
    nodes, weights = gauss(points)
    widths = np.diff(edges)[..., None]
    shape = (*edges.shape[:-1], -1)
    return (edges[..., :-1, None] + widths * nodes).reshape(shape), (widths * weights).reshape(shape)


class Ladder:
    """Intervals that double in width from zero, and again from each break of the kernel.

    The first after each break is the widest on which a short Gauss rule integrates the kernel to rounding.
    Where the kernel is singular just before a break, they shrink towards it likewise.
    """

    def __init__(self, kernel: Callable[[Array], Array], breaks: Sequence[float], scale: float) -> None:
        self.origins = np.array([0.0, *breaks])
        spans = np.diff(self.origins, append=np.inf)
        self.first = np.array([first_rung(kernel, o, span, scale) for o, span in zip(self.origins, spans, strict=True)])
        rungs = [first * 2.0 ** np.arange(400) for first in self.first]
        edges = [origin + np.r_[0, r[r < span]] for origin, span, r in zip(self.origins, spans, rungs, strict=True)]
        self.last = np.full(self.origins.size, np.inf)
        for i, (end, span) in enumerate(zip(breaks, spans, strict=False), 1):
            if (last := last_rung(kernel, end, span)) < span / 64:
                self.last[i], steps = last, last * 2.0 ** np.arange(60)
                edges.append(end - steps[steps < span])
        self.edges = np.unique(np.concatenate(edges))
        # Past the last size that a jump can have, the kernel is zero and needs no intervals.
        alive = np.flatnonzero(kernel(self.edges) > 0)
        self.edges = self.edges[: alive[-1] + 2 if alive.size else 1]
        self.reach = self.edges[-1]

    def between(self, low: float, high: float) -> Array:
        return self.edges[np.searchsorted(self.edges, low, "right") : np.searchsorted(self.edges, high)]

    def is_smooth(self, nearest: Array, farthest: Array, width: Array) -> Array:
        """Whether one Gauss rule serves an interval of this width, wherever it lies in [nearest, farthest]."""
        gap = nearest[:, None] - self.origins
        resolved = (gap >= 0) & (width[:, None] <= np.maximum(gap, self.first))
        ahead = self.origins - farthest[:, None]
        return np.all(resolved | ((ahead >= 0) & (width[:, None] <= np.maximum(ahead, self.last))), axis=1)


def first_rung(kernel: Callable[[Array], Array], origin: float, span: float, scale: float) -> float:
    widths = scale * _OCTAVES
    if span < np.inf:
        widths = np.append(widths[widths < span], span)
    nodes, weights = gauss(8)
    starts = np.append(0, widths[:-1])
    spans = np.array([widths - starts, widths])
    rungs, whole = (
        kernel(origin + np.array([starts, 0 * starts])[..., None] + spans[..., None] * nodes) @ weights * spans
    )
    failed = np.flatnonzero(np.abs(whole - np.cumsum(rungs)) > 1e-14 * (1 + origin / widths) * whole)
    return float(widths[max(failed[0] - 1, 0) if failed.size else -1])


def last_rung(kernel: Callable[[Array], Array], end: float, span: float) -> float:
    """The widest interval before `end` on which the short rule's error is lost in the rounding of the whole span."""
    widths = span * 2.0 ** -np.arange(1, 42)
    whole, *halves = (
        kernel(end - widths[:, None] * (start + share * gauss(8)[0])) @ gauss(8)[1] * share * widths
        for start, share in ((0, 1), (0, 0.5), (0.5, 0.5))
    )
    failed = np.flatnonzero(np.abs(whole - sum(halves)) > 1e-15 * whole[0])
    return float(widths[failed[-1]] / 2) if failed.size else span
