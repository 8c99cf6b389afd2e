"""Expressions as sums of monomials in some variables, where a monomial may have any powers and exponentials.

Unlike `expand`, this merges s^b s^(1 - b), splits exp(a x + b v), and leaves denominators and coefficients whole.
Whatever else depends on the variables, such as log(v) or 1/(1 + v), is a factor in its own right.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache, reduce

import sympy as sp

from derive.algebra.tidy import algebraically, tidy
from derive.algebra.walk import symbols_of

# Pairs of a base and its exponent. exp(a x) has the base exp(x) and the exponent a.
Monomial = frozenset[tuple[sp.Expr, sp.Expr]]
Terms = dict[Monomial, sp.Expr]

ONE: Monomial = frozenset()
# A sum to a higher power than this stays whole.
HIGHEST_EXPANDED = 6
MOST_FRACTIONS = 60


@lru_cache(maxsize=4096)
def _canonical(exponent: sp.Expr) -> sp.Expr:
    return exponent if exponent.is_Atom else algebraically(sp.cancel, exponent)


@lru_cache(maxsize=4096)
def _tidied(coefficient: sp.Expr) -> sp.Expr:
    """With each sum given a standard sign first, so that (a - b)(b - a) merges with (a - b)^2."""
    return tidy(algebraically(sp.signsimp, coefficient))


def monomial(factors: Iterable[tuple[sp.Expr, sp.Expr]]) -> Monomial:
    powers: dict[sp.Expr, sp.Expr] = {}
    for base, exponent in factors:
        powers[base] = powers.get(base, sp.S.Zero) + exponent
    return frozenset((base, _canonical(exponent)) for base, exponent in powers.items() if _canonical(exponent) != 0)


def raised(factors: Monomial, power: sp.Expr | int) -> Monomial:
    return monomial((base, exponent * power) for base, exponent in factors)


def product_of(factors: Monomial) -> sp.Expr:
    return sp.Mul(*(sp.exp(n * base.exp) if isinstance(base, sp.exp) else base**n for base, n in factors))


def sum_of(terms: Mapping[Monomial, sp.Expr]) -> sp.Expr:
    return sp.Add(*(coefficient * product_of(factors) for factors, coefficient in terms.items()))


def _added(parts: Iterable[Terms]) -> Terms:
    total: Terms = {}
    for part in parts:
        for factors, coefficient in part.items():
            total[factors] = total.get(factors, sp.S.Zero) + coefficient
    return {factors: coefficient for factors, coefficient in total.items() if coefficient != 0}


class Expander:
    """Only what is `positive` comes out from under a root. Coefficients that `vanish` are dropped."""

    def __init__(
        self, variables: Iterable[sp.Symbol], positive: Iterable[sp.Expr], vanishes: Callable[[sp.Expr], bool]
    ) -> None:
        self.variables, self.positive, self._vanishes = frozenset(variables), frozenset(positive), vanishes
        self._known: dict[sp.Expr, Terms] = {}

    def terms(self, expression: sp.Expr) -> Terms:
        """Each monomial with its coefficient, which is free of the variables and does not vanish."""
        tidied = {factors: _tidied(coefficient) for factors, coefficient in self._terms(sp.S(expression)).items()}
        kept = [factors for factors, coefficient in tidied.items() if not self._vanishes(coefficient)]
        return {factors: tidied[factors] for factors in sorted(kept, key=lambda f: sp.default_sort_key(product_of(f)))}

    def expanded(self, expression: sp.Expr) -> sp.Expr:
        return sum_of(self.terms(expression))

    def cancelled(self, expression: sp.Expr, states: Iterable[sp.Symbol]) -> sp.Expr:
        """Expanded, with the terms over a sum in the states alone brought to their lowest common denominator."""
        terms, others = self.terms(expression), self.variables - frozenset(states)

        def is_fraction(factors: Monomial) -> bool:
            return any(b.is_Add and n.is_Integer and n < 0 and not symbols_of(b) & others for b, n in factors)

        fractions = {factors: coefficient for factors, coefficient in terms.items() if is_fraction(factors)}
        if not 1 < len(fractions) <= MOST_FRACTIONS:
            return sum_of(terms)
        top, bottom = sp.fraction(algebraically(sp.cancel, sum_of(fractions)))
        rest = sum_of({factors: coefficient for factors, coefficient in terms.items() if factors not in fractions})
        return self.expanded(rest + top / algebraically(sp.factor, bottom))

    def collected(self, expression: sp.Expr, by: Iterable[sp.Symbol]) -> Terms:
        """By the monomials in some of the variables. The others go into the coefficients."""
        by, parts = frozenset(by), []
        for factors, coefficient in self.terms(expression).items():
            own = frozenset(factor for factor in factors if symbols_of(factor[0]) & by)
            parts.append({own: coefficient * product_of(factors - own)})
        return _added(parts)

    def is_positive(self, factors: Monomial) -> bool:
        """A root of a sum is positive wherever it is real."""
        return all(self._is_positive(b) or n.is_even or (b.is_Add and not n.is_Integer) for b, n in factors)

    def _is_positive(self, base: sp.Expr) -> bool:
        return base in self.positive or isinstance(base, sp.exp)

    def _terms(self, part: sp.Expr) -> Terms:
        if part not in self._known:
            self._known[part] = self._computed(part)
        return self._known[part]

    def _computed(self, part: sp.Expr) -> Terms:
        if not symbols_of(part) & self.variables:
            return {ONE: part} if part != 0 else {}
        if part.is_Add:
            return _added(map(self._terms, part.args))
        if part.is_Mul:
            return reduce(self._times, map(self._terms, part.args))
        if isinstance(part, sp.exp):
            return self._exponential(part.exp)
        if isinstance(part, sp.log):
            return self._logarithm(part.args[0])
        if part.is_Pow and symbols_of(part.exp) & self.variables:
            return self._exponential(part.exp * sp.log(part.base))
        if part.is_Pow:
            return self._power(part.base, part.exp)
        return {monomial([(part, sp.S.One)]): sp.S.One}

    def _times(self, first: Terms, second: Terms) -> Terms:
        return _added(self._term(monomial([*f, *g]), a * b) for f, a in first.items() for g, b in second.items())

    def _term(self, factors: Monomial, coefficient: sp.Expr) -> Terms:
        """Powers of a sum may have merged into a whole one, which is multiplied out."""
        for base, exponent in factors:
            if base.is_Add and exponent.is_Integer and 0 < exponent <= HIGHEST_EXPANDED:
                return self._times({factors - {(base, exponent)}: coefficient}, self._power(base, exponent))
        return {factors: coefficient}

    def _exponential(self, exponent: sp.Expr) -> Terms:
        terms = self.terms(exponent)
        front, factors = sp.exp(terms.pop(ONE, sp.S.Zero)), []
        for inner, rate in terms.items():
            factors.append((sp.exp(product_of(inner)), rate))
        return self._term(monomial(factors), front)

    def _common(self, terms: Terms) -> tuple[Monomial, sp.Expr]:
        """The positive factors that all terms share, and the sum of what is left of them."""
        shared = frozenset(factor for factor in frozenset.intersection(*terms) if self._is_positive(factor[0]))
        return shared, sum_of({factors - shared: coefficient for factors, coefficient in terms.items()})

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> Terms:
        if exponent.is_Integer and 0 < exponent <= HIGHEST_EXPANDED:
            return reduce(self._times, [self._terms(base)] * int(exponent))
        if not (terms := self.terms(base)):
            if exponent.is_negative:
                raise ZeroDivisionError
            return {}
        if exponent.is_Integer:
            shared = frozenset.intersection(*terms)
            rest = sum_of({factors - shared: coefficient for factors, coefficient in terms.items()})
        else:
            shared, rest = self._common(terms)
        if not symbols_of(rest) & self.variables:
            return self._term(raised(shared, exponent), rest**exponent)
        return self._term(monomial([*raised(shared, exponent), (rest, exponent)]), sp.S.One)

    def _logarithm(self, argument: sp.Expr) -> Terms:
        if not (terms := self.terms(argument)):
            raise ZeroDivisionError
        shared, rest = self._common(terms)
        exponentials = [factor for factor in sp.Mul.make_args(rest) if isinstance(factor, sp.exp)]
        rest /= sp.Mul(*exponentials)
        parts = [{monomial([(sp.log(rest), sp.S.One)]): sp.S.One} if rest.has(*self.variables) else {ONE: sp.log(rest)}]
        parts += [self._terms(factor.exp) for factor in exponentials]
        for base, exponent in shared:
            if isinstance(base, sp.exp):
                parts.append(self._terms(exponent * base.exp))
            else:
                parts.append({monomial([(sp.log(base), sp.S.One)]): exponent})
        return _added(parts)


def isolated(
    side: sp.Expr, target: sp.Expr, unknown: sp.Symbol, sign: Callable[[sp.Expr], int] = lambda _: 1
) -> sp.Expr | None:
    """The solution of side = target, by undoing one operation at a time. None unless the unknown stands in one place.

    `sign` tells which root is meant, from the base of a whole power.
    """
    if side == unknown:
        return target
    if side.is_Add or side.is_Mul:
        rest, inner = side.as_independent(unknown, as_Add=side.is_Add)
        if inner.func is not side.func:
            return isolated(inner, target - rest if side.is_Add else target / rest, unknown, sign)
        if side.is_Add and not (slope := side.diff(unknown)).has(unknown) and slope != 0:
            return (target - side.xreplace({unknown: 0})) / slope
    elif isinstance(side, sp.exp):
        return isolated(side.exp, sp.log(target), unknown, sign) if target != 0 else None
    elif isinstance(side, sp.log):
        return isolated(side.args[0], sp.exp(target), unknown, sign)
    elif side.is_Pow and not side.exp.has(unknown):
        if target == 0:
            return isolated(side.base, target, unknown, sign)
        turn = sp.Integer(sign(side.base) if side.exp.is_Integer else 1)
        return isolated(side.base, turn * (turn**side.exp * target) ** (1 / side.exp), unknown, sign)
    return None
