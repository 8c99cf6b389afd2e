"""The region that a claim covers, and the points in it at which the claim is tried."""

import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import islice, repeat
from typing import TypeVar

import sympy as sp

from derive.budget import within
from derive.errors import RuinlabError
from derive.evaluate import symbols_of
from verify.audit.case import AbsentError, Case
from verify.audit.points import NARROW, WIDE, Point, distinct_parts, parameter_sets, placed
from verify.audit.symbols import Printed

T = TypeVar("T")
SECONDS_PER_POINT = 30
MOST_PROPOSALS = 1200


@dataclass(frozen=True)
class Effort:
    """How many points are wanted, how few will do, and how far the parameters stray."""

    wanted: int
    least: int
    reach: float


BY_FORMULA, BY_QUADRATURE, BY_SOLVER = Effort(40, 12, WIDE), Effort(12, 6, WIDE), Effort(8, 4, NARROW)
# Deriving is the costly part, so each set of parameters serves several values of the free variables.
PLACINGS = 3


@dataclass
class Region:
    """Every allowed value of the parameters that are not `fixed` if `everywhere`, or else the model's own values."""

    case: Case
    fixed: frozenset[str]
    where: sp.Basic
    everywhere: bool
    absent: list[Point] = field(default_factory=list)
    # Why points were passed over.
    trouble: list[str] = field(default_factory=list)

    def effort(self, subject: sp.Basic) -> Effort:
        try:
            if self.case.needs_solver(subject):
                return BY_SOLVER
            parts = distinct_parts(self.case.resolved(subject)[0])
        except RuinlabError:
            return BY_FORMULA
        return BY_QUADRATURE if any(isinstance(part, sp.Integral) for part in parts) else BY_FORMULA

    def variables(self, point: Point, subject: sp.Basic) -> list[sp.Symbol]:
        symbols = symbols_of(point.case.resolved(sp.Tuple(subject, self.where))[0]) - point.case.facts.values.keys()
        structure = point.case.facts.structure
        if symbols & structure.controls.keys():
            symbols |= {structure.state}
        return sorted((s for s in symbols if not isinstance(s, Printed)), key=lambda s: (s != structure.state, s.name))

    def trials(self, subject: sp.Basic, test: Callable[[Point], T]) -> Iterator[tuple[Point, T]]:
        """Points with the test's result at each. Raises if too few of them can be tested."""
        effort, generator, count, slow = self.effort(subject), random.Random(1), 0, 0
        sets = parameter_sets(self.case, self.fixed, effort.reach)
        candidates = sets if self.everywhere else repeat(next(sets), 3 * effort.wanted)

        def attempt(start: Point) -> tuple[Point, T] | tuple[()]:
            point = start
            try:
                if effort is not BY_SOLVER and start.case.needs_solver(subject):
                    raise RuinlabError("there is no closed form at some of the values.")
                found = placed(start, self.variables(start, subject), self.where, generator, effort.reach)
                return () if found is None else (point := found, test(point))
            except AbsentError as error:
                self.absent.append(point)
                self.trouble.append(str(error))
            except RuinlabError as error:
                self.trouble.append(str(error))
            return ()

        for start in filter(None, islice(candidates, MOST_PROPOSALS)):
            for placing in range(1 if effort is BY_QUADRATURE else PLACINGS):
                if (outcome := within(SECONDS_PER_POINT, partial(attempt, start))) is None:
                    self.trouble.append(f"one point took more than {SECONDS_PER_POINT} seconds.")
                    slow += 1
                if not outcome:
                    break
                yield outcome
                count += placing == 0
                if not outcome[0].variables:
                    if not self.everywhere:
                        return
                    break
            failures, absences = len(self.trouble) - len(self.absent), len(self.absent)
            if (
                count >= effort.wanted
                or slow >= 2
                or failures > 3 * count + effort.least
                or absences > 4 * effort.wanted
            ):
                break
        if count < effort.least:
            reason = self.trouble[0] if self.trouble else "`where` seldom or never holds."
            raise RuinlabError(f"only {count} points could be tested: {reason}" if count else reason)
