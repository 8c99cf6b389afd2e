"""Minimise a costly function on the unit cube, where it may be flat and its minimum may lie on a face."""

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from numeric.compile.lambdify import Array

Score = Callable[[Array], float]
RESOLUTION = 1e-7


def minimise(score: Score, dimension: int, kinked: bool = False) -> Array:
    """A survey finds the valleys, and a local search their floors. Only scores below zero count as found."""
    search = _along_a_line if dimension == 1 else _in_a_box
    best = search(score, dimension, 4)
    if score(best) >= 0:
        best = min(best, search(score, dimension, 7), key=score)
    if kinked and dimension > 1:
        # Along a crease, as where the larger of two risks changes hands, a quadratic model stalls.
        simplex = np.clip(best + 0.05 * np.vstack([np.zeros(dimension), np.diag(np.where(best < 0.5, 1, -1))]), 0, 1)
        options = {"initial_simplex": simplex, "xatol": 1e-5, "fatol": 1e-5, "maxfev": 100 * dimension}
        best = min(
            best, minimize(score, best, method="Nelder-Mead", bounds=[(0, 1)] * dimension, options=options).x, key=score
        )
    for axis, end in product(range(dimension), (0.0, 1.0)):
        moved = np.where(np.arange(dimension) == axis, end, best)
        if abs(best[axis] - end) < 1e-3 and score(moved) <= score(best) + 1e-12:
            best = moved
    return best


def _along_a_line(score: Score, _: int, level: int) -> Array:
    grid = np.linspace(0, 1, 2**level + 1)[:, None]
    scores = np.array([score(point) for point in grid])
    padded = np.r_[np.inf, scores, np.inf]
    valleys = np.flatnonzero((scores < padded[:-2]) & (scores <= padded[2:])).tolist()
    found = [grid[np.argmin(scores)]]
    for i in sorted(valleys, key=scores.__getitem__)[:3]:
        bounds = grid[max(i - 1, 0), 0], grid[min(i + 1, grid.size - 1), 0]
        floor = minimize_scalar(lambda s: score(np.array([s])), bounds=bounds, options={"xatol": RESOLUTION})
        found.append(np.array([floor.x]))
    return min(found, key=score)


def _in_a_box(score: Score, dimension: int, level: int) -> Array:
    from scipy.stats import qmc  # slow to import, and seldom needed

    corners = np.array(list(product((0.0, 1.0), repeat=dimension)))[: 2**level]
    best = min([*qmc.Sobol(dimension, seed=0).random_base2(level + 1), *corners], key=score)
    bounds = [(0, 1)] * dimension
    for radius in (0.15, 0.01):
        options = {"initial_tr_radius": radius, "final_tr_radius": 10 * RESOLUTION, "maxfev": 100 * dimension}
        floor = minimize(score, best, method="COBYQA", bounds=bounds, options=options)
        best = min(best, np.clip(floor.x, 0, 1), key=score)
    return best
