"""The registry of derivations: which sections a model's report is made of. The first plan that accepts it is used."""

from collections.abc import Callable, Iterator, Set
from dataclasses import dataclass

from derive.closed.random_walk import random_walk
from derive.closed.regimes import regime_ruin
from derive.closed.rules import closed_form
from derive.control.exponent import adjustment
from derive.control.hjb import hjb_section
from derive.control.safe import safety
from derive.control.treaty import best_treaty_section, treaty_section
from derive.criteria.criterion import player_of
from derive.discrete.loss import loss_section
from derive.discrete.lundberg import long_run_in_steps
from derive.equations.ageing import with_age
from derive.equations.embedding import embedded
from derive.equations.generator import generator_section
from derive.equations.method import (
    COSTS,
    DIVIDEND_COSTS,
    GENERAL_FORM,
    SPECTRALLY_NEGATIVE,
    TERMINAL_UTILITY,
    Feature,
    Method,
)
from derive.equations.problem import ULTIMATE_RUIN, features_of, is_general, is_stopped_total, unspecified_laws
from derive.errors import located
from derive.fixed.equation import equation_section
from derive.fixed.long_run import long_run
from derive.fixed.lundberg import lundberg_section
from derive.fixed.renewal import renewal_lundberg, renewal_section
from derive.fixed.slope import slope_equation
from derive.fixed.volterra import volterra_section
from derive.model.facts import Facts
from derive.model.model import Model
from derive.passes.elimination import hedged
from derive.questions.asymptotes import asymptote_section
from derive.questions.dividends import dividend_section
from derive.record.steps import Result, Section
from derive.trial.attempt import trial_attempt
from derive.trial.moments import embedding_section, with_moments
from derive.trial.results import trial_solution
from derive.verification.far.finite import why_infinite

Derive = Callable[[Facts], Section]


@dataclass(frozen=True)
class Plan(Method):
    name: str
    handles: Set[str]
    sections: tuple[Derive, ...]
    # The section with the adjustment coefficient and its bound, if there is one.
    exponent: Derive | None = None


def _slope(facts: Facts) -> Section:
    return slope_equation(facts).section


def _long_run(facts: Facts) -> Section:
    return long_run(facts).section


def _safe_level(facts: Facts) -> Section:
    return safety(facts).section


def _adjustment(facts: Facts) -> Section:
    return adjustment(facts).section


def _closed_form(facts: Facts) -> Section:
    if reason := why_infinite(facts):
        names = ("value", *(f"policy.{u}" for u in facts.structure.controls))
        return Section("The closed form", refusals=dict.fromkeys(names, reason))
    return closed_form(facts).section


def _trial(facts: Facts) -> Section:
    return trial_attempt(embedded(facts)).section


def _coefficients(facts: Facts) -> Section:
    return trial_solution(embedded(facts)).section


def _moments(facts: Facts) -> Section:
    return with_moments(facts).section


def _generators(facts: Facts) -> Section:
    return generator_section(with_age(embedded(facts)))


def _coupled_hjb(facts: Facts) -> Section:
    return hjb_section(with_age(embedded(facts)))


def _regime_ruin(facts: Facts) -> Section:
    return regime_ruin(facts).section


def _lundberg_in_steps(facts: Facts) -> Section:
    return long_run_in_steps(facts).section


def _random_walk(facts: Facts) -> Section:
    return random_walk(facts).section


EQUATION = (generator_section, hjb_section)
COUPLED = (_generators, _coupled_hjb)
TAIL = (_long_run, lundberg_section, asymptote_section, _closed_form)
BOUNDS = (_safe_level, _adjustment, _closed_form)
EITHER_WAY = SPECTRALLY_NEGATIVE | {Feature.UPWARD, Feature.SAMPLE}
PAYOUT = SPECTRALLY_NEGATIVE | {Feature.DIVIDENDS, Feature.DISCOUNT, Feature.SAMPLE} | DIVIDEND_COSTS

PLANS = (
    Plan(
        "ultimate ruin",
        ULTIMATE_RUIN,
        (generator_section, equation_section, volterra_section, _slope, *TAIL),
        lundberg_section,
    ),
    Plan("ruin with gains", EITHER_WAY | {Feature.RUIN}, (*EQUATION, volterra_section, *TAIL), lundberg_section),
    Plan(
        "renewal arrivals",
        {Feature.RUIN, Feature.JUMPS, Feature.RENEWAL, Feature.SAMPLE},
        (renewal_section, _long_run, renewal_lundberg, asymptote_section, _closed_form),
        renewal_lundberg,
    ),
    Plan(
        "the time and the cost of ruin",
        EITHER_WAY | {Feature.RUIN, Feature.DISCOUNT, Feature.PENALTY, Feature.HORIZON},
        (*EQUATION, volterra_section, *BOUNDS),
        _adjustment,
    ),
    Plan("optimal control", EITHER_WAY | COSTS | {Feature.CONTROLS}, (*EQUATION, *BOUNDS), _adjustment),
    Plan("a given barrier", PAYOUT | {Feature.BARRIER}, (*EQUATION, dividend_section, _closed_form), _adjustment),
    Plan(
        "optimal dividends",
        PAYOUT | {Feature.CONTROLS, Feature.UPWARD, Feature.HORIZON},
        (*EQUATION, dividend_section, _closed_form),
        _adjustment,
    ),
    Plan("ruin under regimes", {Feature.RUIN, Feature.REGIMES}, (*COUPLED, _regime_ruin), _regime_ruin),
)
# Any other Markov model gets its equation, and a closed form if a rule has one.
EQUATION_ONLY = Plan("the equation", frozenset(), (*EQUATION, _closed_form))
STOPPED = Plan("a total until ruin", frozenset(), (*COUPLED, _closed_form))
TRIAL = (_trial, _coefficients)
BY_TRIAL = Plan("a trial solution", frozenset(), (embedding_section, *COUPLED, *TRIAL, _moments))
WITH_AGE = Plan("renewal arrivals with their age", frozenset(), COUPLED)
IN_STEPS = Plan("discrete time", frozenset(), (loss_section, _lundberg_in_steps, _random_walk), _lundberg_in_steps)


def plan_of(facts: Facts) -> Plan:
    if facts.structure.step is not None:
        return IN_STEPS
    features = features_of(facts)
    for plan in PLANS:
        if features <= plan.handles:
            return plan
    if is_stopped_total(facts):
        return STOPPED
    if Feature.RENEWAL in features:
        return WITH_AGE
    return EQUATION_ONLY if features.isdisjoint(GENERAL_FORM) else BY_TRIAL


def _is_a_utility_of_one_state(facts: Facts) -> bool:
    return features_of(facts) <= TERMINAL_UTILITY | EITHER_WAY and not unspecified_laws(facts)


def needs_a_trial(facts: Facts) -> bool:
    """Whether the model is left to a trial solution. One of the one-state form is so only if that finds a formula."""
    if is_general(facts):
        return plan_of(facts) is BY_TRIAL
    if not _is_a_utility_of_one_state(facts):
        return False
    hedged(facts)  # an ill-posed problem is refused before any trial
    return bool(trial_solution(facts).stages) or trial_solution(facts).is_infinite


def planned_sections(facts: Facts) -> tuple[Derive, ...]:
    planned = plan_of(facts).sections
    if facts.structure.step is not None:
        return planned
    if by_trial := needs_a_trial(facts) or _is_a_utility_of_one_state(facts):
        planned = tuple(derive for derive in planned if derive is not _closed_form)
    # The user's trial solution is shown for any model.
    if by_trial or facts.structure.trial:
        planned += tuple(derive for derive in TRIAL if derive not in planned)
    return planned


def sections(model: Model) -> Iterator[Section]:
    with located(model.source):
        planned = planned_sections(facts := model.facts())
        if not facts.structure.treaties:
            yield from (derive(model.facts()) for derive in planned)
            return
        found = [derive(model.facts()) for derive in (treaty_section, *planned)]
        yield from found
        yield best_treaty_section(
            model.facts(), {name: result for one in found for name, result in one.results.items()}
        )


def exponent_section(facts: Facts) -> Section:
    """The section with the adjustment coefficient and its bound."""
    if (derive := plan_of(facts).exponent) is None:
        reason = f"there is none for the {player_of(facts).criterion.quantity} of this model."
        return Section("", refusals={"adjustment_coefficient": reason})
    return derive(facts)


def bound_of(facts: Facts) -> Result | None:
    return exponent_section(facts).results.get("bound")
