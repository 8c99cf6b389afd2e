"""That no state reaches infinity in a finite time, nor a zero at which the formulas end.

The states are taken in groups that depend on each other. While the earlier groups stay bounded, a group does not
explode if its coefficients grow at most linearly. For a state alone only the drift matters, as |z| has no curvature far
out. Likewise z stays positive if the generator of -log z is bounded above near zero, which is Feller's condition.
"""

from collections.abc import Iterator, Sequence

import sympy as sp
from sympy.utilities.iterables import strongly_connected_components

from derive.algebra.signs import Sign
from derive.language.unparse import unparse
from derive.verification.far.limits import upper_limit
from derive.verification.far.motion import Leap, Motion, changed
from derive.verification.far.orders import LINEAR, End, Order, Size, ends_of, growing, is_at_most, mean_sizes, sizes
from derive.verification.far.region import EVERYWHERE, Region

Group = list[sp.Symbol]


def groups_of(motions: Sequence[Motion]) -> list[Group]:
    """Each depends only on itself and on those before it."""
    states = motions[0].states
    edges = [(z, y) for z in states for y in states if any(motion.coefficients(z).has(y) for motion in motions)]
    return strongly_connected_components((states, edges))


def may_explode(motions: Sequence[Motion], is_confined: bool = False) -> str:
    """What is not shown, as the end of a sentence; or nothing. A wealth may be known to stay positive."""
    for group in groups_of(motions):
        for motion in motions:
            if not (_alone(motion, group[0]) if len(group) == 1 else _grows_linearly(motion, group)):
                names = " and ".join(map(str, group))
                return f"{names} {'does' if len(group) == 1 else 'do'} not reach infinity in a finite time"
    for motion in motions:
        for state in (*motion.wealth, *_poles(motion)):
            if is_confined and state in motion.wealth:
                continue
            if not all(stays_positive(side, state) for one in motions for side in _sides_of_zero(one, state)):
                if state in motion.wealth:
                    return f"{unparse(motion.wealth[state])} stays positive"
                return f"{state} does not reach zero, where a coefficient is infinite (Feller's condition)"
    return ""


def _sides_of_zero(motion: Motion, z: sp.Symbol) -> list[Motion]:
    """A state on the whole line must keep off a pole from either side. The negative side is seen in a mirror."""
    if motion.region.ranges[z] != EVERYWHERE or motion.leaps:
        return [motion]
    positive = (sp.S.Zero, sp.oo)
    return [changed(motion, z, {motion.index: side * z}, side * z, positive) for side in (1, -1)]


def _is_below_infinity(motion: Motion, e: sp.Expr, end: End) -> bool:
    return upper_limit(motion.region, e, end, is_local=True).level != sp.oo


def _alone(motion: Motion, z: sp.Symbol) -> bool:
    for end in ends_of(motion.region, z):
        if not end.point.is_infinite or (motion.is_left and z == motion.states[0]):
            continue
        if not _is_below_infinity(motion, motion.drifts[z] / z, end):
            return False
        for leap in (leap for leap in motion.leaps if z in leap.moves):
            # At a bounded rate there are only so many jumps, whatever their sizes.
            if _is_below_infinity(motion, leap.rate, end) or is_inward(motion, leap, end):
                continue
            if not _has_degree(motion.region, mean_sizes(motion.region, leap.rate * leap.moves[z]), [z], 1):
                return False
    return True


def is_inward(motion: Motion, leap: Leap, end: End) -> bool:
    """Whether the jump leads away from the end, and cannot overshoot towards the opposite one as far as it likes."""
    z, move = end.variable, leap.moves[end.variable]
    overshoots = move.has(z) and all(limit.is_infinite for limit in motion.region.ranges[z])
    return not overshoots and motion.region.proves(move, Sign.NONPOSITIVE if end.point == sp.oo else Sign.NONNEGATIVE)


def _grows_linearly(motion: Motion, group: Group) -> bool:
    region = motion.region
    for z in group:
        for term in sp.Add.make_args(motion.expanded(motion.drifts[z])):
            if not _has_degree(region, sizes(region, term), group, 1) and not region.proves(term * z, Sign.NONPOSITIVE):
                return False
        if not _has_degree(region, sizes(region, motion.variance(z)), group, 2):
            return False
        for leap in (leap for leap in motion.leaps if z in leap.moves and leap.rate.has(*group)):
            if not _has_degree(region, mean_sizes(region, leap.rate * leap.moves[z]), group, 1):
                return False
    return True


def _has_degree(region: Region, found: list[Size] | None, group: Group, most: int) -> bool:
    """At most that one, in the group's states together and whatever the controls."""
    for size in found or ():
        far = {end: order for end, order in growing(region, size).items() if end.point.is_infinite}
        if any(end.variable in region.facts.structure.controls for end in far):
            return False
        orders = {end.variable: order for end, order in far.items() if end.variable in group}
        if any(order.rate != 0 for end, order in far.items() if end.variable in group):
            return False
        if not is_at_most(region, sum(orders.values(), Order()), LINEAR * most):
            return False
    return found is not None


def _poles(motion: Motion) -> Iterator[sp.Symbol]:
    """The states at whose zero a coefficient may be infinite, unless the process ends there."""
    region = motion.region
    parts = [part for z in motion.states for part in motion.coefficients(z)] + [leap.rate for leap in motion.leaps]
    for part in parts:
        found = sizes(region, part)
        if found is None:
            singular = [*part.atoms(sp.log), *(power for power in part.atoms(sp.Pow) if not power.exp.is_positive)]
            found = [size for one in singular for size in sizes(region, one) or ()]
        ends = (
            end for size in found for end, order in size.items() if end.point == 0 and not is_at_most(region, order)
        )
        yield from (end.variable for end in ends if end.variable in motion.states and end.variable not in motion.floors)


def stays_positive(motion: Motion, z: sp.Symbol) -> bool:
    region, zero = motion.region, End(z, sp.S.Zero)
    if region.ranges[z][0] != 0:
        return False
    if not _is_below_infinity(motion, motion.variance(z) / (2 * z**2) - motion.drifts[z] / z, zero):
        return False
    for leap in (leap for leap in motion.leaps if z in leap.moves):
        if not region.proves(leap.moves[z], Sign.NONNEGATIVE):
            left = motion.expanded(1 + leap.moves[z] / z)
            claims = tuple(region.facts.structure.laws)
            if not region.proves(left, Sign.POSITIVE, (z, *claims)) or not _is_below_infinity(motion, leap.rate, zero):
                return False
    return True
