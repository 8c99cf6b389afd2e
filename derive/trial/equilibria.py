"""Whether a game's equilibrium is the only one of its trial solution's form.

At each instant the players' first-order conditions have one solution if they are linear, with positive pivots. Back
from a horizon, the coefficients' ODEs then have one solution too. Without a horizon their equilibrium solves algebraic
equations, which may have several roots unless they are linear.
"""

from collections.abc import Sequence

from derive.algebra.floats import Point, in_floats
from derive.model.facts import Facts
from derive.trial.reduction import TrialReduction
from derive.trial.substitution import Substitution

UNIQUE = "the equilibrium is unique among those of the trial solution's form."
AT_AN_INSTANT = (
    "there may be several equilibria, as the players' responses to each other are not shown to meet only once. "
    "This one is verified."
)
FOR_EVER = (
    "there may be several equilibria, as the equations for the coefficients are not linear. This is the one that "
    "finite horizons approach."
)


def uniqueness(facts: Facts, reduction: TrialReduction, points: Sequence[Point], has_horizon: bool) -> str:
    """A note for the reader. The `points` hold the coefficients over time, or at their equilibrium."""
    if not all(_responses_meet_once(facts, regime, points) for regime in reduction.regimes):
        return AT_AN_INSTANT
    rates = [rate.xreplace(reduction.levels) for rate in reduction.rates.values()]
    is_linear = not any(rate.diff(name).has(*reduction.rates) for rate in rates for name in reduction.rates)
    return UNIQUE if has_horizon or is_linear else FOR_EVER


def _responses_meet_once(facts: Facts, regime: Substitution, points: Sequence[Point]) -> bool:
    game = regime.game
    if any(control not in game.curvatures for control in game.interacting):
        return False
    for curvature in (game.curvatures[control] for control in game.interacting):
        # The states stand in a pivot as positive factors of its terms, or else its sign is not one of time alone.
        for factors, part in regime.expander.collected(curvature, regime.states).items():
            pivot = in_floats(part, points[0], facts.number)
            if not regime.expander.is_positive(factors) or not all(pivot(point) > 0 for point in points):
                return False
    return True
