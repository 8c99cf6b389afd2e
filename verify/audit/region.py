"""The region that a claim covers, and the points in it at which the claim is tried."""

import random
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import islice, repeat
from typing import TypeVar

import sympy as sp

from derive.algebra.budget import within_seconds
from derive.algebra.nodes import Root
from derive.algebra.walk import symbols_of
from derive.errors import RuinlabError
from verify.audit.case import AbsentError, Case
from verify.audit.points import NARROW, WIDE, Point, distinct_parts, parameter_sets, placed
from verify.audit.probes import FAR_PARAMETERS, along_each_variable, at_the_ends, far_laws, far_parameters
from verify.audit.symbols import Derived, Printed

T = TypeVar("T")
SECONDS_PER_POINT, SECONDS_PER_PROBE = 30, 5
MOST_PROPOSALS, MOST_RANGES = 1200, 16
NO_CLOSED_FORM = "there is no closed form at some of the values."


@dataclass(frozen=True)
class Effort:
    """How many points are wanted, how few will do, and how far the parameters stray."""

    wanted: int
    least: int
    reach: float


BY_FORMULA = Effort(40, 12, WIDE)
BY_QUADRATURE = Effort(5, 3, WIDE)
BY_SOLVER = Effort(8, 4, NARROW)
# For the search for a branch on which a formula holds.
IN_PART = Effort(25, 1, WIDE)
# Deriving is the costly part, so each set of parameters serves several values of the free variables.
PLACINGS = 3


@dataclass
class Region:
    """Every allowed value of the parameters that are not `fixed` if `everywhere`, or else the model's own values."""

    case: Case
    fixed: frozenset[str]
    where: sp.Basic
    everywhere: bool
    # The author's own constants, in which a correction is to be written.
    definitions: Mapping[str, sp.Expr] = field(default_factory=dict)
    absent: list[Point] = field(default_factory=list)
    # Why points were passed over.
    trouble: list[str] = field(default_factory=list)
    _generator: random.Random = field(default_factory=lambda: random.Random(1), init=False)

    @property
    def movable(self) -> frozenset[str] | None:
        """What the probes take as the parameters that stay fixed: None for all of them."""
        return self.fixed if self.everywhere else None

    def effort(self, subject: sp.Basic) -> Effort:
        try:
            if self.case.needs_solver(subject):
                return BY_SOLVER
            parts = self._parts(subject)
        except RuinlabError:
            return BY_FORMULA
        is_nested = any(isinstance(part, Root) and part.function.has(Root) for part in parts)
        return BY_QUADRATURE if is_nested or _has_integrals(parts) else BY_FORMULA

    def variables(self, point: Point, subject: sp.Basic) -> list[sp.Symbol]:
        symbols = symbols_of(point.case.resolved(sp.Tuple(subject, self.where))[0]) - point.case.facts.values.keys()
        structure = point.case.facts.structure
        if symbols & structure.controls.keys():
            symbols |= {structure.state}
        return sorted((s for s in symbols if not isinstance(s, Printed)), key=lambda s: (s != structure.state, s.name))

    def attempt(self, subject: sp.Basic, test: Callable[[Point], T], point: Point) -> list[tuple[Point, T]]:
        """The point with the test's result, or nothing if it cannot be tested."""
        try:
            if point.case.needs_solver(subject) and not self.case.needs_solver(subject):
                raise AbsentError(NO_CLOSED_FORM)
            is_policy = any(part.name.startswith("policy.") for part in subject.atoms(Derived))
            if is_policy and point.case.idle_counters() > self.case.idle_counters():
                raise AbsentError("without claims, any choice about them is as good as another.")
            return [(point, test(point))]
        except RuinlabError as error:
            self._passed_over(point, error)
        return []

    def attempts(
        self, subject: sp.Basic, test: Callable[[Point], T], points: Iterable[Point]
    ) -> Iterator[tuple[Point, T]]:
        """Points far out may be slow, and the first that is ends the search."""
        pending = iter(points)

        def following() -> list[tuple[Point, T]] | None:
            return None if (point := next(pending, None)) is None else self.attempt(subject, test, point)

        while (outcome := within_seconds(SECONDS_PER_PROBE, following)) is not None:
            yield from outcome

    def _passed_over(self, point: Point, error: RuinlabError) -> None:
        self.absent += [point] if isinstance(error, AbsentError) else []
        self.trouble.append(str(error))

    def place(self, start: Point, subject: sp.Basic, reach: float) -> Point | None:
        try:
            return placed(start, self.variables(start, subject), self.where, self._generator, reach)
        except RuinlabError as error:
            self._passed_over(start, error)
        return None

    def first_point(self, subject: sp.Basic) -> Point | None:
        """At the model's own values, with a law in the place of one that is left open."""
        return self.place(next(self.starts(WIDE)), subject, WIDE)

    def starts(self, reach: float) -> Iterator[Point]:
        sets = parameter_sets(self.case, self.fixed, reach)
        return filter(
            None, islice(sets if self.everywhere else repeat(next(sets), MOST_PROPOSALS // 10), MOST_PROPOSALS)
        )

    def trials(
        self, subject: sp.Basic, test: Callable[[Point], T], far: bool = True, effort: Effort | None = None
    ) -> Iterator[tuple[Point, T]]:
        """Points with the test's result at each. Raises if too few of them can be tested."""
        effort, count, slow = effort or self.effort(subject), 0, 0
        self.absent, self.trouble, first = [], [], None

        def tried(start: Point) -> list[tuple[Point, T]]:
            point = self.place(start, subject, effort.reach)
            return [] if point is None else self.attempt(subject, test, point)

        for start in self.starts(effort.reach):
            for placing in range(1 if effort is BY_QUADRATURE else PLACINGS):
                if (outcome := within_seconds(SECONDS_PER_POINT, partial(tried, start))) is None:
                    self.trouble.append(f"one point took more than {SECONDS_PER_POINT} seconds of processor time.")
                    slow += 1
                if not outcome:
                    break
                yield from outcome
                first = first or outcome[0][0]
                count += placing == 0
                if not outcome[0][0].variables:
                    if not self.everywhere:
                        return
                    break
            absences = len(self.absent)
            hopeless = slow >= 2 or len(self.trouble) - absences > 3 * count + effort.least
            if count >= effort.wanted or hopeless or absences > 4 * effort.wanted:
                break
        if first is None or count < effort.least:
            reason = self.trouble[0] if self.trouble else "`where` seldom or never holds."
            raise RuinlabError(f"only {count} sets of values could be tested: {reason}" if count else reason)

        yield from self.attempts(subject, test, at_the_ends(first, self.where, effort is not BY_QUADRATURE))
        yield from self.far_trials(subject, test, first) if far else ()

    def far_trials(self, subject: sp.Basic, test: Callable[[Point], T], start: Point) -> Iterator[tuple[Point, T]]:
        effort = self.effort(subject)
        # An identity that held so far can fail on another branch only, but an inequality can fail anywhere.
        is_inequality = isinstance(subject, sp.Rel) and not isinstance(subject, sp.Eq)
        is_affordable = effort is not BY_QUADRATURE or (is_inequality and not _has_integrals(self._parts(subject)))
        if is_affordable and is_inequality:
            yield from self.attempts(subject, test, along_each_variable(start, self.where))
        if is_affordable and self.everywhere:
            factors = 2 if effort is BY_SOLVER else len(FAR_PARAMETERS)
            yield from self.attempts(subject, test, far_parameters(start, self.fixed, self.where, factors))
            yield from self.attempts(subject, test, far_laws(start, self.where))

    def _parts(self, subject: sp.Basic) -> list[sp.Basic]:
        return distinct_parts(self.case.resolved(subject)[0])


def _has_integrals(parts: Iterable[sp.Basic]) -> bool:
    return any(isinstance(part, sp.Integral) for part in parts)


def extent(region: Region, points: Sequence[Point]) -> str:
    """The end of a sentence that says what was really tried."""
    ranges = []
    for symbol in (*region.case.facts.values, *points[0].variables):
        known = (point for point in points if symbol in point.variables or symbol in point.case.facts.values)
        values = [float(point.value(point.coordinate(symbol))) for point in known]
        if values and min(values) < max(values):
            ranges.append(f"{symbol} from {min(values):.3g} to {max(values):.3g}")
    tried = f", with {', '.join(ranges[:MOST_RANGES])}{' and so on' * (len(ranges) > MOST_RANGES)}" * bool(ranges)
    if laws := dict.fromkeys(law for point in points for law in point.stand_ins.values()):
        tried += f", under the laws {', '.join(laws)}"
    return f"{tried}." if region.everywhere else f"{tried}, for the model's values."
