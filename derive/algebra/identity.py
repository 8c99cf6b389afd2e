"""Whether an expression is identically zero, by exact algebra in a bounded number of steps.

Each function, and each power that is not a whole one, becomes a new variable. What remains is a rational function of
these, whose numerator is multiplied out. A square root r of a is reduced by r^2 = a. The answer "yes" is a proof; the
answer "no" may mean only that the variables are related in a way that this does not see.
"""

import math
from collections import Counter
from functools import reduce
from typing import Any

import mpmath as mp
import sympy as sp
from sympy.polys.rings import PolyElement, PolyRing

from derive.algebra.nodes import Hh, Named
from derive.algebra.tidy import algebraically
from derive.algebra.walk import Walk, real

# A numerator, and a denominator as its factors with their powers.
Fraction = tuple[PolyElement, Counter[PolyElement]]

# Products of two terms, for one question: a fraction of a second's work.
MOST_PRODUCTS = 100_000
# A power with a longer fraction than this in its exponent is a variable of its own.
LARGEST_POWER = 200


class TooLongError(Exception):
    """The algebra would take more steps than it is allowed."""


class Prover:
    """The steps are shared by all the questions that are put to it."""

    def __init__(self, products: int = MOST_PRODUCTS) -> None:
        self._products_left = products

    def is_zero(self, expression: sp.Expr) -> bool:
        variables = _Variables()
        rational = variables.rational(_by_recurrence(expression))
        if rational.is_Number:
            return rational == 0
        if not variables.seems_zero(rational):
            return False
        symbols = rational.free_symbols.union(*(square.free_symbols for square in variables.squares.values()))
        self._ring = PolyRing(list(sp.ordered(symbols | variables.squares.keys())), sp.QQ)
        self._fractions: dict[sp.Expr, Fraction] = {}
        try:
            numerator = self._fraction(rational)[0]
            for root, square in reversed(variables.squares.items()):
                numerator = self._reduced(numerator, self._ring(root), self._fraction(square))
        except (TooLongError, ZeroDivisionError):
            return False
        return not numerator

    def _times(self, first: PolyElement, second: PolyElement) -> PolyElement:
        self._products_left -= len(first) * len(second)
        if self._products_left < 0:
            raise TooLongError
        return first * second

    def _multiplied_out(self, factors: Counter[PolyElement]) -> PolyElement:
        return reduce(self._times, factors.elements(), self._ring.one)

    def _fraction(self, expression: sp.Expr) -> Fraction:
        if expression not in self._fractions:
            self._fractions[expression] = self._computed(expression)
        return self._fractions[expression]

    def _computed(self, expression: sp.Expr) -> Fraction:
        if expression.is_Atom:
            return self._ring(expression), Counter()
        if expression.is_Pow:
            top, bottom = self._fraction(expression.base)
            if expression.exp < 0:
                if not top:
                    raise ZeroDivisionError
                top, bottom = self._multiplied_out(bottom).quo_ground(top.LC), Counter([top.monic()])
            power = abs(int(expression.exp))
            return self._multiplied_out(Counter({top: power})), Counter({f: n * power for f, n in bottom.items()})
        parts = [self._fraction(argument) for argument in expression.args]
        if expression.is_Mul:
            return reduce(self._times, (top for top, _ in parts)), sum((bottom for _, bottom in parts), Counter())
        common = reduce(Counter.__or__, (bottom for _, bottom in parts))
        return sum((self._times(top, self._multiplied_out(common - bottom)) for top, bottom in parts)), common

    def _reduced(self, polynomial: PolyElement, root: PolyElement, square: Fraction) -> PolyElement:
        """Of degree one at most in the root, and multiplied by a power of the square's denominator."""
        if (degree := polynomial.degree(root)) < 2:
            return polynomial
        top, bottom = square[0], self._multiplied_out(square[1])
        total = self._ring.zero
        for n in range(degree + 1):
            factors = Counter({top: n // 2}) + Counter({bottom: degree // 2 - n // 2}) + Counter({root: n % 2})
            total += self._times(polynomial.coeff_wrt(root, n), self._multiplied_out(factors))
        return total


def is_zero(expression: sp.Expr) -> bool:
    return Prover().is_zero(expression)


class _Variables:
    """Turns an expression into a rational function, in new variables where it must."""

    def __init__(self) -> None:
        self._names: dict[Any, sp.Dummy] = {}
        self._seen: dict[sp.Expr, sp.Expr] = {}
        self._denominators: dict[sp.Dummy, int] = {}
        # The square of each variable that stands for a root, the inner ones first.
        self.squares: dict[sp.Dummy, sp.Expr] = {}

    def _name(self, meaning: Any) -> sp.Dummy:
        return self._names.get(meaning) or self._names.setdefault(meaning, sp.Dummy(positive=True))

    def rational(self, expression: sp.Expr) -> sp.Expr:
        hidden = self.hidden(expression)
        # Where exp(x/2) and exp(x/3) both occur, the variable is exp(x/6).
        whole = {name: name**denominator for name, denominator in self._denominators.items()}
        self.squares = {root: square.xreplace(whole) for root, square in self.squares.items()}
        return hidden.xreplace(whole)

    def seems_zero(self, rational: sp.Expr) -> bool:
        """A quick look at one arbitrary point, which saves the algebra where it would be in vain."""
        symbols = rational.free_symbols.union(*(square.free_symbols for square in self.squares.values()))
        with mp.workprec(300):
            values = {symbol: 1 + mp.sin(i) / 20 for i, symbol in enumerate(sp.ordered(symbols), 1)}
            walk = Walk(values | {root: sp.sqrt(square, evaluate=False) for root, square in self.squares.items()})
            try:
                return bool(abs(real(walk(rational))) < mp.mpf(2) ** -100)
            except ZeroDivisionError:
                return False

    def hidden(self, part: sp.Expr) -> sp.Expr:
        if part not in self._seen:
            self._seen[part] = self._hidden(part)
        return self._seen[part]

    def _hidden(self, part: sp.Expr) -> sp.Expr:
        if part.is_Rational or part.is_Symbol:
            return part
        if part.is_Add or part.is_Mul:
            return part.func(*map(self.hidden, part.args))
        if isinstance(part, Named):
            return self.hidden(part.written_out())
        if part.is_Pow and part.exp.is_Integer:
            power = self.hidden(part.base) ** part.exp
            return self._name(part) if power is sp.zoo else power
        if part.is_Pow or isinstance(part, sp.exp) or part is sp.E:
            base, exponent = part.as_base_exp()
            # b^(m + n) = b^m b^n, so each term of the exponent has its own variable.
            terms = sp.Add.make_args(algebraically(sp.expand, exponent))
            return sp.Mul(*(self._power(base, *term.as_coeff_Mul(rational=True)) for term in terms))
        return self._name(part)

    def _power(self, base: sp.Expr, count: sp.Rational, rest: sp.Expr) -> sp.Expr:
        """base^(count * rest)."""
        if base is sp.E and isinstance(rest, Named):
            return self.hidden(sp.exp(count * rest.written_out(), evaluate=False))
        if max(abs(count.p), count.q) > LARGEST_POWER:
            return self._name((base, abs(count) * rest)) ** sp.sign(count)
        if rest != 1 or base is sp.E or count.q > 2:
            name = self._name((base, rest))
            self._denominators[name] = math.lcm(self._denominators.get(name, 1), count.q)
            return name**count
        square = self.hidden(base)
        if count.q == 1:
            return square**count
        root = self._name((square, sp.S.Half))
        self.squares.setdefault(root, square)
        return root**count.p


def _by_recurrence(expression: sp.Expr) -> sp.Expr:
    """Lower orders of Hh in terms of higher ones, by Hh(n - 2, z) = n Hh(n, z) + z Hh(n - 1, z)."""
    present = expression.atoms(Hh)

    def has_neighbour(function: Hh, step: int) -> bool:
        return Hh(function.args[0] + step, function.args[1]) in present

    lowest = [h for h in present if has_neighbour(h, 1) and not has_neighbour(h, -1)]
    return expression.xreplace(
        {h: (h.args[0] + 2) * Hh(h.args[0] + 2, h.args[1]) + h.args[1] * Hh(h.args[0] + 1, h.args[1]) for h in lowest}
    )
