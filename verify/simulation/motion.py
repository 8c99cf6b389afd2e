"""The coefficients of the surplus under a policy, as the simulation reads them."""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from derive.model.facts import Facts
from numeric.compile.lambdify import Array, vectorised
from verify.stated import stated
from verify.variables import Variable, joint_rule

# The coefficients may change by this share over a step.
CHANGE = 0.12
# An infinite control, such as no cap at all, in units of the grid's length.
HUGE = 1e12
TIMES = 33

PolicyRule = Callable[[Array, float], Mapping[str, Array]]


class Motion:
    """The policy is tabulated over the states in `grid` and over time. Beyond the grid it stays as it is."""

    def __init__(self, facts: Facts, policy: PolicyRule, grid: Array, shortest: float, barrier: float | None) -> None:
        model = stated(facts)
        process, horizon = model.process, model.aim.horizon
        variables, sources = (process.state, *model.bounds), process.signed_jumps
        self.grid, self._shortest = grid, shortest
        self.barrier = np.inf if barrier is None else barrier
        self.reach = grid[-1] if model.bounds else np.inf
        self.wait = None if model.wait is None else Variable(facts, model.wait)
        self._times = np.zeros(1)
        if model.bounds and horizon is not None and facts.number(horizon) > 0:
            self._times = np.linspace(0, facts.number(horizon), TIMES)
        tables = [policy(grid, float(t)) for t in self._times]
        huge = HUGE * max(grid[-1], 1)
        self._tables = [np.clip([table[u.name] for table in tables], -huge, huge) for u in model.bounds]
        self.drift, self.variance = (vectorised(facts, c, *variables) for c in (process.drift, process.variance))
        self.rates = [vectorised(facts, jump.rate, *variables) for jump in sources]
        claims = [[y for y in facts.structure.laws if jump.loss.has(y)] for jump in sources]
        self._losses = [vectorised(facts, j.loss, *variables, *ys) for j, ys in zip(sources, claims, strict=True)]
        self._claims = [[Variable(facts, y) for y in ys] for ys in claims]
        at_zero = (zero := np.zeros(1), *self.controls(zero, zero))
        # A variance that fades at zero, as under optimal investment, lets the surplus touch zero but not cross it.
        self.rebounds = bool(self.variance(*at_zero)[0] == 0 and self.drift(*at_zero)[0] > 0)

    def controls(self, x: Array, t: Array) -> list[Array]:
        if self._times.size == 1:
            return [np.interp(x, self.grid, table[0]) for table in self._tables]
        row, column = (np.interp(at, axis, np.arange(axis.size)) for at, axis in ((t, self._times), (x, self.grid)))
        i = np.minimum(row.astype(int), self._times.size - 2)
        j = np.minimum(column.astype(int), self.grid.size - 2)
        p, q = row - i, column - j
        return [
            (1 - p) * ((1 - q) * u[i, j] + q * u[i, j + 1]) + p * ((1 - q) * u[i + 1, j] + q * u[i + 1, j + 1])
            for u in self._tables
        ]

    @cached_property
    def _radius(self) -> Array:
        """Around each state of the grid, how far the coefficients stay within CHANGE of themselves."""
        x, now = self.grid, np.zeros(self.grid.size)

        def coefficients(at: Array) -> Array:
            controls = self.controls(at, now)
            return np.array([c(at, *controls) for c in (self.drift, self.variance, *self.rates)])

        # A surplus that rebounds from zero lingers there, where its coefficients change like a square root.
        shortest = np.clip(x / 2, self._shortest / 10, self._shortest) if self.rebounds else self._shortest
        here = coefficients(x)
        radius = np.maximum(np.gradient(x), shortest)
        steady = np.ones(x.size, bool)
        for _ in range(30):
            for side in (-2, 2):
                change = np.abs(coefficients(np.maximum(x + side * radius, x[0])) - here)
                steady &= np.all(change <= CHANGE * np.abs(here), axis=0)
            radius = np.where(steady, 2 * radius, radius)
        return radius

    def longest_step(self, x: Array, drift: Array, variance: Array) -> Array:
        radius = np.interp(x, self.grid, self._radius)
        # One step must not reach both zero and the barrier.
        across = np.maximum(x, self.barrier - x) ** 2 / (25 * variance) if self.barrier else np.inf
        return np.fmin(np.minimum(radius / np.abs(drift), radius**2 / variance), across)

    def losses(self, source: int, x: Array, t: Array, generator: np.random.Generator) -> Array:
        claims = [claim.draws(generator, x.size) for claim in self._claims[source]]
        return self._losses[source](x, *self.controls(x, t), *claims)

    def loss_rule(self, source: int, x: Array, panels: int) -> tuple[Array, Array]:
        """The losses from each state and their rates, shaped (state, node)."""
        claims, chances = joint_rule(self._claims[source], panels)
        at = [part[:, None] for part in (x, *self.controls(x, 0 * x))]
        return self._losses[source](*at, *claims), self.rates[source](*at) * chances
