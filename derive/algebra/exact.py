"""Exact numbers, and substitution that cannot be made to compute an enormous one."""

from collections.abc import Callable, Mapping
from decimal import Decimal
from fractions import Fraction
from numbers import Integral, Rational, Real

import sympy as sp

from derive.errors import RuinlabError, shortened

LARGEST_EXPONENT = 300
LARGEST_NUMBER = sp.Integer(10) ** LARGEST_EXPONENT
MOST_DIGITS = 400
MOST_EXACT_BITS = 20_000
DIGITS = 50


def is_number(value: object) -> bool:
    return isinstance(value, Real | Decimal) and not isinstance(value, bool)


def exact(value: object) -> sp.Rational:
    """A number as an exact rational. A float means its shortest decimal, so 0.03 is 3/100."""
    if isinstance(value, float) and 1e-290 < abs(value) < 1e15:
        return sp.Rational.from_coprime_ints(*Decimal(str(value)).as_integer_ratio())
    if not is_number(value):
        raise RuinlabError(f"expected a number, not {shortened(repr(value))}.")
    if isinstance(value, Integral):
        return bounded(sp.Integer(int(value)))
    if isinstance(value, Rational):
        return bounded(sp.Rational(int(value.numerator), int(value.denominator)))
    decimal = Decimal(str(value))
    if not decimal.is_finite():
        raise RuinlabError(f"expected a finite number, not {value}.")
    if decimal and (abs(decimal.adjusted()) > LARGEST_EXPONENT or len(decimal.as_tuple().digits) > MOST_DIGITS):
        raise out_of_range()
    return sp.Rational(Fraction(decimal)) if decimal else sp.S.Zero


def bounded(number: sp.Expr) -> sp.Expr:
    size = abs(number if number.is_Rational else number.evalf(5))
    if size.is_Number and size.is_finite and size > LARGEST_NUMBER:
        raise out_of_range()
    return number


class OutOfRangeError(RuinlabError):
    """A number is too large or too small to work with."""


def out_of_range() -> RuinlabError:
    return OutOfRangeError(
        f"a number is beyond the limit: sizes run from 1e-{LARGEST_EXPONENT} to 1e{LARGEST_EXPONENT}."
    )


def power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    """base**exponent, with its numbers rounded if the exact ones would be too long to write down."""
    if exponent.is_Rational:
        bits = sum(max(n.p.bit_length(), n.q.bit_length()) - 1 for n in base.atoms(sp.Rational))
        if bits * abs(exponent) > MOST_EXACT_BITS or (bits and base.is_number and exponent.q > 1000):
            return base.evalf(DIGITS) ** sp.Float(exponent, DIGITS)
    return base**exponent


def apply(function: Callable[..., sp.Basic], *arguments: sp.Basic) -> sp.Basic:
    """`function(*arguments)`, refused if it is a number beyond the limit."""
    try:
        result = (power if function is sp.Pow else function)(*arguments)
    except (TypeError, ValueError):
        raise RuinlabError("a comparison, minimum or maximum is taken of something that is no real number.") from None
    grows = function in (sp.Pow, sp.exp, sp.sinh, sp.cosh, sp.gamma)
    return bounded(result) if grows and result.is_number else result


def substitute(expression: sp.Basic, values: Mapping[sp.Basic, sp.Basic]) -> sp.Basic:
    """Like `xreplace`, under the limits of `apply`. A piecewise branch that is not taken is not evaluated."""
    if expression in values:
        return values[expression]
    if not expression.args:
        return expression
    if isinstance(expression, sp.Piecewise):
        pieces = []
        for piece, condition in expression.args:
            truth = substitute(condition, values)
            if truth is not sp.false:
                pieces.append((substitute(piece, values), truth))
            if truth is sp.true:
                break
        return sp.Piecewise(*pieces) if pieces else sp.nan
    arguments = [substitute(argument, values) for argument in expression.args]
    if all(new is old for new, old in zip(arguments, expression.args, strict=True)):
        return expression
    return apply(expression.func, *arguments)


def is_finite_real(number: sp.Expr) -> bool:
    return bool(number.is_Rational or (number.is_number and number.evalf(15).is_real))


def has_infinity(expression: sp.Basic) -> bool:
    """Whether any part is infinite or undefined, the limits of integrals aside."""
    if isinstance(expression, sp.Integral):
        return has_infinity(expression.function)
    return expression in (sp.nan, sp.zoo, sp.oo, -sp.oo) or any(map(has_infinity, expression.args))


def finite_at(expression: sp.Expr, variable: sp.Symbol, point: sp.Expr) -> sp.Expr | None:
    try:
        value = expression.subs(variable, point)
    except (TypeError, ValueError):
        return None
    return None if has_infinity(value) else value
