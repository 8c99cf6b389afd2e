"""One way of writing powers, logarithms and integrals, so that equal ones become the same variable."""

from collections.abc import Callable

import sympy as sp

from derive.algebra.inequalities import LARGEST_COEFFICIENT, Sign
from derive.algebra.tidy import LARGEST_FACTORED, algebraically

SignOf = Callable[[sp.Expr], Sign]
_VARIABLE = sp.Symbol("_y")


def normal_form(expression: sp.Expr, sign: SignOf) -> sp.Expr:
    """Equal to the expression wherever the signs hold: (a b)^p is a^p b^p only if a or b is positive."""
    if isinstance(expression, sp.Integral):
        return _integral(expression)
    if not (expression.is_Add or expression.is_Mul or expression.is_Pow or isinstance(expression, sp.exp | sp.log)):
        return expression
    arguments = [normal_form(argument, sign) for argument in expression.args]
    if isinstance(expression, sp.exp):
        return sp.exp(_divided(arguments[0]))
    if isinstance(expression, sp.log):
        positive, rest = _positive_factors(arguments[0], sign)
        return sp.Add(sp.log(rest), *(n * (f.exp if isinstance(f, sp.exp) else sp.log(f)) for f, n in positive))
    if expression.is_Pow and not expression.exp.is_Integer:
        (positive, rest), exponent = _positive_factors(arguments[0], sign), arguments[1]
        return sp.Mul(rest ** _divided(exponent), *(_power(f, n * exponent) for f, n in positive))
    return expression.func(*arguments)


def _power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    return sp.exp(_divided(base.exp * exponent)) if isinstance(base, sp.exp) else base ** _divided(exponent)


def _is_small(expression: sp.Expr) -> bool:
    if expression.has(sp.Float, sp.oo, -sp.oo, sp.zoo, sp.nan) or sp.count_ops(expression) > LARGEST_FACTORED:
        return False
    if any(power.exp.is_Integer and abs(power.exp) > 8 for power in expression.atoms(sp.Pow)):
        return False
    return all(max(abs(n.p), n.q) < LARGEST_COEFFICIENT for n in expression.atoms(sp.Rational))


def _positive_factors(base: sp.Expr, sign: SignOf) -> tuple[list[tuple[sp.Expr, sp.Expr]], sp.Expr]:
    """Positive factors with their powers, and the factor that is left."""
    positive, rest = [], sp.S.One
    for factor in sp.Mul.make_args(algebraically(sp.factor, base) if _is_small(base) else base):
        inner, power = factor.args if factor.is_Pow else (factor, sp.S.One)
        if (own := sign(inner)) is Sign.POSITIVE:
            positive.append((inner, power))
        elif own is Sign.NEGATIVE and power.is_Integer:
            positive.append((-inner, power))
            rest *= (-1) ** power
        else:
            rest *= factor
    return positive, rest


def _divided(exponent: sp.Expr) -> sp.Expr:
    """p/(p - 1) as 1 + 1/(p - 1)."""

    def divide(fraction: sp.Expr) -> sp.Expr:
        numerator, denominator = sp.fraction(sp.cancel(fraction))
        if denominator.is_number:
            return fraction
        content, denominator = denominator.primitive()
        (quotient,), remainder = sp.reduced(numerator / content, [denominator], field=True)
        return quotient + remainder / denominator

    return algebraically(divide, exponent) if not exponent.is_Atom and _is_small(exponent) else exponent


def _integral(integral: sp.Integral) -> sp.Expr:
    """With one name for the variable, and constant factors outside."""
    if len(integral.limits) > 1 or len(integral.limits[0]) < 3 or integral.function.has(sp.Integral, _VARIABLE):
        return integral
    variable, low, high = integral.limits[0]
    function = integral.function.xreplace({variable: _VARIABLE})
    terms = sp.Add.make_args(sp.expand(function) if _is_small(function) else function)
    pairs = (term.as_independent(_VARIABLE, as_Add=False) for term in terms)
    return sp.Add(*(constant * sp.Integral(rest, (_VARIABLE, low, high)) for constant, rest in pairs))
