"""Methods, and the features of an equation that each can handle.

Derivations, closed-form rules and solvers are all methods, and each kind has one ordered registry. A method declares
the features that it handles. It is never run on an equation with any other, so it cannot ignore a term or a
condition.
"""

from collections.abc import Iterable, Set
from enum import StrEnum
from itertools import combinations

from derive.errors import UnsupportedError


class Feature(StrEnum):
    """As a message names it. Any other term or condition is a feature too, under its own description."""

    RUIN = "the kind ruin"
    INJECTIONS = "the kind capital_injections"
    UTILITY = "the kind utility"
    DIVIDENDS = "the kind dividends"
    HORIZON = "a horizon"
    DISCOUNT = "a discount"
    PENALTY = "a penalty"
    BARRIER = "a given barrier"
    TAX = "a tax on dividends"
    FIXED_COST = "a fixed cost of dividends"
    RESCUE = "injections beside dividends"
    JUMPS = "downward jumps"
    CONTROLS = "free controls"
    RENEWAL = "renewal arrivals"
    UPWARD = "upward jumps"
    DIFFUSION = "diffusion"
    VARYING = "coefficients that depend on the surplus"
    SAMPLE = "a sample of claims"
    TOTAL = "the kinds reward and cost"
    STOPPED = "a payment at ruin"
    MEAN_VARIANCE = "the kind mean_variance"
    ADVERSARY = "an adversary"
    PLAYERS = "players"
    RUNNING = "a running term"
    STATES = "a further continuous state"
    REGIMES = "a finite-valued state"
    TIME = "coefficients that depend on time"
    MOVING = "a law or a discount that depends on the surplus"
    IRREGULAR = "a jump or a penalty that is not piecewise linear in one claim"
    REFLECTION = "a reflected state"
    STEPS = "a coefficient that jumps as a control moves"


# With any of these, the equation is not of the one-state form that most methods take.
GENERAL_FORM = frozenset(
    {
        Feature.TOTAL,
        Feature.MEAN_VARIANCE,
        Feature.ADVERSARY,
        Feature.PLAYERS,
        Feature.STOPPED,
        Feature.RUNNING,
        Feature.STATES,
        Feature.REGIMES,
        Feature.TIME,
        Feature.MOVING,
        Feature.IRREGULAR,
        Feature.REFLECTION,
        Feature.STEPS,
    }
)
ONE_STATE = frozenset(Feature) - GENERAL_FORM
# The process of the classical theory, with or without interest and diffusion.
SPECTRALLY_NEGATIVE = frozenset({Feature.JUMPS, Feature.DIFFUSION, Feature.VARYING})
# The two costs whose value falls to zero far out, with what may come with them.
COSTS = frozenset({Feature.RUIN, Feature.INJECTIONS, Feature.DISCOUNT})
DIVIDEND_COSTS = frozenset({Feature.TAX, Feature.FIXED_COST, Feature.RESCUE})
# A total that ends at ruin. Its equation is of the one-state form, but for its running term.
STOPPED_TOTAL = frozenset({Feature.TOTAL, Feature.STOPPED, Feature.RUNNING})
TERMINAL_UTILITY = frozenset({Feature.UTILITY, Feature.HORIZON, Feature.DISCOUNT, Feature.CONTROLS})


class Method:
    name: str
    handles: Set[str]
    # Without these it has nothing to do.
    needs: Set[str] = frozenset()

    def objection(self, features: Set[str]) -> str | None:
        """Why it does not accept an equation with these features, or None if it does."""
        if unhandled := features - self.handles:
            return f"{self.name} does not handle {_in_order(unhandled)[0]}."
        if missing := self.needs - features:
            return f"{self.name} needs {_in_order(missing)[0]}."
        return None


def _in_order(features: Set[str]) -> list[str]:
    return [*sorted(features - set(Feature)), *(feature for feature in Feature if feature in features)]


def can_combine(methods: Iterable[Method], features: Set[str]) -> bool:
    return any(features <= method.handles for method in methods)


def refusal(methods: Iterable[Method], features: Set[str]) -> UnsupportedError:
    """Names the fewest of the features that no method handles together."""
    ordered = _in_order(features)
    subsets = (subset for size in range(len(ordered)) for subset in combinations(ordered, size + 1))
    *others, last = clash = next((subset for subset in subsets if not can_combine(methods, set(subset))), ordered)
    if not others:
        return UnsupportedError(f"no method handles {last}.")
    advice = " Freeze the controls with an override, or compare constant values with optimize."
    return UnsupportedError(
        f"{' and '.join(others)} cannot be combined with {last}.{advice if Feature.CONTROLS in clash else ''}"
    )
