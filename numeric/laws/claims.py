"""Quadrature over a claim's law."""

from collections.abc import Sequence

import numpy as np
import sympy as sp

from derive.laws import Law
from derive.model.expect import bulk, law_formula, sampled_claims
from derive.model.facts import Facts
from derive.process.surplus import Jump, loss_of
from numeric.compile.lambdify import Array, vectorised
from numeric.quadrature.gauss import composite

POINTS = 8


class Quantiles:
    """The inverse of a law's tail, from a table that is fine enough for placing nodes."""

    def __init__(self, facts: Facts, law: Law) -> None:
        y = law.variable
        self.low, self.high = bulk(facts, law)
        self._claims = sampled_claims(facts, law)
        if self._claims is not None:
            return
        tail = vectorised(facts, law_formula(facts, law.tail(y)), y)
        distances = 2.0 ** np.arange(-200, 200)
        for _ in range(2):
            claims = self.low + (
                distances if np.isinf(self.high) else (self.high - self.low) * distances / (1 + distances)
            )
            hazard = -np.log(np.clip(np.nan_to_num(tail(claims)), 1e-300, 1))
            useful = np.flatnonzero((hazard > 1e-13) & (hazard < 690))
            first = distances[max(useful[0] - 1, 0)]
            last = distances[min(useful[-1] + 1, distances.size - 1)]
            distances = np.geomspace(first, last, 8000)
        self._hazard = np.log(np.maximum.accumulate(hazard[useful]))
        self._distances = np.log(claims[useful] - self.low)

    def __call__(self, tail: Array) -> Array:
        if self._claims is not None:
            return self._claims[::-1].take((tail * self._claims.size).astype(int), mode="clip")
        return self.low + np.exp(np.interp(np.log(-np.log(tail)), self._hazard, self._distances))


def typical_claim(facts: Facts, law: Law) -> float:
    """The median to within a factor of two, or for a sample the mean."""
    if (claims := sampled_claims(facts, law)) is not None:
        return float(claims.mean())
    low, high = bulk(facts, law)
    sizes = np.minimum(low + 2.0 ** np.arange(-100, 100), high)
    tail = vectorised(facts, law_formula(facts, law.tail(law.variable)), law.variable)
    return float(sizes[np.argmax(tail(sizes) <= 0.5)])


class ClaimRule:
    """Gauss points for the loss at one source of jumps, cut where the loss has a kink."""

    def __init__(self, facts: Facts, jump: Jump, variables: Sequence[sp.Symbol]) -> None:
        loss = loss_of(facts, jump)
        self._rate, self._law = vectorised(facts, jump.rate, *variables), loss.law
        self._loss = vectorised(facts, jump.loss, *variables, loss.law.variable if loss.law else sp.Dummy())
        self._cuts = [vectorised(facts, segment.high, *variables) for segment in loss.segments[:-1]]
        self.scale = 0.0
        if loss.law is not None:
            quantiles = Quantiles(facts, loss.law)
            self._density = vectorised(
                facts, law_formula(facts, loss.law.density(loss.law.variable)), loss.law.variable
            )
            hazards = np.r_[10.0 ** np.arange(-9, 0, 1.5), 0.4, 1, 2, 4, 6, 9, 12, 16, 22, 30, 42, 60, 90]
            self._edges = np.r_[quantiles.low, quantiles(np.exp(-hazards))]
            self.scale, self._high = float(quantiles(np.array(0.5))), quantiles.high

    def finely(self, losses: Array) -> tuple[Array, Array]:
        """Like `at`, to near rounding, for a multiple of the variable. Each row is cut at the given losses."""
        if self._law is None:
            return self.at(np.zeros(len(losses)))
        low, high = self._edges[0], min(self._high, 2 * self._edges[-1])
        edges = np.unique(
            np.minimum(np.r_[self._edges, low + (self.scale - low) * 2.0 ** np.r_[-40:-4:2, -4:60], high], high)
        )
        cuts = np.clip(losses / self._loss(0.0, 1.0), edges[0], edges[-1])
        edges = np.sort(np.hstack([np.tile(edges, (len(losses), 1)), cuts]), axis=1)
        claims, weights = composite(edges, 12)
        weights = weights * np.nan_to_num(self._density(claims), posinf=0)
        # Next to a singular density, the first interval takes the mass that the rule misses.
        weights[:, 0] += 1 - weights.sum(axis=1)
        return self._loss(0.0, claims), self._rate(0.0) * weights

    def at(self, *arguments: Array) -> tuple[Array, Array]:
        """The losses and their rates, shaped (state, node)."""
        columns = [argument[:, None] for argument in arguments]
        rate = self._rate(*arguments)[:, None]
        if self._law is None:
            return self._loss(*columns, 0.0), rate
        cuts = [np.clip(cut(*columns), self._edges[0], self._edges[-1]) for cut in self._cuts]
        edges = np.sort(np.hstack([np.tile(self._edges, (rate.size, 1)), *cuts]), axis=1) if cuts else self._edges[None]
        claims, weights = composite(edges, POINTS)
        return self._loss(*columns, claims), rate * weights * self._density(claims)
