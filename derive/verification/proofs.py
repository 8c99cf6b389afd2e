"""Proofs by algebra, on one piece of a candidate: that an expression is zero, and what its sign is.

A constant's sign is taken from the model's values, and becomes a stated condition of the proof. A function of one
variable that is monotone has its sign between those at the two ends of its range.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cache

import sympy as sp

from derive.algebra.identity import Prover
from derive.algebra.nodes import Argmin, Implicit, Root
from derive.algebra.signs import Assumptions, Sign
from derive.algebra.walk import symbols_of
from derive.model.assumptions import required
from derive.model.facts import Guard
from derive.model.structure import TIME
from derive.record.steps import SHORT, Record, spelled
from derive.verification.candidate import Candidate
from derive.verification.extent import Extent, at

# A policy with more terms than this, such as one for many assets, is not put in; nor is a longer factor asked for
# its sign.
LARGEST_POLICY, LONGEST_SIGNED = 2000, 60
# No more names are written out in an identity that is this long.
LONGEST_WRITTEN_OUT = 5000
# The derivatives that are tried, in turn, for one that has a plain sign.
MOST_DERIVATIVES = 2


class Proofs:
    def __init__(self, record: Record, candidate: Candidate) -> None:
        self._record, self._pieces, self._switches = record, candidate.pieces, candidate.stand_ins
        # Only the signs that a successful proof has used are to govern the reuse of the result.
        self._asking = record.facts.branch().knowing(record.names)
        self._constants = {*record.facts.values, *record.names}
        self._used: list[sp.Basic] = []
        self._kept_sign = cache(self._sign_of_coefficient)

    def is_zero(self, expression: sp.Expr) -> bool:
        """Names are written out only as far as is needed, the latest first."""
        facts, prover = self._record.facts, Prover()
        zeros = {p: sp.S.Zero for p in facts.structure.parameters if facts.answers.get(sp.Eq(p, 0))}
        names = self._record.names
        # A formula holds from any switch and any values there, so those are written out last. A root is no plainer
        # written out.
        order = [name for name in reversed(names) if name not in self._switches] + list(self._switches)[::-1]
        order = [name for name in order if not isinstance(names[name], Root)]
        while not prover.is_zero(expression.xreplace(zeros)):
            name = next((name for name in order if name in expression.free_symbols), None)
            if name is None or sp.count_ops(expression) > LONGEST_WRITTEN_OUT:
                return False
            expression = spelled(expression, {name: names[name]})
        return True

    def never_positive(self, expression: sp.Expr, extent: Extent, given: Sequence[sp.Basic]) -> list[sp.Basic] | None:
        """The signs of constants under which that is proved, or None."""
        self._used = []
        given = [*extent.conditions, *map(extent.inside, given)]
        sign = self._sign(extent.inside(expression), extent, given, MOST_DERIVATIVES)
        return self._used if sign in Sign.NONPOSITIVE else None

    def _sign(self, expression: sp.Expr, extent: Extent, given: list[sp.Basic], derivatives: int) -> Sign:
        sign = Sign.POSITIVE
        for factor in sp.Mul.make_args(sp.factor_terms(without_positive_factor(expression, extent))):
            if sp.count_ops(factor) > LONGEST_SIGNED and not symbols_of(factor) <= self._constants:
                return Sign.UNKNOWN
            sign *= self._of_factor(factor, extent, given, derivatives)
            if sign is Sign.UNKNOWN:
                break
        return sign

    def _of_factor(self, factor: sp.Expr, extent: Extent, given: list[sp.Basic], derivatives: int) -> Sign:
        if symbols_of(factor) <= self._constants:
            return self._of_constant(factor)
        used = list(self._used)
        if factor.is_Add:
            by_terms = sum((self._sign(term, extent, given, 0) for term in factor.args), Sign.ZERO)
            if by_terms is not Sign.UNKNOWN:
                return by_terms
            self._used = list(used)
            if (by_monotony := self._by_monotony(factor, extent, given, derivatives)) is not Sign.UNKNOWN:
                return by_monotony
            self._used = used
            # The algebra knows too little of exponentials to weigh one against another.
            if any(part.has(*extent.spans) for part in factor.atoms(sp.exp)):
                return Sign.UNKNOWN
        return self._by_algebra(factor, extent, given)

    def _by_algebra(self, factor: sp.Expr, extent: Extent, given: list[sp.Basic]) -> Sign:
        known = [
            condition
            for condition in given
            if not symbols_of(condition).isdisjoint(symbols_of(factor) - self._constants)
        ]
        for part in sp.ordered(sp.Tuple(factor, *known).atoms(sp.Symbol, sp.Add)):
            if part in extent.piece.coefficients:
                condition, rests_on = self._kept_sign(part)
                known.append(condition)
                self._used += rests_on
            elif symbols_of(part) <= self._constants and (sign := self._of_constant(part)).is_strict:
                known.append(_stated(part, sign))
        return Assumptions(known).sign(factor)

    def _of_constant(self, constant: sp.Expr) -> Sign:
        if constant.is_Pow and constant.exp.is_Integer and constant.exp.is_odd:
            return self._of_constant(constant.base) ** int(constant.exp)
        if constant.is_Add and constant.could_extract_minus_sign():
            return -self._of_constant(-constant)
        assumed = required(self._record.facts.structure) if sp.count_ops(constant) <= SHORT else Assumptions()
        if (sign := assumed.sign(constant)).is_strict or sign is Sign.ZERO:
            return sign
        # A constant that vanishes by its definition is too close a call for the numbers.
        value, error = self._asking.given(self._record.names).estimate(constant)
        if not abs(value) > error and self.is_zero(constant):
            return Sign.ZERO
        if abs(value) > error or not math.isfinite(error) and not constant.is_Add:
            for sign in (Sign.POSITIVE, Sign.NEGATIVE):
                if self._asking.holds(Guard(_stated(constant, sign))):
                    self._used.append(_stated(constant, sign))
                    return sign
        return Sign.UNKNOWN

    def _by_monotony(self, factor: sp.Expr, extent: Extent, given: list[sp.Basic], derivatives: int) -> Sign:
        function = extent.with_coefficients(factor)
        variables = list(symbols_of(function) - self._constants)
        if not (derivatives and len(variables) == 1 and variables[0] in extent.spans):
            return Sign.UNKNOWN
        (variable,) = variables
        # Across a pole or a jump a function need not be monotone, whatever the sign of its derivative.
        divisors = [power.base for power in function.atoms(sp.Pow) if power.has(variable) and not power.exp.is_positive]
        is_smooth = not function.has(Implicit, sp.Integral, sp.Piecewise, sp.Min, sp.Max, sp.Abs)
        if is_smooth and all(self._sign(base, extent, given, derivatives - 1).is_strict for base in divisors):
            span = extent.spans[variable]
            slope = self._sign(function.diff(variable), extent, given, derivatives - 1)
            for end, inward in ((span.low, slope), (span.high, -slope)):
                if inward is not Sign.UNKNOWN and not end.is_infinite:
                    if (sign := self._of_constant(at(function, variable, end)) + inward) is not Sign.UNKNOWN:
                        return sign
        return Sign.UNKNOWN

    def _sign_of_coefficient(self, name: sp.Symbol) -> tuple[sp.Basic, list[sp.Basic]]:
        """Going back from the horizon, a coefficient keeps its sign if its ODE never carries it across zero."""
        outer, self._used, condition = self._used, [], sp.true
        with suppress(TypeError):
            sign, is_strict, family = Sign.ZERO, False, [name]
            # The list grows by the coefficients that feed a member, as the other regimes' do. All keep one sign.
            for member in family:
                signs, feeders = self._pushes_at_zero(member)
                sign = sum(signs, sign)
                is_strict = is_strict or (member == name and (signs[0].is_strict or signs[-1].is_strict))
                family += [feeder for feeder in feeders if feeder not in family]
            if sign.is_strict and is_strict:
                condition = _stated(name, sign)
        used, self._used = self._used, outer
        return condition, used

    def _pushes_at_zero(self, name: sp.Symbol) -> tuple[list[Sign], list[sp.Symbol]]:
        """The signs of its value at the horizon and of what drives it at zero; and the coefficients that add to it."""
        last, feeders = self._pieces[-1], dict[sp.Symbol, None]()
        signs = [self._of_constant(at(last.coefficients[name], TIME, last.high))]
        for piece in self._pieces:
            rate = piece.rates[name].xreplace(piece.levels)
            push = -rate.xreplace({name: sp.S.Zero})
            weights = {other: push.diff(other) for other in piece.rates if push.has(other)}
            rest = push.xreplace(dict.fromkeys(weights, sp.S.Zero))
            if not (rate.is_polynomial(name) and sp.Tuple(rest, *weights.values()).free_symbols <= self._constants):
                return [Sign.UNKNOWN], []
            if not all(self._of_constant(weight) in Sign.NONNEGATIVE for weight in weights.values()):
                return [Sign.UNKNOWN], []
            signs.append(self._of_constant(rest))
            feeders |= dict.fromkeys(weights)
        return signs, list(feeders)


def _stated(expression: sp.Expr, sign: Sign) -> sp.Basic:
    return (sp.Gt if sign is Sign.POSITIVE else sp.Lt)(expression, 0, evaluate=False)


def with_powers_split(expression: sp.Expr, extent: Extent) -> sp.Expr:
    """(a b)^p as a^p b^p where a is positive: a variable that is, or a base of a fractional power in the value."""
    powers = sp.Tuple(*extent.piece.values).atoms(sp.Pow)
    positive = {power.base for power in powers if power.base.is_Symbol and not power.exp.is_Integer}
    positive |= {variable for variable, span in extent.spans.items() if span.low == 0}
    twins = {symbol: sp.Dummy(positive=True) for symbol in positive}
    products = {power for power in expression.atoms(sp.Pow) if not power.exp.is_Integer and power.base.has(*twins)}
    back = {twin: symbol for symbol, twin in twins.items()}
    return expression.xreplace({p: sp.expand_power_base(p.xreplace(twins)).xreplace(back) for p in products})


def under_policy(expression: sp.Expr, extent: Extent) -> sp.Expr:
    """Within its own root, a control is a bound variable. A policy that is too long stays out."""
    if sum(expression.count(u) * sp.count_ops(rule) for u, rule in extent.policy.items()) > LARGEST_POLICY:
        return expression
    roots = {root: root for root in expression.atoms(Argmin)}
    return expression.xreplace({**roots, **extent.policy}).xreplace(extent.piece.levels)


def without_positive_factor(expression: sp.Expr, extent: Extent) -> sp.Expr:
    """Without the exponentials, and the powers of a wealth, that all its terms share. They have no say in its sign."""
    expression = expression.xreplace(extent.wealths)
    positive = {variable for variable, span in extent.spans.items() if span.low == 0 and variable != TIME}

    def is_positive(factor: sp.Expr) -> bool:
        return isinstance(factor, sp.exp) or factor.as_base_exp()[0] in positive

    def split(power: sp.Expr) -> sp.Expr:
        base, exponent = power.as_base_exp()
        return sp.Mul(*(base**term for term in sp.Add.make_args(sp.expand_mul(exponent))))

    powers = {power: split(power) for power in expression.atoms(sp.exp, sp.Pow) if is_positive(power)}
    names = {part: sp.Dummy() for part in expression.atoms(sp.Integral, Implicit)}
    factors = sp.Mul.make_args(sp.factor_terms(expression.xreplace(powers | names)))
    if not any(map(is_positive, factors)):
        return expression
    rest = sp.Mul(*(factor for factor in factors if not is_positive(factor)))
    return rest.xreplace({name: part for part, name in names.items()})
