"""The default solver: two independent marches, whose difference is the error estimate.

The second has a lower degree, its own panels, its own start and a drift nudged by a few roundings.
"""

import numpy as np

from derive.fixed.slope import SlopeEquation
from derive.model.facts import Facts
from numeric.compile.lambdify import Array
from numeric.solvers.fixed.curve import Curve
from numeric.solvers.fixed.march import EPS, Scheme
from numeric.solvers.fixed.slope_problem import SlopeProblem
from numeric.solvers.value import ValueFunction

PROBES = np.array([0.1, 0.45, 0.8])


class Adaptive(ValueFunction):
    method = "adaptive"
    compared_with = "a second march of lower degree"

    def __init__(self, facts: Facts, equation: SlopeEquation, tolerance: float) -> None:
        problem = SlopeProblem(facts, equation)
        self.tolerance, self.scale = tolerance, problem.scale
        inner = float(np.clip(tolerance * 1e-3, 1e-14, 1e-8))
        self._curve = Curve(problem, Scheme(degree=20, tolerance=inner, ratio=2))
        self._companion = Curve(problem, Scheme(degree=18, tolerance=10 * inner, ratio=1.9, nudge=8 * EPS))
        start = self._curve.march.start
        if start.floor > 0:
            how = f"to within {start.skipped:.0e}" if start.skipped else "as the drift there is not upward"
            self.notes = (f"ruin is certain for {problem.state} up to {start.floor:.6g}, {how}.",)

    def evaluate(self, x: Array, t: float = 0.0) -> tuple[Array, Array]:
        curve = self._curve
        # The two curves cross here and there, so each point takes the largest gap on its panel.
        panels, place = np.unique(np.clip(curve.panels(x), 0, curve.march.count - 1), return_inverse=True)
        edges = curve.march.edges
        probes = edges[panels, None] + np.diff(edges)[panels, None] * PROBES
        points = np.r_[x, probes.ravel()]
        psi, ends = curve.evaluate(points)
        gap = np.abs(psi - self._companion.evaluate(points)[0])
        relative = np.max((gap / np.maximum(psi, 1e-300))[x.size :].reshape(-1, PROBES.size), axis=1, initial=0)
        psi, ends, gap = psi[: x.size], ends[: x.size], gap[: x.size]
        relative = np.where(x < edges[0], 0, relative[place])
        rounding = 100 * EPS * (1 - np.log(np.maximum(psi, 1e-300)))
        return psi, np.minimum(ends + 2 * gap + (2 * relative + rounding) * psi, 1)

    def starting_values(self) -> tuple[float, float]:
        march, total = self._curve.march, self._curve.total
        if march.start.floor > 0:
            return 0.0, 0.0
        value = 1 - float(self._curve.evaluate(np.zeros(1))[0][0])
        return value, float(march.slopes[0] / total)
