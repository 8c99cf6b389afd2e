"""Symbolic proof, on each branch that the points have met."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import sympy as sp

from derive.algebra.signs import Assumptions
from derive.algebra.walk import symbols_of
from derive.errors import RuinlabError
from derive.model.assumptions import ranges, required
from derive.model.pieces import choose_branches
from derive.model.structure import Structure
from derive.record.steps import spelled
from verify.audit.case import rebuilt
from verify.audit.points import Point
from verify.audit.symbols import Printed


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
            if not (_has_tie(beyond) and prover.shows(prover.plain(leaf.whole), beyond)):
                unseen.append(Unseen(tied, given, switch))
    return unseen if generic else None


def _has_tie(given: list[sp.Rel]) -> bool:
    """Whether there is an equation, or a >= b together with a <= b."""
    weak = [_gap(c) for c in given if isinstance(c, sp.Le | sp.Ge)]
    return any(isinstance(c, sp.Eq) for c in given) or any(-gap in weak for gap in weak)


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
        assumptions = self._assuming(given)

        def decide(test: sp.Rel) -> bool | None:
            return True if assumptions.proves(test) else False if assumptions.proves(test.negated) else None

        if relation.has(sp.Min, sp.Max, sp.Piecewise):
            relation = rebuilt(relation, tuple(choose_branches(side, decide) for side in relation.args))
        return assumptions.proves(relation)

    def follows(self, condition: sp.Rel, given: list[sp.Rel]) -> bool:
        return self._assuming(given).proves(condition)

    def _assuming(self, given: list[sp.Rel]) -> Assumptions:
        """The usual ranges give way to a branch that lies outside them: from a contradiction anything would follow."""
        assumptions, usual = required(self.structure).given(*given), ranges(self.structure)
        if self.structure.objective.utility is not None:
            usual = [one for one in usual if one.lhs != self.structure.state]
        return assumptions.given(*(one for one in usual if not assumptions.proves(one.negated)))
