"""Draws from a law, and quadrature over it, by inverting its tail. No solver uses these.

With H standard exponential, the claim whose tail is exp(-H) has the law. So a mean is an integral over H.
"""

from collections.abc import Callable
from functools import cached_property, reduce

import numpy as np
import sympy as sp
from numpy.polynomial import chebyshev, legendre
from scipy.interpolate import PchipInterpolator
from scipy.optimize.elementwise import find_root

from derive.laws import Composite, Compound
from derive.model.expect import sampled_claims
from derive.model.facts import Facts
from numeric.compile.lambdify import Array, vectorised
from verify.stated import number, written_out

# The range of H. Beyond it lies a probability of 1e-9 on one side and 1e-26 on the other.
LEAST, MOST = 1e-9, 60.0
# The range, in logarithms, of a claim's distance from the least that it can be.
NEAREST, FARTHEST = -200.0, 200.0
GAUSS_POINTS = 4
# A larger sample is thinned for a rule, to this many claims a panel.
CLAIMS_A_PANEL = 40
# The adaptive quadrature starts from panels between these values of H. In each round it splits a mean's worst panels.
EDGES = np.r_[np.geomspace(1e-12, 0.1, 8), 0.5, 1, np.arange(2, MOST + 1, 3)]
ROUNDS, WORST, PARTS = 11, 6, 8

Rule = tuple[Array, Array]
# Many means are taken at once. An integrand is told to which of them each value belongs, and then the values.
Integrand = Callable[..., Array]


def _stieltjes(degree: int) -> tuple[Array, Array]:
    """Nodes in [0, 1], and the matrix W for which f @ W @ F is the integral of f dF, if both are polynomials.

    So a law's tail is all that is needed. The nodes include the ends, so no jump of f or F can hide beside them.
    """
    nodes, (points, weights) = chebyshev.chebpts2(degree + 1), legendre.leggauss(degree)
    basis = np.linalg.inv(chebyshev.chebvander(nodes, degree))
    values, slopes = chebyshev.chebval(points, basis), chebyshev.chebval(points, chebyshev.chebder(basis))
    return (nodes + 1) / 2, (values * weights) @ slopes.T


# The coarse rule uses every second node.
(NODES, FINE), (_, COARSE) = _stieltjes(16), _stieltjes(8)


class Variable:
    def __init__(self, facts: Facts, variable: sp.Symbol) -> None:
        laws = facts.structure.laws
        law = laws[variable]
        # Those of a discrete law or a mixture: each is a number or a variable.
        self._parts: list[float | Variable] = []
        self._claim: Variable | None = None
        self._rules: dict[int, Rule] = {}
        self.is_finite = isinstance(law, Composite) and law.is_finite
        if isinstance(law, Composite):
            self._weights = np.array([number(facts, weight) for weight, _ in law.components()])
            for _, value in law.components():
                self._parts.append(Variable(facts, value) if value in laws else number(facts, value))
            return
        if isinstance(law, Compound):
            self._count = tuple(number(facts, part) for part in (law.count.mean, law.count.size))
            self._claim = Variable(facts, law.claim.variable)
            # Its rule is that of a sample.
            self._sample: Array | None = np.sort(self.draws(np.random.default_rng(0), 20_000))
            return
        self._sample = sampled_claims(facts, law)
        self._low, self._high = (number(facts, end) for end in law.bulk())
        self._tail = vectorised(facts, written_out(facts, law.tail(variable)), variable)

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
        if panels not in self._rules:
            self._rules[panels] = self._rule(panels)
        return self._rules[panels]

    def _rule(self, panels: int) -> Rule:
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

    def means(self, function: Integrand, count: int, accuracy: float) -> tuple[Array, Array]:
        """`count` means and their errors, which aim at the relative `accuracy`. The function may have jumps."""
        if self.is_finite or (not self._parts and self._sample is not None):
            return _by_rules([self], function, count, (60, 90))
        if not self._parts:
            return self._adaptively(function, count, accuracy)
        found = [
            part.means(function, count, accuracy)
            if isinstance(part, Variable)
            else (function(np.arange(count), np.full(count, part)), np.zeros(count))
            for part in self._parts
        ]
        return tuple(np.tensordot(self._weights, found, 1))

    @cached_property
    def _edges(self) -> Array:
        return self._at(self._log_distance(EDGES))

    def _adaptively(self, function: Integrand, count: int, accuracy: float) -> tuple[Array, Array]:
        def over_panels(owners: Array, edges: Array) -> Array:
            """Each row of edges belongs to one mean. For each panel: its ends, its integral and that one's error."""
            low, high = edges[:, :-1], edges[:, 1:]
            claims = low[..., None] + (high - low)[..., None] * NODES
            values = function(np.repeat(owners, claims[0].size), claims.ravel()).reshape(claims.shape)
            tails = np.nan_to_num(self._tail(claims))
            falls = tails[..., :1] - tails
            fine = np.sum(values @ FINE * falls, axis=-1)
            coarse = np.sum(values[..., ::2] @ COARSE * falls[..., ::2], axis=-1)
            return np.array([low, high, fine, np.abs(fine - coarse)])

        panels = over_panels(np.arange(count), np.tile(self._edges, (count, 1)))
        size = np.abs(panels[2]).sum(axis=1)
        # What lies beyond the last panel matters under a very heavy tail.
        beyond = 100 * np.abs(panels[2, :, -1]) * (self._edges[-1] < self._high) + 1e-12 * size
        for _ in range(ROUNDS):
            worst = np.argsort(-panels[3], axis=1)[:, :WORST]
            is_rough = np.take_along_axis(panels[3], worst, axis=1) > accuracy * size[:, None]
            if not is_rough.any():
                break
            owners, places = np.nonzero(is_rough)[0], worst[is_rough]
            low, high = panels[:2, owners, places]
            split = np.zeros((4, count, WORST, PARTS))
            split[:, is_rough] = over_panels(owners, np.linspace(low, high, PARTS + 1).T)
            panels[2:, owners, places] = 0
            panels = np.concatenate([panels, split.reshape(4, count, -1)], axis=2)
        return panels[2].sum(axis=1), panels[3].sum(axis=1) + beyond


def joint_rule(variables: list[Variable], panels: int) -> tuple[list[Array], Array]:
    """The values of independent variables in every combination, and the probability of each."""
    rules = [variable.rule(panels) for variable in variables]
    values = [grid.ravel() for grid in np.meshgrid(*(values for values, _ in rules), indexing="ij")]
    return values, reduce(np.multiply.outer, (chances for _, chances in rules), np.ones(1)).ravel()


def joint_means(variables: list[Variable], function: Integrand, count: int, accuracy: float) -> tuple[Array, Array]:
    """Like `Variable.means`. Those with finitely many values come first, and only the last is taken adaptively."""
    if not variables or not all(variable.is_finite for variable in variables[:-1]):
        return _by_rules(variables, function, count, (12, 24) if len(variables) < 3 else (3, 5))
    values, chances = joint_rule(variables[:-1], 1)

    def for_each_outcome(owners: Array, claims: Array) -> Array:
        owner, outcome = np.divmod(owners, chances.size)
        return function(owner, *(part[outcome] for part in values), claims)

    means, errors = variables[-1].means(for_each_outcome, count * chances.size, accuracy)
    return means.reshape(count, -1) @ chances, errors.reshape(count, -1) @ chances


def _by_rules(
    variables: list[Variable], function: Integrand, count: int, panels: tuple[int, int]
) -> tuple[Array, Array]:
    def by_rule(values: list[Array], chances: Array) -> Array:
        owners = np.repeat(np.arange(count), chances.size)
        return function(owners, *(np.tile(part, count) for part in values)).reshape(count, -1) @ chances

    coarse, fine = (by_rule(*joint_rule(variables, one)) for one in panels)
    return fine, np.abs(fine - coarse)
