"""The slope equation in numbers, and a survey of its coefficients over many orders of magnitude."""

import numpy as np
from scipy.optimize import minimize_scalar

from derive.errors import RuinlabError
from derive.fixed.slope import SlopeEquation
from derive.model.facts import Facts
from numeric.compile.lambdify import Array, vectorised
from numeric.compile.survey import ALL_SIZES, MOST_KINKS, SURVEY, sums_of, typical_jump, zeros
from numeric.quadrature.gauss import Ladder

# A net drift that changes sign more often than this is taken to oscillate about its mean.
MOST_SIGN_CHANGES = 40


class SlopeProblem:
    """a g' + b g = phi(0) T(x, x) + integral of T(x, x - s) g(s) ds, as in `derive.fixed.slope`.

    A discount acts as a jump that is larger than any surplus.
    """

    def __init__(self, facts: Facts, equation: SlopeEquation, discount: float = 0.0) -> None:
        x = self.state = equation.x
        self.diffusion = vectorised(facts, equation.diffusion, x)
        self.drift = vectorised(facts, equation.drift, x)
        self.kernel = vectorised(facts, equation.kernel, x, equation.z)
        self.has_jumps = equation.kernel != 0
        self.breaks = sorted({size for size in map(facts.number, equation.breaks) if size > 0})
        self.outflow = None if equation.outflow is None else facts.number(equation.outflow)
        self.scale = self._scale()
        if discount:
            undiscounted, self.has_jumps = self.kernel, True
            self.kernel = lambda x, z: undiscounted(x, z) + discount
        self._fixed_ladder: Ladder | None = None
        if not equation.kernel.has(x):
            self._fixed_ladder = self.ladder(0.0)

        self.survey = self.scale * SURVEY
        found = [zero for switch in equation.switches for zero in zeros(vectorised(facts, switch, x), self.survey)]
        self.switches = np.unique(found)
        self.survey = np.unique(np.r_[self.survey, np.outer(self.switches, [1 - 1e-9, 1 + 1e-9]).ravel()])
        self._require_finite()
        self.ceiling = self._ceiling()
        if np.isfinite(self.ceiling):
            self.switches = np.r_[self.switches[self.switches < self.ceiling * (1 - 1e-12)], self.ceiling]
            self.survey = self.survey[self.survey < self.ceiling]
        self.net_drift = vectorised(facts, equation.net_drift, x)(self.survey)

    def _scale(self) -> float:
        """The median jump or, without jumps, the distance at which the drift starts to outweigh the diffusion."""
        sizes = ALL_SIZES
        with np.errstate(all="ignore"):
            if self.has_jumps:
                return typical_jump(sizes, self.kernel(sizes, 0.0), self.kernel(sizes, sizes))
            passed = sizes * np.abs(self.drift(sizes)) >= self.diffusion(sizes)
        return float(sizes[np.argmax(passed)]) if passed.any() and not passed[0] else 1.0

    def _require_finite(self) -> None:
        """Refuse coefficients that are undefined somewhere, and end the survey where they overflow."""
        x = self.survey
        for name, values in (("drift", self.drift(x)), ("variance", self.diffusion(x)), ("jump", self.kernel(x, x))):
            if (bad := np.flatnonzero(~np.isfinite(values))).size:
                if bad[0] == 0 or x[bad[0]] < 100 * self.scale or np.all(np.abs(values[: bad[0]][-3:]) < 1e100):
                    raise RuinlabError(
                        f"dynamics: the {name} is not a finite real number at {self.state} = {x[bad[0]]:.3g}."
                    )
                self.survey = self.survey[: bad[0]]
        if (negative := np.flatnonzero(self.kernel(x, 0.0) < 0)).size:
            raise RuinlabError(f"random: the rate of jumps is negative at {self.state} = {x[negative[0]]:.3g}.")

    def _ceiling(self) -> float:
        """The first level that the surplus cannot fall back through, as nothing there moves it downward."""
        x, a = self.survey, self.diffusion(self.survey)
        dips = np.flatnonzero((a[1:-1] < a[:-2]) & (a[1:-1] <= a[2:]) & (a[1:-1] > 0))[:MOST_SIGN_CHANGES] + 1
        lows = [
            minimize_scalar(self.diffusion, (x[i - 1], x[i], x[i + 1]), tol=1e-15).x for i in dips if a[i] < a[i + 1]
        ]
        x = np.sort(np.r_[x, lows])
        still = self.diffusion(x) <= 1e-20 * np.interp(x, self.survey, a)
        no_jumps_beyond = np.logical_and.accumulate(self.kernel(x, 0.0)[::-1] == 0)[::-1]
        if not (safe := np.flatnonzero(still & no_jumps_beyond & (self.drift(x) >= 0))).size or safe[0] == 0:
            return np.inf
        near = self.switches[np.abs(self.switches / x[safe[0]] - 1) < 1e-8]
        return float(near[0] if near.size else x[safe[0]])

    def single_jump(self, start: float) -> Array:
        """About the chance of ruin by one jump from beyond each surveyed point. The mass there cannot be much less."""
        x = self.survey
        with np.errstate(all="ignore"):
            ruinous = self.kernel(x, np.maximum(x - start, 0)) / (np.maximum(self.drift(x), 0) + self.diffusion(x) / x)
        steps = np.nan_to_num(np.minimum(ruinous[:-1], ruinous[1:]) * np.diff(x), posinf=0)
        return np.r_[np.cumsum(steps[::-1])[::-1], 0, 0]

    def ladder(self, x: float) -> Ladder:
        return self._fixed_ladder or Ladder(lambda z: self.kernel(x, z), self.breaks, self.scale)

    def kinks(self, start: float) -> Array:
        """Where the solution is not smooth: a whole number of capped jumps above the start or a switch."""
        return sums_of(self.switches[self.switches > start], self.breaks, 12, MOST_KINKS, start)

    def settles_at(self) -> float:
        """Beyond this point the coefficients are smooth and the surplus tends upward, so g can only decay."""
        if np.isfinite(self.ceiling):
            return 0.0
        rising = self.survey * self.net_drift > self.diffusion(self.survey)
        changes = np.flatnonzero(np.diff(rising))
        if changes.size > MOST_SIGN_CHANGES:
            return float(self.survey[changes[MOST_SIGN_CHANGES]])
        return float(self.survey[min(np.flatnonzero(~rising).max(initial=-1) + 1, self.survey.size - 1)])
