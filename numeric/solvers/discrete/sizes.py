"""How far the surplus moves in one period, and what bounds its ruin from far out."""

from collections.abc import Callable
from itertools import product

import numpy as np
import sympy as sp

from derive.discrete.lundberg import long_run_in_steps
from derive.discrete.period import Period, affine
from derive.laws import Compound
from derive.model.expect import unfolded
from derive.model.facts import Facts
from numeric.compile.lambdify import Array, vectorised
from numeric.laws.claims import Quantiles
from numeric.solvers.discrete.totals import count_law


class _Total:
    """Upper quantiles of a Compound total, as if each of a rarely large number of claims were rarely large."""

    low, high = 0.0, np.inf

    def __init__(self, facts: Facts, law: Compound) -> None:
        laws, parts = facts.structure.laws, [part for _, part in unfolded(facts, law.claim.variable)]
        self._count = count_law(facts, law)
        self._laws = [Quantiles(facts, laws[part]) for part in parts if part in laws]
        self._largest = max((facts.number(part) for part in parts if part not in laws), default=0.0)

    def _claim(self, tail: Array) -> Array:
        return np.max([np.full(tail.shape, self._largest), *(law(tail) for law in self._laws)], axis=0)

    def __call__(self, tail: Array) -> Array:
        count = np.nan_to_num(self._count.isf(tail / 2), nan=np.inf).clip(1, 1e50)
        return count * self._claim(tail / 2 / count)

    def typical(self, tail: float) -> float:
        return float(max(self._count.isf(tail), 1) * self._claim(np.array(0.5)))


class Sizes:
    def __init__(self, facts: Facts, one: Period) -> None:
        self._facts, self._one = facts, one
        laws = [facts.structure.laws[y] for y in one.continuous]
        self._laws = [_Total(facts, law) if isinstance(law, Compound) else Quantiles(facts, law) for law in laws]
        # The likeliest outcomes set the scale.
        outcomes = sorted(one.outcomes, key=lambda outcome: -facts.number(outcome.probability))
        self._steps = [_in_numbers(facts, one, outcome.step) for outcome in outcomes]
        usual = [
            [q.typical(p) if isinstance(q, _Total) else float(q(np.array(p))) for q in self._laws] for p in (0.2, 0.8)
        ]
        # A typical move in one period.
        self.scale = max(abs(float(step(0.0, *values))) for step in self._steps[:20] for values in usual) or 1.0
        x = self.scale * 1.02 ** np.arange(-100, 600)
        holding = np.flatnonzero(self._worst(x, [min(law.high, 1e100) for law in self._laws]) >= x * (1 + 1e-9))
        # The level from which no period can bring the surplus down.
        self.safe = float(x[holding[0]]) if holding.size else np.inf
        result = long_run_in_steps(facts).section.results.get("adjustment_coefficient")
        self.rate = 0.0 if result is None else facts.given(result.branch.names).number(result.shown)
        growths = [affine(outcome, one.x)[0] for outcome in one.outcomes] if one.growth is not None else []
        self._growth = 0.0 if sp.Tuple(*growths).has(*one.continuous) else min(map(facts.number, growths), default=0.0)
        self.has_far_bound = bool(self.rate or np.isfinite(self.safe) or self._growth > 1)

    def _worst(self, x: Array | float, highs: list[Array] | list[float]) -> Array:
        corners = list(product(*((law.low, high) for law, high in zip(self._laws, highs, strict=True))))
        return np.min(np.broadcast_arrays(*(step(x, *corner) for step in self._steps for corner in corners)), axis=0)

    def far_bound(self, x: float) -> float:
        """An upper value of the ruin probability."""
        if x >= self.safe:
            return 0.0
        if self.rate or self._growth <= 1:
            return float(np.exp(-self.rate * x))
        # Ruin needs the discounted losses to exceed x. So some period's loss exceeds its share of a geometric series.
        tails, root = 0.5 ** np.arange(1, 200), np.sqrt(self._growth)
        losses = np.broadcast_to(-self._worst(0.0, [law(tails) for law in self._laws]), tails.shape)
        shares = x * (root - 1) * root ** np.arange(1, min(100 / np.log(root), 10**6))
        return min(1.0, max(len(self._laws), 1) * float(np.r_[1, tails][np.searchsorted(losses, shares)].sum()))


def _in_numbers(facts: Facts, one: Period, step: sp.Expr) -> Callable[..., Array]:
    """Compiling each of thousands of linear outcomes would take seconds."""
    if one.continuous or one.growth is None:
        return vectorised(facts, step, one.x, *one.continuous)
    start, slope = facts.number(step.xreplace({one.x: sp.S.Zero})), facts.number(step.diff(one.x))
    return lambda x: start + slope * x
