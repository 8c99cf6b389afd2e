"""The adaptive solver's first try: the slope equation on panels that double in width, with nothing to adapt.

It serves a smooth kernel that is free of the state, under polynomial coefficients. Every panel is then a scaled copy
of the one before, so the integrals of the basis against the kernel's own interpolant are the same for all, and a
solve is a few array operations. Points at which it misses the tolerance go to a second stage, and then to the march.
"""

from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre

from derive.fixed.slope import SlopeEquation
from derive.model.facts import Facts
from numeric.compile.lambdify import Array, vectorised
from numeric.quadrature.gauss import first_rung, gauss
from numeric.solvers.fixed.adaptive import Adaptive
from numeric.solvers.fixed.march import EPS, basis_of
from numeric.solvers.value import ValueFunction, confined

# Below this many halvings of a panel's width, the kernel acts through its first two moments.
RUNGS = 18
# The halvings of the first panel from which those moments are summed.
DEPTH = 52
MOST_PANELS = 64
SIZES = 2.0 ** np.arange(-80, 120)
PROBES = np.linspace(0, 0.999, 7)
# A degree, and the surplus out to which the panels go.
Stage = tuple[int, float]


class Rules:
    """What depends on the degree alone. The unknowns are g's values at the Gauss points of each panel."""

    def __init__(self, degree: int) -> None:
        basis, self.size = basis_of(degree), degree + 1
        self.points, self.weights = gauss(self.size)
        self._to_series = np.linalg.inv(basis.at_gauss)
        self.nodes, self.values = basis.nodes, basis.values @ self._to_series
        self.slopes = basis.slopes @ self._to_series
        # In powers of the place from -1 to 1: the integral from there to the end of a panel of width 1.
        primitives = -legendre.legint(self._to_series, lbnd=1) / 2
        powers = [np.pad(legendre.leg2poly(row), (0, self.size - i)) for i, row in enumerate(np.eye(self.size + 1))]
        self.to_powers = primitives.T @ np.array(powers)
        # A panel is twice as wide as the previous one, except that the second is as wide as the first.
        self.own, *before = (self._near(*ends) for ends in ((0, 1), (-1, 0), (-0.5, 0)))
        # Jumps shorter than the first node's distance from the edge do not reach the panel before.
        self.reaching = (RUNGS + int(np.floor(np.log2(self.nodes[1])))) * self.size
        self.second, self.previous = (integrals[self.reaching :] for integrals in before)

    def _lagrange(self, place: Array) -> Array:
        return basis_of(self.size - 1).at(place) @ self._to_series

    def _near(self, start: float, end: float) -> Array:
        """From the kernel's values on the rungs to its integrals against the basis of the panel [start, end]."""
        rungs, x = 2.0 ** np.arange(-RUNGS, 1)[:, None, None], self.nodes[:, None]
        low, high = (np.clip(x - edge, rungs, 2 * rungs) for edge in (end, start))
        z = low + (high - low) * self.points
        kernel = self._lagrange(z / rungs - 1) * ((high - low) * self.weights)[..., None]
        slope = self._lagrange(np.clip((x - z - start) / (end - start), 0, 1))
        return np.einsum("kiqg,kiqc->kgic", kernel, slope).reshape(-1, self.size**2)


rules_of = cache(Rules)


@cache
def _layout(count: int) -> tuple[Array, Array, Array, Array]:
    """The edges in units of the first; each panel's rungs; and the pairs of panels that are not neighbours."""
    rungs = DEPTH + np.maximum(np.arange(count) - 1, 0)[:, None] + np.arange(-RUNGS, 1)
    return np.r_[0, 2.0 ** np.arange(count)], rungs, *np.tril_indices(count, -2)


class LinearCoefficients:
    def __init__(self, facts: Facts, equation: SlopeEquation, tolerance: float) -> None:
        self.a, self.b = (vectorised(facts, c, equation.x) for c in (equation.diffusion, equation.drift))
        self.kernel = vectorised(facts, equation.kernel, equation.z)
        self.outflow = None if equation.outflow is None else facts.number(equation.outflow)
        x = np.concatenate([[0], SIZES])
        a, b, tail = self.a(x), self.b(x), self.kernel(x)
        self.scale = float(x[np.argmax(tail <= tail[0] / 2)])
        self.start = (0.0, 1.0) if a[0] > 0 else (1.0, tail[0] / b[0])
        self.push = a[0] * self.start[1] + b[0] * self.start[0]
        # A variance that grows like x from zero makes the start singular.
        self.is_regular = b.min() > 0 and self.scale > SIZES[30] and (a[0] > 0 or a[2] >= 3.99 * a[1])
        self.first = max(first_rung(self.kernel, 0.0, 2 * self.scale, self.scale), self.scale * 2.0**-24)
        self.first = min(self.first, a[0] / b[0]) if a[0] > 0 else self.first
        # About the chance of ruin by one jump, from each octave.
        self.ruinous = np.fmax(tail[1:] * SIZES / (b[1:] + a[1:] / SIZES), 0)
        felt = SIZES[self.ruinous * self.scale > 1e-6 * tolerance * SIZES].max(initial=0)
        self.reach = 512 * self.scale if self.outflow else max(8192 * self.scale, felt)


class Panels:
    def __init__(self, c: LinearCoefficients, degree: int, first: float, reach: float, nudge: float) -> None:
        rules = rules_of(degree)
        count = int(min(np.ceil(np.log2(reach / first)) + 1, MOST_PANELS))
        self.edges = first * _layout(count)[0]
        self.widths = self.edges[1:] - self.edges[:-1]
        slope = self._solved(c, rules, nudge)
        masses = self.widths * (slope @ rules.weights)
        found = c.start[0] + masses.sum()
        rest, uncertainty = (c.push / c.outflow - found, 0.0) if c.outflow else self._rest(c, masses, found)
        total = found + rest
        self.powers = (slope @ rules.to_powers).T * (self.widths / total)
        self.powers[0] += (rest + np.cumsum(masses[::-1])[::-1] - masses) / total
        self.at_zero, self.uncertainty = 1 - c.start[0] / total, abs(uncertainty / total)

    def _solved(self, c: LinearCoefficients, rules: Rules, nudge: float) -> Array:
        count = self.widths.size
        size = rules.size
        left = self.edges[:-1, None]
        widths = self.widths[:, None]
        _, rungs, later, earlier = _layout(count)
        starts = self.widths[0] * 2.0 ** np.arange(-DEPTH, count - 1)[:, None]
        z = starts * (1 + rules.points)
        tail = c.kernel(z)
        mass, moment = (np.cumsum((part * starts) @ rules.weights)[rungs[:, 0] - 1, None] for part in (tail, tail * z))
        near, x = tail[rungs].reshape(count, -1) * widths, left + widths * rules.nodes

        local = ((c.a(x) + moment) / widths)[..., None] * rules.slopes
        local += (c.b(x) * (1 + nudge) - mass)[..., None] * rules.values - (near @ rules.own).reshape(local.shape)
        history = np.zeros((count, size, count, size))
        distances = x[later, :, None] - (left + widths * rules.points)[earlier, None, :]
        history[later, :, earlier] = c.kernel(distances) * (widths * rules.weights)[earlier, None, :]
        following = np.arange(1, count)
        history[following, :, following - 1] = (near[1:, rules.reaching :] @ rules.previous).reshape(-1, size, size)
        history[1, :, 0] = (near[1, rules.reaching :] @ rules.second).reshape(size, size)
        known = c.start[0] * c.kernel(x)

        # Each panel's first row joins it to the one before.
        local[:, 0] = rules.values[0]
        history[:, 0] = 0
        known[:, 0] = 0
        known[0, 0] = c.start[1]
        history[following, 0, following - 1] = rules.values[-1]
        norms = np.abs(local).max(axis=2)
        inverses = np.linalg.inv(local / norms[..., None]) / norms[:, None]
        slope, rows = np.zeros(count * size), history.reshape(count, size, -1)
        for i in range(count):
            slope[i * size : (i + 1) * size] = inverses[i] @ (known[i] + rows[i] @ slope)
        return slope.reshape(count, size)

    def _rest(self, c: LinearCoefficients, masses: Array, found: float) -> tuple[float, float]:
        """The mass beyond the panels, summed as a power tail, and its error."""
        a, b, last = masses[-3:]
        rest, uncertainty = 0.0, 30 * (abs(b) + abs(last))
        if a > b > last > 0:
            rest = last**2 / (b - last)
            uncertainty = 3 * abs(b**2 / (a - b) - last - rest) * b / (b - last)
        least = found * c.ruinous[self.edges[-1] <= SIZES].sum()
        return rest, uncertainty + 30 * least * (least > 4 * rest)

    def ruin(self, x: Array) -> tuple[Array, Array]:
        """psi, and the panel of each point, for points within the last edge."""
        panel = np.searchsorted(self.edges[1:-1], x, "right")
        place = 2 * (x - self.edges[panel]) / self.widths[panel] - 1
        powers = self.powers.take(panel, axis=1)
        psi = powers[-1]
        for row in powers[-2::-1]:
            psi *= place
            psi += row
        return psi, panel


class Graded(ValueFunction):
    """The error is the gap to a solve of lower degree, on other panels, with the drift nudged by a few roundings."""

    method = Adaptive.method
    compared_with = "a solve of lower degree on other panels"

    def __init__(
        self, c: LinearCoefficients, stage: Stage, tolerance: float, successor: Callable[[], ValueFunction]
    ) -> None:
        self._successor, self.tolerance, self.scale = successor, tolerance, c.scale
        degree, reach = stage
        self._panels = fine = Panels(c, degree, c.first, reach, 0)
        coarse = Panels(c, degree - 2, 1.4 * c.first, reach, 8 * EPS)
        self._end = min(fine.edges[-1], coarse.edges[-1])
        probes = np.minimum(fine.edges[:-1, None] + fine.widths[:, None] * PROBES, self._end).ravel()
        psi = fine.ruin(probes)[0].reshape(-1, PROBES.size)
        gaps = np.abs(psi - coarse.ruin(probes)[0].reshape(psi.shape)).max(axis=1)
        # Psi is either what is left of a known total, or the sum of all that lies further out.
        gaps, sizes = (gaps, 1) if c.outflow else (np.maximum.accumulate(gaps[::-1])[::-1], np.abs(psi[:, 0]))
        self._errors = 3 * gaps + fine.uncertainty + 200 * EPS * sizes
        self.is_sound = bool(self._errors.max() < tolerance)

    @cached_property
    def _better(self) -> ValueFunction:
        return self._successor()

    def evaluate(self, x: Array, t: float = 0.0) -> tuple[Array, Array]:
        psi, panel = self._panels.ruin(np.minimum(x, self._end))
        psi[x == 0] = self._panels.at_zero
        error = self._errors[panel]
        if (wanting := (error > self.allowed_error(np.maximum(psi, 0))) | (x > self._end)).any():
            psi[wanting], error[wanting] = self._better.evaluate(x[wanting])
        return confined(psi, error)


def solve_graded(facts: Facts, equation: SlopeEquation, tolerance: float) -> ValueFunction:
    """The first stage that resolves the equation, and failing all, the march."""

    def first_of(*stages: Stage) -> ValueFunction:
        if not stages:
            return Adaptive(facts, equation, tolerance)
        with np.errstate(all="ignore"):
            solution = Graded(c, stages[0], tolerance, lambda: first_of(*stages[1:]))
        return solution if solution.is_sound else first_of(*stages[1:])

    if not equation.is_plain:
        return first_of()
    with np.errstate(all="ignore"):
        c = LinearCoefficients(facts, equation, tolerance)
    if not c.is_regular or c.reach > c.first * 2.0 ** (MOST_PANELS - 1):
        return first_of()
    return first_of((12 if c.outflow else 14, c.reach), (18, 256 * c.reach))
