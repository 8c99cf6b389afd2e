"""Linz's fourth-order block-by-block method for phi(x) + integral of K(x, s) phi(s) ds = alpha(x).

Two values are found at a time. Simpson's rule covers the even step; the odd one uses it over half a block, with
the midpoint by quadratic interpolation. Source: P. Linz, Analytical and Numerical Methods for Volterra Equations,
as applied by C. Kasumo, Minimizing an Insurer's Ultimate Ruin Probability by Noncheap Proportional Reinsurance
Arrangements and Investments.
"""

import numpy as np
from scipy.interpolate import make_interp_spline

from derive.errors import RuinlabError, UnsupportedError
from derive.fixed.slope import slope_equation
from derive.fixed.volterra import volterra_section
from derive.model.facts import Facts
from derive.passes.by_parts import Notation
from numeric.compile.lambdify import Array, Function, vectorised
from numeric.solvers.fixed.slope_problem import SlopeProblem
from numeric.solvers.value import ValueFunction, confined

DEFAULT_STEPS = 4000
# In units of the typical claim.
DEFAULT_RANGE = 125
MOST_STEPS = 50_000
# The step times the kernel's own rate may not exceed this.
RESOLUTION = 0.5


def block_by_block(kernel: Function, forcing: Function, step: float, blocks: int) -> Array:
    """The solution at 0, step, ..., 2 * blocks * step."""
    x = step * np.arange(2 * blocks + 1)
    alpha = forcing(x)
    phi = np.r_[alpha[0], np.zeros(2 * blocks)]
    # Simpson's weights times phi, over the finished blocks.
    weighted = np.zeros_like(phi)
    midpoint = np.array([3, 6, -1]) / 8
    for n in range(0, 2 * blocks, 2):
        # The kernel need not be defined beyond its diagonal, where its weight is zero.
        ends = x[n + 1 : n + 3, None]
        k = kernel(ends, np.minimum(x[: n + 3], ends))
        half = step / 6 * (k[0, n:] * [1, 1, 0] + 4 * kernel(x[n + 1], x[n] + step / 2) * midpoint)
        simpson = step / 3 * np.array([1, 4, 1])
        local = np.array([half, k[1, n:] * simpson])
        known = alpha[n + 1 : n + 3] - k[:, : n + 1] @ weighted[: n + 1] - local[:, 0] * phi[n]
        phi[n + 1 : n + 3] = np.linalg.solve(np.eye(2) + local[:, 1:], known)
        weighted[n : n + 3] += simpson * phi[n : n + 3]
    return phi


def _unresolved(how: str) -> UnsupportedError:
    return UnsupportedError(f"block-by-block cannot resolve this problem {how}. The default method adapts its panels.")


class BlockByBlock(ValueFunction):
    """The method on a uniform grid up to `upper`. A second run at twice the step gives the error."""

    method = "block-by-block"
    compared_with = "a run at twice the step"

    def __init__(self, facts: Facts, tolerance: float, step: float | None, upper: float | None) -> None:
        section, names = volterra_section(facts), Notation.of(facts)
        if "kernel" not in section.results:
            raise UnsupportedError(f"block-by-block needs the Volterra equation, but {section.refusals['kernel']}")
        self._problem = problem = SlopeProblem(facts, slope_equation(facts))
        self.tolerance, self.scale = tolerance, problem.scale
        kernel = vectorised(facts, section.results["kernel"].expression.expr, names.x, names.s)
        if step is None:
            upper = upper or DEFAULT_RANGE * problem.scale
            rate = self._fastest_rate(kernel, np.linspace(0, upper, DEFAULT_STEPS + 1))
            step = upper / np.clip(upper * rate / (RESOLUTION / 2), DEFAULT_STEPS, 4 * DEFAULT_STEPS)
        steps = 16 * int(np.ceil(upper / step / 16 - 1e-9)) if upper else 2 * DEFAULT_STEPS
        if steps > MOST_STEPS:
            raise RuinlabError(f"upper / step makes {steps:,} steps; the limit is {MOST_STEPS:,}.")
        self._step, self._upper = step, steps * step
        if step * (rate := self._fastest_rate(kernel, step * np.arange(steps + 1))) > RESOLUTION:
            raise _unresolved(
                f"with the step {step:.3g}: the solution changes over {1 / rate:.2g}, "
                f"which takes a step below {RESOLUTION / rate:.2g}"
            )
        # The equation is linear, so the unknown starting value may be taken as 1 and divided out afterwards.
        start = dict.fromkeys(names.initial, 1)
        forcing = vectorised(facts, section.results["forcing"].expression.expr.xreplace(start), names.x)
        self._fine, self._coarse = (
            make_interp_spline(h * np.arange(n + 1), block_by_block(kernel, forcing, h, n // 2), k=5)
            for h, n in ((step, steps), (2 * step, steps // 2))
        )
        self._total, self._total_error = self._limit()
        self.notes = (f"the grid has the step {step:.6g} and ends at {names.x} = {self._upper:.6g}.",)

    def _fastest_rate(self, kernel: Function, x: Array) -> float:
        """One over the shortest distance on which the solution can change."""
        problem, step, diagonal = self._problem, x[1], kernel(x, x)
        if not np.isfinite(diagonal).all() or (problem.diffusion(0.0) == 0 and problem.drift(x).min() <= 0):
            raise _unresolved("at any step: its kernel is unbounded")
        bending = np.sqrt(np.abs(kernel(x + step, x) - diagonal) / step)
        return float(max(np.abs(diagonal).max(), bending.max(), 1 / problem.scale))

    def _limit(self) -> tuple[float, float]:
        """phi at infinity, and its error."""
        problem = self._problem
        if problem.outflow:
            return float(problem.diffusion(0.0) or problem.drift(0.0)) / problem.outflow, 0.0
        points = self._upper / np.array([1.44, 1.2, 1])
        phi = self._fine(points)
        noise = float(np.max(np.abs(phi - self._coarse(points)))) + 1e-13 * phi[-1]
        earlier, later = np.diff(phi)
        # Rare large claims hardly show on a short grid, yet may hold much of the mass.
        unseen = 3 * phi[-1] * problem.single_jump(0)[np.searchsorted(problem.survey, self._upper) - 1]
        if points[0] < problem.settles_at() or (later > noise and 1.2 * later > earlier):
            raise _unresolved(f"on a grid that ends at {self._upper:.6g}: survival has not levelled off. Raise `upper`")
        if later <= noise:
            return float(phi[-1]), 8 * noise + unseen
        # The rest is summed as a power tail. It may be a slower one than it looks yet, so the error is generous.
        rest = later**2 / (earlier - later)
        return float(phi[-1] + rest), float(noise + later + 2 * rest + unseen)

    def evaluate(self, x: Array, t: float = 0.0) -> tuple[Array, Array]:
        inside = np.minimum(x, self._upper)
        psi = 1 - self._fine(inside) / self._total
        # The two runs cross here and there, so each point takes the largest gap around it.
        around = np.clip(
            inside[:, None] + np.outer(inside + 8 * self._step, np.linspace(-0.3, 0.3, 13)), 0, self._upper
        )
        gap = np.max(np.abs(self._fine(around) - self._coarse(around)), axis=1)
        psi, error = confined(psi, (gap + self._total_error) / self._total + 1e-13)
        return np.where(x > self._upper, 0, psi), np.where(x > self._upper, psi + error, error)
