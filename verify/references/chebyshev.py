"""Chebyshev interpolation on [0, 1], and Gauss rules on parts of it, in mpmath."""

from functools import lru_cache

import mpmath as mp
import numpy as np

Vector = list[mp.mpf]


class Chebyshev:
    """The Lagrange basis at the Chebyshev extrema."""

    def __init__(self, degree: int) -> None:
        self.degree = degree
        self.nodes = [(1 - mp.cospi(mp.mpf(i) / degree)) / 2 for i in range(degree + 1)]
        self._signs = [mp.mpf((-1) ** i) / (2 if i in (0, degree) else 1) for i in range(degree + 1)]
        self.slopes = [self._slope_row(i) for i in range(degree + 1)]
        abscissae, weights = mp.gauss_quadrature(2 * degree // 3 + 1, "legendre01")
        self._gauss = list(zip(abscissae, weights, strict=True))
        self.rule = lru_cache(maxsize=4096)(self._rule)
        self.distances = lru_cache(maxsize=4096)(self._distances)

    def at(self, position: mp.mpf) -> Vector:
        if position in self.nodes:
            return [mp.mpf(position == node) for node in self.nodes]
        terms = [sign / (position - node) for sign, node in zip(self._signs, self.nodes, strict=True)]
        scale = 1 / mp.fsum(terms)
        return [term * scale for term in terms]

    def _slope_row(self, i: int) -> Vector:
        row = [
            self._signs[j] / self._signs[i] / (self.nodes[i] - node) if j != i else 0
            for j, node in enumerate(self.nodes)
        ]
        row[i] = -mp.fsum(row)
        return row

    def _distances(self, low: mp.mpf, high: mp.mpf) -> Vector:
        return [low + (high - low) * u for u, _ in self._gauss]

    def _rule(self, end: mp.mpf, low: mp.mpf, high: mp.mpf) -> list[Vector]:
        """At each of the distances before `end`, the basis times the quadrature weight."""
        weights = [(high - low) * w for _, w in self._gauss]
        return [[w * v for v in self.at(end - d)] for d, w in zip(self.distances(low, high), weights, strict=True)]

    def integral(self, values: Vector, start: mp.mpf) -> mp.mpf:
        """Of the interpolant, from `start` to 1."""
        return mp.fsum(mp.fdot(row, values) for row in self.rule(mp.mpf(1), mp.mpf(0), 1 - start))

    def last_coefficients(self, values: Vector) -> mp.mpf:
        """The size of the two highest Chebyshev coefficients."""
        tilted = [sign * (1 - 2 * node) for sign, node in zip(self._signs, self.nodes, strict=True)]
        return 2 * max(abs(mp.fdot(self._signs, values)) / 2, abs(mp.fdot(tilted, values))) / self.degree


def solve_linear(rows: list[Vector], known: Vector) -> Vector:
    """By iterative refinement of a double-precision inverse, which is ten times quicker than `mp.lu_solve`."""
    inverse, solution = np.linalg.pinv(np.array(rows, float)), [mp.mpf(0)] * len(rows)
    goal = max(map(abs, known)) * mp.eps * 1e4
    for _ in range(5):
        residual = [b - mp.fdot(row, solution) for row, b in zip(rows, known, strict=True)]
        if (size := max(map(abs, residual))) <= goal:
            return solution
        correction = inverse @ np.array([r / size for r in residual], float)
        solution = [x + size * c for x, c in zip(solution, correction.tolist(), strict=True)]
    return list(mp.lu_solve(mp.matrix(rows), mp.matrix(known)))
