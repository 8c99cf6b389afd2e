"""A printed equation against an HJB equation with its sup or inf, or against a system such as a trial's ODEs."""

from dataclasses import replace

import sympy as sp

from derive.criteria.criterion import players_of
from derive.errors import RuinlabError
from verify.audit.equations import as_equations, residual
from verify.audit.finding import Finding
from verify.audit.points import Point
from verify.audit.region import BY_FORMULA, Region
from verify.audit.relations import judge
from verify.audit.symbols import Best, Derived, Unknown


def _pair(left: sp.Basic, right: sp.Basic) -> sp.Eq:
    return sp.Basic.__new__(sp.Eq, left, right)


def with_an_extremum(region: Region, hjb: Derived, printed: sp.Basic) -> Finding:
    """What is optimised must be the derived expression, and it must be optimised the right way."""
    inner = residual(printed).replace(Best, lambda _, body: body)
    finding = judge(region, _pair(hjb, inner), as_equations)
    if finding.verdict in ("proved", "confirmed") and _is_the_wrong_way(region, hjb, residual(printed)):
        return Finding("refuted", "The terms are right, but the sup should be an inf, or the inf a sup.")
    return finding


def _is_the_wrong_way(region: Region, hjb: Derived, printed: sp.Expr) -> bool:
    """A probability of ruin has the same equation as that of survival, so either way is right for it."""
    facts, extrema = region.case.facts, printed.atoms(Best)
    players = [p for p in players_of(facts.regimes()[0]) if hjb.name in ("hjb", f"hjb.{p.name}")]
    if len(extrema) != 1 or len(players) != 1 or players[0].adversary or players[0].criterion.boundary.is_probability:
        return False
    ((way, body),) = (best.args for best in extrema)
    if (point := region.place(Point(region.case), sp.Tuple(hjb, body), BY_FORMULA.reach)) is None:
        return False
    for control in (u for u in facts.structure.controls if body.has(u)):
        said, true = (point.measure(region.case.resolved(e)[0].diff(control))[0] for e in (body, hjb))
        if said * true:
            return (way * said * true > 0) != players[0].maximises
    return False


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
