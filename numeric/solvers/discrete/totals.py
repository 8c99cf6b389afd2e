"""The law of a Compound total: listed where its claims are discrete, and on a lattice of rounded claims otherwise."""

import math
from collections import defaultdict
from dataclasses import replace
from fractions import Fraction

import numpy as np
import sympy as sp
from scipy import fft, stats

from derive.discrete.period import Outcome, Period
from derive.laws import Composite, Compound
from derive.model.expect import law_formula, support, unfolded
from derive.model.facts import Facts
from numeric.compile.lambdify import Array, vectorised
from numeric.solvers.discrete.exact import fraction

MOST_TOTALS = 3000
# The counts beyond this probability are left out.
RARE = 1e-17


def count_law(facts: Facts, law: Compound) -> "stats.rv_discrete":
    mean, size = (facts.number(law_formula(facts, part)) for part in (law.count.mean, law.count.size))
    if math.isinf(size):
        return stats.poisson(mean)
    return stats.binom(round(-size), -mean / size) if size < 0 else stats.nbinom(size, size / (size + mean))


def with_totals_listed(facts: Facts, one: Period) -> Period:
    for y in one.continuous:
        if isinstance(law := facts.structure.laws[y], Compound) and (totals := _listed(facts, law)):
            outcomes = tuple(
                Outcome(outcome.state, outcome.probability * sp.Rational(p), outcome.step.xreplace({y: sp.S(total)}))
                for outcome in one.outcomes
                for total, p in totals.items()
            )
            one = replace(one, outcomes=outcomes, continuous=tuple(other for other in one.continuous if other != y))
    return one


def _listed(facts: Facts, law: Compound) -> dict[Fraction, float] | None:
    """None if the totals are too many."""
    if not (isinstance(law.claim, Composite) and law.claim.is_finite):
        return None
    claims = [(fraction(facts.value(v, 150)), facts.number(p)) for p, v in unfolded(facts, law.claim.variable)]
    count, after, totals = count_law(facts, law), {Fraction(0): 1.0}, defaultdict[Fraction, float](float)
    for n in range(MOST_TOTALS):
        chance, following = float(count.pmf(n)), defaultdict[Fraction, float](float)
        for total, p in after.items():
            totals[total] += chance * p
            for claim, q in claims:
                following[total + claim] += p * q
        if count.sf(n) < RARE:
            return {total: p for total, p in totals.items() if p > RARE / MOST_TOTALS}
        if len(after := following) * len(claims) > 10 * MOST_TOTALS or len(totals) > MOST_TOTALS:
            break
    return None


def rounded_total(facts: Facts, law: Compound, width: float, size: int, up: bool) -> Array:
    """The probabilities of 0, 1, ... widths with each claim rounded. The last stands for all from `size` on."""
    edges, tails = width * np.arange(size + 1), np.zeros(size + 1)
    for p, claim in unfolded(facts, law.claim.variable):
        if (part := facts.structure.laws.get(claim)) is None:
            value = facts.number(claim) / width
            tails += facts.number(p) * (np.arange(size + 1) < (value - 1e-9 if up else value + 1e-9))
            continue
        low, high = (facts.number(end) for end in support(facts, part))
        tail = vectorised(facts, law_formula(facts, part.tail(claim)), claim)
        tails += facts.number(p) * np.where(edges <= low, 1, np.where(edges >= high, 0, tail(edges.clip(low, high))))
    masses = -np.diff(np.r_[1, tails[:-1]] if up else np.r_[1, tails[1:]])
    # Damping keeps the mass beyond the end from wrapping round, at the cost of a few digits.
    damping = np.exp(-5.0 * np.arange(size) / size)
    z = sp.Dummy()
    generating = sp.lambdify(z, facts.at_values(law_formula(facts, law.count.generating(z))), "numpy")
    totals = np.maximum(fft.irfft(generating(fft.rfft(masses * damping, 6 * size)), 6 * size)[:size] / damping, 0)
    return np.r_[totals, max(1 - totals.sum(), 0)]
