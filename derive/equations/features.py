"""What a model in continuous time asks for, and which of those things can be had together."""

from itertools import combinations

from derive.errors import UnsupportedError
from derive.model.expect import spelled_out
from derive.model.facts import Facts, remembered
from derive.process.surplus import is_upward, levy_process, renewal_wait, surplus_process

FEATURES = {
    "horizon": "a horizon",
    "discount": "a discount",
    "penalty": "a penalty",
    "barrier": "a given barrier",
    "controls": "free controls",
    "renewal": "renewal arrivals",
    "upward": "upward jumps",
    "diffusion": "diffusion",
    "varying": "coefficients that depend on the surplus",
}
KINDS = ("ruin", "capital_injections", "utility", "dividends")
NAMES = FEATURES | {kind: f"the kind {kind}" for kind in KINDS}
_REFUSED = {
    "ruin": ("barrier",),
    "capital_injections": ("horizon", "penalty", "barrier", "renewal"),
    "utility": ("penalty", "barrier", "renewal", "upward"),
    "dividends": ("horizon", "penalty", "renewal", "upward"),
    "controls": ("penalty", "barrier", "renewal", "upward"),
    "renewal": ("horizon", "discount", "penalty", "upward", "diffusion", "varying"),
}
# Their HJB equation is derived, but there is no solver for it.
_DERIVED_ONLY = ({"controls", "upward"}, {"utility", "upward"})


@remembered
def features(facts: Facts) -> frozenset[str]:
    """The objective's kind, and those of FEATURES that the model has at its values."""
    objective, process = facts.structure.objective, surplus_process(facts)
    present = {
        "horizon": objective.horizon is not None,
        "discount": not facts.vanishes(spelled_out(facts, objective.discount)),
        "penalty": objective.penalty is not None,
        "barrier": objective.barrier is not None,
        "controls": facts.structure.controls,
        "renewal": renewal_wait(facts) is not None,
        "upward": process.gains or any(is_upward(facts, jump) for jump in process.jumps),
        "diffusion": process.variance != 0,
        "varying": levy_process(facts) is None,
    }
    return frozenset({objective.kind, *(name for name, holds in present.items() if holds)})


@remembered
def require_support(facts: Facts, solving: bool) -> None:
    asked = features(facts)
    for pair in combinations((name for name in (*KINDS, *FEATURES) if name in asked), 2):
        if any(other in _REFUSED.get(one, ()) for one, other in (pair, pair[::-1])):
            if solving or set(pair) not in _DERIVED_ONLY:
                raise _refusal(*(NAMES[name] for name in pair))
    if {"ruin", "horizon", "controls"} <= asked:
        raise _refusal("ruin within a horizon", NAMES["controls"])
    if solving and {"dividends", "controls"} <= asked and surplus_process(facts).jumps:
        raise _refusal("dividends under jumps", NAMES["controls"])


def _refusal(first: str, second: str) -> UnsupportedError:
    mend = " Freeze them with an override, or compare constant values with optimize." * (
        NAMES["controls"] in (first, second)
    )
    if second == NAMES["barrier"] and first != NAMES["dividends"]:
        mend = " A barrier belongs to kind=dividends."
    return UnsupportedError(f"{first} cannot be combined with {second}.{mend}")
