"""The reference solve's jump integrals: the tail T(x, x - s) against a Chebyshev interpolant in s, panel by panel."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import mpmath as mp
import numpy as np
from numpy.polynomial import chebyshev, legendre

from numeric.compile.lambdify import Array
from verify.references.chebyshev import Chebyshev, Vector
from verify.references.coefficients import Coefficients

NEGLIGIBLE = mp.mpf("1e-24")


@dataclass
class Panel:
    left: mp.mpf
    width: mp.mpf
    values: Vector
    mass: mp.mpf
    mass_so_far: mp.mpf
    weighted: dict[tuple[mp.mpf, mp.mpf], Vector] = field(default_factory=dict)

    @property
    def right(self) -> mp.mpf:
        return self.left + self.width


def _pieces(smooth: Sequence[tuple[Any, Any]], nearest: Any, length: Any, width: Any) -> list[tuple[Any, Any]]:
    """Cut [0, length], in panel widths beyond the distance `nearest`, finely where the tail begins or breaks.

    `smooth` holds each such origin, with the width after it on which the tail is smooth.
    """
    cuts = {0 * length, length}
    for origin, resolved in smooth:
        if (begin := max(origin - nearest, 0) / width) < length:
            cuts.add(begin)
            piece, fine = length - begin, max(2 * (nearest - origin), resolved) / width
            while piece > fine:
                piece /= 3
                cuts.add(begin + piece)
    return list(pairwise(sorted(cuts)))


class Convolution:
    def __init__(self, coefficients: Coefficients, basis: Chebyshev) -> None:
        self.c, self.basis = coefficients, basis
        self._rows: dict[tuple[mp.mpf, ...], Vector] = {}

    def _smooth(self, x: mp.mpf) -> list[tuple[mp.mpf, mp.mpf]]:
        where = x if self.c.tail_varies else 1
        return [(origin, self.c.smooth_width(where, origin)) for origin in (mp.mpf(0), *self.c.breaks)]

    def own(self, x: mp.mpf, node: mp.mpf, width: mp.mpf) -> Vector:
        """For each basis function, the integral from the start of the panel to x, which lies at `node` in it."""
        kernel, table = [], []
        for low, high in _pieces(self._smooth(x), mp.mpf(0), node, width):
            kernel += self._kernel_row(x, mp.mpf(0), width, low, high)
            table += self.basis.rule(node, low, high)
            if kernel[-1] <= NEGLIGIBLE * kernel[0]:
                break
        return [width * mp.fdot(kernel, [row[j] for row in table]) for j in range(len(self.basis.nodes))]

    def history(self, panels: Sequence[Panel], x: mp.mpf, offset: mp.mpf) -> mp.mpf:
        """The integral over the panels, which end `offset` before x."""
        total, smooth = mp.mpf(0), self._smooth(x)
        for panel in reversed(panels):
            nearest = (panels[-1].right - panel.right) + offset
            for piece in _pieces(smooth, nearest, mp.mpf(1), panel.width):
                if piece not in panel.weighted:
                    table = self.basis.rule(mp.mpf(1), *piece)
                    panel.weighted[piece] = [panel.width * mp.fdot(row, panel.values) for row in table]
                kernel = self._kernel_row(x, nearest, panel.width, *piece)
                total += mp.fdot(kernel, panel.weighted[piece])
                if kernel[-1] * panel.mass_so_far <= NEGLIGIBLE * total:
                    return total
        return total

    def _kernel_row(self, x: mp.mpf, nearest: mp.mpf, width: mp.mpf, low: mp.mpf, high: mp.mpf) -> Vector:
        key = (x if self.c.tail_varies else 0, nearest, width, low, high)
        if key not in self._rows:
            distances = self.basis.distances(low, high)
            self._rows[key] = [self.c.tail(x, nearest + width * distance) for distance in distances]
        return self._rows[key]


class RoundedConvolution(Convolution):
    """The same in double precision, for tails that would take minutes in mpmath."""

    def __init__(self, coefficients: Coefficients, basis: Chebyshev, tail: Callable[..., Array]) -> None:
        super().__init__(coefficients, basis)
        self._tail, self._gauss = tail, legendre.leggauss(2 * basis.degree)
        self._to_series = np.linalg.inv(chebyshev.chebvander(2 * np.array(basis.nodes, float) - 1, basis.degree))
        self._known: list[tuple[float, Array]] = []

    def _rule(self, x: mp.mpf, rows: Sequence[tuple[float, ...]], end: float) -> tuple[Array, Array]:
        """For rows of (nearest, width, low, high): the places in [-1, 1], and the weights times the tail."""
        nearest, width, low, high = np.array(rows, float).reshape(-1, 4).T[..., None]
        back = low + (high - low) * (self._gauss[0] + 1) / 2
        weights = width * (high - low) * self._gauss[1] / 2 * self._tail(float(x), nearest + width * back)
        return 2 * (end - back) - 1, weights

    def own(self, x: mp.mpf, node: mp.mpf, width: mp.mpf) -> Vector:
        pieces = _pieces(np.array(self._smooth(x), float).tolist(), 0.0, float(node), float(width))
        places, weights = self._rule(x, [(0, float(width), *piece) for piece in pieces], float(node))
        moments = weights.ravel() @ chebyshev.chebvander(places.ravel(), self.basis.degree)
        return [mp.mpf(entry) for entry in (moments @ self._to_series).tolist()]

    def history(self, panels: Sequence[Panel], x: mp.mpf, offset: mp.mpf) -> mp.mpf:
        self._known += [
            (float(p.width), self._to_series @ np.array(p.values, float)) for p in panels[len(self._known) :]
        ]
        rows = []
        series = []
        nearest = float(offset)
        smooth = np.array(self._smooth(x), float).tolist()
        for width, coefficients in reversed(self._known):
            for piece in _pieces(smooth, nearest, 1.0, width):
                rows.append((nearest, width, *piece))
                series.append(coefficients)
            nearest += width
        if not rows:
            return mp.mpf(0)
        places, weights = self._rule(x, rows, 1.0)
        return mp.mpf(float(np.sum(weights * chebyshev.chebval(places, np.array(series).T[..., None], tensor=False))))
