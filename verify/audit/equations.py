"""Two equations are the same if, cleared of denominators, their ratio does not depend on the unknowns."""

from functools import lru_cache

import sympy as sp

from derive.algebra.nodes import Implicit
from derive.algebra.walk import UndefinedError, symbols_of
from derive.errors import RuinlabError
from verify.audit.points import Point, distinct_parts
from verify.audit.symbols import Printed, Unknown, with_exact_decimals


def residual(equation: sp.Basic) -> sp.Expr:
    if isinstance(equation, sp.Eq):
        return equation.lhs - equation.rhs
    if not isinstance(equation, sp.Expr):
        raise RuinlabError("an equation can only be compared with an equation.")
    return equation


def as_equations(point: Point, pair: sp.Rel) -> sp.Rel:
    """A parameter or a sum of them that is zero may leave a factor common to all terms, so it is put in first."""
    facts = point.case.facts
    zeros = {symbol: value for symbol, value in facts.values.items() if value == 0}
    sums = (part for part in distinct_parts(pair) if part.is_Add and symbols_of(part) <= facts.values.keys())
    zeros |= {part: sp.S.Zero for part in sums if not part.has(Unknown) and facts.branch().vanishes(part)}
    first, second = (residual(side).xreplace(zeros) for side in pair.args)
    if first.has(sp.zoo, sp.nan) or second.has(sp.zoo, sp.nan):
        raise UndefinedError("an equation divides by a parameter that is zero.")
    return _ratios(first, second, frozenset(facts.values), facts.structure.state)


@lru_cache(maxsize=200)
def _ratios(first: sp.Basic, second: sp.Basic, constants: frozenset[sp.Symbol], state: sp.Symbol) -> sp.Eq:
    """That the ratio is the same for two choices of the unknowns: of V, the controls and other free variables."""
    one, other = _cleared(first), _cleared(second)
    if one == 0 or other == 0:
        raise RuinlabError("one of the equations says only that 0 = 0.")
    if one.has(Unknown) != other.has(Unknown):
        raise RuinlabError("only one of the equations holds the unknown function.")
    ratio, parts = other / one, distinct_parts(sp.Tuple(one, other))
    symbols = {s for s in sp.Tuple(one, other).free_symbols if not isinstance(s, Printed)}
    functions = {part for part in parts if isinstance(part, Unknown)}
    unknowns = (
        symbols - constants - {state} if functions or symbols - constants - {state} else symbols & {state} or symbols
    )
    again = ratio.xreplace({s: s * sp.Rational(7 + i, 11 + i) for i, s in enumerate(sorted(unknowns, key=str))})
    return sp.Eq(ratio, again.replace(Unknown, lambda _, *rest: Unknown(1, *rest)), evaluate=False)


def _cleared(expression: sp.Expr) -> sp.Expr:
    """The numerator, without the factors that are single symbols, values of V or exponentials."""
    expression = with_exact_decimals(expression)
    hidden = {
        part: sp.Dummy() for part in distinct_parts(expression) if isinstance(part, sp.Integral | Implicit | Unknown)
    }
    top = sp.factor_terms(sp.expand(sp.numer(sp.together(expression.xreplace(hidden)))))
    kept = [factor for factor in sp.Mul.make_args(top) if factor.as_base_exp()[0].is_Add]
    return (sp.Mul(*kept) if kept else top).xreplace({symbol: part for part, symbol in hidden.items()})
