"""Radau collocation for the slope g, on panels whose widths adapt as the march goes outward.

On each panel g is a Legendre series, continuous at the left end and collocated at the Radau nodes. The scheme
damps a boundary layer once it has died away, so the panels can grow from 1e-7 to many times the mean claim.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import roots_jacobi

from numeric.compile.lambdify import Array
from numeric.quadrature.gauss import Ladder, composite, gauss
from numeric.solvers.fixed.slope_problem import SlopeProblem
from numeric.solvers.fixed.start import Start
from numeric.spaces.mesh import Field, Mesh

EPS = float(np.finfo(float).eps)
MOST_PANELS = 1500
# A kink is enclosed in a sliver of this relative half-width, so that no node falls on its wrong side.
SLIVER = 2e-14


@dataclass(frozen=True)
class Scheme:
    degree: int
    # The size of the last Legendre coefficients, relative to g.
    tolerance: float
    # The most by which a panel's far end may exceed its near end, both measured from the floor.
    ratio: float
    # A relative change in the drift, to feel out how much the solution owes to rounding.
    nudge: float = 0.0


class Basis:
    """Legendre polynomials on [0, 1], at the left end and the Radau nodes."""

    def __init__(self, degree: int) -> None:
        panel = Mesh(np.array([0.0, 1.0]), degree + 1)
        self.at = panel.basis
        self.nodes = np.r_[0, (roots_jacobi(degree - 1, 1, 0)[0] + 1) / 2, 1]
        self.values = self.at(self.nodes)
        self.slopes = panel.basis_slope(self.nodes)
        self.at_gauss = self.at(gauss(degree + 1)[0])
        self.probes = np.linspace(0, 1, 129)
        self.interpolate = self.at(self.probes) @ np.linalg.inv(self.values)


basis_of = cache(Basis)


class March:
    """Panels of g from a start, up to a common factor."""

    def __init__(self, problem: SlopeProblem, scheme: Scheme, start: Start) -> None:
        self.problem, self.scheme, self.start = problem, scheme, start
        self.basis = basis_of(scheme.degree)
        self.count = self._trials = self._forced = 0
        self._edges = np.full(MOST_PANELS + 1, start.point)
        self._slopes = np.full(MOST_PANELS + 1, start.slope)
        self._series = np.empty((MOST_PANELS, scheme.degree + 1))
        self._points = np.empty_like(self._series)
        self._weighted = np.empty_like(self._series)
        self.first_value = start.value
        kinks = problem.kinks(start.point)
        self._stops = np.r_[np.outer(kinks, [1 - SLIVER, 1 + SLIVER]).ravel(), np.inf]
        self._width = self._first_width()

    @property
    def edges(self) -> Array:
        return self._edges[: self.count + 1]

    @property
    def slopes(self) -> Array:
        """g at the edges."""
        return self._slopes[: self.count + 1]

    @property
    def series(self) -> Array:
        return self._series[: self.count]

    @property
    def field(self) -> Field:
        """g as a function, which is the downward slope of psi."""
        return Field(Mesh(self.edges, self.scheme.degree + 1), self.series, 0.0)

    @property
    def masses(self) -> Array:
        """The integral of g over each panel."""
        return self.series[:, 0] * np.diff(self.edges)

    def rescale(self, factor: float) -> None:
        self.first_value *= factor
        self._slopes[: self.count + 1] *= factor
        self._series[: self.count] *= factor
        self._weighted[: self.count] *= factor

    def _first_width(self) -> float:
        start, problem = self.start, self.problem
        if start.point > start.floor:
            return start.point - start.floor
        a, b = float(problem.diffusion(start.point)), abs(float(problem.drift(start.point)))
        return min(problem.scale, 4 * a / b) if a > 0 and b > 0 else problem.scale

    def advance(self) -> bool:
        """Add a panel, unless the march has run out of panels or of finite numbers."""
        if self.count == MOST_PANELS or self._trials > 3 * MOST_PANELS:
            return False
        scheme, left = self.scheme, float(self.edges[-1])
        stop = self._stops[np.searchsorted(self._stops, left, "right")]
        narrowest = max(4 * SLIVER * left, 1e-24 * self.problem.scale)
        width = max(self._width, narrowest)
        while True:
            right = min(left + width, stop)
            self._trials += 1
            with np.errstate(all="ignore"):
                series, excess = self._solve(left, right - left)
            excess = np.nan_to_num(excess, nan=1e30, posinf=1e30)
            if excess <= 1 or width <= narrowest or right - left <= narrowest:
                break
            width = max((right - left) * np.clip(0.8 * excess ** (-1 / scheme.degree), 0.1, 0.6), narrowest)
        # A sliver may hold a kink, but a long run of them that resolve nothing means a pole.
        self._forced = self._forced + 1 if right - left <= 8 * narrowest else 0
        if not np.isfinite(series).all() or self._forced > 40:
            return False
        if right < stop:
            width *= 0.9 * excess ** (-1 / scheme.degree) if 1e-3 < excess < 1 else 2.5
        # Widths grow at most geometrically, except on leaving a boundary layer at a regular start.
        free = self.problem.scale if self.start.point == self.start.floor else narrowest
        self._width = min(width, max((scheme.ratio - 1) * (right - self.start.floor), free))
        n, (nodes, weights) = self.count, gauss(scheme.degree + 1)
        self._edges[n + 1] = right
        self._slopes[n + 1] = series.sum()
        self._series[n] = series
        self._points[n] = (right - left) * (1 - nodes)
        self._weighted[n] = (right - left) * weights * (self.basis.at_gauss @ series)
        self.count += 1
        return True

    def _solve(self, left: float, width: float) -> tuple[Array, float]:
        """The series on a trial panel, and its error as a multiple of what is allowed."""
        problem, basis = self.problem, self.basis
        offsets = width * basis.nodes
        x = left + np.r_[offsets, width * basis.probes]
        a, b = problem.diffusion(x), problem.drift(x) * (1 + self.scheme.nudge)
        n, noise = offsets.size, 50 * EPS * left / width
        # Coefficients are probed between the nodes too, as g at the nodes alone would not show a narrow feature.
        rough = max(np.max(np.abs(basis.interpolate @ c[:n] - c[n:])) / (np.max(np.abs(c)) or 1) for c in (a, b))
        if rough > 1e3 * (self.scheme.tolerance + noise) and width > 1e-23 * problem.scale and noise < 0.1:
            return np.full(n, np.nan), 1e3
        x, a, b = x[:n], a[:n], b[:n]
        matrix = (a / width)[:, None] * basis.slopes + b[:, None] * basis.values
        known = np.zeros(n)
        if problem.has_jumps:
            ladder = problem.ladder(left + width)
            matrix[1:] -= self._weights(ladder, x[1:], np.zeros(n - 1), offsets[1:], width)
            known[1:] = self._history(ladder, x[1:], left, offsets[1:])
        matrix[0], known[0] = basis.values[0], self.slopes[-1]
        rows = np.max(np.abs(matrix), axis=1)
        try:
            inverse = np.linalg.inv(matrix / rows[:, None]) / rows
        except np.linalg.LinAlgError:
            return np.full(n, np.nan), 1e30
        series = inverse @ known
        series += inverse @ (known - matrix @ series)
        g = basis.values @ series
        rounding = 4 * EPS * np.max(np.abs(inverse[-2:, 1:]) @ np.abs(b * g)[1:])
        excess = np.max(np.abs(series[-2:])) / ((self.scheme.tolerance + noise) * g[1:].min() + rounding)
        return series, float(excess) if g[1:].min() > 0 else 0.0 if not series.any() else 1e30

    def _weights(self, ladder: Ladder, x: Array, nearest: Array, length: Array, width: float) -> Array:
        """For each x, the integrals of the basis against the kernel, over the first `length` of a panel.

        The far end of that interval lies `nearest` below x. Distances are carried, never found by subtraction.
        """
        cuts = ladder.between(nearest.min(), (nearest + length).max())
        inner = np.clip(cuts - nearest[:, None], 0, length[:, None])
        back, weights = composite(np.column_stack([np.zeros_like(x), inner, length]), self.scheme.degree // 2 + 4)
        weights *= self.problem.kernel(x[:, None], nearest[:, None] + back)
        return np.matmul(weights[:, None, :], self.basis.at((length[:, None] - back) / width))[:, 0]

    def _history(self, ladder: Ladder, x: Array, left: float, offsets: Array) -> Array:
        """The right side of the equation, from the start and the panels so far."""
        kernel, edges = self.problem.kernel, self.edges
        total = self.first_value * kernel(x, (left - self.start.point) + offsets)
        gaps, widths = left - edges[1:], np.diff(edges)
        reached = gaps < ladder.reach
        smooth = ladder.is_smooth(gaps, gaps + widths + offsets[-1], widths)
        far = np.flatnonzero(reached & smooth)
        behind = (gaps[far, None] + self._points[far]).ravel()
        total += kernel(x[:, None], offsets[:, None] + behind) @ self._weighted[far].ravel()
        for j in np.flatnonzero(reached & ~smooth):
            total += (
                self._weights(ladder, x, gaps[j] + offsets, np.full_like(x, widths[j]), widths[j]) @ self._series[j]
            )
        return total
