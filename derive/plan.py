"""Which sections make up a model's derivation."""

from collections.abc import Callable, Iterator

from derive.errors import located
from derive.facts import Facts
from derive.fixed.equation import equation_section
from derive.fixed.long_run import long_run
from derive.fixed.lundberg import lundberg_section
from derive.fixed.slope import slope_equation
from derive.fixed.volterra import volterra_section
from derive.generator import generator_section
from derive.language.model import Model
from derive.steps import Section

FIXED_POLICY: tuple[Callable[[Facts], Section], ...] = (
    generator_section,
    equation_section,
    volterra_section,
    lambda facts: slope_equation(facts).section,
    lambda facts: long_run(facts).section,
    lundberg_section,
)


def sections(model: Model) -> Iterator[Section]:
    for derive in FIXED_POLICY:
        with located(model.source):
            section = derive(model.facts())
        yield section
