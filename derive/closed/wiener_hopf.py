"""Renewal arrivals and claims with a rational transform: a sum of exponentials, by Wiener-Hopf factorisation.

With Q the denominator of the claims' transform, and r_j the roots of Lundberg's equation to the left of zero, the
largest aggregate loss has the transform Q(s)/Q(0) times the product of r_j/(r_j - s). Source: Asmussen and Albrecher,
Ruin Probabilities.
"""

from collections.abc import Sequence

import sympy as sp

from derive.algebra.nodes import OtherRoots, OverRoots
from derive.algebra.tidy import tidy
from derive.closed.form import Interval, NoClosedFormError, Rule
from derive.closed.pasting.claims import jump_transform
from derive.equations.method import Feature
from derive.equations.problem import Problem
from derive.fixed.renewal import renewal_lundberg
from derive.model.roots import coefficients_in, is_rational_in
from derive.passes.embedding import claim_walk, tilted_mean
from derive.record.steps import Record, equation


class WienerHopf(Rule):
    name = "Wiener-Hopf factorisation"
    handles = {Feature.RUIN, Feature.JUMPS, Feature.RENEWAL}
    needs = {Feature.RENEWAL}

    def matches(self, record: Record, problem: Problem) -> bool:
        transform = jump_transform(record.facts, claim_walk(record.facts), s := sp.Dummy())
        return transform is not None and is_rational_in(transform, s)

    def apply(self, record: Record, problem: Problem) -> Sequence[Interval]:
        facts = record.facts
        step = claim_walk(record.facts)
        s = record.unused("s")
        x = problem.x
        claims = sp.factor(1 + sp.S(jump_transform(facts, step, s)))
        poles = sp.denom(claims) / sp.denom(claims).subs(s, 0)
        if len(coefficients_in(poles, s)) == 2:
            root = renewal_lundberg(facts).results["adjustment_coefficient"].expression
            rate = record.let(problem.aversion.name, root)
            value = tidy(poles.subs(s, -rate)) * sp.exp(-rate * x)
        else:
            waits = tilted_mean(facts, step.gains, s)
            if not is_rational_in(waits, s):
                raise NoClosedFormError("the claims have several phases, and the waits no rational transform.")
            polynomial = coefficients_in(sp.numer(sp.factor((claims * waits - 1) / s)), s)
            value = OverRoots(sp.Lambda(s, poles * OtherRoots(s, *polynomial) * sp.exp(s * x)), *polynomial)
        note = "One term for each root of Lundberg's equation, weighted so that the claims' own exponentials cancel."
        record.step("Wiener-Hopf factorisation", equation(sp.Symbol("Q"), poles), equation(sp.Symbol("V"), value), note)
        return [Interval(sp.S.Zero, sp.oo, value)]
