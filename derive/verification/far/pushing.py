"""Whether a control without a bound might gain more than it costs, by pushing a state far out at no risk.

Used at the size u for a while, a control that adds u^a to the drift takes the state to about u^a, where a payoff of the
power p is about u^(a p). A cost that grows faster rules that out. Otherwise the value may be infinite, however tame the
policy is that a solver finds within its box.
"""

from collections.abc import Iterator

import sympy as sp

from derive.algebra.signs import Sign
from derive.equations.building import system_of
from derive.model.facts import Facts, remembered
from derive.model.pieces import linear_parts
from derive.verification.far.limits import upper_limit
from derive.verification.far.motion import Motion, UnknownTermError, motions_of
from derive.verification.far.orders import BOUNDED, SLIGHT, End, largest, sizes
from derive.verification.far.region import Region


@remembered
def unchecked_push(facts: Facts) -> str:
    """What is not shown, as the end of a sentence; or nothing."""
    try:
        motions = [motion for own in motions_of(facts, None) for motion in own]
    except UnknownTermError:
        return ""
    system = system_of(facts)
    for motion in motions:
        for one in (one for one in system.optimisations if one.stake == system.stake_of(motion.index)):
            for use, far in _riskless_pushes(motion, [u for u in one.bounds if u in motion.region.ranges]):
                if _may_pay(motion, 1 if one.maximises else -1, use, far):
                    z, u = far.variable, use.variable
                    return f"pushing {z} far out by {u}, which has no bound, costs more than it gains"
    return ""


def _riskless_pushes(motion: Motion, controls: list[sp.Symbol]) -> Iterator[tuple[End, End]]:
    """Each infinite end of a control, with each infinite end of a state in whose drift alone it stands."""
    ranges = motion.region.ranges
    for u in controls:
        for z in motion.states:
            drift, *noise = motion.coefficients(z)
            if drift.has(u) and not sp.Tuple(*noise).has(u):
                uses, fars = ([End(one, end) for end in ranges[one] if end.is_infinite] for one in (u, z))
                yield from ((use, far) for use in uses for far in fars)


def _may_pay(motion: Motion, wanted: int, use: End, far: End) -> bool:
    region, u, z = motion.region, use.variable, far.variable
    push = sp.Add(*(term for term in sp.Add.make_args(sp.expand_mul(motion.drifts[z])) if term.has(u)))
    # A part that pulls the state back towards zero takes it nowhere far.
    if (line := linear_parts(push, z)) is not None and region.proves(line[1], Sign.NONPOSITIVE):
        push = line[0]
    if not _rises(region, sp.sign(far.point) * push, use):
        return False
    payoffs = (wanted * payoff.as_independent(z, as_Add=True)[1] for payoff in (motion.running, motion.terminal))
    for payoff in (payoff for payoff in payoffs if _rises(region, payoff, far)):
        a, own, p = _power(region, push, use), _power(region, push, far), _power(region, payoff, far)
        # A push in proportion to the state takes it out exponentially.
        if a is None or own is None or p is None or region.side(1 - own) != 1:
            return True
        gain = (sp.sign(use.point) * u) ** (a * p / (1 - own) + SLIGHT)
        if _rises(region, wanted * motion.running + gain, use):
            return True
    return False


def _rises(region: Region, e: sp.Expr, end: End) -> bool:
    """Whether it may grow beyond all bounds towards that end."""
    return e.has(end.variable) and upper_limit(region, e, end, is_local=True).level == sp.oo


def _power(region: Region, e: sp.Expr, end: End) -> sp.Expr | None:
    """One that bounds its growth towards that end, if there is one."""
    found = sizes(region, e)
    orders = None if found is None else largest(region, [{end: size.get(end, BOUNDED)} for size in found])
    return None if not orders or orders[end].rate != 0 else orders[end].power
