"""Where the states, the controls and the claims may lie, and the signs and bounds of an expression there.

The signs of constants are asked of `Facts`. Those that the model does not assume are kept, as the conditions that a
finding must state.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce

import sympy as sp

from derive.algebra.signs import Assumptions, Sign
from derive.algebra.special import BetaHead, GammaHead, GammaTail, LogNormalTail
from derive.algebra.tidy import hoist_constants, tidy
from derive.algebra.walk import symbols_of
from derive.language.expectation import Mean, is_unspecified
from derive.language.unparse import unparse
from derive.model.assumptions import reduced, required
from derive.model.facts import Facts, Guard
from derive.model.structure import TIME

Range = tuple[sp.Expr, sp.Expr]
Comparison = Callable[[sp.Expr, sp.Expr], sp.Expr]

# Stands for a bound that is finite, but not known.
LARGE = sp.Dummy("K", positive=True)
EVERYWHERE: Range = (-sp.oo, sp.oo)
# A longer constant goes straight to the values, and a longer condition is not written out in a statement.
LONGEST = 40

_PROBABILITIES = (BetaHead, GammaHead, GammaTail, LogNormalTail, sp.Heaviside)
_BOUNDED: dict[type, Range] = {
    **dict.fromkeys((sp.sin, sp.cos, sp.tanh, sp.erf, sp.sign), (-sp.S.One, sp.S.One)),
    **dict.fromkeys(_PROBABILITIES, (sp.S.Zero, sp.S.One)),
    sp.atan: (-sp.pi / 2, sp.pi / 2),
    sp.erfc: (sp.S.Zero, sp.Integer(2)),
}


@dataclass(frozen=True)
class Region:
    facts: Facts
    # The closed range of each variable. Its ends are constants.
    ranges: Mapping[sp.Symbol, Range]
    # The time, and the symbols that stand for continuous functions of it, with their formulas.
    timed: Mapping[sp.Symbol, sp.Expr] = field(default_factory=dict)
    # What the answers so far have taken from the parameters' values. Regions that are made from this one share it.
    relied_on: list[sp.Basic] = field(default_factory=list)

    def where(self, ranges: Mapping[sp.Symbol, Range]) -> "Region":
        return replace(self, ranges={**self.ranges, **ranges})

    def variables_in(self, expression: sp.Basic) -> list[sp.Symbol]:
        return [variable for variable in self.ranges if variable in symbols_of(expression)]

    def is_constant(self, expression: sp.Basic) -> bool:
        return not self.variables_in(expression) and symbols_of(expression).isdisjoint({*self.timed, LARGE})

    def side(self, constant: sp.Expr | int) -> int | None:
        """The sign of a constant, as 1, 0 or -1."""
        constant = sp.S(constant)
        if constant.is_Number:
            return None if constant is sp.nan else int(sp.sign(constant))
        if not self.is_constant(constant) or is_unspecified(constant):
            return None
        if sp.count_ops(constant) <= LONGEST:
            assumed = required(self.facts.structure).sign(constant)
            if assumed in _SIDES:
                return _SIDES[assumed]
        for side, kind in ((1, sp.Gt), (-1, sp.Lt), (0, sp.Eq)):
            if self.facts.holds(Guard(condition := kind(constant, 0, evaluate=False))):
                self.relied_on.append(condition)
                return side
        return None

    def has_sign(self, constant: sp.Expr, relation: type[sp.Rel]) -> bool:
        """Whether a constant stands in that relation to zero, which is then all that is relied on."""
        known = len(self.relied_on)
        side = self.side(constant)
        holds, was_asked = side is not None and bool(relation(side, 0)), len(self.relied_on) > known
        self.relied_on[known:] = [relation(constant, 0, evaluate=False)] if holds and was_asked else []
        return holds

    def proves(self, expression: sp.Expr, wanted: Sign, inside: tuple[sp.Symbol, ...] = ()) -> bool:
        """Whether the expression has such a sign throughout. The variables `inside` keep off their ranges' ends."""
        expression = sp.S(expression)
        if self.is_constant(expression):
            side = self.side(expression)
            return side is not None and Sign.of(side) in wanted
        asked = len(self.relied_on)
        if not self.variables_in(expression) and sp.count_ops(expression) <= LONGEST:
            expression = expression.xreplace(self.timed)
        # Nothing is known of the functions of time here, so the algebra would search in vain.
        is_timed = expression.has(*(set(self.timed) - {TIME}))
        if not is_timed and sp.count_ops(expression) <= 2 * LONGEST and self._by_algebra(expression, wanted, inside):
            return True
        del self.relied_on[asked:]
        # A bound may need a comparison of constants, as c - u > 0 does for u up to a cap.
        low, high = self.extent(expression)
        sides = {self.side(end) for end in (low, high)}
        if sides <= {side for side in (-1, 0, 1) if Sign.of(side) in wanted} and sides != {1, -1}:
            return True
        del self.relied_on[asked:]
        return False

    def _by_algebra(self, expression: sp.Expr, wanted: Sign, inside: tuple[sp.Symbol, ...]) -> bool:
        """From what the model assumes, and then from the signs of the expression's constants and parameters too."""
        assumptions = self._assumptions(expression, inside)
        if assumptions.sign(expression) in wanted:
            return True
        constants = hoist_constants(expression, [*self.ranges, *self.timed])[1].values()
        ends = [end for variable in self.variables_in(expression) for end in self.ranges[variable]]
        parameters = sp.Tuple(expression, *ends).free_symbols & self.facts.values.keys()
        for known in (constants, sp.ordered(parameters)):
            sides = {constant: self.side(constant) for constant in known}
            signs = [_RELATIONS[side](one, 0, evaluate=False) for one, side in sides.items() if side is not None]
            assumptions = assumptions.given(*signs)
            if signs and assumptions.sign(expression) in wanted:
                return True
        return False

    def _assumptions(self, expression: sp.Expr, inside: tuple[sp.Symbol, ...]) -> Assumptions:
        conditions = []
        for variable in self.variables_in(expression):
            below, (low, high) = sp.Lt if variable in inside else sp.Le, self.ranges[variable]
            conditions += [below(low, variable, evaluate=False)] if low != -sp.oo else []
            conditions += [below(variable, high, evaluate=False)] if high != sp.oo else []
        return required(self.facts.structure).given(*conditions)

    def larger(self, first: sp.Expr, second: sp.Expr) -> sp.Expr:
        """The larger of two bounds, or at least a bound on both."""
        if first == second or first == sp.oo or second == -sp.oo:
            return first
        if second == sp.oo or first == -sp.oo:
            return second
        if sp.Tuple(first, second).has(LARGE):
            # Of the unknown bound, only its sign is known.
            other = second if first == -LARGE else first if second == -LARGE else LARGE
            return LARGE if other.has(LARGE) else self.larger(other, sp.S.Zero)
        side = self.side(first - second)
        return LARGE if side is None else first if side >= 0 else second

    def smaller(self, first: sp.Expr, second: sp.Expr) -> sp.Expr:
        return -self.larger(-first, -second)

    def extent(self, expression: sp.Expr) -> Range:
        """A lower and an upper bound, by the arithmetic of intervals."""
        low, high = self._extent(sp.S(expression))
        if low is sp.nan or high is sp.nan:
            return EVERYWHERE
        return -LARGE if low.has(LARGE) else low, LARGE if high.has(LARGE) else high

    def is_bounded(self, expression: sp.Expr) -> bool:
        low, high = self.extent(expression)
        return low != -sp.oo and high != sp.oo

    def _extent(self, e: sp.Expr) -> Range:
        if e in self.ranges:
            return self.ranges[e]
        if self.is_constant(e) and not isinstance(e, sp.Piecewise):
            return e, e
        if type(e) in _BOUNDED:
            return _BOUNDED[type(e)]
        if not self.variables_in(e):
            return self._extent_in_time(e)
        if e.is_Add:
            return self._of_a_parabola(e) or self._of_a_sum(e)
        if e.is_Mul:
            constant, varying = e.as_independent(*self.ranges, as_Add=False)
            return reduce(self._product, map(self.extent, (constant, *sp.Mul.make_args(varying))))
        if e.is_Pow and self.is_constant(e.exp):
            return self._power(self.extent(e.base), e.exp)
        if isinstance(e, sp.exp):
            low, high = self.extent(e.exp)
            return sp.S.Zero if low.has(LARGE) else sp.exp(low), sp.exp(high)
        if isinstance(e, sp.log):
            low, high = self.extent(e.args[0])
            return sp.log(low) if self.side(low) == 1 else -sp.oo, sp.log(high) if high != 0 else -sp.oo
        if isinstance(e, sp.Abs):
            return self._magnitude(self.extent(e.args[0]))
        if isinstance(e, Mean):
            return self.extent(e.args[0])
        if isinstance(e, sp.Min | sp.Max):
            lows, highs = zip(*map(self.extent, e.args), strict=True)
            if isinstance(e, sp.Max):
                return self._sharpest(lows, self.larger, -LARGE), reduce(self.larger, highs)
            return reduce(self.smaller, lows), self._sharpest(highs, self.smaller, LARGE)
        if isinstance(e, sp.Piecewise):
            lows, highs = zip(*(region.extent(piece) for region, piece in self.cases(e)), strict=True)
            return reduce(self.smaller, lows), reduce(self.larger, highs)
        return EVERYWHERE

    def _sharpest(self, bounds: tuple[sp.Expr, ...], better: Comparison, unknown: sp.Expr) -> sp.Expr:
        """Of bounds that all hold."""
        known = [bound for bound in bounds if not bound.has(LARGE) and not bound.is_infinite]
        if not known:
            return unknown if unknown in bounds else bounds[0]
        best = reduce(better, known)
        return known[0] if best.has(LARGE) else best

    def _extent_in_time(self, e: sp.Expr) -> Range:
        sign = Sign.UNKNOWN
        if sp.count_ops(written := e.xreplace(self.timed)) <= LONGEST // 2:
            sign = required(self.facts.structure).sign(written)
        return sp.S.Zero if sign in Sign.NONNEGATIVE else -LARGE, sp.S.Zero if sign in Sign.NONPOSITIVE else LARGE

    def _of_a_sum(self, e: sp.Expr) -> Range:
        lows, highs = zip(*map(self.extent, e.args), strict=True)
        return -sp.oo if -sp.oo in lows else sp.Add(*lows), sp.oo if sp.oo in highs else sp.Add(*highs)

    def _of_a_parabola(self, e: sp.Expr) -> Range | None:
        """Term by term, the bounds of a line or a parabola in one variable would be too wide."""
        u, *others = self.variables_in(e)
        if others or not e.is_polynomial(u) or e.has(*self.timed, LARGE) or sp.degree(e, u) > 2:
            return None
        if sp.Tuple(*self.ranges[u]).has(LARGE):
            return None
        c, b, a = (e.diff(u, n).xreplace({u: sp.S.Zero}) / sp.factorial(n) for n in range(3))
        bend, (low, high) = self.side(a), self.ranges[u]
        if bend is None or (bend == 0 and (slope := self.side(b)) is None):
            return None
        values = []
        for end in (low, high):
            if not end.is_infinite:
                values.append(e.xreplace({u: end}))
            else:
                values.append(bend * sp.oo if bend else slope * end if slope else c)
        vertex = -b / (2 * a) if bend else low
        if bend and self.larger(vertex, low) != low and self.smaller(vertex, high) != high:
            values.append(c - b**2 / (4 * a))
        return reduce(self.smaller, values), reduce(self.larger, values)

    def _times(self, first: sp.Expr, second: sp.Expr) -> sp.Expr:
        if first == 0 or second == 0:
            return sp.S.Zero
        if not any(one.is_infinite or one.has(LARGE) for one in (first, second)):
            return first * second
        sides = [int(sp.sign(one)) if one in (LARGE, -LARGE) else self.side(one) for one in (first, second)]
        if 0 in sides:
            return sp.S.Zero
        size = sp.oo if first.is_infinite or second.is_infinite else LARGE
        return sp.nan if None in sides else sp.Mul(*sides) * size

    def _product(self, first: Range, second: Range) -> Range:
        if first[0] == first[1] and (side := self.side(first[0])) is not None:
            low, high = (self._times(first[0], end) for end in second)
            return (low, high) if side >= 0 else (high, low)
        corners = [self._times(one, other) for one in first for other in second]
        if sp.nan in corners:
            return EVERYWHERE if any(end.is_infinite for end in (*first, *second)) else (-LARGE, LARGE)
        return reduce(self.smaller, corners), reduce(self.larger, corners)

    def _magnitude(self, extent: Range) -> Range:
        low, high = extent
        least = low if self.side(low) == 1 else -high if self.side(high) == -1 else sp.S.Zero
        return least, self.larger(-low, high)

    def _power(self, base: Range, exponent: sp.Expr) -> Range:
        side = self.side(exponent)
        if side is None:
            return EVERYWHERE
        if side == 0:
            return sp.S.One, sp.S.One
        low, high = self._magnitude(base)

        def raised(end: sp.Expr, is_upper: bool) -> sp.Expr:
            if end == sp.oo or end == 0:
                return sp.oo if (end == sp.oo) == (side > 0) else sp.S.Zero
            return end**exponent if not end.has(LARGE) else LARGE if is_upper else sp.S.Zero

        least, most = (low, high) if side > 0 else (high, low)
        least, most = raised(least, False), raised(most, True)
        # A power that is not whole has a value only for a positive base.
        if exponent.is_odd and self.side(base[0]) not in (0, 1):
            return (-most, -least) if self.side(base[1]) in (0, -1) else (-most, most)
        return least, most

    def cases(self, piecewise: sp.Piecewise) -> list[tuple["Region", sp.Expr]]:
        """Each piece, with a region that holds the points at which it applies."""
        found, rest = [], self
        for piece, condition in piecewise.args:
            found.append((rest._narrowed(condition), piece))
            rest = rest._narrowed(~condition)
        return found

    def _narrowed(self, condition: sp.Basic) -> "Region":
        if isinstance(condition, sp.Lt | sp.Le | sp.Gt | sp.Ge):
            less, more = condition.lts, condition.gts
            if less in self.ranges and self.is_constant(more) and self.ranges[less][1] == sp.oo:
                return self.where({less: (self.ranges[less][0], more)})
            if more in self.ranges and self.is_constant(less) and self.ranges[more][0] == -sp.oo:
                return self.where({more: (less, self.ranges[more][1])})
        return self

    def conditions(self) -> str:
        """A sentence with what was taken from the values, or nothing if the model assumes it all."""
        structure, stated, is_more = self.facts.structure, [], False
        for condition in dict.fromkeys(self.relied_on):
            if sp.count_ops(condition) > LONGEST or not symbols_of(condition) <= set(structure.parameters):
                is_more = True
            elif (short := _in_short(self.facts, condition)) is not sp.true and unparse(short) not in stated:
                stated.append(unparse(short))
        parts = [text.replace("**", "^").replace("==", "=") for text in stated]
        parts += ["the solution's constants have the signs that they have here"] if is_more else []
        if not parts:
            return ""
        return f" This holds where {', '.join(parts[:-1])}{' and ' if parts[1:] else ''}{parts[-1]}."


def _in_short(facts: Facts, condition: sp.Rel) -> sp.Basic:
    """With the terms that are taken away brought to the right, as in mu < delta."""
    short = reduced(facts.structure, condition.func(tidy(condition.lhs), 0))
    if not isinstance(short, sp.Rel) or short.rhs != 0:
        return short
    right = -sp.Add(*(term for term in sp.Add.make_args(short.lhs) if term.could_extract_minus_sign()))
    left = short.lhs + right
    return short.func(left, right, evaluate=False) if left != 0 else short.reversed.func(right, 0, evaluate=False)


_SIDES = {Sign.POSITIVE: 1, Sign.ZERO: 0, Sign.NEGATIVE: -1}
_RELATIONS = {1: sp.Gt, 0: sp.Eq, -1: sp.Lt}
