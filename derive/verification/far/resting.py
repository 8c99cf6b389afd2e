"""Whether a policy can keep the surplus in a bounded set for ever, without ruin.

Without a discount or a horizon, a bounded solution of the equation is the value only if none can. That is so where the
surplus can always fall: it diffuses, or drifts down, or meets claims that do not shrink with it.
"""

from collections.abc import Sequence
from contextlib import suppress
from itertools import product

import sympy as sp

from derive.algebra.exact import finite_at
from derive.algebra.signs import Sign
from derive.control.safe import SafeLevel, safety
from derive.equations.method import Feature
from derive.equations.problem import features_of, is_general, is_stopped_total
from derive.errors import RuinlabError
from derive.verification.far.motion import Motion

# Each has three cases: at either bound, and between them.
MOST_CONTROLS = 3
_WITHOUT_A_SAFE_LEVEL = (Feature.UPWARD, Feature.RENEWAL, Feature.STEPS)


def can_always_fall(motion: Motion, or_rise: bool) -> bool:
    """Whatever the controls. With `or_rise`, it is enough that it can leave each interval at one end or the other."""
    region, x = motion.region, motion.states[0]
    if motion.coefficients(x).has(*motion.states[1:]):
        return _falls_uniformly(motion)
    controls = [u for u in region.facts.structure.controls if motion.coefficients(x).has(u)]
    if _falls(motion, {}, ()):
        return True
    if or_rise and region.proves(motion.drifts[x], Sign.POSITIVE):
        return True
    variables = [x, *controls[:MOST_CONTROLS]]
    for places in product(*([None, *(end for end in region.ranges[one] if not end.is_infinite)] for one in variables)):
        at = {one: place for one, place in zip(variables, places, strict=True) if place is not None}
        inside = tuple(one for one in variables if one not in at)
        if not _falls(motion, at, inside) and not (or_rise and x in at and _leaves_zero(motion, at, inside)):
            return False
    return True


def _at(e: sp.Expr, at: dict[sp.Symbol, sp.Expr]) -> sp.Expr | None:
    for variable, place in at.items():
        if (e := finite_at(e, variable, place)) is None:
            return None
    return e


def _shows(motion: Motion, e: sp.Expr, sign: Sign, at: dict[sp.Symbol, sp.Expr], inside: tuple[sp.Symbol, ...]) -> bool:
    there = _at(e, at)
    return there is not None and motion.region.proves(there, sign, (*inside, *motion.region.facts.structure.laws))


def _falls(motion: Motion, at: dict[sp.Symbol, sp.Expr], inside: tuple[sp.Symbol, ...]) -> bool:
    x = motion.states[0]
    for leap in (leap for leap in motion.leaps if x in leap.moves and leap.target == motion.index):
        if _shows(motion, leap.rate, Sign.POSITIVE, at, inside):
            if any(
                _shows(motion, move, Sign.NEGATIVE, at, inside) for move in _among_the_claims(motion, leap.moves[x])
            ):
                return True
    variance, drift = motion.variance(x), motion.drifts[x]
    return _shows(motion, variance, Sign.POSITIVE, at, inside) or _shows(motion, drift, Sign.NEGATIVE, at, inside)


def _among_the_claims(motion: Motion, move: sp.Expr) -> list[sp.Expr]:
    """The jump, and its limits for the largest and the least claims. Some claims are enough, as above a deductible."""
    region, found = motion.region, [move]
    for claim in (claim for claim in region.facts.structure.laws if move.has(claim)):
        for end in region.ranges[claim] if not move.has(*motion.states) else ():
            limit = move.xreplace({claim: end}) if not end.is_infinite or not move.has(sp.Piecewise) else sp.nan
            if limit in (sp.oo, -sp.oo):
                found.append(sp.sign(limit))
            elif not limit.has(sp.nan, sp.zoo, sp.oo, -sp.oo, sp.AccumBounds):
                found.append(limit)
    return found


def _leaves_zero(motion: Motion, at: dict[sp.Symbol, sp.Expr], inside: tuple[sp.Symbol, ...]) -> bool:
    """A drift takes it away from zero, to where it diffuses."""
    x = motion.states[0]
    beyond = {one: place for one, place in at.items() if one != x}
    return _shows(motion, motion.drifts[x], Sign.POSITIVE, at, inside) and _shows(
        motion, motion.variance(x), Sign.POSITIVE, beyond, (*inside, x)
    )


def _falls_uniformly(motion: Motion) -> bool:
    """The further states may wander, so the risk must keep away from zero whatever they are."""
    region, x = motion.region, motion.states[0]
    if region.side(region.extent(motion.variance(x))[0]) == 1 or region.side(region.extent(motion.drifts[x])[1]) == -1:
        return True
    return any(
        region.side(region.extent(leap.rate)[0]) == 1
        and not leap.moves[x].has(*motion.states, *region.facts.structure.controls)
        and region.proves(leap.moves[x], Sign.NEGATIVE, tuple(region.facts.structure.laws))
        for leap in motion.leaps
        if x in leap.moves
    )


def riskless_rest(motions: Sequence[Motion]) -> tuple[bool, SafeLevel | None]:
    """Whether it is known where the surplus can rest, and from which level on if there is one."""
    if len(motions) == 1 and _has_only_riskless_rests(motions[0]):
        with suppress(RuinlabError):
            return True, safety(motions[0].facts).safe
    return all(can_always_fall(motion, or_rise=len(motions) == 1) for motion in motions), None


def _has_only_riskless_rests(motion: Motion) -> bool:
    """Then the safe level tells. Claims that shrink with the surplus, or a variance with zeros, could hold it too."""
    facts, x = motion.facts, motion.states[0]
    if (is_general(facts) and not is_stopped_total(facts)) or not features_of(facts).isdisjoint(_WITHOUT_A_SAFE_LEVEL):
        return False
    if not facts.structure.controls:
        return not motion.leaps and motion.variance(x) == 0
    return not sp.Tuple(*motion.coefficients(x)[2:]).has(x) and not _has_zeros_in_the_state(motion)


def _has_zeros_in_the_state(motion: Motion) -> bool:
    """Whether the variance holds the state, and is not shown to be positive between the controls' bounds."""
    x, controls = motion.states[0], motion.region.facts.structure.controls
    return motion.variance(x).has(x) and not motion.region.proves(motion.variance(x), Sign.POSITIVE, (x, *controls))
