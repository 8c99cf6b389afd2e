"""A model as it is shown in a notebook and at the head of a report: its motion, and then the rest in words."""

from collections.abc import Iterator

import sympy as sp

from derive.criteria.criterion import players_of
from derive.language.document import Document
from derive.model.model import Model
from derive.record.steps import equation
from ruinlab.reports.blocks import Block, Formula, Heading, Words
from ruinlab.reports.formulas import markdown_text, notation_of, tex


def declarations(document: Document) -> dict[str, list[str]]:
    """What the model declares beside its motion, as it was written."""
    blueprint = document.blueprint
    entries = {
        "parameters": [f"{name} = {float(value):.10g}" for name, value in document.values],
        "definitions": [f"{name} = {text}" for name, text in blueprint.definitions],
        "random": [f"{name} ~ {text}" for name, text in blueprint.random],
        "correlations": [f"{pair}: {text}" for pair, text in blueprint.correlations],
        "controls": [f"{name} in [{low}, {high}]" for name, (low, high) in blueprint.controls],
        "adversary": list(blueprint.adversary),
        "states": [f"{name}: {state.dynamics or f'one of {state.values}'}" for name, state in blueprint.states],
        **{
            f"player {name}": [*player.controls, *(f"{key} = {text}" for key, text in player.objective)]
            for name, player in blueprint.players
        },
        "assume": list(blueprint.assume),
        "objective": [f"{key} = {text}" for key, text in blueprint.objective],
    }
    return {key: lines for key, lines in entries.items() if lines}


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


def as_markdown(model: Model) -> str:
    structure, document, notation = model.facts().structure, model.document, notation_of(model)
    if structure.dynamics is None:
        motion = rf"{tex(structure.state, notation)} \mapsto {tex(structure.step, notation)}"
    else:
        motion = tex(structure.dynamics.shown(structure.state), notation)
    entries = declarations(document).items()
    items = "\n".join(f"- *{markdown_text(key)}:* {markdown_text('; '.join(lines))}" for key, lines in entries)
    return f"**{markdown_text(document.title or 'Model')}**\n\n$$\n{motion}\n$$\n\n{items}\n"
