"""Ruin within a horizon where atoms or caps put moving kinks into the value, for a constant premium and no diffusion.

Each claim is shared between the two nearest points of a lattice, which keeps its mean. With the time of one step taken
as the time in which the premium earns one cell, Seal's formula is then exact at the nodes:

    survival(k, n) = P(S_n <= k + n) - sum over j = 1..n of P(S_j = k + j) E max(1 - S_(n-j)/(n - j), 0).

The kinks run along the nodes' rows, columns and diagonals, so the value is interpolated on triangles.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft
from scipy.special import gammaln, xlogy

from numeric.compile.lambdify import Array
from numeric.operators.equation import NumericEquation
from numeric.solvers.value import ValueFunction, confined

# The table of the claims' convolution powers may have this many entries.
MOST_ENTRIES = 6e6
FEWEST_CELLS_A_CLAIM = 100
# The range of the first lattice, in typical claims.
SHORTEST = 32
AROUND = np.array([0, -3.5, -1.5, -0.5, 0.5, 1.5, 3.5])


def _most_claims(mean: float) -> int:
    return int(mean + 7 * math.sqrt(mean) + 12)


class Lattice:
    def __init__(self, equation: NumericEquation, cell: float, top: float, horizon: float) -> None:
        self.cell, self.step = cell, cell / float(equation.chooser.drift(0.0))
        self.count, steps = int(top / cell) + 8, int(horizon / self.step) + 2
        rates = -np.diff(equation.kernel.integrated(0.0, cell * np.arange(self.count + steps + 1)), 2) / cell
        total = float(equation.kernel.integrated(0.0, cell)) / cell
        claims = np.arange(_most_claims(total * horizon))[:, None]
        means = total * self.step * np.arange(steps + 1)
        self._poisson = np.exp(xlogy(claims, means) - means - gammaln(claims + 1))
        self._powers = np.zeros((claims.size, rates.size + 1))
        self._powers[0, 0], length = 1, fft.next_fast_len(2 * rates.size + 2, real=True)
        law = fft.rfft(np.r_[0, rates / total], length)
        for n in range(1, claims.size):
            self._powers[n] = fft.irfft(fft.rfft(self._powers[n - 1], length) * law, length)[: rates.size + 1]
        shortfalls = np.cumsum(np.cumsum(self._powers[:, :steps], axis=1), axis=1) / np.arange(1, steps + 1)
        self._from_zero = np.r_[1, np.sum(self._poisson[:, 1:] * shortfalls, axis=0)]
        self._column = lru_cache(maxsize=8)(self._ruin_within)

    def _ruin_within(self, n: int) -> Array:
        length = fft.next_fast_len(self.count + n + 1, real=True)
        below = np.cumsum(self._poisson[:, n] @ self._powers)[n : n + self.count]
        crossings = np.zeros(length // 2 + 1, complex)
        for chances, power in zip(self._poisson[:, 1 : n + 1], self._powers, strict=True):
            weights = np.r_[0, chances * self._from_zero[:n][::-1]]
            crossings += fft.rfft(power[: self.count + n], length) * fft.rfft(weights, length).conj()
        return 1 - below + fft.irfft(crossings, length)[: self.count]

    def ruin(self, x: Array, left: float) -> Array:
        (n, q), (k, p) = divmod(left / self.step, 1), np.divmod(x / self.cell, 1)
        sooner, later, i = self._column(int(n)), self._column(int(n) + 1), k.astype(int)
        lower = sooner[i] + p * (sooner[i + 1] - sooner[i]) + q * (later[i] - sooner[i])
        upper = later[i + 1] + (1 - p) * (later[i] - later[i + 1]) + (1 - q) * (sooner[i + 1] - later[i + 1])
        return np.where(p + q <= 1, lower, upper)


class OnLattices(ValueFunction):
    """The error is the gap to a lattice twice as coarse. What is too costly here goes to the `other` solver."""

    method, keeps_tail = "Seal's formula on a lattice", False
    horizon: float
    compared_with = "a lattice twice as coarse"

    def __init__(self, equation: NumericEquation, horizon: float, other: Callable[[], ValueFunction]) -> None:
        self._equation, self._make_other = equation, other
        self.tolerance = equation.tolerance
        self.scale = equation.scale
        self.horizon = horizon
        self._unit = _common_unit([float(size(0.0)) for size in equation.kernel.breaks], self.scale)
        self._pair = lru_cache(maxsize=2)(self._lattices)
        self.is_affordable = self._pair(SHORTEST * self.scale) is not None

    @cached_property
    def _other(self) -> ValueFunction:
        return self._make_other()

    def _lattices(self, top: float) -> tuple[Lattice, Lattice] | None:
        equation, horizon = self._equation, self.horizon
        extent = top + float(equation.chooser.drift(0.0)) * horizon
        affordable = extent * _most_claims(equation.jump_rate * horizon) / MOST_ENTRIES
        if affordable > min(self.scale / FEWEST_CELLS_A_CLAIM, self._unit / 2):
            return None
        coarse = self._unit / math.ceil(self._unit / 2 / max(affordable, self.scale * math.sqrt(self.tolerance) / 2))
        return Lattice(equation, coarse / 2, top, horizon), Lattice(equation, coarse, top, horizon)

    def evaluate(self, x: Array, t: float = 0.0) -> tuple[Array, Array]:
        value, error = np.zeros(x.shape), np.full(x.shape, np.inf)
        # Each surplus is served by the shortest lattice that holds it.
        tops = SHORTEST * self.scale * 4 ** np.ceil(np.log(np.maximum(x / (SHORTEST * self.scale), 1)) / np.log(4))
        for top in np.unique(tops):
            if (pair := self._pair(float(top))) is not None:
                around = np.maximum(x[inside := tops == top, None] + pair[0].cell * AROUND, 0)
                fine, coarse = (lattice.ruin(around, self.horizon - t) for lattice in pair)
                value[inside] = fine[:, 0]
                error[inside] = 1.5 * np.abs(fine - coarse).max(axis=1) + 1e-10
        if (wanting := np.flatnonzero(error > self.tolerance)).size:
            second, uncertainty = self._other.evaluate(x[wanting], t)
            better = uncertainty < error[wanting]
            value[wanting[better]], error[wanting[better]] = second[better], uncertainty[better]
        return confined(value, error)


def _common_unit(sizes: list[float], scale: float) -> float:
    """A length of which the sizes are whole multiples or, if none is of use, the largest of them."""
    largest = max(sizes, default=scale)
    ratios = [Fraction(size / largest).limit_denominator(1000) for size in sizes]
    parts = math.lcm(*(ratio.denominator for ratio in ratios))
    return largest / parts if largest / parts > scale / 500 else largest
