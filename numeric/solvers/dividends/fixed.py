"""Dividends under a fixed policy: the scale function W, by the march that also solves for ruin.

The discount adds a constant to the kernel of the slope's equation, so the kernel stays positive.
"""

import numpy as np
from numpy.polynomial import legendre

from derive.equations.problem import problem_of
from derive.errors import UnsupportedError
from derive.fixed.slope import slope_equation
from derive.model.facts import Facts
from numeric.compile.lambdify import Array
from numeric.quadrature.gauss import composite
from numeric.solvers.dividends.barrier import ABOVE, UnderBarrier
from numeric.solvers.fixed.march import EPS, March, Scheme
from numeric.solvers.fixed.slope_problem import SlopeProblem
from numeric.solvers.fixed.start import natural_start


class ScaleFunction:
    """W up to a factor, as far as the given barrier or, without one, until its slope has long been rising."""

    def __init__(self, problem: SlopeProblem, scheme: Scheme, barrier: float | None) -> None:
        if (start := natural_start(problem, 1e-11 if scheme.nudge == 0 else 1e-10)).floor > 0:
            raise UnsupportedError(f"dividends need a surplus that can rise, and up to {start.floor:.4g} it cannot.")
        self.march = march = March(problem, scheme, start)
        while not (march.count and (self._has_passed_its_least() if barrier is None else march.edges[-1] > barrier)):
            if not march.advance() or march.edges[-1] > 1e15 * problem.scale:
                raise UnsupportedError(f"no barrier was reached by {march.edges[-1]:.3g}; the value may be infinite.")
            if march.slopes[-1] > 1e50:
                march.rescale(1 / march.slopes[-1])
        self._field = march.field
        self.barrier = self._least() if barrier is None else barrier
        self.factor = 1 / float(self.slope(np.array([self.barrier]))[0])

    def _has_passed_its_least(self) -> bool:
        edges, slopes, problem = self.march.edges, self.march.slopes, self.march.problem
        far = edges[-1] > max(3 * edges[np.argmin(slopes)] + 20 * problem.scale, *problem.switches, 0)
        return bool(slopes[-1] > (1.5 if far else 1e30) * slopes.min())

    def _least(self) -> float:
        march = self.march
        places = [march.edges * (march.edges > march.start.point)]
        for left, width, series in zip(march.edges, np.diff(march.edges), march.series, strict=False):
            if series[0] - np.abs(series[1:]).sum() < march.slopes.min():
                bend = legendre.legder(legendre.legtrim(series, 1e-16 * series[0]))
                roots = legendre.legroots(bend)
                roots = roots[(np.abs(roots.imag) < 1e-9) & (np.abs(roots.real) <= 1)].real
                roots -= legendre.legval(roots, bend) / legendre.legval(roots, legendre.legder(bend))
                places.append(left + width * (roots + 1) / 2)
        x = np.concatenate(places)
        return float(x[np.argmin(self.slope(x))])

    def slope(self, x: Array) -> Array:
        return self._field.slope(np.clip(x, self.march.edges[0], self.march.edges[-1]))

    def value(self, x: Array) -> Array:
        """W(x)/W'(barrier)."""
        march, start = self.march, self.march.start
        gained = self._field.fall(np.clip(x, march.edges[0], march.edges[-1]))
        first = march.first_value * (np.minimum(x / start.point, 1) ** start.exponent if start.point else 1)
        return self.factor * (first + gained * (x > start.point))


class FixedPolicyDividends(UnderBarrier):
    """The error is the gap to a second march, of lower degree on its own panels."""

    method = "adaptive"
    compared_with = "a second march of lower degree"

    def __init__(self, facts: Facts, tolerance: float) -> None:
        asked = problem_of(facts)
        self.boundary = asked.boundary
        discount = facts.number(asked.discount)
        given = None if asked.barrier is None else facts.number(asked.barrier)
        if (equation := slope_equation(facts)).breaks_move:
            raise UnsupportedError(
                "dividends cannot be combined with a cap or a sure loss that depends on the surplus."
            )
        self._problem = problem = SlopeProblem(facts, equation, discount)
        self.tolerance = tolerance
        self.scale = problem.scale
        inner = max(tolerance * (1e-5 if tolerance < 1e-5 else 0.1), 1e-14)
        self._fine = ScaleFunction(problem, Scheme(degree=20, tolerance=inner, ratio=2), given)
        self._coarse = ScaleFunction(problem, Scheme(degree=18, tolerance=10 * inner, ratio=1.9, nudge=8 * EPS), given)
        self.barrier, self._rounding = self._fine.barrier, max(inner, 1e-13)
        self.switches = (self.barrier,)
        if given is None:
            x = np.r_[
                self.barrier + self.scale * ABOVE, problem.kinks(0.0) * (1 + 1e-9), problem.kinks(0.0) * (1 - 1e-9)
            ]
            x = x[(x > self.barrier) & (x < problem.survey[-1])]
            self._judge(x, np.array([self._gain(point) for point in x]), discount)

    def _below(self, x: Array) -> tuple[Array, Array]:
        probes = np.r_[x, np.linspace(0, self.barrier, 33)]
        fine, coarse = (
            scale.value(np.minimum(probes, scale.barrier)) + np.maximum(probes - scale.barrier, 0)
            for scale in (self._fine, self._coarse)
        )
        gaps = np.abs(fine - coarse)
        relative = np.max(gaps[x.size :] / np.maximum(fine[x.size :], 1e-250))
        return fine[: x.size], 2 * gaps[: x.size] + (2 * relative + self._rounding) * fine[: x.size]

    def _gain(self, x: float) -> float:
        """The generator less the discount, applied to the value above the barrier, where its slope is 1."""
        problem, scale, ahead = self._problem, self._fine, x - self.barrier
        rungs = problem.ladder(x).between(0, x)
        above, weights = composite(np.unique(np.r_[0, rungs[rungs < ahead], ahead]), 12)
        edges = np.r_[scale.march.edges, x - rungs]
        below, shares = composite(
            np.unique(np.clip(edges, scale.march.start.point, max(self.barrier, scale.march.start.point))), 12
        )
        lost = scale.march.first_value * problem.kernel(x, x) + shares @ (
            problem.kernel(x, x - below) * scale.slope(below)
        )
        return float(problem.drift(x) - scale.factor * lost - weights @ problem.kernel(x, above))
