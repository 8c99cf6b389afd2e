"""Claims that compare several points: a trend, a limit, and the equivalence of two conditions."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import mpmath as mp
import sympy as sp

from derive.algebra.budget import within_steps
from derive.errors import RuinlabError, UnsupportedError
from derive.model.assumptions import allowed
from verify.audit.branches import PROOF_STEPS
from verify.audit.case import AbsentError
from verify.audit.comparison import AGREEMENT, Comparison, compare, is_printed
from verify.audit.finding import Finding
from verify.audit.points import Point, digits
from verify.audit.probes import around_switches
from verify.audit.region import BY_FORMULA, Region, extent
from verify.audit.relations import derived_formulas
from verify.audit.symbols import with_exact_decimals

# Along a range, for a formula and for the solver; and how often the flattest stretch is then cut finer.
STATIONS, SOLVED_STATIONS, REFINEMENTS = 25, 7, 4
NEAR, NEARER = sp.Integer(10) ** 33, sp.Integer(10) ** 66


Station = tuple[Point, Any, Any]


def trend(region: Region, expression: sp.Expr, symbol: sp.Symbol, ends: list[sp.Rational], sign: int) -> Finding:
    """That sign * expression never falls as the symbol grows, and somewhere rises."""

    subject = sp.Tuple(expression, symbol)
    is_cheap = region.effort(subject) is BY_FORMULA

    def measured(point: Point, value: sp.Expr) -> Station:
        if not (station := point.moved(symbol, value)).value(region.where):
            raise AbsentError("`where` does not hold along the whole range.")
        return (station, *station.measure(station.case.resolved(expression)[0]))

    def walk(point: Point) -> list[Station]:
        if not ends:
            here = point.coordinate(symbol)
            steps = (0, sp.Rational(1, 10**4), sp.Rational(1, 20)) if is_cheap else (0, sp.Rational(1, 20))
            return [measured(point, here + (abs(here) or 1) * step) for step in steps]
        # Short steps at both ends show the derivative there.
        count, step = (STATIONS, sp.Rational(1, 10**4)) if is_cheap else (SOLVED_STATIONS, sp.Rational(1, 40))
        shares = sorted({step, 1 - step, *(sp.Rational(i, count - 1) for i in range(count))})
        found = {value: measured(point, value) for value in (ends[0] + (ends[1] - ends[0]) * share for share in shares)}
        for _ in range(REFINEMENTS if is_cheap else 0):
            a, b = min(
                pairwise(sorted(found)), key=lambda s: sign * (found[s[1]][1] - found[s[0]][1]) / float(s[1] - s[0])
            )
            found |= {value: measured(point, value) for value in (a + (b - a) * i / 4 for i in (1, 2, 3))}
        return [found[value] for value in sorted(found)]

    tried: list[Point] = []
    count = 0
    moves = False
    exact = True
    for _, stations in region.trials(subject, walk):
        for (before, a, first), (after, b, second) in pairwise(stations):
            allowed = first + second + AGREEMENT * max(abs(a), abs(b))
            exact = exact and not first + second
            with mp.workprec(150):
                change = sign * (b - a)
            if change < -allowed:
                way = "falls" if sign > 0 else "rises"
                start, end = (digits(sp.N(point.coordinate(symbol), 20)) for point in (before, after))
                reason = f"It {way} from {digits(a)} to {digits(b)} as {symbol} goes from {start} to {end}."
                return Finding(
                    "refuted",
                    reason,
                    before.shown(),
                    (digits(a), digits(b)),
                    derived_formulas(before, expression),
                    solved=tuple(
                        one for at in (before, after) for one in at.solver_inputs(at.case.resolved(expression)[0])
                    ),
                )
            moves |= change > allowed
        count += 1
        tried += [station for station, _, _ in stations]
    (origin, a, _), (_, b, _) = stations[0], stations[-1]
    if not moves and not exact:
        return Finding("undecided", "Its changes are within the solver's error.")
    if not moves:
        reason = f"It does not move with {symbol}: it stays at {digits(a)}."
        return Finding("refuted", reason, origin.shown(), (digits(a), digits(b)), derived_formulas(origin, expression))
    if count == 1:
        return Finding(
            "confirmed",
            f"It goes from {digits(a)} to {digits(b)}, and never back, over {len(stations)} values of {symbol}.",
        )
    return Finding("confirmed", f"Holds at {count} seeded points{extent(region, tried)}")


def limit(region: Region, relation: sp.Eq, symbol: sp.Symbol, target: sp.Expr) -> Finding:
    """That the two sides meet as the symbol goes to the target, from above or else from below."""
    left, right = (not region.everywhere and is_printed(side) for side in relation.args)

    def approach(point: Point, side: int = 1) -> list[Comparison]:
        end = point.case.facts.at_values(point.case.resolved(target)[0])
        end = with_exact_decimals(end).xreplace(point.variables)
        try:
            stations = [
                point.moved(symbol, sp.sign(end) * far if end.is_infinite else end + side / far)
                for far in (NEAR, NEARER)
            ]
        except RuinlabError:
            if side < 0 or end.is_infinite:
                raise
            return approach(point, -1)
        if any(station.case.needs_solver(relation) for station in stations):
            raise UnsupportedError("a limit needs a closed form, as the solver reaches only so far.")
        return [compare(station, station.case.resolved(relation)[0], (left, right)) for station in stations]

    tried = []
    for point, (near, nearer) in region.trials(sp.Tuple(relation, target), approach):
        if nearer.fails and not nearer.excess <= 1e-10 * near.excess < mp.inf:
            if nearer.excess < 0.99 * near.excess:
                return Finding("undecided", "The difference shrinks too slowly to tell.")
            reason = "In the limit the left side is {} and the right side is {}.".format(*nearer.shown())
            place = {name: value for name, value in point.shown().items() if name != symbol.name}
            return Finding("refuted", reason, place, nearer.shown(), derived_formulas(point, relation))
        tried.append(point)
    return Finding(
        "confirmed",
        f"The two sides meet in the limit, at {len(tried)} seeded point{'s' * (len(tried) > 1)}{extent(region, tried)}",
    )


def equivalence(region: Region, derived: sp.Basic, claimed: sp.Basic) -> Finding:
    """That two conditions hold at the same points. Points cannot pin a boundary down, so only a proof will do."""
    pair, forms = sp.Tuple(derived, claimed), set()

    def test(point: Point) -> tuple[bool, bool]:
        forms.add(resolved := point.case.resolved(pair)[0])
        return point.measure(resolved[0])[0], point.measure(resolved[1])[0]

    def trials() -> Iterator[tuple[Point, tuple[bool, bool]]]:
        yield from region.trials(pair, test)
        if (first := region.first_point(pair)) is not None:
            boundaries = around_switches(first, first.case.resolved(pair)[0], region.movable, region.where)
            yield from region.attempts(pair, test, boundaries)

    for point, (truth, said) in trials():
        if truth != said:
            reason = f"Only the {'derived' if truth else 'printed'} condition holds there."
            return Finding("refuted", reason, point.shown(), (str(truth), str(said)), derived_formulas(point, derived))
    facts = region.case.facts
    fixed = {s: v for s, v in facts.values.items() if s.name in region.fixed or not region.everywhere}

    def alike(one: sp.Basic, other: sp.Basic) -> bool:
        if not all(isinstance(side, sp.Lt | sp.Le | sp.Gt | sp.Ge) for side in (one, other)) or len(one.rel_op) != len(
            other.rel_op
        ):
            return False
        ratio = ((one.gts - one.lts) / (other.gts - other.lts)).xreplace(fixed)
        ratio = sp.factor(with_exact_decimals(ratio))
        # A sign is proved only where there is a value, so a denominator that may vanish shows in the inverse.
        return all(allowed(facts.structure).proves(sp.Gt(one, 0, evaluate=False)) for one in (ratio, 1 / ratio))

    if within_steps(PROOF_STEPS, lambda: all(alike(*form) for form in forms)):
        return Finding("proved", "One condition is the other times a positive factor.")
    return Finding("undecided", "The conditions agree at every point tried, but may differ near their boundary.")
