"""The integrals of one positive function between any limits, from a table that is made once."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import Legendre
from numpy.typing import ArrayLike, NDArray

from derive.errors import UnsupportedError

Array = NDArray[Any]
MOST_HALVINGS, MOST_PANELS = 45, 3000
# Lobatto's rule reads a panel's ends, so no kink can hide next to them.
_NODES = (np.r_[-1, Legendre.basis(9).deriv().roots(), 1] + 1) / 2
_WEIGHTS = 1 / (90 * Legendre.basis(9)(2 * _NODES - 1) ** 2)


class Primitive:
    """The panels between `edges` are halved until a short rule serves on each.

    If `goes_on`, the last edges double, and beyond them the function is taken to fall as the same power.
    """

    def __init__(self, function: Callable[[Array], Array], edges: Array, goes_on: bool) -> None:
        self._function = function
        self._edges, uncertainty = self._refined(edges)
        panels = self._rule(self._edges[:-1], self._edges[1:])
        self._below = np.r_[0, np.cumsum(panels)]
        self._above = np.r_[np.cumsum(panels[::-1])[::-1], 0]
        self._rest, self._ratio = 0.0, 0.0
        if goes_on:
            octaves = self._rule(edges[-4:-1], edges[-3:])
            ratios = np.nan_to_num(octaves[1:] / octaves[:-1])
            if ratios[1] < 1 - 1e-9:
                earlier, self._rest = octaves[-1] * ratios / (1 - ratios)
                self._ratio, uncertainty = ratios[1], uncertainty + abs(earlier - self._rest)
            else:
                self._rest, self._ratio = np.inf, 1.0
        if uncertainty > 1e-9 * self._below[-1]:
            raise UnsupportedError("an integral over the law could not be computed accurately from SciPy's values.")

    def _rule(self, low: Array, high: Array) -> Array:
        width = high - low
        return width * (self._function(low[..., None] + width[..., None] * _NODES) @ _WEIGHTS)

    def _refined(self, edges: Array) -> tuple[Array, float]:
        low, high, uncertainty = edges[:-1], edges[1:], 0.0
        whole = self._rule(low, high)
        total = whole.sum()
        for halvings in range(MOST_HALVINGS + 1):
            middle = (low + high) / 2
            left, right = self._rule(low, middle), self._rule(middle, high)
            gap = np.abs(whole - left - right)
            # A light tail is resolved within a few halvings. What is still left after them, and tiny, is noise.
            rough = gap > 1e-13 * whole + (1e-280 if halvings < 6 else 1e-15 * total)
            rough &= halvings < MOST_HALVINGS and edges.size + rough.sum() <= MOST_PANELS
            uncertainty += gap[~rough].sum()
            if not rough.any():
                break
            edges, whole = np.union1d(edges, middle[rough]), np.r_[left[rough], right[rough]]
            low, high = np.r_[low[rough], middle[rough]], np.r_[middle[rough], high[rough]]
        return edges, uncertainty

    def rough_spots(self) -> list[float]:
        """Where the halving went on and on."""
        widths, middles = np.diff(self._edges), (self._edges[1:] + self._edges[:-1]) / 2
        narrow = np.flatnonzero(widths < 1e-5 * middles)
        clusters = np.split(narrow, np.flatnonzero(np.diff(middles[narrow]) > 1e-3 * middles[narrow[1:]]) + 1)
        return [float(middles[cluster[np.argmin(widths[cluster])]]) for cluster in clusters if cluster.size]

    def _sides(self, limit: ArrayLike) -> tuple[Array, Array, Array]:
        """The table's integral below the limit and above it, and the share of the rest that lies above it."""
        y = np.clip(limit, self._edges[0], self._edges[-1])
        edge = np.minimum(self._edges.searchsorted(y), self._edges.size - 1)
        part = self._rule(y, self._edges[edge])
        share = self._ratio ** np.log2(np.maximum(np.divide(limit, self._edges[-1]), 1))
        return self._below[edge] - part, self._above[edge] + part, np.where(np.isinf(limit), 0, share)

    def __call__(self, low: ArrayLike, high: ArrayLike) -> Array:
        start, end = self._sides(low), self._sides(high)
        # The sums run from the nearer end, which keeps the digits of a small integral.
        inside = np.where(end[0] < start[1], end[0] - start[0], start[1] - end[1])
        return np.maximum(inside + np.where(start[2] > end[2], self._rest * (start[2] - end[2]), 0), 0)
