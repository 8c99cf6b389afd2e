"""A printed equation against an HJB equation with its sup or inf, or against a system such as a trial's ODEs."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import sympy as sp

from derive.criteria.criterion import players_of
from derive.errors import RuinlabError
from derive.language.unparse import unparse
from derive.model.pieces import linear_parts
from derive.record.steps import Extremum
from verify.audit.comparison import compare
from verify.audit.equations import as_equations, residual
from verify.audit.finding import Finding, combined
from verify.audit.points import Point
from verify.audit.region import Region
from verify.audit.relations import judge
from verify.audit.roots import with_the_same_roots
from verify.audit.symbols import Best, Derived, Unknown


def _pair(left: sp.Basic, right: sp.Basic) -> sp.Eq:
    return sp.Basic.__new__(sp.Eq, left, right)


def as_the_same_equation(region: Region, first: sp.Basic, second: sp.Basic) -> Finding:
    """One of them may integrate V beyond ruin, where the other has put in what V is there."""
    pair = _pair(first, second)
    is_cut = any(integral.limits[0][2] != sp.oo for integral in pair.atoms(sp.Integral))
    if is_cut and (point := region.first_point(pair)) is not None:
        for shape in (partial(_with_value_below_zero, below) for below in _values_below_zero(region)):
            with suppress(RuinlabError):
                if not compare(point, shape(point, point.case.resolved(pair)[0]), (False, False)).fails:
                    return judge(region, pair, shape)
    finding = judge(region, pair, as_equations)
    if finding.verdict == "refuted" and not region.case.resolved(pair)[0].has(Unknown):
        return with_the_same_roots(region, pair) or finding
    return finding


def _values_below_zero(region: Region) -> list[sp.Lambda]:
    """The unknown may be the probability of survival too."""
    case, x = region.case, region.case.facts.structure.state
    boundary = players_of(case.facts.regimes()[0])[0].criterion.boundary
    if boundary.absorbing is not None and boundary.injection is None:
        own = sp.S.Zero if boundary.penalty is not None else boundary.absorbing.payoff
        return [sp.Lambda(x, value) for value in (own, *[sp.S.Zero] * boundary.is_probability)]
    if boundary.injection is not None and boundary.absorbing is None:
        at_zero = Unknown.of("V", case.arguments, sp.S.Zero, *case.arguments[1:])
        return [sp.Lambda(x, at_zero - boundary.injection.worth * x)]
    return []


def _with_value_below_zero(below: sp.Lambda, point: Point, pair: sp.Rel) -> sp.Rel:
    def split(integral: sp.Integral) -> sp.Expr:
        (y, low, high), landings = integral.limits[0], integral.function.atoms(Unknown)
        if len(landings := {part for part in landings if part.has(y)}) != 1 or high != sp.oo:
            return integral
        (landing,) = landings
        if (line := linear_parts(landing.at[0], y)) is None or not point.measure(line[1] < 0)[0]:
            return integral
        ruinous, beyond = -line[0] / line[1], integral.function.xreplace({landing: below(landing.at[0])})
        return sp.Integral(integral.function, (y, low, ruinous)) + sp.Integral(beyond, (y, ruinous, high))

    return as_equations(
        point, _pair(*(side.xreplace({i: split(i) for i in side.atoms(sp.Integral)}) for side in pair.args))
    )


def with_an_extremum(region: Region, hjb: Derived, printed: sp.Basic, is_of_ruin: bool) -> Finding:
    """What is optimised must be the derived expression, and it must be optimised the right way over the right range.

    A probability of ruin has the same equation as that of survival, so its way is known only if it `is_of_ruin`.
    """
    finding = as_the_same_equation(region, hjb, inner := _without_extrema(residual(printed)))
    if finding.verdict in ("proved", "confirmed"):
        point = region.first_point(sp.Tuple(hjb, inner))
        for extremum in sp.ordered(printed.atoms(Best)) if point else ():
            assert point is not None
            if (is_of_ruin or not region.case.is_ruin_probability) and _is_the_wrong_way(point, hjb, extremum):
                return Finding("refuted", "The terms are right, but a sup should be an inf, or an inf a sup.")
            if fault := _fault_of_range(point, extremum):
                return Finding("refuted", f"The terms are right, but {fault}.")
    return finding


def _without_extrema(expression: sp.Expr) -> sp.Expr:
    while extrema := expression.atoms(Best):
        expression = expression.xreplace({best: best.args[1] for best in extrema})
    return expression


def _is_the_wrong_way(point: Point, hjb: Derived, extremum: Best) -> bool:
    facts, (way, body, *below) = point.case.facts, extremum.args
    players = players_of(facts.regimes()[0])
    if len(players) > 1:
        players = tuple(player for player in players if player.name in hjb.name.split("."))
    for player in players:
        named = sp.Tuple(*below).free_symbols & facts.structure.controls.keys()
        # A sup that names no control is the player's own, unless there is an adversary too.
        for control in sp.ordered(named or (() if player.adversary else player.controls)):
            said, true = (
                point.measure(point.case.resolved(e)[0].diff(control))[0] for e in (_without_extrema(body), hjb)
            )
            if said * true:
                return (way * said * true > 0) != (player.maximises != (control in player.adversary))
    return False


def _fault_of_range(point: Point, extremum: Best) -> str:
    tests = [test for below in extremum.args[2:] for test in sp.And.make_args(below) if isinstance(test, sp.Rel)]
    for control, bounds in point.case.facts.structure.controls.items():
        lows = [test.lts for test in tests if not isinstance(test, sp.Eq) and test.gts == control]
        highs = [test.gts for test in tests if not isinstance(test, sp.Eq) and test.lts == control]
        said = (*lows, -sp.oo)[0], (*highs, sp.oo)[0]
        if (lows or highs) and any(point.value(a) != point.value(b) for a, b in zip(said, bounds, strict=True)):
            return f"in the model {control} runs from {unparse(bounds[0])} to {unparse(bounds[1])}"
    return ""


def as_the_same_inequality(region: Region, inequality: Derived, printed: sp.Basic) -> Finding:
    """max(a, b) = 0, member by member. Each may have a positive factor of its own, and a min has their negatives."""
    if not isinstance(said := residual(printed), sp.Max | sp.Min):
        raise RuinlabError("write a variational inequality as max(..., ...) = 0.")

    def member(point: Point, pair: sp.Rel) -> sp.Rel:
        if any(not set(best.args[1]) <= point.case.facts.structure.controls.keys() for best in pair.atoms(Extremum)):
            raise RuinlabError("a sup over the payments is not compared.")
        members = [part.replace(Extremum, lambda *parts: parts[-1]) for part in pair.lhs.lhs.args]
        alike = [part for part in members if _leading(part) == _leading(pair.rhs)]
        if len(alike) != 1 or len(members) != len(said.args):
            raise RuinlabError(f"its members are not those of {inequality.name}.")
        ratio = as_equations(point, _pair(alike[0], pair.rhs))
        if not compare(point, ratio, (False, False)).fails and point.measure(alike[0] * pair.rhs)[0] < 0:
            return _pair(alike[0], pair.rhs)
        return ratio

    sign = 1 if isinstance(said, sp.Max) else -1
    members = (_pair(inequality, sign * _without_extrema(part)) for part in said.args)
    return combined((f"Member {i}", judge(region, pair, member)) for i, pair in enumerate(members, 1))


def among_equations(region: Region, system: Derived, printed: sp.Eq) -> Finding:
    """It is compared with the member of the system that has the same highest derivative, or the same point."""
    unknowns = region.case.unknowns()

    def as_unknown(coefficient: Derived) -> sp.Expr:
        name = coefficient.name.removeprefix("coefficient.")
        return Unknown.of(name, unknowns[name], *coefficient.args[1:]) if name in unknowns else coefficient

    printed = _pair(*(side.replace(lambda part: isinstance(part, Derived), as_unknown) for side in printed.args))
    wanted = _leading(region.case.resolved(printed)[0])

    def member(point: Point, pair: sp.Rel) -> sp.Rel:
        equations = [part.args[0] if not isinstance(part, sp.Rel) else part for part in pair.lhs]
        if not (alike := [one for one in equations if isinstance(one, sp.Eq) and _leading(one) == wanted]):
            raise RuinlabError(f"none of {system.name} is an equation for the same unknown.")
        if any(isinstance(side, Unknown) and side == alike[0].lhs for side in pair.rhs.args):
            return _pair(residual(alike[0]), residual(pair.rhs) * (1 if pair.rhs.lhs == alike[0].lhs else -1))
        return as_equations(point, _pair(alike[0], pair.rhs))

    finding = judge(region, _pair(system, printed), member)
    return replace(finding, reason="The equations differ.") if finding.verdict == "refuted" else finding


def _leading(equation: sp.Basic) -> set[Unknown]:
    parts = equation.atoms(Unknown)
    highest = max((sum(part.orders) for part in parts), default=0)
    return {part for part in parts if sum(part.orders) == highest}
