"""Which sections make up a model's derivation."""

from collections.abc import Callable, Iterator

from derive.closed.rules import closed_form
from derive.control.exponent import adjustment
from derive.control.hjb import hjb_section
from derive.control.safe import safety
from derive.discrete.loss import loss_section
from derive.discrete.lundberg import outlook
from derive.equations.features import features
from derive.equations.generator import generator_section
from derive.equations.problem import asks_for_ruin_ever, checked_process
from derive.errors import located
from derive.fixed.equation import equation_section
from derive.fixed.long_run import long_run
from derive.fixed.lundberg import lundberg_section
from derive.fixed.renewal import renewal_lundberg, renewal_section
from derive.fixed.slope import slope_equation
from derive.fixed.volterra import volterra_section
from derive.model.facts import Facts
from derive.model.model import Model
from derive.questions.asymptotes import asymptote_section
from derive.questions.dividends import dividend_section
from derive.record.steps import Result, Section

Plan = tuple[Callable[[Facts], Section], ...]


def _long_run(facts: Facts) -> Section:
    return long_run(facts).section


def _closed_form(facts: Facts) -> Section:
    return closed_form(facts).section


ULTIMATE_RUIN: Plan = (
    *(generator_section, equation_section, volterra_section, lambda facts: slope_equation(facts).section),
    *(_long_run, lundberg_section, asymptote_section, _closed_form),
)
UPWARD: Plan = (
    generator_section,
    hjb_section,
    volterra_section,
    _long_run,
    lundberg_section,
    asymptote_section,
    _closed_form,
)
RENEWAL: Plan = (renewal_section, _long_run, renewal_lundberg, asymptote_section, _closed_form)
BOUNDS: Plan = (lambda facts: safety(facts).section, lambda facts: adjustment(facts).section, _closed_form)
CHARGED_RUIN: Plan = (generator_section, hjb_section, volterra_section, *BOUNDS)
CONTROL: Plan = (generator_section, hjb_section, *BOUNDS)
UTILITY: Plan = (generator_section, hjb_section, _closed_form)
DIVIDENDS: Plan = (generator_section, hjb_section, dividend_section, _closed_form)
IN_STEPS: Plan = (loss_section, lambda facts: outlook(facts).section)


def plan_of(facts: Facts) -> Plan:
    if facts.structure.step is not None:
        return IN_STEPS
    checked_process(facts)
    asked = features(facts)
    if asks_for_ruin_ever(facts):
        return RENEWAL if "renewal" in asked else UPWARD if "upward" in asked else ULTIMATE_RUIN
    if "ruin" in asked and "controls" not in asked:
        return CHARGED_RUIN
    return UTILITY if "utility" in asked else DIVIDENDS if "dividends" in asked else CONTROL


def sections(model: Model) -> Iterator[Section]:
    with located(model.source):
        for derive in plan_of(model.facts()):
            yield derive(model.facts())


def exponent_section(facts: Facts) -> Section:
    """The section with the adjustment coefficient and its bound."""
    if facts.structure.step is not None:
        return outlook(facts).section
    if facts.structure.objective.kind == "utility":
        return Section("", refusals={"adjustment_coefficient": "the objective is a utility."})
    if not asks_for_ruin_ever(facts):
        return adjustment(facts).section
    return renewal_lundberg(facts) if "renewal" in features(facts) else lundberg_section(facts)


def bound_of(facts: Facts) -> Result | None:
    return exponent_section(facts).results.get("bound")
