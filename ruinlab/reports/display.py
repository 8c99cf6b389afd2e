"""A model in a notebook: its motion as mathematics, and the rest as a table."""

from derive.language.document import Document
from derive.model.model import Model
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


def as_markdown(model: Model) -> str:
    structure, document, notation = model.facts().structure, model.document, notation_of(model)
    if structure.dynamics is None:
        motion = rf"{tex(structure.state, notation)} \mapsto {tex(structure.step, notation)}"
    else:
        motion = tex(structure.dynamics.shown(structure.state), notation)
    entries = declarations(document).items()
    items = "\n".join(f"- *{markdown_text(key)}:* {markdown_text('; '.join(lines))}" for key, lines in entries)
    return f"**{markdown_text(document.title or 'Model')}**\n\n$$\n{motion}\n$$\n\n{items}\n"
