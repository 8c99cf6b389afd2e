"""Cut a range into intervals on which one active set is best."""

from collections.abc import Callable, Iterable
from functools import cmp_to_key
from itertools import pairwise
from typing import TypeVar

import sympy as sp

from derive.closed.form import NoClosedFormError
from derive.equations.problem import problem_of
from derive.model.facts import Facts
from derive.model.roots import closed_roots
from derive.passes.active_sets import ActiveSet, holds_at, less

T = TypeVar("T")


def probes(low: sp.Expr, high: sp.Expr) -> list[sp.Expr]:
    """Points spread over the range, and close to its ends."""
    if high == sp.oo:
        return [low + (low if low != 0 else 1) * sp.Integer(10) ** n for n in (0, -6, -3, 3, 9)]
    return [low + (high - low) * sp.Rational(n, 1000) for n in (500, 1, 200, 800, 999)]


def solutions(facts: Facts, expression: sp.Expr, unknown: sp.Symbol) -> list[sp.Expr]:
    if (roots := closed_roots(facts, expression, unknown)) is None:
        raise NoClosedFormError("a level at which a control meets its bound has no closed form.")
    return roots


def bound_gaps(
    facts: Facts, active_set: ActiveSet, policy: dict[sp.Symbol, sp.Expr]
) -> list[tuple[sp.Symbol, sp.Expr, sp.Expr]]:
    """For each free control and each of its finite bounds: the control, the bound, and the rule less the bound."""
    bounds = problem_of(facts).bounds
    ends = ((u, end) for u in bounds if u not in active_set.held for end in bounds[u] if end not in (-sp.oo, sp.oo))
    return [(u, end, policy[u] - end) for u, end in ends]


def best_by_interval(
    facts: Facts, low: sp.Expr, high: sp.Expr, levels: Iterable[sp.Expr], best_at: Callable[[sp.Expr], T | None]
) -> list[tuple[sp.Expr, sp.Expr, T]]:
    """The best choice between successive levels. It is tested at several points of each interval."""

    def order(first: sp.Expr, second: sp.Expr) -> int:
        return holds_at(facts, {}, less(second, first)) - holds_at(facts, {}, less(first, second))

    inside = sorted((at for at in levels if holds_at(facts, {}, less(low, at), less(at, high))), key=cmp_to_key(order))
    intervals: list[tuple[sp.Expr, sp.Expr, T]] = []
    for start, end in pairwise([low, *inside, high]):
        if order(start, end) == 0:
            continue
        choice, *others = (best_at(point) for point in probes(start, end))
        if choice is None or any(other is not choice for other in others):
            raise NoClosedFormError("no active set with an explicit policy is best throughout.")
        if intervals and intervals[-1][2] is choice:
            start = intervals.pop()[0]
        intervals.append((start, end, choice))
    return intervals
