"""Which sections make up a model's derivation."""

from collections.abc import Callable, Iterator

from derive.closed.rules import closed_form
from derive.control.exponent import adjustment
from derive.control.hjb import hjb_section
from derive.control.problem import asks_for_ultimate_ruin
from derive.control.safe import safety
from derive.discrete.loss import loss_section
from derive.discrete.lundberg import outlook
from derive.errors import located
from derive.facts import Facts
from derive.fixed.equation import equation_section
from derive.fixed.long_run import long_run
from derive.fixed.lundberg import lundberg_section
from derive.fixed.slope import slope_equation
from derive.fixed.volterra import volterra_section
from derive.generator import generator_section
from derive.language.model import Model
from derive.steps import Result, Section

Plan = tuple[Callable[[Facts], Section], ...]

ULTIMATE_RUIN: Plan = (
    generator_section,
    equation_section,
    volterra_section,
    lambda facts: slope_equation(facts).section,
    lambda facts: long_run(facts).section,
    lundberg_section,
    lambda facts: closed_form(facts).section,
)
CONTROL: Plan = (
    generator_section,
    hjb_section,
    lambda facts: safety(facts).section,
    lambda facts: adjustment(facts).section,
    lambda facts: closed_form(facts).section,
)
IN_STEPS: Plan = (loss_section, lambda facts: outlook(facts).section)
UTILITY: Plan = (generator_section, hjb_section, lambda facts: closed_form(facts).section)


def plan_of(facts: Facts) -> Plan:
    if facts.structure.step is not None:
        return IN_STEPS
    if facts.structure.objective.kind == "utility":
        return UTILITY
    return ULTIMATE_RUIN if asks_for_ultimate_ruin(facts) else CONTROL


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
    return lundberg_section(facts) if asks_for_ultimate_ruin(facts) else adjustment(facts).section


def bound_of(facts: Facts) -> Result | None:
    return exponent_section(facts).results.get("bound")
