"""Admissibility: under the policy the states keep their ranges, and the process does not explode."""

from collections.abc import Sequence

import sympy as sp

from derive.algebra.signs import Sign
from derive.language.unparse import unparse
from derive.model.facts import Facts
from derive.model.structure import TIME
from derive.verification.candidate import Candidate
from derive.verification.far.explosion import may_explode
from derive.verification.far.limits import upper_limit
from derive.verification.far.motion import Limits, Motion, UnknownTermError, motions_of
from derive.verification.far.orders import End
from derive.verification.findings import Finding, together


def admissibility(
    facts: Facts, candidate: Candidate | None, limits: Limits | None = None, is_confined: bool = False
) -> Finding:
    """Without a candidate it speaks of all policies within the controls' bounds, or within the narrower `limits`.

    `is_confined` says that the surplus is known to stay in the domain of the payoffs.
    """
    try:
        if candidate is not None and has_bounded_controls(facts):
            # What holds for every policy is the simpler statement, and owes nothing to the solution's constants.
            motions = motions_of(facts, None)
            if not any(motion.wealth for own in motions for motion in own) and not any(candidate.domains):
                if (found := together(map(_of_one_unknown, motions))).outcome == "proved":
                    return found
        return together(_of_one_unknown(own, is_confined) for own in motions_of(facts, candidate, limits))
    except UnknownTermError as term:
        return Finding("open", f"It remains to show that the process does not explode, given {term}.")


def has_bounded_controls(facts: Facts) -> bool:
    return not any(end.is_infinite for ends in facts.structure.controls.values() for end in ends)


def _of_one_unknown(motions: Sequence[Motion], is_confined: bool = False) -> Finding:
    first = motions[0]
    under = "" if not first.region.facts.structure.controls else "under the policy "
    if gap := may_explode(motions, is_confined) or _may_leave_a_range(motions) or unbounded_at_the_horizon(motions):
        return Finding("open", f"It remains to show that {under}{gap}.")
    if under and first.value is None:
        under = "under any policy "
    if any(motion.is_left for motion in motions) and len(first.states) == 1:
        sentences = [f"{under}the surplus is brought back from above a level, so it does not explode."]
    elif len(first.states) == 1:
        sentences = [f"{under}the outward drift grows at most linearly, so the surplus does not explode."]
    else:
        sentences = [f"{under}each state's outward drift grows at most linearly in that state, so none explodes."]
    if (wealth := " and ".join(map(unparse, first.wealth.values()))) and not is_confined:
        name = wealth if len(wealth) <= 40 else "the wealth"
        if all(_is_proportional(motion, z) for motion in motions for z in motion.wealth):
            sentences.append(f"Near zero the changes of {name} are at most in proportion to it, so it stays positive.")
        else:
            sentences.append(f"Near zero {name} meets Feller's condition, so it stays positive.")
    text = " ".join(sentences)
    return Finding("proved", text[0].upper() + text[1:] + first.region.conditions())


def _is_proportional(motion: Motion, z: sp.Symbol) -> bool:
    shares = [motion.drifts[z] / z, -motion.drifts[z] / z, motion.variance(z) / z**2]
    shares += [leap.moves[z] / z for leap in motion.leaps if z in leap.moves and not leap.moves[z].has(z)]
    asked, zero = len(motion.region.relied_on), End(z, sp.S.Zero)
    holds = all(upper_limit(motion.region, share, zero, is_local=True).level != sp.oo for share in shares)
    del motion.region.relied_on[asked:]
    return holds


def _may_leave_a_range(motions: Sequence[Motion]) -> str:
    """A drift or a diffusion is reflected at an end of a range. Nothing holds back a jump."""
    for motion in motions:
        for leap in motion.leaps:
            for z in (z for z in leap.moves if z not in motion.floors and z not in motion.wealth):
                for side, end in zip((1, -1), motion.region.ranges[z], strict=True):
                    room = side * (z + leap.moves[z] - end)
                    if not end.is_infinite and not motion.region.proves(room, Sign.NONNEGATIVE):
                        return f"no jump takes {z} beyond {unparse(end)}, the end of its range"
    return ""


def unbounded_at_the_horizon(motions: Sequence[Motion]) -> str:
    """Functions of time count as bounded. A policy may yet divide by one that vanishes at the horizon."""
    for motion in motions:
        region, piece, terminal = motion.region, motion.piece, motion.boundary.terminal
        if piece is None or terminal is None or piece is not motions[-1].piece:
            continue
        rules = sp.Tuple(*(rule for policy in piece.policies for rule in policy.values())).xreplace(piece.levels)
        for power in sp.ordered(rules.atoms(sp.Pow)):
            if power.exp.is_positive or not power.base.has(*region.timed) or region.variables_in(power.base):
                continue
            last = power.base.xreplace(piece.coefficients).xreplace({TIME: terminal.horizon})
            if _is_zero(motion, last) and region.side(power.exp) != 1:
                return "the states stay finite up to the horizon, where a control grows without bound"
    return ""


def _is_zero(motion: Motion, constant: sp.Expr) -> bool:
    asked = len(motion.region.relied_on)
    side = motion.region.side(constant)
    del motion.region.relied_on[asked:]
    return side == 0
