"""The coefficients of the surplus under a policy, as the simulation reads them."""

from collections.abc import Callable, Mapping

import numpy as np

from derive.errors import UnsupportedError
from derive.expect import expectation
from derive.facts import Facts
from derive.language.structure import TIME
from derive.process import renewal_wait, surplus_process
from numeric.claims import Quantiles, sampler
from numeric.lambdify import Array, vectorised

# The coefficients may change by this share over a step.
CHANGE = 0.06
HUGE = 1e20
Policy = Callable[[Array, float], Mapping[str, Array]]


class Motion:
    """The coefficients of the surplus under a policy, tabulated over the states in `grid` and over time."""

    def __init__(
        self, facts: Facts, policy: Policy, grid: Array, horizon: float | None, shortest: float, barrier: float | None
    ) -> None:
        process, structure = surplus_process(facts), facts.structure
        if process.coefficients.has(TIME):
            raise UnsupportedError("dynamics: coefficients that depend on the time t are not supported.")
        variables, sources, wait = (process.state, *structure.controls), process.signed_jumps, renewal_wait(facts)
        self.barrier = np.inf if barrier is None else barrier
        # With renewal arrivals, the draws of the wait, and the rate of all claims, those that cost nothing included.
        self.waits = None if wait is None else (sampler(facts, wait), 1 / facts.number(expectation(facts, wait)))
        self._grid, self._times = grid, np.linspace(0, horizon, 33) if horizon and structure.controls else np.zeros(1)
        tables = [policy(grid, float(t)) for t in self._times]
        self._tables = [np.clip([table[u.name] for table in tables], -HUGE, HUGE) for u in structure.controls]
        self.drift, self.variance = (vectorised(facts, c, *variables) for c in (process.drift, process.variance))
        self.rates = [vectorised(facts, jump.rate, *variables) for jump in sources]
        self._claims = [[y for y in structure.laws if jump.loss.has(y)] for jump in sources]
        self._losses = [vectorised(facts, j.loss, *variables, *ys) for j, ys in zip(sources, self._claims, strict=True)]
        self._quantiles = {y: Quantiles(facts, structure.laws[y]) for ys in self._claims for y in ys}
        at_zero = (zero := np.zeros(1), *self.controls(zero, zero))
        # A variance that fades at zero, as under optimal investment, lets the surplus touch zero but not cross it.
        self.rebounds = bool(self.variance(*at_zero)[0] == 0 and self.drift(*at_zero)[0] > 0)
        self._radius = self._steady_radius(shortest)

    def controls(self, x: Array, t: Array) -> list[Array]:
        if self._times.size == 1:
            return [np.interp(x, self._grid, table[0]) for table in self._tables]
        row, column = (np.interp(at, axis, np.arange(axis.size)) for at, axis in ((t, self._times), (x, self._grid)))
        i, j = np.minimum(row.astype(int), self._times.size - 2), np.minimum(column.astype(int), self._grid.size - 2)
        p, q = row - i, column - j
        return [
            (1 - p) * ((1 - q) * u[i, j] + q * u[i, j + 1]) + p * ((1 - q) * u[i + 1, j] + q * u[i + 1, j + 1])
            for u in self._tables
        ]

    def _steady_radius(self, shortest: float) -> Array:
        """Around each state of the grid, how far the coefficients stay within CHANGE of themselves."""
        x, now = self._grid, np.zeros(self._grid.size)

        def coefficients(at: Array) -> Array:
            controls = self.controls(at, now)
            return np.array([c(at, *controls) for c in (self.drift, self.variance, *self.rates)])

        here, radius, steady = coefficients(x), np.maximum(np.gradient(x), shortest), np.ones(x.size, bool)
        sizes = np.abs(here) + 1e-300
        for _ in range(30):
            for side in (-2, 2):
                steady &= np.all(
                    np.abs(coefficients(np.maximum(x + side * radius, x[0])) - here) <= CHANGE * sizes, axis=0
                )
            radius = np.where(steady, 2 * radius, radius)
        return radius

    def longest_step(self, x: Array, drift: Array, variance: Array) -> Array:
        radius = np.interp(x, self._grid, self._radius)
        with np.errstate(divide="ignore", invalid="ignore"):
            # One step must not reach both zero and the barrier.
            across = np.maximum(x, self.barrier - x) ** 2 / (25 * variance) if self.barrier else np.inf
            return np.fmin(np.minimum(radius / np.abs(drift), radius**2 / variance), across)

    def losses(self, source: int, x: Array, t: Array, generator: np.random.Generator) -> Array:
        claims = [self._quantiles[y](1 - generator.random(x.size)) for y in self._claims[source]]
        return self._losses[source](x, *self.controls(x, t), *claims)
