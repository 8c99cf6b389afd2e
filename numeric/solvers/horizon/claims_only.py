"""Ruin within a horizon with no premium, under claims of a few fixed sizes. It is a total beyond the surplus.

The total's law f obeys Panjer's recursion: s f(s) is the sum of m y f(s - y), where m claims of size y are expected.
"""

import heapq
import math
from collections.abc import Mapping
from fractions import Fraction

import numpy as np

from derive.errors import UnsupportedError
from derive.verification.findings import Finding
from numeric.compile.lambdify import Array
from numeric.solvers.discrete.exact import fraction
from numeric.solvers.value import ValueFunction

MOST_WORK = 2_000_000
# With more claims than this expected, the chance of none underflows.
MOST_CLAIMS = 600


class ClaimsOnly(ValueFunction):
    method, keeps_tail = "the law of the total claims", False

    def __init__(self, rates: Mapping[Fraction, float], horizon: float, tolerance: float) -> None:
        self._rates, self._end, self.horizon, self.tolerance = rates, horizon, horizon, tolerance
        self.scale = float(max(rates)) * max(sum(rates.values()) * horizon, 1) / 4

    def _law(self, duration: float, largest: Fraction) -> dict[Fraction, float]:
        """Of the totals up to `largest`, in ascending order, until no mass is left."""
        law = {Fraction(0): (mass := math.exp(-duration * sum(self._rates.values())))}
        waiting = sorted(self._rates)
        while (total := heapq.heappop(waiting)) <= largest and mass < 1 - 1e-13:
            if total in law:
                continue
            if len(law) * len(self._rates) > MOST_WORK:
                raise UnsupportedError("the claims have too many different totals; round their sizes.")
            terms = (rate * duration * (size / total) * law.get(total - size, 0) for size, rate in self._rates.items())
            law[total] = math.fsum(terms)
            mass += law[total]
            for size in self._rates:
                heapq.heappush(waiting, total + size)
        return law

    def findings(self) -> Mapping[str, Finding]:
        direct = Finding("proved", "Ruin is a total of claims beyond the surplus, whose law Panjer's recursion gives.")
        return dict.fromkeys(("equation", "boundary"), direct)

    def evaluate(self, x: Array, t: float = 0.0) -> tuple[Array, Array]:
        law = self._law(self._end - t, fraction(float(x.max(initial=0))))
        survival = np.cumsum(list(law.values()))[np.searchsorted([float(total) for total in law], x, "right") - 1]
        return np.maximum(1 - survival, 0), np.full(x.shape, 1e-12)
