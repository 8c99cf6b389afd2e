"""Expectations over independent random variables, from each law's own formulas."""

from itertools import product
from typing import Any

import sympy as sp
from numpy.typing import NDArray

from derive.algebra.nodes import Root
from derive.algebra.tidy import tidy
from derive.errors import UnsupportedError
from derive.language.expectation import Expectation
from derive.laws import Composite, Compound, Law
from derive.laws.compound import ONLY_IN_STEPS
from derive.model.facts import Facts, remembered
from derive.model.pieces import Piece, linear_parts, settled, smooth_pieces

MOST_OUTCOMES = 5000


@remembered
def spelled_out(facts: Facts, expression: sp.Basic) -> sp.Basic:
    """The expression in the model's parameters: named constants written out, and expectations taken."""
    constants = facts.structure.constants

    def spell(part: sp.Basic) -> sp.Basic:
        if part in constants:
            return spelled_out(facts, constants[part])
        if isinstance(part, Expectation):
            return tidy(expectation(facts, spell(part.args[0])))
        if not part.has(Expectation, *constants):
            return part
        return part.func(*map(spell, part.args))

    return spell(expression)


def law_formula(facts: Facts, formula: sp.Expr) -> sp.Expr:
    """One of a law's formulas in the model's parameters, on the branch that their values pick."""
    constants = facts.structure.constants
    named = {symbol: spelled_out(facts, symbol) for symbol in formula.free_symbols & constants.keys()}
    return settled(facts, formula.xreplace(named))


def support(facts: Facts, law: Law) -> tuple[sp.Expr, sp.Expr]:
    low, high = law.support()
    return law_formula(facts, low), law_formula(facts, high)


def bulk(facts: Facts, law: Law) -> tuple[float, float]:
    low, high = (facts.number(law_formula(facts, end)) for end in law.bulk())
    return low, high


def mgf_limit(facts: Facts, law: Law) -> sp.Expr:
    """The end of the domain of E exp(rY), also for a law that is made of others."""
    if isinstance(law, Composite):
        laws = facts.structure.laws
        return sp.Min(sp.oo, *(mgf_limit(facts, laws[value]) for _, value in law.components() if value in laws))
    if not isinstance(law, Compound):
        return law_formula(facts, law.mgf_limit())
    limit, size, r = mgf_limit(facts, law.claim), law_formula(facts, law.count.size), sp.Dummy("r")
    if limit == 0 or size == sp.oo or facts.holds(size < 0):
        return limit
    # The negative binomial generating function has a pole.
    excess = expectation(facts, sp.exp(r * law.claim.variable)) - 1 - size / law_formula(facts, law.count.mean)
    return Root(sp.Lambda(r, excess), sp.S.Zero, limit)


def sampled_claims(facts: Facts, law: Law) -> NDArray[Any] | None:
    """The sorted claims of an empirical law, which may be truncated."""
    if law.sample is None:
        return None
    claims, low = law.sample.claims, facts.number(support(facts, law)[0])
    return claims[claims.searchsorted(low, "right") :] if low else claims


def expectation(facts: Facts, expression: sp.Expr) -> sp.Expr:
    """E(expression). A growth rate exp(rY) with r not among the parameters is taken to lie in the law's domain."""
    taken: dict[sp.Dummy, sp.Expr] = {}

    def hidden(value: sp.Expr) -> sp.Expr:
        # An unspecified law leaves E(Y) standing, and that Y must not be integrated again.
        names = {known: sp.Dummy() for known in value.atoms(Expectation)}
        taken.update({name: known for known, name in names.items()})
        return value.xreplace(names)

    expression = hidden(expression)
    for variable, law in sorted(facts.structure.laws.items(), key=lambda item: not isinstance(item[1], Composite)):
        if expression.has(variable) and isinstance(law, Composite):
            parts = ((law_formula(facts, p), law_formula(facts, value)) for p, value in law.components())
            means = (
                p * expectation(facts, expression.xreplace({variable: v})) for p, v in parts if not facts.vanishes(p)
            )
            return sp.Add(*means).xreplace(taken)
        if expression.has(variable) and isinstance(law, Compound):
            terms = terms_in(expression, variable).items()
            expression = hidden(sp.Add(*(c * _of_a_total(facts, law, factor) for factor, c in terms)))
        elif expression.has(variable):
            pieces = smooth_pieces(facts, expression, variable, *support(facts, law))
            expression = hidden(
                sp.Add(*(_over_piece(facts, law, _bounded(facts, law, p), p.low, p.high) for p in pieces))
            )
    return expression.xreplace(taken)


def _of_a_total(facts: Facts, law: Compound, factor: sp.Expr) -> sp.Expr:
    """E[S^n exp(r S)] is the nth derivative in r of the count's generating function at the claims' transform."""
    if (shape := power_and_tilt(factor, law.variable)) is None or not shape[0].is_Integer:
        raise UnsupportedError(ONLY_IN_STEPS)
    (order, tilt), claim, r = shape, law.claim.variable, sp.Dummy()
    moments = [expectation(facts, claim**n * sp.exp(tilt * claim)) for n in range(order + 1)]
    if sp.oo in moments:
        return sp.oo
    transform = sp.Add(*(moment * r**n / sp.factorial(n) for n, moment in enumerate(moments)))
    return law_formula(facts, law.count.generating(transform)).diff(r, order).subs(r, 0)


def _bounded(facts: Facts, law: Law, piece: Piece) -> sp.Expr:
    """The piece's expression, with a cap that exceeds the largest claim lowered to it.

    The piece above such a cap is empty, so its mean is unchanged. But it is zero as a difference, whose rounding
    a very large cap would multiply.
    """
    top = support(facts, law)[1]
    if not (isinstance(piece.low, sp.Min) and len(piece.low.args) == 2 and top in piece.low.args):
        return piece.expression
    (inner,) = set(piece.low.args) - {top}
    for cut in inner.args if isinstance(inner, sp.Max) else [inner]:
        for cap in (*facts.structure.controls, facts.structure.state):
            if cut.has(cap) and (line := linear_parts(cut, cap)) is not None:
                return piece.expression.xreplace({cap: (sp.Min(cut, top) - line[0]) / line[1]})
    return piece.expression


def _over_piece(facts: Facts, law: Law, expression: sp.Expr, low: sp.Expr, high: sp.Expr) -> sp.Expr:
    """E[expression; low < Y <= high], term by term."""
    variable, total, divergent = law.variable, sp.S.Zero, {}
    for factor, coefficient in terms_in(expression, variable).items():
        shape = power_and_tilt(factor, variable)
        if factor == 1:
            mean = law.probability(low, high)
        elif shape is None:
            mean = law.integral(factor, low, high)
        elif high == sp.oo and shape[1] != 0 and _beyond_domain(facts, law, shape[1]):
            mean = sp.oo
        else:
            mean = law.partial_moment(*shape, low, high)
        if (mean := law_formula(facts, mean)) != sp.oo:
            total += coefficient * mean
        elif shape is not None and not facts.vanishes(coefficient):
            divergent[shape[1] != 0, shape[0]] = coefficient
    if divergent:
        fastest = max(divergent, key=sp.default_sort_key)
        return -sp.oo if facts.holds(divergent[fastest] < 0) else sp.oo
    return total


def _beyond_domain(facts: Facts, law: Law, tilt: sp.Expr) -> bool:
    limit = law_formula(facts, law.mgf_limit())
    return limit != sp.oo and facts.holds((tilt > 0) & (tilt >= limit))


def terms_in(expression: sp.Expr, variable: sp.Symbol) -> dict[sp.Expr, sp.Expr]:
    """The expression as a sum of coefficient * factor, by factor. Coefficients keep the form they were written in."""
    if not expression.has(variable):
        return {sp.S.One: expression}
    terms: dict[sp.Expr, sp.Expr] = {}
    if expression.is_Add:
        for argument in expression.args:
            for factor, coefficient in terms_in(argument, variable).items():
                terms[factor] = terms.get(factor, sp.S.Zero) + coefficient
        return terms
    if expression.is_Mul:
        first, rest = expression.as_two_terms()
    elif expression.is_Pow and expression.base.is_Add and expression.exp.is_Integer and 1 < expression.exp <= 20:
        if len(parts := terms_in(expression.base, variable)) == 2:
            return _binomial(parts, int(expression.exp))
        first, rest = expression.base, expression.base ** (expression.exp - 1)
    elif isinstance(expression, sp.exp):
        constant, varying = sp.expand_mul(expression.args[0]).as_independent(variable, as_Add=True)
        return {sp.exp(sp.collect(varying, variable)): sp.exp(constant)}
    else:
        return {expression: sp.S.One}
    for left, a in terms_in(first, variable).items():
        for right, b in terms_in(rest, variable).items():
            terms[left * right] = terms.get(left * right, 0) + a * b
    return terms


def _binomial(parts: dict[sp.Expr, sp.Expr], power: int) -> dict[sp.Expr, sp.Expr]:
    """Multiplied out one factor at a time, the coefficients would double in length with each."""
    (left, a), (right, b) = parts.items()
    terms: dict[sp.Expr, sp.Expr] = {}
    for k in range(power + 1):
        factor = left ** (power - k) * right**k
        terms[factor] = terms.get(factor, 0) + sp.binomial(power, k) * a ** (power - k) * b**k
    return terms


def power_and_tilt(factor: sp.Expr, variable: sp.Symbol) -> tuple[sp.Expr, sp.Expr] | None:
    """(n, r) if the factor is variable^n exp(r variable)."""
    order = tilt = sp.S.Zero
    for part in sp.Mul.make_args(factor):
        base, exponent = part.as_base_exp()
        if base == variable and not exponent.has(variable) and not exponent.is_negative:
            order += exponent
        elif base == sp.E and not (rate := exponent.diff(variable)).has(variable):
            tilt += rate
        elif part != 1:
            return None
    return order, tilt


def unfolded(facts: Facts, expression: sp.Expr) -> list[tuple[sp.Expr, sp.Expr]]:
    """(probability, expression) for each value of the discrete variables in it, and each part of its mixtures."""
    laws = facts.structure.laws
    variables = [y for y, law in laws.items() if isinstance(law, Composite) and expression.has(y)]
    if not variables:
        return [(sp.S.One, expression)]
    choices = [[(law_formula(facts, p), law_formula(facts, v)) for p, v in laws[y].components()] for y in variables]  # type: ignore[attr-defined]
    if sp.prod(map(len, choices)) > MOST_OUTCOMES:
        raise UnsupportedError(f"the discrete variables have more than {MOST_OUTCOMES:,} joint values.")
    return [
        (sp.Mul(*(p for p, _ in choice)) * inner, result)
        for choice in product(*choices)
        for inner, result in unfolded(
            facts, expression.xreplace(dict(zip(variables, (v for _, v in choice), strict=True)))
        )
    ]
