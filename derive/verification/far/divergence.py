"""The arguments that a total is infinite. Each holds whatever the controls that are left in the motions."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import sympy as sp

from derive.algebra.signs import Sign
from derive.algebra.tidy import tidy
from derive.errors import UnsupportedError
from derive.language.unparse import unparse
from derive.model.expect import expectation, mgf_limit, spelled_out
from derive.model.pieces import linear_parts
from derive.model.structure import DEFICIT, SURPLUS_BEFORE
from derive.verification.far.explosion import stays_positive
from derive.verification.far.limits import FAR, far_sign, towards, upper_limit
from derive.verification.far.lyapunov import mean_of
from derive.verification.far.motion import Leap, Motion
from derive.verification.far.orders import BOUNDED, LINEAR, End, Order, compare, ends_of, is_bounded, sizes
from derive.verification.far.outgrowing import divergences, far_behaviour
from derive.verification.far.region import EVERYWHERE

Motions = Sequence[Motion]


@dataclass(frozen=True)
class Reason:
    # The sign of the infinite total.
    side: int
    words: str
    # The states from which it is infinite, unless that is all of them.
    where: str = ""
    # 1 or -1 if those are all the positive surpluses, or all the negative ones.
    half: int = 0


def outgrown_discount(motions: Motions) -> Iterator[Reason]:
    """The mean of the running term grows at least as fast as the discount, or that of the surplus grows faster."""
    first, x = motions[0], motions[0].states[0]
    if first.boundary.terminal is not None:
        return
    if (payout := first.boundary.payout) is not None:
        # At equal rates, paying at once is as good as waiting.
        for found in divergences(motions, [x] * len(motions), True) if payout.level is None else ():
            words = "the surplus earns more than the discount, so waiting always pays"
            yield Reason(1, words, *_where(motions, found.end))
        return
    for found in divergences(motions, payoffs := [motion.running for motion in motions], False):
        if _can_be_offset(motions, payoffs, found.end, found.side) or _is_out_of_reach(motions, found.end):
            continue
        # A state that reaches the end in a finite time may do so before the total is large.
        if found.excess == sp.oo and found.order.rate == 0:
            continue
        rate = ""
        if len(motions) == 1 and found.excess != sp.oo and first.region.is_constant(first.discount):
            rate = f" at the rate {_written(tidy(found.excess + first.discount))}, which is"
        words = f"the running term grows like {_gauge(found.end, found.order)}, whose mean grows{rate}"
        yield Reason(found.side, f"{words} at least as fast as the discount", *_where(motions, found.end))


def _written(e: sp.Expr) -> str:
    return f"{float(e):.6g}" if e.is_number else unparse(e).replace("**", "^")


def _gauge(end: End, order: Order) -> str:
    z = end.variable
    if order.rate != 0:
        return _written(sp.exp(order.rate * sp.sign(end.point) * z))
    return _written(z ** (order.power if end.point.is_infinite else -order.power))


def _beyond(motion: Motion, end: End, start: sp.Expr) -> Motion:
    """With the state kept between the start and the end."""
    extent = (start, sp.oo) if end.point == sp.oo else (end.point, start)
    return replace(motion, region=motion.region.where({end.variable: extent}))


def _can_reach(motion: Motion, end: End) -> bool:
    """From anywhere inside the range, by its diffusion, its drift or its jumps."""
    z, region, outward = end.variable, motion.region, 1 if end.point == sp.oo else -1
    pushes = [motion.variance(z), outward * motion.drifts[z]]
    pushes += [outward * leap.rate * leap.moves[z] for leap in motion.leaps if z in leap.moves]
    return any(region.proves(push, Sign.POSITIVE, (z, *region.facts.structure.laws)) for push in pushes)


def _where(motions: Motions, end: End) -> tuple[str, int]:
    """The states from which the end is shown to be reached: in words, and as the half of the surplus's line."""
    z, first = end.variable, motions[0]
    if any(state.symbol == z and state.start is not None for state in first.facts.structure.further):
        # Whether it is reached from the start has been asked already.
        return "", 0
    known = len(first.region.relied_on)
    is_everywhere = all(_can_reach(motion, end) for motion in motions)
    is_half = end.point.is_infinite and all(_can_reach(_beyond(motion, end, sp.S.Zero), end) for motion in motions)
    del first.region.relied_on[known:]
    if is_everywhere:
        return "", 0
    if is_half:
        half = int(sp.sign(end.point)) if z == first.states[0] else 0
        return f" where {z} is {'positive' if end.point > 0 else 'negative'}", half
    return f" where {z} is {'near zero' if end.point == 0 else 'large' if end.point > 0 else 'far below zero'}", 0


def _is_out_of_reach(motions: Motions, end: End) -> bool:
    """The value is wanted for every surplus, but a further state has its start."""
    facts = motions[0].facts
    start = next((state.start for state in facts.structure.further if state.symbol == end.variable), None)
    if start is None:
        return False
    start = spelled_out(facts, start)
    z = end.variable
    for motion in (_beyond(motion, end, start) for motion in motions):
        at_the_start = replace(motion, region=motion.region.where({z: (start, start)}))
        if not _can_reach(motion, end) or not _can_reach(at_the_start.mapped(lambda e: e.xreplace({z: start})), end):
            return True
    return False


def _can_be_offset(motions: Motions, payoffs: Sequence[sp.Expr], end: End, side: int) -> bool:
    """A policy that also loses without bound elsewhere shows nothing. Without a choice the total has no value then."""
    if not motions[0].facts.structure.controls:
        return False
    z = end.variable
    for motion, payoff in zip(motions, payoffs, strict=True):
        if motion.boundary.absorbing is not None and motion.boundary.absorbing.payoff.has(DEFICIT, SURPLUS_BEFORE):
            return True
        if motion.region.extent(side * payoff)[0] != -sp.oo:
            continue
        half = _beyond(motion, End(z, sp.oo), sp.S.Zero)
        if end.point == sp.oo and half.region.extent(side * payoff)[0] != -sp.oo and stays_positive(half, z):
            continue
        # The mean of a line follows the drift's own equation.
        if linear_parts(payoff, z) is None or linear_parts(motion.drifts[z], z) is None:
            return True
    return False


def endless_time(motions: Motions) -> Iterator[Reason]:
    """Without a discount, a running term that keeps away from zero accrues for a time whose mean is infinite."""
    first = motions[0]
    if first.boundary.terminal is not None or first.boundary.payout is not None:
        return
    if any(motion.discount != 0 or motion.running == 0 for motion in motions):
        return
    for side in (1, -1):
        if first.boundary.absorbing is None and all(_never_stops(motion, side) for motion in motions):
            yield Reason(side, "there is no discount, and the running term never stops")
        elif first.boundary.absorbing is not None and len(motions) == 1 and _outlasts_ruin(first, side):
            words = "there is no discount, and the running term accrues until ruin, whose mean time is infinite"
            yield Reason(side, words, *_where(motions, End(first.states[0], sp.oo)))


def _stays_away_far_out(motion: Motion, side: int) -> bool:
    """Whether the running term has one sign, and keeps away from zero towards each infinite end of the surplus."""
    region, x = motion.region, motion.states[0]
    if len(motion.states) > 1 or not region.proves(side * motion.running, Sign.NONNEGATIVE):
        return False
    limits = (upper_limit(region, -side * motion.running, end) for end in ends_of(region, x) if end.point.is_infinite)
    return all(not limit.spills and region.side(limit.level) == -1 for limit in limits)


def _never_stops(motion: Motion, side: int) -> bool:
    """It keeps away from zero everywhere, or far out if the noise takes the surplus out of every interval."""
    region, x = motion.region, motion.states[0]
    if region.side(region.extent(side * motion.running)[0]) == 1:
        return True
    if motion.coefficients(x).has(*region.facts.structure.controls) or motion.wealth:
        return False
    return _stays_away_far_out(motion, side) and region.side(region.extent(motion.variance(x))[0]) == 1


def _outlasts_ruin(motion: Motion, side: int) -> bool:
    """By Wald's identity if the net drift far out is not negative, and by the logarithm's drift if the noise grows."""
    region, x, far = motion.region, motion.states[0], End(motion.states[0], sp.oo)
    if not _stays_away_far_out(motion, side) or _can_be_offset([motion], [motion.running], far, side):
        return False
    net = motion.drifts[x]
    for leap in motion.leaps:
        mean = None if sp.Tuple(leap.rate, leap.moves[x]).has(x) else mean_of(region, leap.moves[x])
        if mean is None or not is_bounded(region, leap.rate * mean):
            return False
        net += leap.rate * mean
    if is_bounded(region, motion.variance(x)):
        if region.proves(net, Sign.NONNEGATIVE):
            return True
    else:
        net = net / x - motion.variance(x) / (2 * x**2)
    limit = upper_limit(region, -net, far)
    return not limit.spills and region.side(limit.level) == -1


def missing_moment(motions: Motions) -> Iterator[Reason]:
    """One jump takes a state so far that the payoff there has no mean."""
    for motion in (motion for motion in motions if motion.leaps and is_bounded(motion.region, motion.discount)):
        x = motion.states[0]
        due = {"the running term": motion.running, "the payoff at the horizon": motion.terminal}
        if motion.boundary.payout is not None:
            due = {"the excess that is paid out": x}
        for name, payoff in due.items() if motion is motions[0] or motion.boundary.absorbing is None else ():
            for end, order, side in far_behaviour([motion], [payoff]):
                if _keeps_its_distance(motion, end) and not _can_be_offset([motion], [payoff], end, side):
                    for claim in _without_a_mean(motion, end, order):
                        yield Reason(side, f"the tail of {claim} is so heavy that {name} has no finite mean")
        if motion is motions[0] and motion.boundary.penalty is not None and not motion.facts.structure.controls:
            below = replace(motion, region=motion.region.where({x: EVERYWHERE}))
            penalty = motion.boundary.penalty.xreplace({DEFICIT: -x})
            for end, order, side in () if penalty.has(SURPLUS_BEFORE) else far_behaviour([below], [penalty]):
                for claim in _without_a_mean(motion, end, order) if end.point == -sp.oo else ():
                    yield Reason(side, f"the tail of {claim} is so heavy that what is due at ruin has no finite mean")


def _keeps_its_distance(motion: Motion, end: End) -> bool:
    """Under coefficients of linear growth, a far state stays about as far for a while, with a fair probability."""
    z = end.variable
    if end.point == 0 or z in motion.wealth and end.point != sp.oo:
        return False
    limits = [upper_limit(motion.region, e, end) for e in (-motion.drifts[z] / z, motion.variance(z) / z**2)]
    is_linear = all(limit.level != sp.oo and not limit.spills for limit in limits)
    return is_linear and all(is_bounded(motion.region, leap.rate) for leap in motion.leaps)


def _without_a_mean(motion: Motion, end: End, order: Order) -> Iterator[sp.Symbol]:
    """The claims that jump towards the end, and lack the moment of that order."""
    region, z = motion.region, end.variable
    for leap in (leap for leap in motion.leaps if z in leap.moves and leap.target == motion.index):
        claims = region.variables_in(leap.moves[z])
        if len(claims) == 1 and claims[0] in region.facts.structure.laws and _is_frequent(motion, leap):
            far, size = towards(region, sp.sign(end.point) * leap.moves[z], End(claims[0], sp.oo))
            if far_sign(far, size) == 1 and _lacks_moment(motion, claims[0], size, order, z):
                yield claims[0]


def _is_frequent(motion: Motion, leap: Leap) -> bool:
    return motion.region.side(motion.region.extent(leap.rate)[0]) == 1


def _lacks_moment(motion: Motion, claim: sp.Symbol, size: sp.Expr, order: Order, z: sp.Symbol) -> bool:
    """`size` is that of the jump for a large claim, in the variable that stands for the claim far out."""
    region, facts = motion.region, motion.region.facts
    law, line = facts.structure.laws[claim], linear_parts(size, FAR)
    if law.is_tabulated or region.ranges[claim][1] != sp.oo or line is None or line[1] == 0:
        return False
    with suppress(UnsupportedError, NotImplementedError):
        if order.rate == 0:
            return bool(expectation(facts, claim**order.power) == sp.oo)
        limit = mgf_limit(facts, law)
        side = None if limit == sp.oo else region.side(order.rate * line[1] - limit)
        # At the very end of the moments, a drift that shrinks the jump could bring it back inside.
        return side == 1 or (side == 0 and not motion.drifts[z].has(z) and law.mgf_stays_finite() is sp.false)
    return False


def endless_gain(motions: Motions, wanted: int) -> Reason | None:
    """The payoff is a line in the surplus, and a control without a bound adds to its drift more than it costs."""
    motion, x = motions[0], motions[0].states[0]
    region, others = motion.region, motion.states[1:]
    lines = [linear_parts(e, x) for e in (motion.running, motion.terminal, motion.drifts[x])]
    if len(motions) > 1 or motion.floors or motion.leaps or None in lines or not region.is_constant(motion.discount):
        return None
    *slopes, interest = (line[1] for line in lines if line is not None)
    sides = {region.side(wanted * slope) for slope in slopes} - {0}
    if len(sides) != 1 or None in sides or not region.is_constant(interest) or not _keeps_its_mean(motion):
        return None
    (direction,) = sides
    rest = sp.Tuple(motion.terminal, *(motion.coefficients(y) for y in others))
    if any(motion.coefficients(y).has(x) for y in others):
        return None
    for u in (u for u in region.facts.structure.controls if u in region.ranges and not rest.has(u)):
        line = linear_parts(motion.drifts[x], u)
        for end in (end for end in region.ranges[u] if end.is_infinite):
            cost = motion.running.as_independent(u, as_Add=True)[1]
            if line is None or set(region.variables_in(cost)) - {u}:
                continue
            if not _is_positive_somewhere(motion, direction * sp.sign(end) * line[1]):
                continue
            words = f"the payoff is linear in {x} and its drift is linear in {u}, which has no bound"
            if _is_less_than_linear(motion, cost, End(u, end)):
                return Reason(wanted, words + " and whose cost grows more slowly" * cost.has(u))
            # Then a large constant control, at a finite cost, takes the mean out on the wanted side from any start.
            if motion.boundary.terminal is None and motion.is_discounted and region.is_constant(line[1]):
                if not motion.drifts[x].has(*others) and region.has_sign(interest - motion.discount, sp.Ge):
                    return Reason(wanted, f"{words}, and {x} grows in the mean at least as fast as the discount")
    return None


def _keeps_its_mean(motion: Motion) -> bool:
    """A noise that grows at most in proportion to the surplus is a true martingale."""
    x = motion.states[0]
    variance = motion.variance(x)
    if not variance.has(x):
        return True
    return motion.region.variables_in(variance) == [x] and variance.is_polynomial(x) and sp.degree(variance, x) <= 2


def _is_less_than_linear(motion: Motion, cost: sp.Expr, end: End) -> bool:
    found = sizes(motion.region, cost)
    return found is not None and all(compare(motion.region, size.get(end, BOUNDED), LINEAR) == -1 for size in found)


def _is_positive_somewhere(motion: Motion, e: sp.Expr) -> bool:
    """At states that the process can reach."""
    region = motion.region
    variables = region.variables_in(e)
    if any(variable not in motion.states[1:] for variable in variables):
        return False
    if region.proves(e, Sign.POSITIVE, motion.states):
        return True
    ends = [end for end in ends_of(region, variables[0]) if end.point.is_infinite] if len(variables) == 1 else []
    return any(
        far_sign(*towards(region, e, end)) == 1 and region.proves(motion.variance(end.variable), Sign.POSITIVE)
        for end in ends
    )
