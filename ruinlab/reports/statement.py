"""What a report opens with: the model, and which results make up its answer."""

import re
from collections.abc import Iterator

import sympy as sp

from derive.criteria.criterion import players_of
from derive.model.model import Model
from derive.record.steps import Extremum, Result, equation
from ruinlab.quantities import Quantities
from ruinlab.reports.blocks import Block, Formula, Heading, Words
from ruinlab.reports.display import declarations

# Each pattern of names, in the order of a theorem. Equations and bounds stand in where there is no value.
ANSWER = (r"value(\..+)?", r"policy\..+", "barrier|pay_down_to|safe_level", "mean|variance|frontier")
EQUATIONS = (r"hjb(\..+)?|loss_law|recursion", r"treaty\..+", r"stationary\..+")
CONSTANTS, BOUNDS = ("adjustment_coefficient",), ("bound", r"bound_policy\.[^.]+")


def model_blocks(model: Model) -> Iterator[Block]:
    structure = model.facts().structure
    yield Heading("The model", 2)
    if structure.dynamics is None:
        yield Formula(equation(sp.Symbol(f"{structure.state}_next"), structure.step), tag="model")
    else:
        written = next((one.dynamics for one in structure.treaties.values() if one.dynamics), structure.dynamics)
        yield Formula(written.shown(structure.state), tag="model")
    for state in structure.further:
        if state.dynamics is not None:
            yield Formula(state.dynamics.shown(state.symbol), tag=f"model:{state.symbol}")
    for name, meaning in structure.constants.items():
        yield Formula(equation(name, meaning), "where", tag=f"model:{name}")
    for player in players_of(model.facts().regimes()[0]):
        whose = f"The value of {player.name}" if player.name else "The value"
        yield Words(f"{whose} is {player.criterion.meaning}.")
    for key, lines in declarations(model.document).items():
        if key != "definitions" or len(lines) > len(structure.constants):
            yield Words(f"{key.capitalize()}: {'; '.join(lines)}.", structure.names)


def answer_names(derivation: Quantities) -> list[str]:
    has_value = any(re.fullmatch(ANSWER[0], name) for name in derivation)
    patterns = (*ANSWER, *CONSTANTS) if has_value else (*EQUATIONS, *CONSTANTS, *BOUNDS, *ANSWER)
    return [name for pattern in patterns for name in derivation if re.fullmatch(pattern, name)]


def as_statement(derivation: Quantities, result: Result) -> sp.Basic:
    """The result as an equation, with the usual symbol on its left."""
    variables = result.shown.variables if isinstance(result.shown, sp.Lambda) else ()
    shown = result.shown.expr if isinstance(result.shown, sp.Lambda) else result.shown
    kind, _, rest = result.name.partition(".")
    if shown in result.branch.names and not rest:
        return equation(shown, result.branch.names[shown])
    if kind == "hjb" and isinstance(shown, sp.Expr):
        steps = (step for section in derivation.sections for step in section.steps)
        displayed = (part for step in steps for part in step.output.atoms(sp.Eq))
        return next((one for one in displayed if one.has(Extremum) and one.has(shown)), equation(shown))
    if not isinstance(shown, sp.Expr) or not (name := {"value": "V" + f"_{rest}" * bool(rest)}.get(kind, rest)):
        return shown
    return equation(sp.Function(name)(*variables) if variables else sp.Symbol(name), shown)
