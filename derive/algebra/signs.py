"""The two questions of the algebra: is an expression zero, and what is its sign, under some assumptions?

Every answer is a proof, and "unknown" says only that none was found. Symbols are real and finite. An answer holds at
each point that meets the assumptions and at which the expression has a real value: so a square root is never negative,
and a denominator is never zero.

A sign is read off the expression's form where that can be done. A minimum, a maximum or a formula by cases is taken
case by case. Otherwise each function becomes a variable, with the bounds that are known of it, and
`derive.algebra.inequalities` finds the sign of the resulting polynomials. Each question has the same number of steps.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cached_property, lru_cache, reduce
from itertools import combinations

import sympy as sp

from derive.algebra.exact import substitute
from derive.algebra.identity import Fractions, Steps, TooLongError, Variables, is_zero
from derive.algebra.inequalities import Inequalities, Sign
from derive.algebra.nodes import Argmin, Hh, Named, Root
from derive.algebra.normal import normal_form
from derive.algebra.walk import symbols_of
from derive.errors import RuinlabError

__all__ = ["Assumptions", "Sign", "between"]

# An expression, and the signs that it may have.
Fact = tuple[sp.Expr, Sign]

# What a case or a change to polynomials is charged, in products of two terms.
STEPS_PER_CASE = 1000
# A longer assumption serves only where it stands, word for word, as a factor or a term.
LONGEST_ASSUMPTION = 150
MOST_REMEMBERED = 5000

_MEANINGS = {
    ">": Sign.POSITIVE,
    ">=": Sign.NONNEGATIVE,
    "<": Sign.NEGATIVE,
    "<=": Sign.NONPOSITIVE,
    "==": Sign.ZERO,
    "!=": Sign.NONZERO,
}
_SWITCHES = (sp.Piecewise, sp.Min, sp.Max, sp.Abs, sp.sign, sp.Heaviside)
_WITH_SIGN_OF_ARGUMENT = (sp.sinh, sp.tanh, sp.asinh, sp.atan, sp.erf, sp.sign)


class Assumptions:
    """Relations between any symbols, and what follows from them. The symbols' own assumptions count too.

    A condition that is no relation or conjunction of relations, such as an `Or`, is not used.
    """

    def __init__(self, conditions: Iterable[sp.Basic] = ()) -> None:
        parts = (part for condition in conditions for part in sp.And.make_args(sp.S(condition)))
        self.conditions: tuple[sp.Basic, ...] = tuple(dict.fromkeys(parts))
        self._answers: dict[sp.Expr, Sign] = {}

    def given(self, *conditions: sp.Basic) -> "Assumptions":
        return Assumptions([*self.conditions, *conditions]) if conditions else self

    def is_zero(self, expression: sp.Expr) -> bool:
        written, expression = sp.S(expression), _put_in(sp.S(expression), self._solved)
        if is_zero(written) or expression != written and is_zero(expression):
            return True
        if _is_undefined(expression):
            return False
        normal = normal_form(expression, _Question(self, Steps()).sign)
        if normal != expression and is_zero(normal):
            return True
        roots = (part for part in _parts(expression) if type(part) is Root)
        if any(is_zero(expression + side * root.function(root)) for root in set(roots) for side in (1, -1)):
            return True
        # Without a tie or a switch, inequalities leave room in every direction, and so make nothing vanish.
        may_vanish = Sign.ZERO in self._facts.values() or expression.has(*_SWITCHES)
        return may_vanish and self._signs(expression) is Sign.ZERO

    def sign(self, expression: sp.Expr) -> Sign:
        """What is proved of the sign: positive, nonnegative, zero, nonpositive, negative or unknown."""
        signs = self._signs(sp.S(expression))
        return signs if signs and signs is not Sign.NONZERO else Sign.UNKNOWN

    def proves(self, condition: sp.Basic) -> bool:
        condition = sp.S(condition)
        if condition is sp.true or condition in self.conditions:
            return True
        if isinstance(condition, sp.And):
            return all(map(self.proves, condition.args))
        if isinstance(condition, sp.Or):
            first, *others = condition.args
            return any(map(self.proves, condition.args)) or self.given(~first).proves(sp.Or(*others))
        if not isinstance(condition, sp.Rel) or not all(isinstance(side, sp.Expr) for side in condition.args):
            return False
        if isinstance(condition, sp.Eq):
            return self.is_zero(condition.lhs - condition.rhs)
        return self._signs(condition.lhs - condition.rhs) in _MEANINGS[condition.rel_op]

    def _signs(self, expression: sp.Expr) -> Sign:
        if expression not in self._answers:
            if len(self._answers) > MOST_REMEMBERED:
                self._answers.clear()
            self._answers[expression] = _Question(self, Steps()).sign(_put_in(expression, self._solved))
        return self._answers[expression]

    @cached_property
    def _stated(self) -> list[Fact]:
        relations = [c for c in self.conditions if isinstance(c, sp.Rel)]
        relations = [r for r in relations if all(isinstance(side, sp.Expr) for side in r.args) and not _is_undefined(r)]
        return [(relation.lhs - relation.rhs, _MEANINGS[relation.rel_op]) for relation in relations]

    @cached_property
    def _solved(self) -> dict[sp.Symbol, sp.Expr]:
        """The symbols that equations determine, as a = 2 b does. Two opposite weak inequalities are an equation."""
        solved: dict[sp.Symbol, sp.Expr] = {}
        for gap in [gap for gap, sign in _merged(self._stated).items() if sign is Sign.ZERO]:
            gap = _put_in(gap, solved)
            for term in sp.ordered(sp.Add.make_args(gap)):
                slope, symbol = term.as_coeff_Mul()
                if symbol.is_Symbol and symbol not in symbols_of(gap - term):
                    value = {symbol: (term - gap) / slope}
                    solved = {other: _put_in(earlier, value) for other, earlier in solved.items()} | value
                    break
        return solved

    @cached_property
    def _facts(self) -> dict[sp.Expr, Sign]:
        facts = self._stated + [(symbol, _declared(symbol)) for symbol in self._solved]
        return _merged((_put_in(gap, self._solved), sign) for gap, sign in facts)


def between(symbol: sp.Symbol, low: sp.Expr, high: sp.Expr) -> sp.Basic:
    """The condition that a symbol is inside a range, whose ends may be infinite or the same."""
    if low == high:
        return sp.Eq(symbol, low, evaluate=False)
    return sp.And(sp.Gt(symbol, low, evaluate=False), sp.Lt(symbol, high, evaluate=False))


def _put_in(expression: sp.Expr, values: dict[sp.Symbol, sp.Expr]) -> sp.Expr:
    """The expression stays as it is where the values cannot be put in, as for the variable of an integral."""
    if not values or symbols_of(expression).isdisjoint(values):
        return expression
    binders = expression.atoms(sp.Integral, sp.Sum, sp.Lambda, sp.Derivative, sp.Subs)
    if any(sp.Tuple(*values, *values.values()).has(*binder.variables) for binder in binders):
        return expression
    try:
        return substitute(expression, values)
    except RuinlabError:
        return expression


def _merged(facts: Iterable[Fact]) -> dict[sp.Expr, Sign]:
    """One entry for an expression and its negative."""
    merged: dict[sp.Expr, Sign] = {}
    for gap, sign in facts:
        if -gap in merged:
            gap, sign = -gap, -sign
        if sign is not Sign.UNKNOWN and not gap.is_Number:
            merged[gap] = merged.get(gap, Sign.UNKNOWN) & sign
    return merged


class _Question:
    """The work on one question. What it learns on the way is dropped, so no answer depends on an earlier one."""

    def __init__(self, assumptions: Assumptions, steps: Steps) -> None:
        self._assumptions, self._facts, self._steps = assumptions, assumptions._facts, steps
        self._found: dict[sp.Expr, Sign] = {}

    def sign(self, expression: sp.Expr) -> Sign:
        if expression.is_Number:
            return Sign.UNKNOWN if expression is sp.nan else Sign.of(expression)
        if expression not in self._found:
            # The entry is made first, as the argument may come back to this expression.
            sign = self._found[expression] = self._facts.get(expression) or -self._facts.get(-expression, Sign.UNKNOWN)
            for method in self._methods(expression):
                if sign.is_strict or sign in Sign.ZERO:
                    break
                # SymPy raises the last two where a case makes a comparison meaningless.
                with suppress(TooLongError, ZeroDivisionError, TypeError, ValueError):
                    sign = self._found[expression] = sign & method(expression)
        return self._found[expression]

    def _methods(self, expression: sp.Expr) -> list[Callable[[sp.Expr], Sign]]:
        if self._steps.are_spent:
            return [self._by_form]
        if not expression.is_Add:
            return [self._by_form, self._by_cases, self._by_polynomials]
        # The terms of a sum get only a glance at first, lest they use up the steps that the whole needs.
        glance = _Question(self._assumptions, Steps(0)).sign
        return [glance, self._by_cases, self._by_polynomials, self._by_normal_form, self._by_tangents, self._by_form]

    def _by_form(self, e: sp.Expr) -> Sign:
        if e.is_Symbol or e.is_NumberSymbol:
            return _declared(e)
        if e.is_Add:
            return self._of_sum(e.args)
        if e.is_Mul:
            return math.prod(map(self.sign, e.args), start=Sign.POSITIVE)
        if e.is_Pow:
            return self._of_power(e.base, e.exp)
        if isinstance(e, sp.exp | sp.cosh | sp.erfc):
            return Sign.NONNEGATIVE if _may_be_infinite(e) else Sign.POSITIVE
        if isinstance(e, sp.log):
            return self.sign(e.args[0] - 1)
        if isinstance(e, sp.Abs):
            return self.sign(e.args[0]) ** 2
        if isinstance(e, _WITH_SIGN_OF_ARGUMENT):
            return self.sign(e.args[0])
        if isinstance(e, sp.gamma) and self.sign(e.args[0]) is Sign.POSITIVE:
            return Sign.POSITIVE
        if isinstance(e, sp.uppergamma | sp.expint) and self.sign(e.args[1]) is Sign.POSITIVE:
            return Sign.POSITIVE
        if isinstance(e, Hh) and self.sign(e.args[0] + 1) in Sign.NONNEGATIVE:
            return Sign.POSITIVE
        if isinstance(e, Named):
            return self.sign(e.written_out())
        if isinstance(e, sp.Integral) and len(e.limits) == 1 and len(e.limits[0]) == 3:
            variable, low, high = e.limits[0]
            if (width := self.sign(high - low)) in Sign.NONNEGATIVE:
                y = sp.Dummy()
                return width * self._within([y > low, y < high], e.function.xreplace({variable: y}))
        return _declared(e) if isinstance(e, sp.core.function.AppliedUndef) else Sign.UNKNOWN

    def _of_sum(self, terms: tuple[sp.Expr, ...]) -> Sign:
        infinite = [term for term in terms if term in (sp.oo, -sp.oo)]
        if infinite and all(_is_elementary(term) for term in terms if term not in infinite):
            return Sign.of(infinite[0])
        total = Sign.ZERO
        for term in terms:
            if (total := total + self.sign(term)) is Sign.UNKNOWN:
                break
        return total

    def _of_power(self, base: sp.Expr, exponent: sp.Expr) -> Sign:
        sign = self.sign(base)
        if exponent.is_Integer:
            sign **= int(exponent)
        elif exponent.is_Rational:
            sign &= Sign.NONNEGATIVE if exponent > 0 else Sign.POSITIVE
        elif sign not in Sign.NONNEGATIVE:
            return Sign.UNKNOWN
        else:
            sign |= Sign.POSITIVE
        is_growing = exponent.is_Rational and exponent > 0
        return sign | Sign.ZERO if not is_growing and _may_be_infinite(sp.Tuple(base, exponent)) else sign

    def _by_cases(self, expression: sp.Expr) -> Sign:
        switch = next((part for part in _parts(expression) if isinstance(part, _SWITCHES)), None)
        if switch is None:
            return Sign.UNKNOWN
        signs = Sign(0)
        for conditions, value in _cases(switch):
            if not any(map(self._excludes, conditions)):
                signs |= self._within(conditions, expression.xreplace({switch: value}))
            if signs is Sign.UNKNOWN:
                break
        return signs

    def _excludes(self, condition: sp.Rel) -> bool:
        return not self.sign(condition.lhs - condition.rhs) & _MEANINGS[condition.rel_op]

    def _within(self, conditions: list[sp.Basic], expression: sp.Expr) -> Sign:
        self._steps.spend(STEPS_PER_CASE)
        narrower = self._assumptions.given(*conditions)
        return _Question(narrower, self._steps).sign(_put_in(expression, narrower._solved))

    def _by_polynomials(self, expression: sp.Expr) -> Sign:
        """With powers split as far as they go, so that those which are related share their variables."""
        if _is_undefined(expression) or expression.is_Symbol and not self._bearing_on(expression):
            return Sign.UNKNOWN
        return self._in_variables(expression, Variables(lambda base: self.sign(base) is Sign.POSITIVE), [])

    def _by_normal_form(self, expression: sp.Expr) -> Sign:
        if _is_undefined(expression) or expression.is_rational_function():
            return Sign.UNKNOWN
        normal = normal_form(expression, self.sign)
        return Sign.UNKNOWN if normal == expression else self._by_polynomials(normal)

    def _by_tangents(self, expression: sp.Expr) -> Sign:
        """With each power and logarithm left whole, and compared with its tangent."""
        if _is_undefined(expression):
            return Sign.UNKNOWN
        tangents = [fact for part in dict.fromkeys(_parts(expression)) for fact in self._tangents(part)]
        return self._in_variables(expression, Variables(lambda base: False), tangents) if tangents else Sign.UNKNOWN

    def _tangents(self, part: sp.Expr) -> Iterator[Fact]:
        if isinstance(part, sp.exp):
            z = part.exp
            yield part - 1 - z, self.sign(z) ** 2
            yield 1 - part * (1 - z), self.sign(z) ** 2
            yield part - 1 - z - z**2 / 2, self.sign(z)
        elif isinstance(part, sp.log) and self.sign(u := part.args[0]) is Sign.POSITIVE:
            yield u - 1 - part, self.sign(u - 1) ** 2
            yield part - 1 + 1 / u, self.sign(u - 1) ** 2
        elif _is_power(part) and self.sign(u := part.base) is Sign.POSITIVE:
            p = part.exp
            yield part - 1 - p * (u - 1), self.sign(p) * self.sign(p - 1) * self.sign(u - 1) ** 2

    def _in_variables(self, expression: sp.Expr, variables: Variables, more: list[Fact]) -> Sign:
        self._steps.spend(STEPS_PER_CASE)
        facts = self._bearing_on(expression)
        parts = dict.fromkeys(part for whole in (expression, *(gap for gap, _ in facts)) for part in _parts(whole))
        facts += [fact for part in parts for fact in self._bounds(part)]
        facts += self._comparisons([part for part in _parts(expression) if _is_power(part)])
        facts = [(gap, sign) for gap, sign in facts + more if sign is not Sign.UNKNOWN]
        rational, *gaps = variables.rational([expression, *(gap for gap, _ in facts)])
        known = [(gap, sign) for gap, (_, sign) in zip(gaps, facts, strict=True)]
        known += [(piece, Sign.POSITIVE) for piece in variables.pieces_of_powers()]
        known += [(root, Sign.NONNEGATIVE) for root in variables.squares]

        symbols = sp.Tuple(rational, *(gap for gap, _ in known), *variables.squares.values()).free_symbols
        fractions = Fractions(symbols, self._steps)
        places = {symbol: place for place, symbol in enumerate(fractions.generators)}
        squares = {places[root]: fractions.quotient(square) for root, square in variables.squares.items()}
        polynomials = []
        for gap, sign in known:
            top, bottom = fractions.of(gap)
            odd = [factor for factor, power in bottom.items() if power % 2]
            polynomials.append((reduce(self._steps.times, odd, top), sign))
            polynomials += [(factor, Sign.NONZERO) for factor in bottom]
        top, bottom = fractions.of(rational)
        polynomials += [(factor, Sign.NONZERO) for factor in bottom]
        inequalities = Inequalities(polynomials, squares, self._steps)
        odd = [factor for factor, power in bottom.items() if power % 2]
        signs = [inequalities.sign(factor) ** -1 for factor in odd]
        if all(sign.is_strict for sign in signs):
            return math.prod(signs, start=inequalities.sign(top))
        # A factor whose sign is open may divide the numerator too, and the product has the sign of the quotient.
        return inequalities.sign(reduce(self._steps.times, odd, top))

    def _bearing_on(self, expression: sp.Expr) -> list[Fact]:
        """The assumptions that share a symbol with the expression, or with another that does."""
        usable = [(gap, sign) for gap, sign in self._facts.items() if _is_usable(gap)]
        symbols, reached = frozenset[sp.Symbol](), symbols_of(expression)
        while reached != symbols:
            symbols = reached
            reached = symbols.union(*(symbols_of(gap) for gap, _ in usable if symbols_of(gap) & symbols))
        return [(gap, sign) for gap, sign in usable if symbols_of(gap) <= symbols]

    def _bounds(self, part: sp.Expr) -> Iterator[Fact]:
        """What is known of a part that becomes a variable."""
        if part.is_Add or part.is_Mul or part.is_Rational or part.is_Pow and not _is_power(part):
            return
        yield part, Sign.of(part) if part.is_Number else self._by_form(part)
        if part.is_number:
            yield from _enclosure(part)
        elif _is_power(part):
            yield part - 1, self._sign_of_logarithm(part)
        elif isinstance(part, sp.Abs):
            yield from ((part - side * part.args[0], Sign.NONNEGATIVE) for side in (1, -1))
        elif isinstance(part, sp.Min | sp.Max):
            sign = Sign.NONNEGATIVE if isinstance(part, sp.Max) else Sign.NONPOSITIVE
            yield from ((part - one, sign) for one in part.args if not _is_undefined(one))
        if isinstance(part, Root):
            sign = Sign.NONNEGATIVE if isinstance(part, Argmin) else Sign.POSITIVE
            yield from ((gap, sign) for gap in (part - part.args[1], part.args[2] - part) if not _is_undefined(gap))

    def _sign_of_logarithm(self, power: sp.Expr) -> Sign:
        base, exponent = power.as_base_exp()
        if base is sp.E:
            return self.sign(exponent)
        return self.sign(base - 1) * self.sign(exponent) if self.sign(base) is Sign.POSITIVE else Sign.UNKNOWN

    def _comparisons(self, powers: list[sp.Expr]) -> Iterator[Fact]:
        """Of two powers with the same base, or with the same exponent."""
        for first, second in combinations(dict.fromkeys(powers), 2):
            (a, m), (b, n) = first.as_base_exp(), second.as_base_exp()
            if self.sign(a) is Sign.POSITIVE and self.sign(b) is Sign.POSITIVE:
                if a == b:
                    yield first - second, self.sign(m - n) * (Sign.POSITIVE if a is sp.E else self.sign(a - 1))
                elif m == n:
                    yield first - second, self.sign(a - b) * self.sign(m)


def _cases(switch: sp.Expr) -> list[tuple[list[sp.Rel], sp.Expr]]:
    """Conditions that together cover every point, each with what the switch comes to there."""
    if isinstance(switch, sp.Piecewise):
        test = switch.args[0].cond
        while test.args and not isinstance(test, sp.Rel):
            test = test.args[0]
        if not isinstance(test, sp.Rel):
            raise ValueError("the cases are not told apart by a relation")
        return [([test], switch.xreplace({test: sp.true})), ([test.negated], switch.xreplace({test: sp.false}))]
    if isinstance(switch, sp.Min | sp.Max):
        beats = sp.Le if isinstance(switch, sp.Min) else sp.Ge
        return [([beats(a, b, evaluate=False) for b in switch.args if b != a], a) for a in switch.args]
    inner, *rest = switch.args
    if isinstance(switch, sp.Abs):
        return [([sp.Ge(side * inner, 0, evaluate=False)], side * inner) for side in (1, -1)]
    return [
        ([kind(inner, 0, evaluate=False)], switch.func(n, *rest)) for kind, n in ((sp.Gt, 1), (sp.Eq, 0), (sp.Lt, -1))
    ]


def _parts(expression: sp.Expr) -> Iterator[sp.Expr]:
    """The expression and the parts that its value is made of, from the outside in."""
    yield expression
    if isinstance(expression, Named):
        yield from _parts(expression.written_out())
    elif not isinstance(expression, sp.Piecewise) and isinstance(
        expression, sp.Add | sp.Mul | sp.Pow | sp.core.function.Application
    ):
        for argument in expression.args:
            if isinstance(argument, sp.Expr):
                yield from _parts(argument)


def _is_power(part: sp.Expr) -> bool:
    """An exponential, or a power other than a whole one or that of a square root."""
    return isinstance(part, sp.exp) or part.is_Pow and not (2 * part.exp).is_Integer


def _declared(symbol: sp.Expr) -> Sign:
    sign = Sign.UNKNOWN
    for name in ("positive", "negative", "nonnegative", "nonpositive", "nonzero"):
        if getattr(symbol, f"is_{name}"):
            sign &= Sign[name.upper()]
    return sign


def _enclosure(number: sp.Expr) -> Iterator[Fact]:
    """Fractions on either side of a constant such as log(2), far wider apart than the error of its value."""
    with suppress(RuinlabError, ArithmeticError):
        value = sp.Float(number, 30) if number.is_Float else number.evalf(30, strict=True)
        if value.is_Float and 1e-60 < abs(value) < 1e60:
            middle = sp.Rational(f"{value:.14e}")
            yield from ((side * (number - middle) + abs(middle) / 10**13, Sign.POSITIVE) for side in (1, -1))


@lru_cache(maxsize=4096)
def _is_undefined(expression: sp.Basic) -> bool:
    """Whether a part is infinite or not real, the ranges of roots and integrals aside."""
    if isinstance(expression, Root | sp.Integral | sp.Sum):
        return _is_undefined(expression.function)
    return expression in (sp.nan, sp.zoo, sp.oo, -sp.oo, sp.I) or any(map(_is_undefined, expression.args))


def _is_elementary(expression: sp.Expr) -> bool:
    """Whether its form alone makes it finite wherever it has a value."""
    kinds = (sp.Atom, sp.Add, sp.Mul, sp.Pow, sp.exp, sp.log, sp.Min, sp.Max, sp.Abs)
    return not _is_undefined(expression) and all(isinstance(part, kinds) for part in _parts(expression))


def _may_be_infinite(expression: sp.Basic) -> bool:
    return _is_undefined(expression) or expression.has(sp.Integral, sp.Sum)


@lru_cache(maxsize=4096)
def _is_usable(assumption: sp.Expr) -> bool:
    return sum(1 for _ in sp.preorder_traversal(assumption)) <= LONGEST_ASSUMPTION and not _is_undefined(assumption)
