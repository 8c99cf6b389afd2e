"""Whether coefficients that grow without bound show the value to be infinite.

With the time s to go, the trial solution is the value of its policy over that time, if it gives a true martingale. So
if it grows without bound, at a pole or as s does, then so does the value. A coefficient alone shows nothing: in an
exponent, it may as well take the solution to zero.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise

import sympy as sp

from derive.algebra.exact import exact
from derive.algebra.floats import Point, in_floats
from derive.algebra.signs import Sign
from derive.algebra.walk import UndefinedError, real
from derive.criteria.conditions import Reflecting
from derive.equations.building import system_of
from derive.model.expect import spelled_out
from derive.model.facts import Facts
from derive.model.structure import TIME, VALUE
from derive.trial.reduction import TrialReduction
from derive.verification.candidate import Candidate, Piece
from derive.verification.far.growth import holds_over_finite_times
from derive.verification.far.motion import UnknownTermError, motions_of

# From one point to the next, a solution without a bound grows by at least this factor, and by ever larger steps.
GROWTH = 1.01
# Whatever the unit of money, some of these are of the model's own size.
SURPLUSES = (1e-3, 1.0, 1e3, 1e6)


def is_unbounded(facts: Facts, reduction: TrialReduction, points: Sequence[Point]) -> bool:
    """The `points` hold the coefficients ever closer to their pole, or ever further from the horizon."""
    system = system_of(facts)
    if len(facts.structure.parties) > 1 or any(one.is_adversary for one in system.optimisations):
        return False
    if any(len(stake.weights) > 1 for stake in system.stakes):
        return False
    # The trial solution knows nothing of a reflection, which may be just what keeps the value finite.
    if any(equation.boundary.all_of(Reflecting) for equation in system.equations):
        return False
    if not points or not all(math.isfinite(number) for point in points for number in point.values()):
        return False
    sides = {_side(facts, reduction, index, points) for index in range(len(system.equations))}
    if sides not in ({1}, {-1}):
        return False
    (side,) = sides
    # A loss is infinite only if the policy is the best one.
    is_wanted = all(one.maximises == (side > 0) for one in system.optimisations)
    if not is_wanted and not all(_is_an_optimum(facts, reduction, point) for point in points):
        return False
    if system.equations[0].boundary.terminal is None and not _accrues_with_one_sign(facts, side):
        return False
    names = {name: name for name in reduction.rates}
    policies = tuple(regime.policy for regime in reduction.regimes)
    piece = Piece(-sp.oo, sp.oo, tuple(reduction.form.values), policies, names, reduction.rates, reduction.levels)
    domains = tuple(tuple(regime.domain) for regime in reduction.regimes)
    return holds_over_finite_times(facts, Candidate(TIME, (piece,), domains))


def _starts(facts: Facts) -> Point:
    """Of the further continuous states. One without a start is put inside its range."""
    found = {}
    for state in (state for state in facts.structure.further if not state.values):
        low, high = (facts.number(spelled_out(facts, end)) for end in (state.low, state.high))
        inside = next(place for place in ((low + high) / 2, low + 1, high - 1, 1.0) if math.isfinite(place))
        found[state.symbol] = inside if state.start is None else facts.number(spelled_out(facts, state.start))
    return found


def _side(facts: Facts, reduction: TrialReduction, index: int, points: Sequence[Point]) -> int:
    """The sign with which one unknown grows without bound, at all surpluses where it has a value; else zero."""
    x, sides = facts.structure.state, set()
    for surplus in SURPLUSES:
        # In doubles, an exponential of these coefficients would overflow.
        places = ({name: exact(number) for name, number in (point | _starts(facts)).items()} for point in points)
        with suppress(UndefinedError):
            path = [real(facts.given(at | {x: exact(surplus)}).value(reduction.form.values[index])) for at in places]
            grows = all(a * b > 0 and abs(b) >= GROWTH * abs(a) for a, b in pairwise(path))
            grows = grows and abs(path[2] - path[1]) >= abs(path[1] - path[0])
            sides.add((1 if path[-1] > 0 else -1) if grows else 0)
    return sides.pop() if len(sides) == 1 else 0


def _is_an_optimum(facts: Facts, reduction: TrialReduction, point: Point) -> bool:
    """By the second-order conditions."""
    for regime in reduction.regimes:
        here = {**point, **dict.fromkeys(regime.states, 1.0), **_starts(facts)}
        for rules in (regime.game.policy, regime.game.curvatures):
            found = {u: in_floats(rule, [*here, *regime.bounds], facts.number)(here) for u, rule in rules.items()}
            here = {**found, **here}
        if not all(curvature > 0 for curvature in found.values()):
            return False
    return True


def _accrues_with_one_sign(facts: Facts, side: int) -> bool:
    """Then the total for ever is at least that up to any horizon. Otherwise a horizon may just spare the costs."""
    try:
        (motions,) = motions_of(facts, None)
    except UnknownTermError:
        return False
    return all(
        not motion.running.has(VALUE) and motion.region.proves(side * motion.running, Sign.NONNEGATIVE)
        for motion in motions
    )
