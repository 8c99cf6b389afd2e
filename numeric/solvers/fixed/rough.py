"""The slope equation for a kernel with too many jumps to put a panel edge at each, as a sample of claims has.

g is constant on each cell of an even grid, and the kernel enters through its exact integral, so the scheme is of
second order however rough the kernel is. The history is a convolution, done by FFT. When the grid is full its cells
are merged in pairs, which doubles its reach.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular, toeplitz
from scipy.signal import fftconvolve
from scipy.special import exprel

from derive.equations.problem import surplus_of
from derive.errors import UnsupportedError
from derive.fixed.slope import SlopeEquation
from derive.model.facts import Facts
from derive.process.surplus import integrated_jump_tail
from numeric.compile.lambdify import Array, vectorised
from numeric.compile.survey import ALL_SIZES
from numeric.quadrature.gauss import composite
from numeric.solvers.value import ValueFunction, confined

BLOCK = 64
FEWEST_CELLS, MOST_CELLS = 2**11, 2**17
MOST_DOUBLINGS = 70
NOISE = 1e-12


class SampleEquation:
    def __init__(self, facts: Facts, equation: SlopeEquation) -> None:
        x, z = equation.x, equation.z
        if equation.kernel.has(x):
            raise UnsupportedError("with an empirical law, the jumps cannot depend on the surplus; fit a law instead.")
        self.a = vectorised(facts, equation.diffusion, x)
        self.b = vectorised(facts, equation.drift, x)
        self.outflow = vectorised(facts, integrated_jump_tail(facts, surplus_of(facts), z), z)
        tail = vectorised(facts, equation.kernel, z)
        self.scale = float(ALL_SIZES[np.argmax(tail(ALL_SIZES) <= tail(0.0) / 2)])
        self.net = None if equation.outflow is None else facts.number(equation.outflow)
        self.diffuses = bool(self.a(0.0) > 0)
        if not self.diffuses and not self.b(0.0) > 0:
            raise UnsupportedError("with an empirical law, the drift or the variance at zero must be positive.")


def _shares(z: Array) -> tuple[Array, Array]:
    """The mean of exp(-z s) over [0, 1], and that of (1 - exp(-z s))/z."""
    mean = exprel(-z)
    return mean, np.where(np.abs(z) < 1e-4, 0.5 - z / 6 + z**2 / 24, (1 - mean) / z)


@dataclass(frozen=True)
class Stage:
    """Cells of one width: at each left edge phi and g, and on each cell the equation's right side."""

    edges: Array
    phi: Array
    slopes: Array
    sources: Array


class Grid:
    def __init__(self, coefficients: SampleEquation, cells: int) -> None:
        self.c, self.cells, self.width = coefficients, cells, 4 * coefficients.scale / cells
        self.first = self._atom = 0.0 if coefficients.diffuses else 1.0
        self._slope = 1 / coefficients.scale * coefficients.diffuses
        self._phi = self.first
        self._known = 0
        self._masses = np.zeros(cells)
        self._means = np.zeros(cells)
        self.stages = list[Stage]()
        totals, gains = [], []
        with np.errstate(all="ignore"):
            for _ in range(MOST_DOUBLINGS):
                before = self._phi
                self._fill()
                gains.append(self._phi - before)
                ratio = gains[-1] / gains[-2] if gains[1:] and gains[-2] > 0 else 1.0
                totals.append(self._phi + (gains[-1] * ratio / (1 - ratio) if 0 <= ratio < 1 else np.inf))
                if not np.isfinite(self._phi) or abs(gains[-1]) < NOISE * self._phi and self._has_settled():
                    break
                self._merge()
        self.total, self.uncertainty = self._phi, NOISE
        if coefficients.net:
            self.total = (
                coefficients.a(0.0) * self.stages[0].slopes[0] + coefficients.b(0.0) * self.first
            ) / coefficients.net
        elif len(totals) == MOST_DOUBLINGS:
            self.total = totals[-1]
            self.uncertainty = NOISE + 30 * abs(1 - totals[-2] / totals[-1])
        if not 0 < self.total < np.inf or not np.isfinite(self._phi):
            raise UnsupportedError(
                "survival did not level off. Ruin may be certain, or the drift may not stay positive."
            )

    def _has_settled(self) -> bool:
        """Whether the net drift is upward from here on."""
        x = self.width * self.cells * 2.0 ** np.arange(0, 40, 0.25)
        return bool(np.all(self.c.b(x) > self.c.outflow(x)))

    def _fill(self) -> None:
        c, h, known = self.c, self.width, self._known
        edges = h * np.arange(self.cells + 1)
        nodes, weights = composite(edges[known:], 2)
        self._means[known:] = (c.outflow(nodes) * weights).reshape(-1, 2).sum(axis=1) / h
        # The mean of the kernel between two cells, by their distance.
        self._kernel = np.diff(self._means, prepend=0) / h
        self._toeplitz = toeplitz(self._kernel[:BLOCK], np.zeros(BLOCK))
        a, b = c.a(edges[:-1] + h / 2), c.b(edges[:-1] + h / 2)
        if not np.all(((a > 0) | (b > 0))[known:]):
            raise UnsupportedError("with an empirical law, the drift must be positive wherever there is no diffusion.")
        self._z = np.where(a > 0, np.minimum(b * h / a, 1e30), 1e30)
        self._pace = np.where(self._z < 1e30, h / a, 1e30 / b)
        if not known and c.diffuses:
            # A boundary layer that is thinner than a cell acts as a mass at zero.
            mean, rest = _shares(self._z[:1])
            self._atom = float((self._slope * h * (2 * rest - mean))[0])
        self._sources = self._atom * np.diff(c.outflow(edges)) / h
        self._layer = self._atom if c.diffuses and not known else 0.0
        self._slopes = np.zeros(self.cells)
        self._solve(0, self.cells)
        gained = np.cumsum(self._masses[known:]) + self._layer
        phi = self._phi + np.r_[0, gained]
        self.stages.append(Stage(edges[known:], phi, self._slopes[known:], self._sources[known:]))
        self._phi = float(phi[-1])

    def _solve(self, low: int, high: int) -> None:
        if high <= self._known:
            return None
        if high - low == BLOCK:
            return self._block(slice(low, high))
        middle = (low + high) // 2
        self._solve(low, middle)
        convolve = np.convolve if high - low <= 4 * BLOCK else fftconvolve
        self._sources[middle:high] += convolve(self._masses[low:middle], self._kernel[1 : high - low], "valid")
        return self._solve(middle, high)

    def _block(self, cells: slice) -> None:
        """Within a cell, g relaxes exponentially towards the right side over the drift."""
        h, z, pace = self.width, self._z[cells], self._pace[cells]
        mean, rest = _shares(z)
        decay = np.r_[0, np.cumsum(np.minimum(z, 745))]
        carry = np.exp(-decay)
        # g at each edge, as a linear function of the right sides.
        reach = np.tril(np.exp(np.minimum(decay[1:] - decay[:, None], 700)), -1) * (pace * mean)
        response = h * (mean[:, None] * reach[:-1] + np.diag(pace * rest))
        known = h * mean * carry[:-1] * self._slope + response @ self._sources[cells]
        known[0] -= self._layer * (cells.start == 0)
        matrix = np.eye(BLOCK) - response @ self._toeplitz
        self._masses[cells] = masses = solve_triangular(matrix, known, lower=True, check_finite=False)
        self._sources[cells] += self._toeplitz @ masses
        slopes = carry * self._slope + reach @ self._sources[cells]
        self._slopes[cells], self._slope = slopes[:-1], float(slopes[-1])

    def _merge(self) -> None:
        half, left, right = self.cells // 2, self._masses[::2], self._masses[1::2]
        # Moving this much to zero keeps the first moment.
        moved = float(np.sum(left - right)) / 2
        self._masses = np.r_[left + right, np.zeros(half)]
        self._masses[0] -= moved
        self._means[:half] = (self._means[::2] + self._means[1::2]) / 2
        self._atom, self._known, self.width = self._atom + moved, half, 2 * self.width

    def ruin(self, x: Array) -> Array:
        phi, c = np.full(x.shape, self._phi), self.c
        for stage in self.stages:
            inside = np.flatnonzero((x >= stage.edges[0]) & (x < stage.edges[-1]))
            cell = np.searchsorted(stage.edges, x[inside], "right") - 1
            left, h = stage.edges[cell], stage.edges[1] - stage.edges[0]
            s, a, b = x[inside] - left, c.a(left + h / 2), c.b(left + h / 2)
            with np.errstate(all="ignore"):
                mean, rest = _shares(b * s / a)
                layered = s * (mean * stage.slopes[cell] + s / a * rest * stage.sources[cell])
                # The first claim puts a kink in phi at each of its sizes.
                kinks = c.outflow(x[inside]) - c.outflow(left) - s / h * (c.outflow(left + h) - c.outflow(left))
                straight = s / h * np.diff(stage.phi)[cell] + self.first * kinks / b
            phi[inside] = stage.phi[cell] + np.where(a > 0, layered, straight)
        return 1 - phi / self.total


class Rough(ValueFunction):
    """The grid is refined until it agrees with the one before it."""

    method = "even grid"
    keeps_tail = False
    compared_with = "a coarser grid"

    def __init__(self, facts: Facts, equation: SlopeEquation, tolerance: float) -> None:
        coefficients, self.tolerance = SampleEquation(facts, equation), tolerance
        self._fine = Grid(coefficients, FEWEST_CELLS)
        self._probes = coefficients.scale * np.r_[0, np.geomspace(1e-4, 2.0**MOST_DOUBLINGS, 200 * MOST_DOUBLINGS)]
        while True:
            self._coarse, self._fine = self._fine, Grid(coefficients, 2 * self._fine.cells)
            self._gaps = self._gap(self._probes)
            if self._gaps.max() < self.tolerance / 4 or self._fine.cells >= MOST_CELLS:
                break
        # The two cross here and there, so each point takes the largest gap near it.
        self._gaps = np.max(np.lib.stride_tricks.sliding_window_view(np.pad(self._gaps, 100), 201), axis=1)

    def _gap(self, x: Array) -> Array:
        return np.abs(self._fine.ruin(x) - self._coarse.ruin(x))

    def evaluate(self, x: Array, t: float = 0.0) -> tuple[Array, Array]:
        psi = self._fine.ruin(x)
        gap = np.maximum(self._gap(x), np.interp(x, self._probes, self._gaps))
        return confined(psi, 2 * gap + self._fine.uncertainty + np.abs(psi) * (x >= self._fine.stages[-1].edges[-1]))
