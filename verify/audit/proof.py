"""Symbolic proof, on each branch that the points have met."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import sympy as sp

from derive.algebra.identity import is_zero
from derive.algebra.nodes import Implicit, Root
from derive.algebra.walk import symbols_of
from derive.errors import RuinlabError
from derive.model.assumptions import implied, parametrisation
from derive.model.pieces import choose_branches, linear_parts
from derive.model.structure import Structure
from derive.record.steps import spelled
from verify.audit.case import rebuilt
from verify.audit.points import Point, distinct_parts
from verify.audit.symbols import Printed, Unknown


@dataclass(frozen=True)
class Leaf:
    """A relation with no min, max or cases left in it, and how it was reached from the `whole` one."""

    relation: sp.Rel
    whole: sp.Rel
    # Those of the derivation's case; the outcomes of the relation's own switches, in order; and the claim's region.
    conditions: frozenset[sp.Basic]
    switches: tuple[sp.Rel, ...]
    region: tuple[sp.Basic, ...]


@dataclass(frozen=True)
class Unseen:
    """A branch on which no point has been: `condition` fails, while `given` holds and some parameters are `tied`."""

    tied: dict[sp.Symbol, sp.Expr]
    given: list[sp.Rel]
    condition: sp.Rel


def leaf_at(point: Point, relation: sp.Rel, conditions: list[sp.Basic], region: sp.Basic) -> Leaf:
    known, met = {*point.variables, *point.case.facts.values}, list[sp.Rel]()

    def is_settled(part: sp.Basic) -> bool:
        return all(symbol in known or isinstance(symbol, Printed) for symbol in symbols_of(part))

    def holds(test: sp.Basic) -> bool:
        if isinstance(test, sp.Rel):
            truth = point.measure(test := rebuilt(test, tuple(map(smooth, test.args))))[0]
            met.append(test if truth else test.negated)
            return truth
        if isinstance(test, sp.And | sp.Or):
            return (all if isinstance(test, sp.And) else any)(map(holds, test.args))
        return not holds(test.args[0]) if isinstance(test, sp.Not) else bool(point.measure(test)[0])

    @cache
    def smooth(part: sp.Basic) -> sp.Basic:
        if isinstance(part, sp.Piecewise) and all(is_settled(test) for _, test in part.args):
            return smooth(next(piece for piece, test in part.args if holds(test)))
        if isinstance(part, sp.Min | sp.Max) and is_settled(part):
            best, *others = part.args
            for other in others:
                best = (
                    best
                    if holds((sp.Le if isinstance(part, sp.Min) else sp.Ge)(best, other, evaluate=False))
                    else other
                )
            return smooth(best)
        arguments = tuple(map(smooth, part.args))
        return part if arguments == part.args else rebuilt(part, arguments)

    plain = smooth(relation)
    return Leaf(plain, relation, frozenset(conditions), tuple(dict.fromkeys(met)), sp.And.make_args(region))


def unexplored(
    structure: Structure, leaves: list[Leaf], fixed: Mapping[sp.Symbol, sp.Expr], absent: list[Point]
) -> list[Unseen] | None:
    """None unless the relation is shown on each leaf. `absent` are points at which there is no formula to compare."""
    prover, generic, unseen = _Prover(structure, fixed), False, []
    met = {prover.plain(condition) for leaf in leaves for condition in leaf.conditions}
    for leaf in sorted(leaves, key=lambda leaf: len(leaf.conditions)):
        conditions, switches = ([*map(prover.plain, own)] for own in (sp.ordered(leaf.conditions), leaf.switches))
        region = [prover.plain(part) for part in leaf.region if isinstance(part, sp.Rel)]
        ties = [c for c in (*conditions, *switches) if isinstance(c, sp.Eq) and not prover.follows(c, region)]
        generic |= not ties or any(state.values for state in structure.further)
        if not prover.shows(prover.plain(leaf.relation), [*conditions, *switches, *region]):
            return None
        tied = {c.lhs: c.rhs for c in ties if c in conditions and c.lhs.is_Symbol and c.rhs.is_number}
        for condition in (c for c in conditions if not isinstance(c, sp.Eq | sp.Ne)):
            others = [other for other in conditions if other != condition]
            if any(_opposed(condition, other) for other in met) or prover.follows(condition, [*region, *others]):
                continue
            if not any(fails(condition, point) for point in absent):
                unseen.append(Unseen(tied, [], condition))
        # A switch may be wrong in one case of the derivation only, so both its sides must be met within each.
        paths = [other.switches for other in leaves if (other.conditions, other.whole) == (leaf.conditions, leaf.whole)]
        for i, switch in enumerate(switches):
            given, turned = [*conditions, *switches[:i]], (*leaf.switches[:i], leaf.switches[i].negated)
            if any(path[: i + 1] == turned for path in paths) or prover.follows(switch, [*given, *region]):
                continue
            beyond = [*given, switch.negated, *region]
            if not (_ties(beyond) and prover.shows(prover.plain(leaf.whole), beyond)):
                unseen.append(Unseen(tied, given, switch))
    return unseen if generic else None


def _ties(given: list[sp.Rel]) -> dict[sp.Symbol, sp.Expr]:
    """A symbol's value, from an equation or from a >= b together with a <= b."""
    weak, found = [_gap(c) for c in given if isinstance(c, sp.Le | sp.Ge)], {}
    for gap in (*(_gap(c) for c in given if isinstance(c, sp.Eq)), *(g for g in weak if -g in weak)):
        for symbol in sp.ordered(term.as_coeff_Mul()[1] for term in sp.Add.make_args(gap)):
            if symbol.is_Symbol and (line := linear_parts(gap, symbol)) is not None and line[1].is_number:
                found[symbol] = -line[0] / line[1]
                break
    return found


def _gap(relation: sp.Rel) -> sp.Expr:
    return relation.lhs - relation.rhs if isinstance(relation, sp.Eq | sp.Ne) else relation.gts - relation.lts


def _opposed(one: sp.Rel, other: sp.Rel) -> bool:
    return not isinstance(other, sp.Eq | sp.Ne) and _gap(one) == -_gap(other)


def fails(condition: sp.Rel, point: Point) -> bool:
    try:
        return not point.measure(condition)[0]
    except RuinlabError:
        return False


class _Prover:
    def __init__(self, structure: Structure, fixed: Mapping[sp.Symbol, sp.Expr]) -> None:
        self.structure, self.fixed = structure, fixed

    def plain(self, relation: sp.Rel) -> sp.Rel:
        """With the values that were set, and exact decimals."""
        return spelled(relation, {**self.fixed, **{s: s.exact for s in symbols_of(relation) if isinstance(s, Printed)}})

    def shows(self, relation: sp.Rel, given: list[sp.Rel]) -> bool:
        if relation.has(sp.Min, sp.Max, sp.Piecewise):
            sides = (choose_branches(side, lambda test: self._decide(test, given)) for side in relation.args)
            relation = rebuilt(relation, tuple(sides))
        ties = _ties(given)
        if isinstance(relation, sp.Eq):
            return self._vanishes(_gap(relation)) or bool(ties) and self._vanishes(_gap(relation).xreplace(ties))
        return self.follows(relation, given)

    def _decide(self, test: sp.Rel, given: list[sp.Rel]) -> bool | None:
        return True if self.follows(test, given) else False if self.follows(test.negated, given) else None

    def follows(self, condition: sp.Rel, given: list[sp.Rel]) -> bool:
        gap = _gap(condition)
        if isinstance(condition, sp.Eq):
            return gap == 0 or any(isinstance(c, sp.Eq) and _gap(c) in (gap, -gap) for c in given)
        strict = isinstance(condition, sp.Lt | sp.Gt | sp.Ne)
        known = [_gap(c) for c in given if isinstance(c, sp.Lt | sp.Gt) or not strict and isinstance(c, sp.Le | sp.Ge)]
        if gap in known or not strict and gap == 0 or self._is_positive(gap, strict):
            return True
        return any(self._is_positive(gap - other, False) or self._is_positive(gap / other, True) for other in known)

    def _is_positive(self, expression: sp.Expr, strictly: bool) -> bool:
        if expression.has(sp.nan, sp.zoo):
            return False
        state = {self.structure.state: sp.Dummy(real=True)} if self.structure.objective.utility is not None else {}
        return implied(self.structure, (sp.Gt if strictly else sp.Ge)(expression.xreplace(state), 0, evaluate=False))

    def _vanishes(self, gap: sp.Expr) -> bool:
        if gap == 0:
            return True
        parts = distinct_parts(gap)
        integrals = {part: _canonical(part) for part in parts if isinstance(part, sp.Integral)}
        gap = gap.xreplace(integrals)
        gap = gap.xreplace(
            {part: sp.Dummy() for part in distinct_parts(gap) if isinstance(part, Unknown) and not integrals}
        )
        for root in (part for part in parts if isinstance(part, Root) and type(part) is Root):
            if any(is_zero(gap + sign * root.function(root)) for sign in (1, -1)):
                return True
        if is_zero(gap := _with_plain_powers(gap)):
            return True
        signed = gap.xreplace({p: sp.Dummy() for p in parts if isinstance(p, Implicit)}).xreplace(
            parametrisation(self.structure)
        )
        return is_zero(
            signed.replace(
                lambda p: p.is_Pow and p.exp.is_Rational and p.exp.q == 2, lambda p: sp.factor(p.base) ** p.exp
            )
        )


def _with_plain_powers(expression: sp.Expr) -> sp.Expr:
    """a^(k + 1) as a times a symbol for a^k."""
    names: dict[tuple[sp.Expr, sp.Expr], sp.Dummy] = {}

    def split(power: sp.Pow) -> sp.Expr:
        (whole, rest), base = sp.expand(power.exp).as_coeff_Add(), sp.factor(power.base)
        for (known, exponent), name in names.items():
            if known == base and (ratio := sp.factor_terms(rest) / sp.factor_terms(exponent)).is_Rational:
                return name**ratio * power.base**whole
        return names.setdefault((base, rest), sp.Dummy()) * power.base**whole

    return expression.xreplace(
        {
            p: split(p)
            for p in distinct_parts(expression)
            if p.is_Pow and not p.exp.is_number and not expression.has(sp.Integral)
        }
    )


def _canonical(integral: sp.Integral) -> sp.Expr:
    """With one name for the variable, and constant factors outside."""
    if len(integral.limits) > 1 or integral.function.has(sp.Integral):
        return integral
    (variable, low, high), y = integral.limits[0], sp.Symbol("_y")
    terms = (
        t.as_independent(y, as_Add=False)
        for t in sp.Add.make_args(sp.expand(integral.function.xreplace({variable: y})))
    )
    return sp.Add(*(constant * sp.Integral(rest, (y, low, high)) for constant, rest in terms))
