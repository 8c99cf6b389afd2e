"""Expressions with min, max and conditions: their switches, and the smooth pieces between them."""

from collections.abc import Callable
from dataclasses import dataclass

import sympy as sp

from derive.errors import UnsupportedError, shortened
from derive.facts import Facts
from derive.language.unparse import unparse

Decide = Callable[[sp.Basic], bool | None]


def choose_branches(expression: sp.Basic, decide: Decide) -> sp.Basic:
    """Replace each min, max and Piecewise by its branch, wherever `decide` settles the comparison."""
    if isinstance(expression, sp.Rel):
        relation = expression.func(*(choose_branches(side, decide) for side in expression.args))
        truth = decide(relation) if isinstance(relation, sp.Rel) else None
        return relation if truth is None else sp.S(truth)
    if not expression.has(sp.Piecewise, sp.Min, sp.Max, sp.Rel):
        return expression
    if isinstance(expression, sp.Piecewise):
        pieces = []
        for piece, condition in expression.args:
            if (condition := choose_branches(condition, decide)) is not sp.false:
                pieces.append((choose_branches(piece, decide), condition))
            if condition is sp.true:
                break
        return sp.Piecewise(*pieces)
    arguments = [choose_branches(argument, decide) for argument in expression.args]
    if isinstance(expression, sp.Min | sp.Max):
        beaten = sp.Ge if isinstance(expression, sp.Min) else sp.Le
        for argument in list(arguments):
            rivals = [other for other in arguments if other is not argument]
            if any(choose_branches(beaten(argument, other), decide) is sp.true for other in rivals):
                arguments.remove(argument)
    return expression.func(*arguments)


def settled(facts: Facts, expression: sp.Expr) -> sp.Expr:
    """The expression with every branch chosen that the parameters' values decide."""
    laws = facts.structure.laws.keys()
    return choose_branches(expression, lambda test: None if test.free_symbols & laws else facts.truth(test))


def switches(expression: sp.Basic, variable: sp.Symbol) -> list[sp.Expr]:
    """The functions of `variable` whose zeros are the kinks and jumps of the expression, innermost first."""
    found = []
    for part in sp.postorder_traversal(expression):
        if isinstance(part, sp.Rel | sp.Min | sp.Max):
            found += [a - b for i, a in enumerate(part.args) for b in part.args[:i]]
    return [switch for switch in dict.fromkeys(found) if switch.has(variable)]


@dataclass(frozen=True)
class Piece:
    """`expression` is smooth for low < variable <= high."""

    low: sp.Expr
    high: sp.Expr
    expression: sp.Expr


def linear_parts(expression: sp.Expr, variable: sp.Symbol) -> tuple[sp.Expr, sp.Expr] | None:
    """(intercept, slope), if the expression is linear in the variable."""
    slope = expression.diff(variable)
    return None if slope.has(variable) or switches(expression, variable) else (expression.subs(variable, 0), slope)


def smooth_pieces(facts: Facts, expression: sp.Expr, variable: sp.Symbol, low: sp.Expr, high: sp.Expr) -> list[Piece]:
    """Cut (low, high] at the switches of the expression. A piece is empty where a cut falls outside."""
    if facts.holds(low >= high):
        return []
    if not (found := switches(expression, variable)):
        return [Piece(low, high, expression)]
    switch = found[0]
    parts = linear_parts(switch, variable)
    if parts is None or (direction := facts.sign(parts[1])) is None:
        raise UnsupportedError(
            f"{shortened(unparse(expression))} switches where {shortened(unparse(switch))} = 0; "
            f"only switches that are linear in {variable}, with a slope of one sign, are supported."
        )
    if direction == 0:
        flat = _on_side(expression, switch, parts[0])
        return smooth_pieces(facts, settled(facts, flat), variable, low, high)
    cut = settled(facts, sp.Min(sp.Max(-parts[0] / parts[1], low), high))
    return [
        *smooth_pieces(facts, _on_side(expression, switch, -direction), variable, low, cut),
        *smooth_pieces(facts, _on_side(expression, switch, direction), variable, cut, high),
    ]


def _on_side(expression: sp.Expr, switch: sp.Expr, value: sp.Expr) -> sp.Expr:
    """The branch of the expression on which `switch` has the sign of `value`."""

    def decide(test: sp.Rel) -> bool | None:
        for orientation in (1, -1):
            if sp.expand(test.lhs - test.rhs - orientation * switch) == 0:
                verdict = test.func(orientation * value, 0)
                if verdict not in (sp.true, sp.false):
                    raise UnsupportedError(f"the sign of {shortened(unparse(switch))} is undecided.")
                return bool(verdict)
        return None

    return choose_branches(expression, decide)
