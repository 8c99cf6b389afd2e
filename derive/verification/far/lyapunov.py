"""Bounds on the states' moments, from Lyapunov functions.

Towards each end of a state's range take w = |z|^p or w = exp(a z), large enough to bound the value and the payoffs. If
A w / w is bounded above there, for the generator A, then w has a finite mean at every time. If it stays below the
discount, the discounted mean of w dies away. Where a coefficient holds another state, Young's inequality passes a
power of that state on to be bounded in its turn.
"""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import sympy as sp
from sympy.utilities.iterables import strongly_connected_components

from derive.algebra.exact import has_infinity
from derive.algebra.flows import LargestEigenvalue
from derive.algebra.linear import linear_split
from derive.algebra.nodes import NamedMatrix
from derive.algebra.signs import Sign
from derive.errors import UnsupportedError
from derive.model.expect import expectation
from derive.model.pieces import linear_parts
from derive.verification.far.explosion import is_inward
from derive.verification.far.limits import upper_limit
from derive.verification.far.motion import Leap, Motion
from derive.verification.far.orders import (
    BOUNDED,
    LINEAR,
    SLIGHT,
    End,
    Order,
    Size,
    compare,
    growing,
    is_at_most,
    largest,
    mean_sizes,
    sizes,
)
from derive.verification.far.region import LARGE, Region

# States that depend on each other linearly pass the same powers round, so the search ends well within this.
MOST_ROUNDS = 6


@dataclass(frozen=True)
class Pace:
    """The upper limit of A w / w at one end, and what must be bounded in the other states for it to hold."""

    level: sp.Expr
    passed_on: list[Size] = field(default_factory=list)


def gauges(region: Region, found: Iterable[Size], states: Sequence[sp.Symbol]) -> Size | None:
    """An order at each end, such that the sum of those functions of single states bounds all the sizes."""
    single: list[Size] = []
    for size in (growing(region, size) for size in found):
        if any(end.variable not in states for end in size):
            return None
        variables = {end.variable: order for end, order in size.items()}
        if len(variables) > 1 and len(variables) == len(size) and all(order.rate == 0 for order in size.values()):
            single.append(dict.fromkeys(size, sum(size.values(), BOUNDED)))
        elif len(variables) > 1 and all(size[end] == variables[end.variable] and size[end].rate == 0 for end in size):
            single.append(dict.fromkeys(size, sum(variables.values(), BOUNDED)))
        else:
            single.append({end: order * len(variables) for end, order in size.items()})
    orders = largest(region, single) if single else {}
    if orders is None or any(compare(region, order) != 1 for order in orders.values()):
        return None
    return {end: _plain(region, order) for end, order in orders.items()}


def _plain(region: Region, order: Order) -> Order:
    """A power, or an exponential alone."""
    if region.side(order.rate) == 0:
        return Order(order.power)
    return Order(rate=order.rate * (1 if region.side(order.power) in (0, -1) else 1 + SLIGHT))


def have_means(motions: Sequence[Motion], wanted: Size) -> bool:
    """Whether those functions are uniformly integrable over every finite time."""
    return _settled(motions, wanted, False) is not None


def die_away(motions: Sequence[Motion], wanted: Size) -> bool:
    """Whether their discounted means tend to zero, at an exponential rate."""
    found = _settled(motions, wanted, True)
    if found is None:
        return False
    paces, orders = found
    edges = [
        (end.variable, other.variable)
        for end, by_regime in paces.items()
        for pace in by_regime
        for size in pace.passed_on
        for other in size
    ]
    for group in strongly_connected_components((motions[0].states, list(dict.fromkeys(edges)))):
        ends = [end for end in paces if end.variable in group]
        if len(group) > 1:
            if not _is_stable(motions, group, [orders[end] for end in ends]):
                return False
        elif not all(_is_below_the_discount(motions, [pace.level for pace in paces[end]]) for end in ends):
            return False
    return True


def _settled(motions: Sequence[Motion], wanted: Size, is_exact: bool) -> tuple[dict[End, list[Pace]], Size] | None:
    region, states = motions[0].region, motions[0].states
    paces: dict[End, list[Pace]] = {}
    done: Size = {}
    for _ in range(MOST_ROUNDS):
        for end, order in wanted.items():
            if done.get(end) != order:
                paces[end] = [pace_of(motion, end, order, is_exact) for motion in motions]
                if any(pace.level == sp.oo for pace in paces[end]):
                    return None
        passed_on = (size for by_regime in paces.values() for pace in by_regime for size in pace.passed_on)
        more = gauges(region, [*({end: order} for end, order in wanted.items()), *passed_on], states)
        if more is None:
            return None
        if more == wanted:
            return paces, wanted
        done, wanted = wanted, more
    return None


def local_pace(motion: Motion, end: End, order: Order) -> sp.Expr:
    """A w / w, without the jumps."""
    z, drift, variance = end.variable, motion.drifts[end.variable], motion.variance(end.variable)
    if order.rate != 0:
        rate = order.rate * sp.sign(end.point)
        return rate * drift + rate**2 * variance / 2
    power = order.power if end.point.is_infinite else -order.power
    return power * drift / z + power * (power - 1) * variance / (2 * z**2)


def pace_of(motion: Motion, end: End, order: Order, is_exact: bool, scale: sp.Expr = sp.S.One) -> Pace:
    """If `is_exact`, less the discount and times the `scale`. Otherwise it only tells whether there is a bound."""
    region, z = motion.region, end.variable
    if motion.is_left and z == motion.states[0] and end.point == sp.oo:
        return Pace(-sp.oo)
    # A bound on a slightly larger function makes this one uniformly integrable.
    ratio = local_pace(motion, end, order if is_exact else order * (1 + SLIGHT))
    if order.rate != 0 and not is_exact and motion.boundary.terminal is not None:
        # Interest on the state calls for a rate that is larger by its compounding up to the horizon.
        interest = upper_limit(region, motion.drifts[z] / z, end).level
        if region.side(interest) == 1 and interest != sp.oo:
            ratio -= order.rate * (1 + SLIGHT) * sp.sign(end.point) * interest * z
            order *= sp.exp(interest * motion.boundary.terminal.horizon)
            if upper_limit(region, motion.variance(z), end).level == sp.oo:
                return Pace(sp.oo)
    passed_on: list[Size] = []
    for leap in (leap for leap in motion.leaps if z in leap.moves):
        if (added := _of_a_leap(motion, leap, end, order, is_exact)) is None:
            return Pace(sp.oo)
        ratio += added.level
        passed_on += added.passed_on
    is_concave = order.rate == 0 and is_at_most(region, order, LINEAR) and end.point.is_infinite
    if is_concave and is_exact and motion.variance(z).has(*(set(motion.states) - {z})):
        ratio -= order.power * (order.power - 1) * motion.variance(z) / (2 * z**2)
    limit = upper_limit(region, scale * (ratio - motion.discount) if is_exact else ratio, end)
    for size, decay in limit.spills:
        if order.rate != 0 or decay.rate != 0:
            return Pace(sp.oo)
        passed_on.append(
            {other: one * region.larger(-order.power / decay.power, sp.S.One) for other, one in size.items()}
        )
    # Where w is rounded off, the coefficients enter as they are. A state that is stopped at zero needs no rounding.
    is_stopped = is_concave and z in motion.floors and not motion.boundary.injects
    for coefficient in () if is_stopped or end.point == 0 else (motion.drifts[z], motion.variance(z)):
        others = [y for y in motion.states if y != z and coefficient.has(y)]
        if others and (found := sizes(region, coefficient)) is None:
            return Pace(sp.oo)
        passed_on += (
            [{one: size[one] for one in size if one.variable in others} for size in found or ()] if others else []
        )
    return Pace(limit.level, [size for size in (growing(region, size) for size in passed_on) if size])


def mean_of(region: Region, e: sp.Expr) -> sp.Expr | None:
    """Its formula, if it is finite and has one."""
    with suppress(UnsupportedError, NotImplementedError):
        mean = expectation(region.facts, e)
        if not has_infinity(mean) and not any(region.variables_in(part) for part in mean.atoms(sp.Integral)):
            return mean
    return None


def _of_a_leap(motion: Motion, leap: Leap, end: End, order: Order, is_exact: bool) -> Pace | None:
    """Its term in A w / w, or a bound on that."""
    if not is_exact and is_inward(motion, leap, end):
        return Pace(sp.S.Zero)
    found = _of_any_leap(motion, leap, end, order, is_exact)
    if is_exact and (found is None or found.level.has(LARGE)) and is_inward(motion, leap, end):
        return Pace(sp.S.Zero)
    return found


def _of_any_leap(motion: Motion, leap: Leap, end: End, order: Order, is_exact: bool) -> Pace | None:
    region, z = motion.region, end.variable
    move, highest = leap.moves[z], region.larger(order.power, sp.S.One)
    if order.rate != 0:
        ratio = exact = sp.exp(order.rate * sp.sign(end.point) * move)
    elif end.point == 0:
        ratio = exact = motion.expanded(1 + move / z) ** -order.power
    elif _orders_within(region, sizes(region, move), end, BOUNDED):
        return _of_a_small_leap(motion, leap, end, order, is_exact)
    elif (line := linear_parts(move, z)) is not None and line[0].has(*motion.states):
        # The part that holds other states is passed on, and the share of this one is bounded by itself.
        shift = _of_a_small_leap(motion, replace(leap, moves={z: line[0]}), end, order, False)
        share = _of_any_leap(motion, replace(leap, moves={z: line[1] * z}), end, order, is_exact)
        return None if shift is None or share is None else Pace(share.level, shift.passed_on)
    else:
        ratio = sp.Abs(motion.expanded(move / z), evaluate=False) ** highest
        exact = (
            None if line is None or not region.proves(1 + line[1], Sign.NONNEGATIVE) else (1 + line[1]) ** order.power
        )
    for part in (leap.rate, leap.rate * ratio):
        found = mean_sizes(region, part)
        if found is None or any(one.variable != z or one == end for size in found for one in growing(region, size)):
            return None
    is_plain = is_exact and exact is not None and not leap.is_renewal and leap.target == motion.index
    mean = mean_of(region, exact) if is_plain else None
    return Pace(LARGE if mean is None else leap.rate * (mean - 1))


def _of_a_small_leap(motion: Motion, leap: Leap, end: End, order: Order, is_exact: bool) -> Pace | None:
    """Against a large state, a jump that does not grow with it acts like a drift."""
    region, z = motion.region, end.variable
    size, highest = sp.Abs(leap.moves[z], evaluate=False), region.larger(order.power, sp.S.One)
    passed_on: list[Size] = []
    for part, most in ((leap.rate * size**highest, LINEAR), ((leap.rate * size) ** highest, LINEAR * highest)):
        if (found := mean_sizes(region, part)) is None or not _orders_within(region, found, end, most):
            return None
        for one in (growing(region, size) for size in found):
            others = {other: one[other] for other in one if other.variable != z}
            if others and end in one:
                return None
            passed_on.append(others)
    mean = mean_of(region, leap.moves[z]) if is_exact else None
    if mean is not None:
        return Pace(order.power * leap.rate * mean / z, passed_on)
    return Pace(LARGE / sp.Abs(z) * (leap.rate if leap.rate.has(z) else 1), passed_on)


def _orders_within(region: Region, found: list[Size] | None, end: End, most: Order) -> bool:
    return found is not None and all(is_at_most(region, size.get(end, BOUNDED), most) for size in found)


def largest_rate(motions: Sequence[Motion], levels: Sequence[sp.Expr]) -> sp.Expr | None:
    """The rate of a mean that grows at each regime's level while there: the largest eigenvalue, with the switches."""
    region, places = motions[0].region, {motion.index: place for place, motion in enumerate(motions)}
    if len(places) < len(motions) or not region.is_constant(sp.Tuple(*levels)) or has_infinity(sp.Tuple(*levels)):
        return None
    matrix = sp.diag(*levels).as_mutable()
    for row, motion in enumerate(motions):
        for leap in (leap for leap in motion.leaps if leap.target != motion.index):
            if not region.is_constant(leap.rate) or leap.is_renewal:
                return None
            matrix[row, places[leap.target]] += leap.rate
            matrix[row, row] -= leap.rate
    if len(motions) > 2:
        return LargestEigenvalue(NamedMatrix.of("M", matrix.tolist()))
    if len(motions) == 1:
        return levels[0]
    (a, b), (c, d) = matrix.tolist()
    return (a + d + sp.sqrt((a - d) ** 2 + 4 * b * c)) / 2


def _is_below_the_discount(motions: Sequence[Motion], levels: Sequence[sp.Expr]) -> bool:
    region = motions[0].region
    asked = len(region.relied_on)
    if all(region.side(level) == -1 for level in levels):
        return True
    del region.relied_on[asked:]
    return (rate := largest_rate(motions, levels)) is not None and region.side(rate) == -1


def _is_stable(motions: Sequence[Motion], group: Sequence[sp.Symbol], orders: Sequence[Order]) -> bool:
    """For states with a linear drift and bounded noise, by Hurwitz's test of the discounted drift."""
    motion, region = motions[0], motions[0].region
    highest = largest(region, [{End(group[0], sp.oo): order} for order in orders])
    if len(motions) > 1 or highest is None or not region.is_constant(motion.discount):
        return False
    (order,) = highest.values()
    rows: list[Mapping[sp.Expr, sp.Expr] | None] = [linear_split(motion.drifts[z], list(group)) for z in group]
    noise = sp.Tuple(*(part for z in group for part in motion.coefficients(z)[1:]))
    if order.rate != 0 or noise.has(*group) or None in rows:
        return False
    drift = sp.Matrix([[row.get(z, 0) for z in group] for row in rows if row is not None])
    if not region.is_constant(sp.Tuple(*drift)):
        return False
    size = len(group)
    coefficients = (drift - motion.discount / order.power * sp.eye(size)).charpoly(sp.Dummy()).all_coeffs()
    hurwitz = sp.Matrix(size, size, lambda i, j: coefficients[k] if 0 <= (k := 2 * j - i + 1) <= size else 0)
    return all(region.side(hurwitz[:n, :n].det(method="berkowitz")) == 1 for n in range(1, size + 1))
