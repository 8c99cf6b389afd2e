"""Expressions with min, max and conditions: their switches, and the smooth pieces between them."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import sympy as sp

from derive.algebra.exact import finite_at
from derive.algebra.identity import is_zero
from derive.algebra.tidy import tidy
from derive.errors import UnsupportedError, shortened
from derive.language.unparse import unparse
from derive.model.facts import SAMPLE, Facts, Guard

Decide = Callable[[sp.Basic], bool | None]
# A sample's claims are doubles, so these part a claim from its neighbours.
JUST_BELOW, JUST_POSITIVE = 1 - sp.Rational(1, 10**15), sp.Rational(1, 10**100)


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
    laws, x = facts.structure.laws.keys(), facts.structure.state

    def decide(test: sp.Basic) -> bool | None:
        if test.free_symbols & laws:
            return None
        # The facts speak of a positive surplus. One that may be negative must take the same branch there.
        truth = facts.truth(test)
        if truth is not None and any(at_end is sp.S(not truth) for at_end in _at_the_ends(facts, test)):
            return None
        if truth is not None and test.has(x) and may_be_negative(facts):
            return truth if facts.truth(test.xreplace({x: -x})) is truth else None
        return truth

    return choose_branches(expression, decide)


def _at_the_ends(facts: Facts, test: sp.Basic) -> list[sp.Basic]:
    """The facts speak of open ranges. A state or a control may rest at an end, and the model may single that out."""
    structure = facts.structure
    ranges = {**structure.controls, **{state.symbol: (state.low, state.high) for state in structure.further}}
    return [
        test.xreplace({symbol: end})
        for symbol in test.free_symbols & structure.tested & ranges.keys()
        for end in ranges[symbol]
        if not end.is_infinite and finite_at(test.lhs - test.rhs, symbol, end) is not None
    ]


def jumps_with_a_control(facts: Facts, expression: sp.Expr) -> bool:
    """Then no first-order condition finds the optimum. Cases that join up, as two rates do, have a kink only."""
    for test in sp.ordered(expression.atoms(sp.Rel)):
        for control in sp.ordered(test.free_symbols & facts.structure.tested & facts.structure.controls.keys()):
            if (line := linear_parts(test.lhs - test.rhs, control)) is None or line[1] == 0:
                return True
            step = expression.xreplace({test: sp.true}) - expression.xreplace({test: sp.false})
            if not facts.vanishes(step.xreplace({control: -line[0] / line[1]})):
                return True
    return False


def may_be_negative(facts: Facts) -> bool:
    """Whether the surplus can pass zero: nothing stops it there, and the utility is defined beyond."""
    structure, objective = facts.structure, facts.structure.objective
    if objective.utility is None:
        return not objective.stops_at_zero
    slope = sp.Lt(objective.utility.diff(structure.state), sp.oo, evaluate=False)
    is_defined = sp.And(slope, sp.Lt(objective.utility, sp.oo, evaluate=False), evaluate=False)
    points = {structure.state: sp.S.Zero, **dict.fromkeys(structure.states[1:], SAMPLE), **structure.constants}
    return facts.holds(Guard(is_defined, *(sp.Tuple(*pair) for pair in points.items() if is_defined.has(pair[0]))))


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
        side = facts.sign(parts[0])
        flat = on_side(expression, switch, parts[0] if side is None else sp.Integer(side))
        return smooth_pieces(facts, settled(facts, flat), variable, low, high)
    cut = tidy(-parts[0] / parts[1]) if parts[1].is_Add else -parts[0] / parts[1]
    sides = [on_side(expression, switch, sign) for sign in (-direction, direction)]
    cuts = [cut]
    if (law := facts.structure.laws.get(variable)) is not None and law.sample:
        sides, cuts = _with_ties(facts, variable, cut, sides[0], on_side(expression, switch, sp.S.Zero), sides[1])
    edges = [low, *(settled(facts, sp.Min(sp.Max(cut, low), high)) for cut in cuts), high]
    return [
        piece
        for side, ends in zip(sides, pairwise(edges), strict=True)
        for piece in smooth_pieces(facts, side, variable, *ends)
    ]


def _with_ties(
    facts: Facts, variable: sp.Symbol, cut: sp.Expr, below: sp.Expr, tie: sp.Expr, above: sp.Expr
) -> tuple[list[sp.Expr], list[sp.Expr]]:
    """The branches and the cuts between them, such that a claim equal to the cut gets the branch `tie`."""

    def agrees(side: sp.Expr) -> bool:
        return side == tie or is_zero((side - tie).subs(variable, cut))

    if agrees(below) and agrees(above):
        return [below, above], [cut]
    # A piece holds its upper end, except that the first holds zero too.
    if facts.vanishes(cut):
        return ([above], []) if agrees(above) else ([tie, above], [JUST_POSITIVE])
    if agrees(below):
        return [below, above], [cut]
    return ([below, above], [cut * JUST_BELOW]) if agrees(above) else ([below, tie, above], [cut * JUST_BELOW, cut])


def on_side(expression: sp.Expr, switch: sp.Expr, value: sp.Expr) -> sp.Expr:
    """The branch of the expression on which `switch` has the sign of `value`."""

    def decide(test: sp.Rel) -> bool | None:
        for orientation in (1, -1):
            if is_zero(test.lhs - test.rhs - orientation * switch):
                verdict = test.func(orientation * value, 0)
                if verdict not in (sp.true, sp.false):
                    raise UnsupportedError(f"the sign of {shortened(unparse(switch))} is undecided.")
                return bool(verdict)
        return None

    return choose_branches(expression, decide)


def bases_of_roots(expression: sp.Expr) -> list[sp.Expr]:
    """What must be positive for a utility to mean anything, even where a whole exponent would give it a value."""
    powers = (power for power in expression.atoms(sp.Pow) if not (power.exp.is_Integer and power.exp > 0))
    return list(sp.ordered(power.base for power in powers))
