"""Roots, picked by stated conditions and never by their position in a list."""

import sympy as sp

from derive.algebra.nodes import Root
from derive.algebra.tidy import algebraically, hoist_constants, tidy
from derive.model.facts import Facts, Guard

HIGHEST_POWER = 20


def is_rational_in(expression: sp.Expr, unknown: sp.Symbol) -> bool:
    """And of a degree at which roots are still the quickest way."""
    powers = (power.exp for power in expression.atoms(sp.Pow) if power.base.has(unknown) and power.exp.is_Integer)
    return all(abs(n) <= HIGHEST_POWER for n in powers) and expression.is_rational_function(unknown) is True


def closed_roots(facts: Facts, expression: sp.Expr, unknown: sp.Symbol) -> list[sp.Expr] | None:
    """All roots, if the expression is rational in the unknown and its numerator splits into quadratics."""
    if not is_rational_in(expression, unknown):
        return None
    roots = []
    shape, constants = hoist_constants(expression, [unknown])
    factors = sp.Mul.make_args(sp.numer(sp.factor(shape)).xreplace(constants))
    if any(factor.has(unknown) and sp.degree(hoist_constants(factor, [unknown])[0], unknown) > 2 for factor in factors):
        # A common factor may show only once the constants are written out.
        factors = sp.Mul.make_args(algebraically(lambda e: sp.numer(sp.factor(e)), expression))
    for factor in factors:
        coefficients = coefficients_in(factor.as_base_exp()[0], unknown) if factor.has(unknown) else []
        while len(coefficients) > 1 and facts.vanishes(coefficients[0]):
            del coefficients[0]
        if len(coefficients) > 3:
            return None
        if len(coefficients) == 2:
            roots.append(tidy(-coefficients[1] / coefficients[0]))
        elif len(coefficients) == 3:
            roots += _quadratic_roots(facts, *coefficients)
    return roots


def _quadratic_roots(facts: Facts, a: sp.Expr, b: sp.Expr, c: sp.Expr) -> list[sp.Expr]:
    """In the shorter of two usual forms, unless that would cancel badly at the parameters' values."""
    if facts.holds(Guard(sp.Gt(b, 0, evaluate=False))):
        a, b, c = -a, -b, -c
    radical = _square_root(min(b**2 - tidy(4 * a * c), tidy(b**2 - 4 * a * c), key=sp.count_ops))
    if facts.holds(Guard(sp.Lt((4000 * a * c) ** 2, b**4, evaluate=False))):
        return [(-b + radical) / (2 * a), 2 * c / (-b + radical)]
    if facts.holds(Guard(sp.Lt(a, 0, evaluate=False))):
        a, b, c = -a, -b, -c
    middle = tidy(-b / (2 * a))
    spread = _square_root(tidy(middle**2 - c / a))
    pairs = [middle + spread, middle - spread], [(-b + radical) / (2 * a), (-b - radical) / (2 * a)]
    return min(pairs, key=sp.count_ops)


def _square_root(expression: sp.Expr) -> sp.Expr:
    content, rest = expression.as_content_primitive()
    return sp.sqrt(content) * sp.sqrt(rest) if sp.sqrt(content).is_Integer else sp.sqrt(expression)


def upward_root(quadratic: sp.Expr, unknown: sp.Symbol) -> sp.Expr | None:
    """Where a polynomial of degree one or two turns from negative to positive, whatever its coefficients' signs."""
    if not quadratic.is_polynomial(unknown) or not 2 <= len(terms := coefficients_in(quadratic, unknown)) <= 3:
        return None
    if len(terms) == 2:
        return tidy(-terms[1] / terms[0])
    a, b, c = terms
    return (-b + sp.sqrt(b**2 + tidy(-4 * a * c))) / (2 * a)


def coefficients_in(polynomial: sp.Expr, unknown: sp.Symbol) -> list[sp.Expr]:
    """Highest power first, each in the form in which it was written or a shorter one."""
    shape, constants = hoist_constants(polynomial, [unknown])
    return [tidy(c.xreplace(constants)) for c in sp.Poly(shape, unknown).all_coeffs()]


def root_between(facts: Facts, expression: sp.Expr, unknown: sp.Symbol, low: sp.Expr, high: sp.Expr) -> sp.Expr:
    """The one root in (low, high), where the expression turns from negative to positive."""
    roots = [
        root for root in closed_roots(facts, expression, unknown) or [] if facts.holds(Guard(between(low, root, high)))
    ]
    if roots[1:]:
        rises = sp.Gt(expression.diff(unknown), 0, evaluate=False)
        roots = [root for root in roots if facts.holds(Guard(rises, sp.Tuple(unknown, root)))] or roots
    return roots[0] if roots else Root(sp.Lambda(unknown, expression), low, high)


def between(low: sp.Expr, value: sp.Expr, high: sp.Expr) -> sp.Basic:
    return sp.And(sp.Lt(low, value, evaluate=False), sp.Lt(value, high, evaluate=False), evaluate=False)
