"""The mean of a formula after a jump.

Where the formula and the claim's density are both sums of powers times exponentials, the integral is taken exactly,
root by root. Anything else is left to the law's own formulas, or stays an integral.
"""

import sympy as sp

from derive.algebra.nodes import OverRoots, Root
from derive.algebra.special import GammaDensity
from derive.laws import Law, Renewal
from derive.model.expect import expectation, law_formula, power_and_tilt, support, terms_in, unfolded
from derive.model.facts import Facts
from derive.model.pieces import smooth_pieces


def mean_of(facts: Facts, expression: sp.Expr) -> sp.Expr:
    """The claims are integrated first, and the waits between them last: that order leaves no kink."""
    laws = facts.structure.laws
    if len(outcomes := unfolded(facts, expression)) > 1 or outcomes[0][1] != expression:
        return sp.Add(*(probability * mean_of(facts, outcome) for probability, outcome in outcomes))
    waits = {counter.wait.variable for counter in facts.structure.counters.values() if isinstance(counter, Renewal)}
    for variable in sorted(expression.free_symbols & laws.keys(), key=lambda y: (y in waits, y.name)):
        others = {y: sp.Dummy(positive=True) for y in expression.free_symbols & laws.keys() - {variable}}
        # Integrals and roots that do not hold the variable must come through as they are.
        others |= {part: sp.Dummy() for part in expression.atoms(sp.Integral, Root) if not part.has(*laws)}
        mean = _mean_over(facts, laws[variable], expression.xreplace(others))
        expression = mean.xreplace({dummy: part for part, dummy in others.items()})
    return expression


def _mean_over(facts: Facts, law: Law, expression: sp.Expr) -> sp.Expr:
    density = elementary_density(facts, law)
    if density is None and not expression.has(OverRoots):
        return expectation(facts, expression)
    pieces = smooth_pieces(facts, expression, law.variable, *support(facts, law))
    return sp.Add(*(_over_piece(facts, law, density, piece.expression, piece.low, piece.high) for piece in pieces))


def elementary_density(facts: Facts, law: Law) -> sp.Expr | None:
    """The density, if it is a sum of powers times exponentials."""
    if law.is_tabulated or law.sample:
        return None
    y = law.variable
    density = law_formula(facts, law.density(y)).replace(
        lambda part: isinstance(part, GammaDensity) and part.args[0].is_Integer,
        lambda part: part.args[1] ** (part.args[0] - 1) * sp.exp(-part.args[1]) / sp.gamma(part.args[0]),
    )
    density = density.rewrite([sp.sin, sp.cos], sp.exp)
    return density if all(_is_elementary(factor, y) for factor in terms_in(density, y)) else None


def _is_elementary(factor: sp.Expr, y: sp.Symbol) -> bool:
    return (shape := power_and_tilt(factor, y)) is not None and bool(shape[0].is_Integer)


def _over_piece(
    facts: Facts, law: Law, density: sp.Expr | None, expression: sp.Expr, low: sp.Expr, high: sp.Expr
) -> sp.Expr:
    y, total = law.variable, sp.S.Zero
    for factor, coefficient in terms_in(expression, y).items():
        if isinstance(factor, OverRoots):
            inside = _over_piece(facts, law, density, factor.term.expr, low, high)
            mean = OverRoots(sp.Lambda(factor.term.variables, inside), *factor.args[1:])
        elif density is not None and _is_elementary(factor, y):
            terms = terms_in(factor * density, y).items()
            mean = sp.Add(*(c * (_primitive(f, y, high) - _primitive(f, y, low)) for f, c in terms))
        else:
            claim = sp.Dummy("y")
            mean = sp.Integral(factor.xreplace({y: claim}) * law_formula(facts, law.density(claim)), (claim, low, high))
        total += coefficient * mean
    return total


def _primitive(factor: sp.Expr, y: sp.Symbol, at: sp.Expr) -> sp.Expr:
    """Of y^n exp(r y). It vanishes at infinity wherever the mean exists."""
    order, tilt = power_and_tilt(factor, y) or (sp.nan, sp.nan)
    if tilt == 0:
        return at ** (order + 1) / (order + 1)
    if at == sp.oo:
        return sp.S.Zero
    powers = ((-1) ** k * sp.ff(order, k) * at ** (order - k) / tilt ** (k + 1) for k in range(order + 1))
    return sp.exp(tilt * at) * sp.Add(*powers)


def integral_against(facts: Facts, weight: sp.Expr, function: sp.Expr, y: sp.Symbol, high: sp.Expr = sp.oo) -> sp.Expr:
    """Of the function times a weight that is a sum of powers times exponentials, over y from zero."""
    total = sp.S.Zero
    for piece in smooth_pieces(facts, sp.S(function), y, sp.S.Zero, high):
        for factor, coefficient in terms_in(piece.expression * weight, y).items() if piece.expression != 0 else ():
            if _is_elementary(factor, y):
                total += coefficient * (_primitive(factor, y, piece.high) - _primitive(factor, y, piece.low))
            else:
                total += coefficient * sp.Integral(factor, (y, piece.low, piece.high))
    return total
