"""Utility at a horizon, solved backward in time for the certainty equivalent C, where V = U(C) apart from the discount.

    C_t + max over u of  b C_x + a (C_xx - A(C) C_x^2) + rate E[U(C(x - loss)) - U(C)] / U'(C)  =  0

with A = -U''/U' and C = x at the horizon. C is close to linear, so it is a quintic spline that goes on as a straight
line beyond its grid. A second solve on a coarser and shorter grid gives the error.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import sympy as sp
from scipy.integrate import solve_ivp
from scipy.interpolate import BSpline, make_interp_spline

from derive.algebra.tidy import tidy
from derive.equations.problem import problem_of
from derive.errors import RuinlabError, UnsupportedError
from derive.model.facts import Facts
from numeric.compile.lambdify import Array, vectorised
from numeric.compile.survey import ALL_SIZES
from numeric.laws.claims import ClaimRule
from numeric.operators.chooser import Chooser
from numeric.solvers.value import ValueFunction

STRAIGHT = [(2, 0.0), (3, 0.0)]


def _spline(x: Array, values: Array) -> BSpline:
    ends = [(order, np.zeros(values.shape[1:])) for order, _ in STRAIGHT]
    # In the model's own money, the conditions on the third derivative could be lost in rounding.
    unit = np.diff(x).min()
    spline = make_interp_spline(x / unit, values, k=5, bc_type=(ends, ends))
    return BSpline(spline.t * unit, spline.c, spline.k)


def _continued(spline: BSpline, x: Array) -> Array:
    inside = np.clip(x, spline.t[0], spline.t[-1])
    slopes = spline(spline.t[[0, -1]], 1)
    return spline(inside) + (x - inside) * np.where(x < inside, *slopes)


class Backward(ValueFunction):
    horizon: float
    method, magnitude = "a backward solve in time", None

    def __init__(self, facts: Facts, tolerance: float) -> None:
        problem = problem_of(facts)
        x, utility, after = problem.x, problem.utility, sp.Dummy()
        self.boundary = problem.boundary
        self.tolerance = tolerance
        self.horizon = facts.number(problem.horizon)
        self._discount = facts.number(problem.discount)
        slope, self._state = utility.diff(x), x
        self._utility = vectorised(facts, utility, x)
        self._marginal = vectorised(facts, slope, x)
        aversion = vectorised(facts, tidy(sp.powsimp(-slope.diff(x) / slope)), x)
        sizes = np.r_[-ALL_SIZES[::-1], ALL_SIZES]
        # Where the utility overflows, its aversion keeps the last value that can be computed.
        computable = sizes[np.isfinite(aversion(sizes))]
        self._aversion = lambda at: aversion(np.clip(at, computable[0], computable[-1]))
        self._gain = vectorised(
            facts, sp.powsimp(sp.expand((utility.xreplace({x: after}) - utility) / slope)), x, after
        )
        self._chooser = Chooser(facts)
        self._claims = [ClaimRule(facts, jump, (x, *problem.bounds)) for jump in problem.process.jumps]
        self._edge, self.scale = self._domain()
        self.lowest = max(self._edge, 0)
        self._chooser.ranges.calibrate(self.lowest + self.scale)
        self._runs = lru_cache(maxsize=16)(self._run)
        self._runs(self._tier(np.array([self.lowest]))[0], True)

    def _domain(self) -> tuple[float, float]:
        """The lowest surplus at which the utility is defined, and the distance over which it bends."""
        x = np.r_[-ALL_SIZES[500:300:-1], 0, ALL_SIZES[300:500]]
        marginal, utility = self._marginal(x), self._utility(x)
        # An overflow far out is no edge.
        overflowed = np.logical_or.accumulate((np.isinf(utility) & (x != 0) & (np.abs(x) > 1))[::-1] & (x[::-1] < 0))[
            ::-1
        ]
        undefined = np.flatnonzero(
            (np.isnan(utility) | (marginal < 0) | (np.isinf(marginal) & (x == 0))) & ~overflowed & (x < 1e15)
        )
        edge = -np.inf
        if undefined.size:
            low, high = x[undefined[-1] : undefined[-1] + 2]
            for _ in range(60):
                middle = (low + high) / 2
                low, high = (
                    (low, middle)
                    if self._marginal(middle) > 0 and np.isfinite(self._utility(middle))
                    else (middle, high)
                )
            edge = 0.0 if abs(high) < 1e-25 else float(high)
        origin = max(edge, 0.0) if np.isinf(edge) else edge
        inside = x[(x > origin) & (marginal != 0) & (x < 1e15 * max(abs(origin), 1))]
        aversion = self._aversion(inside)
        if not (inside.size and self._marginal(inside[0]) > 0):
            raise RuinlabError("objective.utility: it must increase with the surplus.")
        if np.any(aversion <= 0) and np.isinf(self._chooser.bounds(np.zeros(1))).any():
            raise RuinlabError(
                "the problem is ill-posed: the utility is not strictly concave, and a control has no bounds."
            )
        plain = self._chooser.plain(at := np.array([origin]))
        moved = np.abs(self._chooser.drift(at, *plain)[0]) * self.horizon + np.sqrt(
            2 * self._chooser.diffusion(at, *plain)[0] * self.horizon
        )
        bend = float(self._aversion(0.0)) if np.isinf(edge) else 0.0
        return edge, float(1 / bend if bend > 0 else moved or abs(edge) or 1.0)

    def _tier(self, x: Array) -> Array:
        """Each state is served by the shortest grid that holds it well inside."""
        origin = self._edge if np.isfinite(self._edge) else 0.0
        return np.maximum(np.ceil(np.log(np.abs(x - origin) / self.scale / 16 + 1e-9) / np.log(8)), 0).astype(int)

    def _grid(self, tier: int, fine: bool) -> Array:
        reach = 16 * 8.0**tier
        density = (12 if fine else 8.5) * (1e-5 / self.tolerance) ** 0.2
        if np.isfinite(self._edge):
            end = np.arcsinh(reach * (1e5 if fine else 1e4))
            return self._edge + self.scale / 10 * np.sinh(np.arange(0.5 / density, end, 1 / density))
        end = np.arcsinh(reach * (8 if fine else 5))
        return self.scale * np.sinh(np.linspace(-end, end, int(2 * end * density)))

    def _best(self, spline: BSpline, x: Array, controls: Array, steps: int) -> tuple[Array, Array]:
        """The best controls, and C_t under them with its sign turned."""
        value, slope, bend = (spline(x, order) for order in range(3))
        aversion = self._aversion(value) * slope - bend / slope

        def jumps(trials: Array) -> Array:
            return np.array([jumps_under(trial) for trial in trials.swapaxes(0, 1)])

        def jumps_under(trial: Array) -> Array:
            total = np.zeros(x.size)
            for rule in self._claims:
                losses, rates = rule.at(x, *trial)
                gains = self._gain(value[:, None], _continued(spline, x[:, None] - losses))
                total -= np.sum(np.where(rates > 0, rates * gains, 0), axis=1) / slope
            return total

        # The search wants a cost of size 1.
        unit = self.scale / self.horizon
        controls, cost = self._chooser.best(
            x, controls, np.maximum(aversion, 1e-30), lambda a, b, j: (a * aversion - b + j) / unit, jumps, steps
        )
        return controls, -cost * unit * slope

    def _run(self, tier: int, fine: bool) -> tuple[Array, Callable[[float], Array]]:
        x = self._grid(tier, fine)
        if not self.horizon:
            return x, lambda _: x
        basis = _spline(x, np.eye(x.size))
        first, second, controls = basis(x, 1), basis(x, 2), self._chooser.plain(x)

        def growth(_: float, equivalent: Array) -> Array:
            nonlocal controls
            controls, rate = self._best(_spline(x, equivalent), x, controls, 5)
            if not np.isfinite(rate).all():
                raise UnsupportedError(
                    "under every policy the expected utility is infinite, "
                    "or the surplus can leave the utility's domain."
                )
            return rate

        def jacobian(_: float, equivalent: Array) -> Array:
            """Only the stiff part, under the latest controls."""
            a, b = self._chooser.diffusion(x, *controls), self._chooser.drift(x, *controls)
            return (b - 2 * a * self._aversion(equivalent) * (first @ equivalent))[:, None] * first + a[
                :, None
            ] * second

        accuracy = self.tolerance / (100 if fine else 10)
        absolute = accuracy * np.fmin(1 / np.abs(self._aversion(x)), self.scale + np.abs(x))
        run = solve_ivp(
            growth,
            (0, self.horizon),
            x,
            "Radau",
            jac=jacobian,
            rtol=max(accuracy / 100, 1e-13),
            atol=absolute,
            dense_output=True,
        )
        if not run.success:
            raise UnsupportedError(f"the backward solve failed: {run.message}")
        if np.isfinite(self._edge) and (
            self._claims or self._chooser.diffusion(x, *controls)[0] > 0.2 * self._chooser.diffusion(x, *controls)[2]
        ):
            bent = np.abs(second @ run.y[:, -1])[x - self._edge < self.scale]
            if bent.max() * self.scale > self.tolerance:
                raise UnsupportedError(
                    "the surplus can leave the utility's domain, which the backward solve does not cover."
                )
        return x, run.sol

    def _equivalent(self, tier: int, fine: bool, t: float) -> BSpline:
        x, run = self._runs(tier, fine)
        return _spline(x, run(self.horizon - t))

    def _by_tier(self, x: Array) -> list[tuple[int, Array]]:
        if (x < self._edge).any() or (np.abs(x) > 1e12 * self.scale).any():
            raise RuinlabError(
                f"the solve does not reach {self._state} = "
                f"{x[np.argmax((x < self._edge) | (np.abs(x) > 1e12 * self.scale))]:g}."
            )
        tiers = self._tier(x)
        return [(int(tier), tiers == tier) for tier in np.unique(tiers)]

    def evaluate(self, x: Array, t: float = 0.0) -> tuple[Array, Array]:
        value, error = np.empty(x.shape), np.empty(x.shape)
        for tier, inside in self._by_tier(x):
            fine, coarse = (self._equivalent(tier, quality, t) for quality in (True, False))
            equivalent = _continued(fine, x[inside])
            spread = np.fmin(x[inside] - self._edge, self.scale + np.abs(x[inside]))
            around = x[inside, None] + np.outer(spread, np.linspace(-0.3, 0.3, 7))
            gap = (
                np.abs(_continued(fine, around) - _continued(coarse, around)).max(axis=1)
                + 1e-3 * self.tolerance * spread / 16
            )
            value[inside] = self._utility(equivalent)
            error[inside] = 2 * gap * self._marginal(equivalent)
        discount = np.exp(-self._discount * (self.horizon - t))
        return discount * value, discount * error

    def policy(self, x: Array, t: float = 0.0) -> dict[str, Array]:
        controls = self._chooser.plain(x)
        for tier, inside in self._by_tier(x):
            spline = self._equivalent(tier, True, t)
            controls[:, inside] = self._best(spline, np.maximum(x[inside], spline.t[0]), controls[:, inside], 16)[0]
        return self._chooser.shown(controls)
