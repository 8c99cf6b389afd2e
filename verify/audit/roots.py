"""Two equations in one unknown number, such as Lundberg's, are the same if they have the same roots."""

from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise

import mpmath as mp
import sympy as sp

from derive.algebra.exact import exact
from derive.algebra.walk import symbols_of
from derive.errors import RuinlabError
from verify.audit.equations import residual
from verify.audit.finding import Finding
from verify.audit.points import BITS, Point, range_of
from verify.audit.region import BY_QUADRATURE, Region
from verify.audit.symbols import with_exact_decimals

# The unknown is tried at these sizes, which are none of the round numbers.
SIZES = [exact(float(f"{1.013 * 1.6**n:.4g}")) for n in range(-14, 15)]
# Relative. Within this of a root of one equation, the other must change its sign.
WIDTH = sp.Rational(1, 10**20)

Function = Callable[[sp.Expr], mp.mpf]


def with_the_same_roots(region: Region, pair: sp.Eq) -> Finding | None:
    """None unless they have some, and all that are found agree."""
    agreeing = 0
    with suppress(RuinlabError):
        for _, outcome in region.trials(pair, lambda point: _shared(point, pair, region.where), False, BY_QUADRATURE):
            if outcome is None:
                return None
            agreeing += outcome > 0
    reason = f"One equation is no multiple of the other, but they have the same roots, at {agreeing} seeded points."
    return Finding("confirmed", reason) if agreeing else None


def _shared(point: Point, pair: sp.Eq, where: sp.Basic) -> int | None:
    """The number of roots, or None if one of them belongs to one equation only."""
    sides = [with_exact_decimals(residual(side)) for side in point.case.resolved(pair)[0].args]
    if not (unknowns := [s for s in point.variables if all(s in symbols_of(side) for side in sides)]):
        return None

    def function(side: sp.Expr) -> Function:
        def at(value: sp.Expr) -> mp.mpf:
            with suppress(RuinlabError):
                return point.moved(unknowns[-1], value).measure(side)[0]
            return mp.nan

        return at

    low, high = range_of(point, unknowns[-1], where)
    tried = {sign * size * unit for sign in (-1, 1) for size in SIZES for unit in point.case.units}
    places, count = sorted(place for place in tried if low < float(place) < high), 0
    for one, other in ([*map(function, sides)], [*map(function, sides[::-1])]):
        for root in _roots(one, places):
            if not other(root * (1 - WIDTH)) * other(root * (1 + WIDTH)) <= 0:
                return None
            count += 1
    return count


def _roots(function: Function, places: list[sp.Expr]) -> list[sp.Expr]:
    """Those at which it changes its sign. A pole does so too, and zero is a root of any Lundberg equation."""
    found = []
    for (a, at_a), (b, at_b) in pairwise((place, function(place)) for place in places):
        if a * b > 0 and at_a * at_b < 0 and mp.isfinite(at_a * at_b):
            with mp.workprec(BITS), suppress(ValueError, ZeroDivisionError, TypeError):
                ends, size = (mp.mpf(a.p) / a.q, mp.mpf(b.p) / b.q), min(abs(at_a), abs(at_b))
                root = mp.findroot(lambda x: function(_rational(x)) / size, ends, "anderson", tol=1e-26, verify=False)  # noqa: B023
                found += [_rational(root)] if abs(function(_rational(root))) < 1e-22 * size else []
    return found


def _rational(number: mp.mpf) -> sp.Expr:
    return sp.Rational(mp.nstr(number, 34))
