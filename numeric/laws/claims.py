"""A law's quantiles, and quadrature over the law of a wait."""

import numpy as np

from derive.laws import Law
from derive.model.expect import bulk, law_formula, sampled_claims
from derive.model.facts import Facts
from derive.process.surplus import Jump, loss_of
from numeric.compile.lambdify import Array, vectorised
from numeric.quadrature.gauss import composite

POINTS = 12
# The edges of a rule's intervals: as minus the logarithm of the tail, and in units of the median.
HAZARDS = np.r_[10.0 ** np.arange(-9, 0, 1.5), 0.4, 1, 2, 4, 6, 9, 12, 16, 22, 30, 42, 60, 90]
OCTAVES = 2.0 ** np.r_[-40:-4:2, -4:60]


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


class WaitRule:
    """Gauss points for the premium that is earned over one wait between claims, to near rounding."""

    def __init__(self, facts: Facts, gain: Jump) -> None:
        self._chance, self._law = facts.number(gain.rate), loss_of(facts, gain).law
        if self._law is None:
            self._premium = facts.number(gain.loss)
            return
        wait, quantiles = self._law.variable, Quantiles(facts, self._law)
        self._premium = facts.number(gain.loss.subs(wait, 1))
        self._density = vectorised(facts, law_formula(facts, self._law.density(wait)), wait)
        edges = np.r_[quantiles.low, quantiles(np.exp(-HAZARDS))]
        low, median, high = edges[0], float(quantiles(np.array(0.5))), min(quantiles.high, 2 * edges[-1])
        self._edges = np.unique(np.minimum(np.r_[edges, low + (median - low) * OCTAVES, high], high))

    def cut_at(self, premiums: Array) -> tuple[Array, Array]:
        """The premiums earned and their chances, with a row for each row of those at which the integrand breaks."""
        if self._law is None:
            return np.full((len(premiums), 1), self._premium), np.full((len(premiums), 1), self._chance)
        cuts = np.clip(premiums / self._premium, self._edges[0], self._edges[-1])
        edges = np.sort(np.hstack([np.tile(self._edges, (len(premiums), 1)), cuts]), axis=1)
        waits, weights = composite(edges, POINTS)
        weights = weights * np.nan_to_num(self._density(waits), posinf=0)
        # Next to a singular density, the first interval takes the mass that the rule misses.
        weights[:, 0] += 1 - weights.sum(axis=1)
        return self._premium * waits, self._chance * weights
