"""What small change would mend a refuted formula."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import mpmath as mp
import sympy as sp

from derive.algebra.walk import symbols_of
from derive.errors import RuinlabError
from derive.record.steps import spelled
from verify.audit.points import Point, digits, distinct_parts
from verify.audit.symbols import Derived, Printed

AGREEMENT = 1e-25


def hints(point: Point, left: sp.Expr, right: sp.Expr) -> Iterator[str]:
    """The sides are compared on the counterexample's own branch, at points close to it."""
    if any(isinstance(part, Derived) for part in distinct_parts(sp.Tuple(left, right))):
        return
    symbols = sorted((s for s in symbols_of(sp.Tuple(left, right)) if not isinstance(s, Printed)), key=str)
    nearby = [
        {
            s: point.coordinate(s) * (1 + sp.Rational(n * (i + 1), 997)) + sp.Rational(n, 9973)
            for i, s in enumerate(symbols)
        }
        for n in range(3)
    ]

    def pairs(one: sp.Expr, other: sp.Expr) -> list[tuple[mp.mpf, mp.mpf]]:
        try:
            return [(at.measure(one)[0], at.measure(other)[0]) for at in (replace(point, variables=v) for v in nearby)]
        except RuinlabError:
            return []

    def agree(one: sp.Expr, other: sp.Expr) -> bool:
        found = pairs(one, other)
        return bool(found) and all(mp.isfinite(a) and abs(a - b) <= AGREEMENT * abs(a) for a, b in found)

    def constant(combine: Callable[[mp.mpf, mp.mpf], mp.mpf]) -> mp.mpf | None:
        with mp.workprec(120):
            found = [combine(a, b) for a, b in pairs(left, right) if a and mp.isfinite(a + b)]
            same = len(found) == 3 and symbols and all(abs(f - found[0]) <= AGREEMENT * abs(found[0]) for f in found)
        return found[0] if same and found[0] else None

    if (factor := constant(lambda a, b: b / a)) is not None:
        yield (
            "The sign is reversed."
            if factor == -1
            else f"The right side is the left times the constant factor {digits(factor, 15)}."
        )
    elif (offset := constant(lambda a, b: b - a)) is not None:
        yield f"The right side is the left plus the constant {digits(offset, 15)}."
    for side, other in ((right, left), (left, right)):
        roots = [p for p in distinct_parts(side) if p.is_Pow and p.exp == sp.S.Half and not p.base.is_Atom][:4]
        if (
            factor != -1
            and not side.has(sp.Piecewise, sp.Min, sp.Max)
            and any(agree(other, side.xreplace({root: -root})) for root in roots)
        ):
            yield "It is the other root: it holds with the opposite sign before the square root."
            break
    parameters = [symbol for symbol in symbols if symbol in point.case.facts.values]
    for value in (sp.S.One, sp.S.Zero):
        mends = [s for s in parameters if agree(*(spelled(side, {s: value}) for side in (left, right)))]
        if allowed := [s for s in mends if _is_allowed(point, s, value)]:
            yield f"It holds when {' or '.join(f'{symbol} = {value}' for symbol in allowed)}."
            break
    for missing in (symbol**power for symbol in parameters for power in (1, -1)):
        if agree(left, right * missing):
            yield f"It holds with a factor {missing} on the right side."


def _is_allowed(point: Point, symbol: sp.Symbol, value: sp.Expr) -> bool:
    try:
        point.moved(symbol, value)
    except RuinlabError:
        return False
    return True
