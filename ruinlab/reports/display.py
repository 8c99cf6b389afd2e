"""A model in a notebook: its motion as mathematics, and the rest as a table."""

from derive.language.document import Document
from derive.model.structure import Structure
from ruinlab.reports.formulas import markdown_text, tex


def as_markdown(document: Document, structure: Structure) -> str:
    blueprint, x = document.blueprint, structure.state
    if structure.dynamics is None:
        motion = rf"{tex(x)} \mapsto {tex(structure.step, structure.names)}"
    else:
        motion = tex(structure.dynamics.shown(x), structure.names)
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
    items = "\n".join(
        f"- *{markdown_text(key)}:* {markdown_text('; '.join(lines))}" for key, lines in entries.items() if lines
    )
    return f"**{markdown_text(document.title or 'Model')}**\n\n$$\n{motion}\n$$\n\n{items}\n"
