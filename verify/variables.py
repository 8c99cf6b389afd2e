"""Draws from a law, and quadrature over it, by inverting its tail. No solver uses these.

With H standard exponential, the claim whose tail is exp(-H) has the law. So a mean is an integral over H.
"""

from functools import cached_property
from itertools import product

import numpy as np
import sympy as sp
from numpy.polynomial import legendre
from scipy.interpolate import PchipInterpolator
from scipy.optimize.elementwise import find_root

from derive.laws import Composite, Compound
from derive.model.expect import bulk, law_formula, sampled_claims
from derive.model.facts import Facts
from numeric.compile.lambdify import Array, vectorised

# The range of H. Beyond it lies a probability of 1e-9 on one side and 1e-26 on the other.
LEAST, MOST = 1e-9, 60.0
# The range, in logarithms, of a claim's distance from the least that it can be.
NEAREST, FARTHEST = -200.0, 200.0
GAUSS_POINTS = 4
# A larger sample is thinned for a rule, to this many claims a panel.
CLAIMS_A_PANEL = 40

Rule = tuple[Array, Array]


class Variable:
    def __init__(self, facts: Facts, variable: sp.Symbol) -> None:
        laws = facts.structure.laws
        law = laws[variable]
        # Those of a discrete law or a mixture: each is a number or a variable.
        self._parts: list[float | Variable] = []
        self._claim: Variable | None = None
        if isinstance(law, Composite):
            self._weights = np.array([facts.number(law_formula(facts, weight)) for weight, _ in law.components()])
            for _, value in law.components():
                self._parts.append(Variable(facts, value) if value in laws else facts.number(law_formula(facts, value)))
            return
        if isinstance(law, Compound):
            self._count = tuple(facts.number(law_formula(facts, part)) for part in (law.count.mean, law.count.size))
            self._claim = Variable(facts, law.claim.variable)
            # Its rule is that of a sample.
            self._sample: Array | None = np.sort(self.draws(np.random.default_rng(0), 20_000))
            return
        self._sample = sampled_claims(facts, law)
        self._low, self._high = bulk(facts, law)
        self._tail = vectorised(facts, law_formula(facts, law.tail(variable)), variable)

    def _log_distance(self, hazard: Array) -> Array:
        def excess(log_distance: Array, level: Array) -> Array:
            return np.nan_to_num(self._tail(np.minimum(self._low + np.exp(log_distance), self._high))) - level

        found = find_root(excess, (NEAREST, FARTHEST), args=(np.exp(-hazard),))
        is_nearer = excess(np.array(NEAREST), np.exp(-hazard)) < 0
        return np.where(found.success, found.x, np.where(is_nearer, NEAREST, FARTHEST))

    @cached_property
    def _table(self) -> PchipInterpolator:
        hazard = np.geomspace(LEAST, MOST, 1500)
        return PchipInterpolator(np.log(hazard), self._log_distance(hazard))

    def _at(self, log_distance: Array) -> Array:
        return np.minimum(self._low + np.exp(log_distance), self._high)

    def draws(self, generator: np.random.Generator, size: int) -> Array:
        if self._claim is not None:
            return self._totals(self._claim, generator, size)
        if self._parts:
            chosen = generator.choice(len(self._parts), size, p=self._weights / self._weights.sum())
            result = np.array([np.nan if isinstance(part, Variable) else part for part in self._parts])[chosen]
            for i, part in enumerate(self._parts):
                if isinstance(part, Variable):
                    result[chosen == i] = part.draws(generator, int(np.sum(chosen == i)))
            return result
        if self._sample is not None:
            return generator.choice(self._sample, size)
        return self._at(self._table(np.log(np.clip(generator.exponential(size=size), LEAST, MOST))))

    def _totals(self, claim: "Variable", generator: np.random.Generator, size: int) -> Array:
        mean, shape = self._count
        if shape < 0:
            counts = generator.binomial(round(-shape), -mean / shape, size)
        else:
            counts = generator.poisson(mean if np.isinf(shape) else generator.gamma(shape, mean / shape, size), size)
        totals = np.zeros(size)
        for n in range(counts.max(initial=0)):
            totals[counts > n] += claim.draws(generator, int(np.sum(counts > n)))
        return totals

    def rule(self, panels: int) -> Rule:
        """Values and their probabilities. More panels give a finer rule."""
        if self._parts:
            rules = [p.rule(panels) if isinstance(p, Variable) else (np.array([p]), np.ones(1)) for p in self._parts]
            weighted = [weight * chances for weight, (_, chances) in zip(self._weights, rules, strict=True)]
            return np.concatenate([values for values, _ in rules]), np.concatenate(weighted)
        if self._sample is not None:
            groups = np.array_split(self._sample, min(self._sample.size, CLAIMS_A_PANEL * panels))
            return np.array([g.mean() for g in groups]), np.array([g.size for g in groups]) / self._sample.size
        # The panels shrink toward zero, where a density may be singular, and widen far out, where little lies.
        near_zero = np.geomspace(1e-6, 0.05, max(6, panels // 8))
        edges = np.r_[0, near_zero, 0.05 + np.sinh(np.linspace(0, np.arcsinh(MOST), panels)[1:])]
        nodes, weights = legendre.leggauss(GAUSS_POINTS)
        half_widths = np.diff(edges)[:, None] / 2
        hazard = (edges[:-1, None] + half_widths * (1 + nodes)).ravel()
        return self._at(self._log_distance(hazard)), (half_widths * weights).ravel() * np.exp(-hazard)


def joint_rule(variables: list[Variable], panels: int) -> tuple[list[Array], Array]:
    """The values of independent variables in every combination, and the probability of each."""
    rules = [variable.rule(panels) for variable in variables]
    values = [grid.ravel() for grid in np.meshgrid(*(values for values, _ in rules), indexing="ij")]
    return values, np.array([np.prod(chances) for chances in product(*(chances for _, chances in rules))])
