"""That the value is infinite, where the model itself shows it.

One simple policy is enough if the payoff is what its chooser wants. Otherwise the argument must hold whatever the
controls. Each argument gives the payoff's sign and the reason, or nothing. A model is refused only if that covers all
its states, but perhaps a surplus of zero. Otherwise the value may well be finite where it is wanted.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice, product

import sympy as sp

from derive.algebra.signs import Sign
from derive.equations.building import system_of
from derive.equations.system import Equation
from derive.language.unparse import unparse
from derive.model.expect import spelled_out
from derive.model.facts import Facts, Guard, remembered
from derive.model.structure import DEFICIT, SURPLUS_BEFORE, VALUE
from derive.process.terms import JumpIntegral, Source
from derive.verification.far.divergence import Reason, endless_gain, endless_time, missing_moment, outgrown_discount
from derive.verification.far.explosion import stays_positive
from derive.verification.far.motion import Motion, UnknownTermError, motions_of
from derive.verification.far.orders import is_bounded
from derive.verification.far.region import EVERYWHERE
from derive.verification.findings import InfiniteValueError

MOST_POLICIES = 16


@dataclass(frozen=True)
class Infinity:
    """Where the value is shown to be infinite. The statement is empty if that is nowhere."""

    statement: str = ""
    is_everywhere: bool = False


def require_finite(facts: Facts) -> None:
    if reason := why_infinite(facts):
        raise InfiniteValueError(reason)


def why_infinite(facts: Facts) -> str:
    """Nothing unless the value is shown to be infinite at all states."""
    found = _infinity(facts)
    return found.statement if found.is_everywhere else ""


def where_infinite(facts: Facts) -> str:
    """Nothing unless the value is shown to be infinite at some states only."""
    found = _infinity(facts)
    return "" if found.is_everywhere else found.statement


@remembered
def _infinity(facts: Facts) -> Infinity:
    if facts.structure.step is not None:
        return Infinity()
    system = system_of(facts)
    if not any(map(_may_be_infinite, system.equations)):
        return Infinity()
    if (terminal := system.equations[0].boundary.terminal) is not None and not facts.holds(
        Guard(sp.Gt(terminal.horizon, 0, evaluate=False))
    ):
        return Infinity()
    try:
        unknowns = motions_of(facts, None)
    except UnknownTermError:
        return Infinity()
    in_part: list[str] = []
    for motions in unknowns:
        # A mean less a variance has no one sign, and a recursive utility is no total.
        if len(system.stake_of(motions[0].index).weights) > 1 or any(m.running.has(VALUE) for m in motions):
            continue
        halves: dict[int, str] = {}
        for reason, statement in _of_one_unknown(facts, motions):
            halves.setdefault(reason.half, statement)
            if not reason.where:
                return Infinity(statement, True)
            if halves.keys() >= {1, -1}:
                return Infinity(f"{halves[1]} It is infinite where {facts.structure.state} is negative too.", True)
            in_part.append(statement)
    return Infinity(in_part[0] if in_part else "")


@remembered
def sign_of_payoffs(facts: Facts, from_above_zero: bool = False) -> int:
    """1 if none is ever negative, -1 if none is positive, and otherwise zero. Of several unknowns, it is zero too.

    With `from_above_zero`, a surplus that stays positive once it is so meets only the payoffs there.
    """
    try:
        motions, *others = motions_of(facts, None)
    except UnknownTermError:
        return 0
    x = motions[0].states[0]
    if from_above_zero and all(motion.region.ranges[x] == EVERYWHERE for motion in motions):
        above = [replace(motion, region=motion.region.where({x: (sp.S.Zero, sp.oo)})) for motion in motions]
        if all(stays_positive(motion, x) for motion in above):
            motions = above
    for side in () if others else (1, -1):
        if all(_has_sign(motion, side) for motion in motions):
            return side
    return 0


def _has_sign(motion: Motion, side: int) -> bool:
    boundary, x = motion.boundary, motion.states[0]
    payoffs = [motion.running, motion.terminal]
    payoffs += [] if boundary.absorbing is None else [boundary.absorbing.payoff.xreplace({x: -DEFICIT})]
    payoffs += [] if boundary.injection is None else [boundary.injection.worth]
    payoffs += [] if boundary.payout is None else [boundary.payout.received, -boundary.payout.fixed_cost]
    region = motion.region.where(dict.fromkeys((DEFICIT, SURPLUS_BEFORE), (sp.S.Zero, sp.oo)))
    return not motion.running.has(VALUE) and all(region.proves(side * one, Sign.NONNEGATIVE) for one in payoffs)


def _may_be_infinite(equation: Equation) -> bool:
    """A quick look, which spares most models the rest."""
    boundary = equation.boundary
    if boundary.payout is not None or any(isinstance(term, Source) for term in equation.terms):
        return True
    if boundary.terminal is not None and boundary.terminal.payoff != 0:
        return True
    return boundary.penalty is not None and any(isinstance(term, JumpIntegral) for term in equation.terms)


def _of_one_unknown(facts: Facts, motions: Sequence[Motion]) -> Iterator[tuple[Reason, str]]:
    optimisations = system_of(facts).optimisations
    wanted = 0
    if len(facts.structure.parties) == 1 and optimisations and not any(one.is_adversary for one in optimisations):
        wanted = 1 if optimisations[0].maximises else -1
    for reason in _reasons(reachable := _from_the_start(motions)):
        yield reason, _stated(reachable[0], reason, {})
    if wanted and (gain := endless_gain(reachable, wanted)) is not None:
        yield gain, _stated(reachable[0], gain, {})
    for policy in _simple_policies(motions) if wanted and _may_gain_without_bound(motions, wanted) else ():
        (fixed,) = motions_of(facts, None, {u: (rule, rule) for u, rule in policy.items()})
        fixed = _from_the_start(fixed)
        if all(stays_positive(motion, z) for motion in fixed for z in motion.wealth):
            for reason in (reason for reason in _reasons(fixed) if reason.side == wanted):
                yield reason, _stated(fixed[0], reason, policy)


def _reasons(motions: Sequence[Motion]) -> Iterator[Reason]:
    relied_on = motions[0].region.relied_on
    known = len(relied_on)
    for argument in (outgrown_discount, endless_time, missing_moment):
        del relied_on[known:]
        yield from argument(motions)


def _may_gain_without_bound(motions: Sequence[Motion], wanted: int) -> bool:
    for motion in motions:
        region, has_horizon = motion.region, motion.boundary.terminal is not None
        if has_horizon and not motion.leaps:
            continue
        if motion.boundary.payout is not None or not (has_horizon or motion.is_discounted):
            return True
        for payoff in (motion.running, motion.terminal):
            if payoff != 0 and not is_bounded(region, payoff) and region.extent(wanted * payoff)[1] == sp.oo:
                return True
    return False


def _simple_policies(motions: Sequence[Motion]) -> Iterator[dict[sp.Symbol, sp.Expr]]:
    """Each control at a bound, or at zero."""
    first, *others = (one.bounds for one in system_of(motions[0].facts).optimisations)
    if any(other != first for other in others):
        return
    choices = []
    for low, high in first.values():
        region = motions[0].region
        has_zero = region.is_constant(sp.Tuple(low, high)) and (region.side(low), region.side(high)) == (-1, 1)
        choices.append([*([sp.S.Zero] if has_zero else []), *(end for end in (high, low) if not end.is_infinite)])
    for rules in islice(product(*choices), MOST_POLICIES):
        yield dict(zip(first, rules, strict=True))


def _from_the_start(motions: Sequence[Motion]) -> list[Motion]:
    """Those of the regimes that can be reached from the one in which the model starts."""
    facts, region = motions[0].facts, motions[0].region
    starts = {state.symbol: state.start for state in facts.structure.further if state.values}
    if not starts or None in starts.values():
        return list(motions)
    known, equations = len(region.relied_on), system_of(facts).equations
    found = [
        motion
        for motion in motions
        if all(
            region.side(spelled_out(facts, starts[state]) - value) == 0
            for state, value in equations[motion.index].regime.items()
        )
    ]
    del region.relied_on[known:]
    for motion in found:
        targets = {leap.target for leap in motion.leaps if not motion.region.proves(leap.rate, Sign.ZERO)}
        found += [one for one in motions if one.index in targets and not any(one is other for other in found)]
    return found or list(motions)


def _stated(motion: Motion, reason: Reason, policy: Mapping[sp.Symbol, sp.Expr]) -> str:
    under = f"with {', '.join(f'{u} = {unparse(rule)}' for u, rule in policy.items())}, " if policy else ""
    player = system_of(motion.facts).stake_of(motion.index).player
    value = f"the value of {player}" if player else "the value"
    size = "infinite" if reason.side > 0 else "infinite (and negative)"
    return f"{under}{reason.words}: {value} is {size}{reason.where}.{motion.region.conditions()}"
