"""The search for every branch of a claim, so that a proof on each is a proof for all values."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import TypeVar

import sympy as sp

from derive.algebra.budget import within_seconds, within_steps
from derive.algebra.nodes import Root
from derive.errors import RuinlabError
from verify.audit.points import WIDE, Point
from verify.audit.proof import Leaf, Unseen, fails, leaf_at, unexplored
from verify.audit.region import SECONDS_PER_POINT, Region

T = TypeVar("T")
# For the algebra of one round; a few seconds' work.
PROOF_STEPS = 10_000_000
MOST_ROUNDS = 6
MOST_CANDIDATES = 250


class Proof:
    """`tested` gives each point so far, with the relation as it was resolved there."""

    def __init__(self, region: Region, relation: sp.Rel, tested: Callable[[], list[tuple[Point, sp.Rel]]]) -> None:
        self.region, self.relation, self.tested = region, relation, tested
        self.is_complete = self.is_too_long = False
        self._leaves: list[Leaf] = []

    def further_trials(self, test: Callable[[Point], T]) -> Iterator[tuple[Point, T]]:
        """Points on the branches that have been missed, until the proof is complete or given up."""
        if not self.region.everywhere or any(point.case.needs_solver(self.relation) for point, _ in self.tested()):
            return
        for _ in range(MOST_ROUNDS):
            if not (unseen := self._unseen()):
                self.is_complete = unseen == []
                return
            if (point := within_seconds(SECONDS_PER_POINT, lambda: self._beyond(unseen[0]))) is None:  # noqa: B023
                return
            yield from self.region.attempt(self.relation, test, point)

    def _unseen(self) -> list[Unseen] | None:
        region, facts, tested = self.region, self.region.case.facts, self.tested()
        try:
            if tested[0][0].stand_ins:
                # A law that is left open has no values, so its one branch is taken as it was derived.
                resolved, conditions, where = self._parts(Point(region.case))
                if not all(isinstance(side, sp.Expr) for side in resolved.args):
                    return None
                self._leaves = [Leaf(resolved, resolved, frozenset(conditions), (), sp.And.make_args(where))]
            else:
                for point, relation in tested[len(self._leaves) :]:
                    self._leaves.append(leaf_at(point, relation, *self._parts(point)[1:]))
            fixed = {symbol: value for symbol, value in facts.values.items() if symbol.name in region.fixed}
            found = within_steps(
                PROOF_STEPS, lambda: [unexplored(facts.structure, [*dict.fromkeys(self._leaves)], fixed, region.absent)]
            )
            self.is_too_long = found is None
            return found[0] if found else None
        except (RuinlabError, TypeError, ValueError, sp.PolynomialError):
            return None

    def _parts(self, point: Point) -> tuple[sp.Rel, list[sp.Basic], sp.Basic]:
        resolved, results, asked = point.case.resolved(self.relation)
        conditions = [
            c for c in (*asked, *(c for result in results for c in result.conditions)) if isinstance(c, sp.Rel)
        ]
        return resolved, conditions, point.case.resolved(self.region.where)[0]

    def _beyond(self, unseen: Unseen) -> Point | None:
        """A point of the region on that branch."""
        condition = unseen.condition
        varies = bool(condition.free_symbols - self.region.case.facts.values.keys())
        most = MOST_CANDIDATES // (
            50 if any(root.function.has(Root) for root in condition.atoms(Root)) else 5 if varies else 1
        )
        for start in islice(self.region.starts(WIDE), most):
            try:
                start = Point(start.case.replace(unseen.tied), {}, start.stand_ins)
            except RuinlabError:
                continue
            if varies or fails(condition, start):
                absences = len(self.region.absent)
                point = self.region.place(start, self.relation, WIDE)
                is_there = fails(condition, point or start) and not any(fails(c, point or start) for c in unseen.given)
                if is_there and (point is not None or len(self.region.absent) > absences):
                    return point or start
        return None
