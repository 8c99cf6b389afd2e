"""A candidate of one sign, by a change of measure.

Let V solve the equation with the running term f. Then M = V(X) exp(integral of (f/V - discount)) is a local martingale
of one sign. As a density, it adds the covariance with log V to each drift, and weights each jump by V after over V
before. M is a true martingale just where this tilted process does not explode.
"""

from collections.abc import Sequence
from dataclasses import replace

import sympy as sp

from derive.algebra.signs import Sign
from derive.verification.far.explosion import may_explode
from derive.verification.far.limits import far_sign, leading, towards
from derive.verification.far.motion import Motion
from derive.verification.far.orders import LINEAR, End, compare, ends_of


def _split(motion: Motion) -> tuple[sp.Expr, sp.Expr]:
    """The candidate's part that holds the states, and the running term of the equation which that part solves."""
    assert motion.value is not None
    added, part = motion.value.as_independent(*motion.states, as_Add=True)
    return part, motion.running + motion.in_time(added) - motion.discount * added


def _has_one_sign(motion: Motion, part: sp.Expr) -> bool:
    """Wherever the states are inside their ranges. A factor that is free of them cannot change that."""
    varying = part.as_independent(*motion.states, as_Add=False)[1]
    return all(
        isinstance(factor, sp.exp)
        or any(motion.region.proves(factor, sign, motion.states) for sign in (Sign.POSITIVE, Sign.NEGATIVE))
        for factor in sp.Mul.make_args(varying)
        if not (factor.is_Pow and factor.base in motion.wealth)
    )


def _logarithmic_slope(part: sp.Expr, state: sp.Symbol) -> sp.Expr:
    if part.is_Mul:
        return sp.Add(*(_logarithmic_slope(factor, state) for factor in part.args))
    if isinstance(part, sp.exp):
        return part.exp.diff(state)
    if part.is_Pow and not part.exp.has(state):
        return part.exp * _logarithmic_slope(part.base, state)
    return part.diff(state) / part


def _tilted_drift(motion: Motion, part: sp.Expr, z: sp.Symbol) -> sp.Expr:
    pairs = (pair for pair in motion.covariances if pair[1] == z)
    return motion.drifts[z] + sp.Add(*(motion.covariances[pair] * _logarithmic_slope(part, pair[0]) for pair in pairs))


def tilted(motions: Sequence[Motion]) -> list[Motion] | None:
    """None unless the candidate has one sign. The running term becomes its ratio to the candidate."""
    found = []
    for motion in motions:
        part, running = _split(motion)
        part = _in_one_product(motion, part)
        if part == 0 or not _has_one_sign(motion, part):
            return None
        leaps = []
        for leap in motion.leaps:
            there = next(one for one in motions if one.index == leap.target and one.piece is motion.piece)
            after = _in_one_product(there, _split(there)[0]).xreplace({z: z + move for z, move in leap.moves.items()})
            leaps.append(replace(leap, rate=leap.rate * motion.expanded(after / part)))
        drifts = {z: _tilted_drift(motion, part, z) for z in motion.states}
        found.append(replace(motion, drifts=drifts, leaps=tuple(leaps), running=motion.expanded(running / part)))
    return found


def _in_one_product(motion: Motion, part: sp.Expr) -> sp.Expr:
    """With the factors that are free of the states taken out from under the powers."""
    return motion.expanded(part) if motion.wealth else part


def is_a_martingale(motions: Sequence[Motion], for_ever: bool) -> bool:
    """Without a horizon, the running term must also use up the candidate: f/V stays above a positive constant."""
    if (changed := tilted(motions)) is None or may_explode(changed):
        return False
    for motion in changed:
        least = motion.region.extent(motion.running)[0]
        if least == -sp.oo or (for_ever and motion.region.side(least) != 1):
            return False
    return True


def escape(motions: Sequence[Motion]) -> End | None:
    """An end that the tilted process of a diffusion in one state does reach, by Feller's test of the leading terms."""
    motion, z = motions[-1], motions[-1].states[0]
    if len(motion.states) > 1 or motion.leaps or len({one.index for one in motions}) > 1 or motion.is_left:
        return None
    part, running = _split(motion)
    if part == 0 or motion.expanded(running) != 0 or not motion.region.is_bounded(motion.discount):
        return None
    for end in (end for end in ends_of(motion.region, z) if end.point.is_infinite):
        far, push = towards(motion.region, sp.sign(end.point) * motion.expanded(_tilted_drift(motion, part, z)), end)
        drift, variance = leading(far, push), leading(*towards(motion.region, motion.variance(z), end))
        if drift is None or variance is None or far_sign(far, push) != 1 or compare(far, drift.order, LINEAR) != 1:
            continue
        side = compare(far, drift.order + LINEAR, variance.order)
        if side == 1 or (side == 0 and far.side(2 * drift.coefficient - variance.coefficient) == 1):
            return end
    return None
