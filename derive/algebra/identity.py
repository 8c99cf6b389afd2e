"""Whether an expression is identically zero, by exact algebra in a bounded number of steps.

Each function, and each power that is not a whole one, becomes a new variable. What remains is a rational function of
these, whose numerator is multiplied out. A square root r of a is reduced by r^2 = a. The answer "yes" is a proof; the
answer "no" may mean only that the variables are related in a way that this does not see.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from functools import cache, reduce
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


class Steps:
    """What is left of the work that is allowed, counted in products of two terms."""

    def __init__(self, products: int = MOST_PRODUCTS) -> None:
        self._left = products

    @property
    def are_spent(self) -> bool:
        return self._left <= 0

    def spend(self, products: int) -> None:
        self._left -= products
        if self._left < 0:
            raise TooLongError

    def times(self, first: PolyElement, second: PolyElement) -> PolyElement:
        self.spend(len(first) * len(second))
        return first * second


class Prover:
    """The steps are shared by all the questions that are put to it."""

    def __init__(self, products: int = MOST_PRODUCTS) -> None:
        self._steps = Steps(products)

    def is_zero(self, expression: sp.Expr) -> bool:
        variables = Variables()
        (rational,) = variables.rational([_by_recurrence(expression)])
        if rational.is_Number:
            return rational == 0
        if not variables.seems_zero(rational):
            return False
        symbols = rational.free_symbols.union(*(square.free_symbols for square in variables.squares.values()))
        fractions = Fractions(symbols | variables.squares.keys(), self._steps)
        try:
            numerator = fractions.of(rational)[0]
            for root, square in reversed(variables.squares.items()):
                if numerator.degree(variable := fractions.generators[root]) > 1:
                    numerator = without_square(numerator, variable, *fractions.quotient(square), self._steps)
        except (TooLongError, ZeroDivisionError):
            return False
        return not numerator


def is_zero(expression: sp.Expr) -> bool:
    return Prover().is_zero(expression)


@cache
def _ring(size: int) -> PolyRing:
    return PolyRing(sp.symbols(f"_:{size}"), sp.QQ)


class Fractions:
    """Rational functions of some symbols, as quotients of polynomials."""

    def __init__(self, symbols: Iterable[sp.Symbol], steps: Steps) -> None:
        ordered = list(sp.ordered(symbols))
        self._ring, self._times = _ring(len(ordered)), steps.times
        self.generators = dict(zip(ordered, self._ring.gens, strict=True))
        self._known: dict[sp.Expr, Fraction] = {s: (v, Counter()) for s, v in self.generators.items()}

    def of(self, expression: sp.Expr) -> Fraction:
        if expression not in self._known:
            self._known[expression] = self._computed(expression)
        return self._known[expression]

    def quotient(self, expression: sp.Expr) -> tuple[PolyElement, PolyElement]:
        top, bottom = self.of(expression)
        return top, self._multiplied_out(bottom)

    def _multiplied_out(self, factors: Counter[PolyElement]) -> PolyElement:
        return reduce(self._times, factors.elements(), self._ring.one)

    def _computed(self, expression: sp.Expr) -> Fraction:
        if expression.is_Atom:
            return self._ring(expression), Counter()
        if expression.is_Pow:
            top, bottom = self.of(expression.base)
            if expression.exp < 0:
                if not top:
                    raise ZeroDivisionError
                top, bottom = self._multiplied_out(bottom).quo_ground(top.LC), Counter([top.monic()])
            power = abs(int(expression.exp))
            return self._multiplied_out(Counter({top: power})), Counter({f: n * power for f, n in bottom.items()})
        parts = [self.of(argument) for argument in expression.args]
        if expression.is_Mul:
            return reduce(self._times, (top for top, _ in parts)), sum((bottom for _, bottom in parts), Counter())
        common = reduce(Counter.__or__, (bottom for _, bottom in parts))
        return sum((self._times(top, self._multiplied_out(common - bottom)) for top, bottom in parts)), common


def without_square(
    polynomial: PolyElement, root: PolyElement, top: PolyElement, bottom: PolyElement, steps: Steps
) -> PolyElement:
    """Of degree one at most in a root whose square is top/bottom, and multiplied by a power of `bottom`."""
    degree, total = polynomial.degree(root), polynomial.ring.zero
    for n in range(degree + 1):
        factors = [top] * (n // 2) + [bottom] * (degree // 2 - n // 2) + [root] * (n % 2)
        total += reduce(steps.times, factors, polynomial.coeff_wrt(root, n))
    return total


class Variables:
    """Turns expressions into rational functions, in new variables where it must.

    A power stays whole unless it is a square root or `may_split` allows its base: 0^(p - 1) is not 0^p / 0.
    """

    def __init__(self, may_split: Callable[[sp.Expr], bool] = lambda base: True) -> None:
        self._may_split = may_split
        self._names: dict[Any, sp.Dummy] = {}
        self._seen: dict[sp.Expr, sp.Expr] = {}
        self._denominators: dict[sp.Dummy, int] = {}
        # The square of each variable that stands for a root, the inner ones first.
        self.squares: dict[sp.Dummy, sp.Expr] = {}

    def _name(self, meaning: Any) -> sp.Dummy:
        return self._names.get(meaning) or self._names.setdefault(meaning, sp.Dummy(positive=True))

    def rational(self, expressions: Iterable[sp.Expr]) -> list[sp.Expr]:
        hidden = [self.hidden(expression) for expression in expressions]
        # Where exp(x/2) and exp(x/3) both occur, the variable is exp(x/6).
        whole = {name: name**denominator for name, denominator in self._denominators.items()}
        self.squares = {root: square.xreplace(whole) for root, square in self.squares.items()}
        return [one.xreplace(whole) for one in hidden]

    def pieces_of_powers(self) -> list[sp.Dummy]:
        """The variables into which powers have been split."""
        return [name for meaning, name in self._names.items() if type(meaning) is tuple and name not in self.squares]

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
            if not (exponent.is_Rational and exponent.q == 2 and abs(exponent.p) <= LARGEST_POWER):
                if not self._may_split(base):
                    return self._name(part)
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
