"""Targeted rewrites that shorten a formula. Unlike `simplify`, they always return."""

from collections.abc import Callable, Iterable
from functools import lru_cache
from itertools import combinations

import sympy as sp

from derive.algebra.exact import has_infinity

LARGEST_FACTORED = 200
MOST_GROUPED = 12


def algebraically(rewrite: Callable[[sp.Expr], sp.Expr], expression: sp.Expr) -> sp.Expr:
    """Apply a polynomial rewrite, with functions and roots treated as plain symbols so that they stay whole."""
    kinds = (sp.Function, sp.Pow, sp.Min, sp.Max, sp.Integral, sp.Derivative, sp.Subs, sp.Lambda)
    names: dict[sp.Expr, sp.Symbol] = {}

    def hide(part: sp.Expr) -> sp.Expr:
        if part.is_Add or part.is_Mul or (part.is_Pow and part.exp.is_Integer):
            return part.func(*map(hide, part.args))
        if isinstance(part, kinds) or part.args:
            return names.setdefault(part, sp.Symbol(f"_{len(names):03}"))
        return part

    return rewrite(hide(expression)).xreplace({name: part for part, name in names.items()})


def hoist_constants(expression: sp.Basic, variables: Iterable[sp.Symbol]) -> tuple[sp.Basic, dict[sp.Symbol, sp.Expr]]:
    """Name each largest part that is free of the variables. Returns the new expression, and what the names mean."""
    variables = set(variables)
    names: dict[sp.Expr, sp.Symbol] = {}

    def hoist(part: sp.Basic) -> sp.Basic:
        if isinstance(part, sp.Expr) and not part.free_symbols & variables:
            return part if part.is_Number else names.setdefault(part, sp.Symbol(f"_c{len(names)}"))
        if part.is_Add or part.is_Mul:
            varying = [argument for argument in part.args if argument.free_symbols & variables]
            constant = part.func(*(argument for argument in part.args if argument not in varying))
            return part.func(hoist(constant), *map(hoist, varying))
        return part.func(*map(hoist, part.args)) if part.args else part

    return hoist(expression), {name: part for part, name in names.items()}


def tidy(expression: sp.Expr) -> sp.Expr:
    """The shortest of the expression and its factored forms."""
    if has_infinity(expression):
        return expression
    return algebraically(_shortest, expression)


@lru_cache(maxsize=2048)
def _shortest(expression: sp.Expr) -> sp.Expr:
    forms = [expression, sp.factor_terms(expression)]
    if sp.count_ops(expression) <= LARGEST_FACTORED:
        factored = sp.factor(expression)
        forms += [factored, _grouped(factored)]
        if expression.is_Add and sp.denom(factored) != 1:
            forms.append(_grouped(sp.expand(factored)))
    return min(reversed(forms), key=sp.count_ops)


@lru_cache(maxsize=2048)
def _grouped(expression: sp.Expr) -> sp.Expr:
    """Each sum, with the common factors of its terms taken out greedily."""
    if expression.is_Mul:
        return sp.Mul(*map(_grouped, _with_squares_joined(expression).args))
    if expression.is_Pow:
        return _grouped(expression.base) ** expression.exp
    terms = sp.Add.make_args(expression)
    if not 2 < len(terms) <= MOST_GROUPED:
        return expression
    sharing = [[term for term in terms if _divides(s, term)] for s in sorted(expression.free_symbols, key=str)]
    shared = max((group for group in sharing if len(group) < len(terms)), key=len, default=[])
    if len(shared) < 2:
        return expression
    rest = _grouped(sp.factor(expression - sp.Add(*shared)))
    return min(expression, _grouped(sp.factor(sp.Add(*shared))) + rest, key=sp.count_ops)


def _with_squares_joined(product: sp.Expr) -> sp.Expr:
    """(a - b)(a + b) as a^2 - b^2."""
    powers = [factor.as_base_exp() for factor in product.args]
    for (first, m), (second, n) in combinations([power for power in powers if len(sp.Add.make_args(power[0])) == 2], 2):
        if m == n and len(sp.Add.make_args(joined := sp.expand(first * second))) == 2:
            return sp.Mul(*(b**e for b, e in powers if b not in (first, second)), joined**m, evaluate=False)
    return product


def _divides(symbol: sp.Symbol, term: sp.Expr) -> bool:
    return any(base == symbol and power > 0 for base, power in (f.as_base_exp() for f in sp.Mul.make_args(term)))
