"""Grids over many orders of magnitude, on which a model's scale and its kinks are found."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import brentq

from numeric.compile.lambdify import Array

ALL_SIZES = 2.0 ** np.arange(-400, 400)


# In units of the problem's scale.
SURVEY = np.logspace(-12, 15, 27 * 60 + 1)


MOST_KINKS = 200


def sums_of(switches: Array, breaks: Sequence[float], depth: int, most: int, start: float = 0.0) -> Array:
    """The switches, and the points up to `depth` breaks above them or the start, for as long as there are few."""
    kinks = latest = np.r_[start, switches]
    for _ in range(depth if breaks else 0):
        latest = np.unique(np.add.outer(latest, breaks))
        if kinks.size + latest.size > most:
            break
        kinks = np.r_[kinks, latest]
    kinks = np.sort(kinks)
    return kinks[1:][np.diff(kinks) > 1e-12 * kinks[1:]]


def zeros(function: Callable[[Array], Array], grid: Array) -> list[float]:
    """The points at which the function changes sign on the grid."""
    positive = function(grid) > 0
    cells = np.flatnonzero(positive[1:] != positive[:-1])[:MOST_KINKS]
    return [brentq(function, grid[i], grid[i + 1], xtol=1e-300, rtol=1e-15, maxiter=500, disp=False) for i in cells]


def typical_jump(sizes: Array, rates: Array, beyond: Array) -> float:
    """The median, from the rate of all jumps and of those beyond each size; 1 if that is out of sight.

    Under a gamma law of small shape most jumps are all but nil, and the rare others set the scale.
    """
    passed = [(rates > 0) & (beyond <= rates * share) for share in (0.5, 1e-3)]
    median, rare = (float(sizes[np.argmax(one)]) if one.any() and not one[0] else np.nan for one in passed)
    if not median > 1e-8 * rare and np.isfinite(rare) and beyond[np.argmax(sizes >= 10 * rare)] < 1e-6 * rates.max():
        return 1e-2 * rare
    return median if np.isfinite(median) else 1.0
