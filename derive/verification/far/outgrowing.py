"""That the discounted mean of a payoff does not die away: the lower counterpart of a Lyapunov function.

Let the payoff be like w = |z|^p or exp(a z) towards an end. If A w / w stays above the discount there, then w less a
constant is a discounted submartingale while z is far out, and its mean never falls. For a power that holds at equal
rates too, since a slightly lower power makes up for the terms that die away.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import sympy as sp

from derive.algebra.signs import Sign
from derive.model.pieces import linear_parts
from derive.verification.far.limits import leading, towards, upper_limit
from derive.verification.far.lyapunov import largest_rate, local_pace, mean_of
from derive.verification.far.motion import Motion
from derive.verification.far.orders import End, Order, compare, ends_of, is_bounded, mean_sizes


@dataclass(frozen=True)
class Divergence:
    end: End
    order: Order
    # The payoff's sign there.
    side: int
    # By how much the rate of its mean exceeds the discount.
    excess: sp.Expr


def far_behaviour(motions: Sequence[Motion], payoffs: Sequence[sp.Expr]) -> Iterator[tuple[End, Order, int]]:
    """Each end towards which the payoffs grow alike in all regimes, where nothing else in them can make up for that."""
    first = motions[0]
    for end in (end for z in first.states for end in ends_of(first.region, z)):
        found = {_grows(motion, payoff, end) for motion, payoff in zip(motions, payoffs, strict=True)}
        if len(found) == 1 and (shared := found.pop()) is not None:
            yield end, *shared


def _grows(motion: Motion, payoff: sp.Expr, end: End) -> tuple[Order, int] | None:
    region, z = motion.region, end.variable
    if not payoff.has(z) or (end.point == 0 and (region.ranges[z][0] != 0 or z in motion.floors)):
        return None
    terms = sp.Add.make_args(payoff if region.variables_in(payoff) == [z] else sp.expand_mul(payoff))
    own = sp.Add(*(term for term in terms if region.variables_in(term) == [z]))
    far, there = towards(region, own, end)
    term = leading(far, there)
    if term is None or compare(far, term.order) != 1 or not (side := far.side(term.coefficient)):
        return None
    if term.order.rate != 0 and term.order.power != 0:
        return None
    rest = sp.Add(*terms) - own
    return (term.order, side) if region.extent(side * rest)[0] != -sp.oo else None


def outgrows(motions: Sequence[Motion], payoffs: Sequence[sp.Expr], strictly: bool = False) -> Divergence | None:
    """Whatever the controls that are left in the motions."""
    return next(divergences(motions, payoffs, strictly), None)


def divergences(motions: Sequence[Motion], payoffs: Sequence[sp.Expr], strictly: bool) -> Iterator[Divergence]:
    region = motions[0].region
    for end, order, side in far_behaviour(motions, payoffs):
        # Ruin by another state could end the growth.
        if motions[0].boundary.absorbing is not None and motions[0].floors != (end.variable,):
            continue
        levels = [_least_pace(motion, end, order) for motion in motions]
        if -sp.oo in levels:
            continue
        excess = levels[0] if len(set(levels)) == 1 else largest_rate(motions, levels)
        if excess is None:
            excess = sp.S.Zero if not strictly and all(region.side(level) in (0, 1) for level in levels) else -sp.oo
        may_be_equal = not strictly and _holds_at_equal_rates(motions, end, order)
        if region.has_sign(excess, sp.Ge if may_be_equal else sp.Gt):
            yield Divergence(end, order, side, excess)


def _holds_at_equal_rates(motions: Sequence[Motion], end: End, order: Order) -> bool:
    region = motions[0].region
    if not all(region.is_constant(motion.discount) for motion in motions):
        return False
    if not any(motion.coefficients(end.variable).has(end.variable) for motion in motions):
        return order.rate != 0 and all(region.side(motion.discount) == 1 for motion in motions)
    return order.rate == 0 and all(region.side(motion.discount) == 1 for motion in motions)


def _least_pace(motion: Motion, end: End, order: Order) -> sp.Expr:
    """The lower limit of A w / w less the discount, provided that w loses no mass as a strict local martingale does."""
    region, z = motion.region, end.variable
    scale = sp.S.One if order.rate != 0 else z
    noise = upper_limit(region, motion.variance(z) / scale**2, end)
    if noise.level == sp.oo or noise.spills:
        return -sp.oo
    ratio = local_pace(motion, end, order) - motion.discount
    for leap in (leap for leap in motion.leaps if z in leap.moves):
        added = _of_a_leap(motion, leap.moves[z], end, order) if is_bounded(region, leap.rate) else None
        if added is None or (added != 0 and (leap.is_renewal or leap.target != motion.index)):
            return -sp.oo
        ratio += leap.rate * added
    limit = upper_limit(region, -ratio, end)
    return -sp.oo if limit.spills else -limit.level


def _of_a_leap(motion: Motion, move: sp.Expr, end: End, order: Order) -> sp.Expr | None:
    """The limit of the mean of w after the jump over w before, less one."""
    region, z = motion.region, end.variable
    line = linear_parts(move, z)
    if line is None or sp.Tuple(*line).has(*motion.states):
        return None
    shift, share = line
    if order.rate != 0:
        mean = mean_of(region, sp.exp(order.rate * sp.sign(end.point) * shift)) if share == 0 else None
    elif end.point == 0 and shift != 0 or shift != 0 and mean_sizes(region, shift) is None:
        return None
    elif share == 0:
        return sp.S.Zero
    elif region.proves(1 + share, Sign.NONNEGATIVE, tuple(region.facts.structure.laws)):
        mean = mean_of(region, (1 + share) ** (order.power if end.point.is_infinite else -order.power))
    else:
        return None
    return None if mean is None else mean - 1
