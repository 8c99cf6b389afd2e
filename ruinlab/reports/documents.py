"""Blocks as a document in each format. The output is deterministic, so it can be kept under version control."""

import json
import re
import textwrap
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import Any

import sympy as sp

from derive.algebra.nodes import Named
from derive.calls import entry_points
from derive.model.model import Model
from derive.record.steps import Branch, names_used
from ruinlab.quantities import Quantities
from ruinlab.reports.blocks import Block, Formula, Heading, Words
from ruinlab.reports.formulas import Notation, arguments_and_body, markdown_text, notation_of, single_spaced, tex, text
from ruinlab.reports.lines import broken
from ruinlab.reports.outline import value_of
from ruinlab.reports.prose import with_mathematics

WIDTH = 110
PREAMBLE = r"""\documentclass{article}
\usepackage[T1]{fontenc}
\usepackage[margin=2.2cm]{geometry}
\usepackage{lmodern,amsmath,amssymb,graphicx}
\setlength{\parindent}{0pt}
\sloppy
\begin{document}"""


def text_lines(blocks: Iterable[Block]) -> str:
    lines = []
    for block in blocks:
        match block:
            case Heading(words, 3):
                lines += ["", words]
            case Heading(words, level):
                words = single_spaced(words)
                lines += ["", words, "=-"[level - 1] * len(words)]
            case Words(words):
                lines.append(textwrap.fill(single_spaced(words), WIDTH, initial_indent="   ", subsequent_indent="   "))
            case Formula(expression, label):
                line = f"{label} {text(expression)}".strip()
                options: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False}
                lines.append(textwrap.fill(line, WIDTH, initial_indent=" " * 6, subsequent_indent=" " * 10, **options))
    return "\n".join(lines).lstrip("\n") + "\n"


def _display(formula: Formula, notation: Notation) -> str:
    return (rf"\text{{{formula.label} }} " if formula.label else "") + tex(formula.expression, notation)


def latex_lines(blocks: Iterable[Block], notation: Notation) -> str:
    """A label comes from a result's name or a step's rule, so it outlasts a change to the model."""
    lines, uses = [PREAMBLE], Counter[str]()
    for block in blocks:
        match block:
            case Heading(words, level, symbols):
                lines += ["", rf"\{'sub' * (level - 1)}section*{{{with_mathematics(words, symbols, notation)}}}"]
            case Words(words, symbols):
                lines.append(("\n" if lines[-1].endswith(".") else "") + with_mathematics(words, symbols, notation))
            case Formula(tag=""):
                lines += [r"\begin{equation*}", broken(_display(block, notation)), r"\end{equation*}"]
            case Formula(tag=tag):
                uses[label := re.sub(r"[^A-Za-z0-9.:]+", "-", tag).strip("-")] += 1
                label += f":{uses[label]}" if uses[label] > 1 else ""
                lines += [
                    rf"\begin{{equation}}\label{{eq:{label}}}",
                    broken(_display(block, notation)),
                    r"\end{equation}",
                ]
    return "\n".join([*lines, r"\end{document}", ""])


def markdown_lines(blocks: Iterable[Block], notation: Notation) -> str:
    lines = []
    for block in blocks:
        match block:
            case Heading(words, level):
                lines.append(f"{'#' * level} {markdown_text(words)}")
            case Words(words):
                lines.append(markdown_text(words))
            case Formula():
                lines.append(f"$$\n{_display(block, notation)}\n$$")
    return "\n\n".join(lines) + "\n"


@entry_points
class Printable:
    """A result that is typeset in a notebook, and is text elsewhere."""

    def _blocks(self) -> Iterable[Block]:
        raise NotImplementedError

    def _notation(self) -> Notation:
        raise NotImplementedError

    def text(self) -> str:
        return text_lines(self._blocks())

    def latex(self) -> str:
        """A whole document."""
        return latex_lines(self._blocks(), self._notation())

    def markdown(self) -> str:
        return markdown_lines(self._blocks(), self._notation())

    def _repr_markdown_(self) -> str:
        return self.markdown()

    def __repr__(self) -> str:
        return self.text()


class Excerpt(Printable):
    """Some results of a derivation."""

    def __init__(self, blocks: Iterable[Block], *models: Model) -> None:
        self._chosen, self._models = list(blocks), models

    def _blocks(self) -> Iterable[Block]:
        return self._chosen

    def _notation(self) -> Notation:
        return notation_of(*self._models)

    def _repr_markdown_(self) -> str:
        blocks = (Heading(block.text, 5) if isinstance(block, Heading) else block for block in self._chosen)
        return markdown_lines(blocks, self._notation())


def as_json(derivation: Quantities, names: Sequence[str]) -> str:
    notation = notation_of(derivation.model)

    def written(expression: sp.Basic) -> dict[str, str]:
        return {"text": text(expression), "latex": tex(expression, notation)}

    def where(expression: sp.Basic, branch: Branch) -> dict[str, dict[str, str]]:
        used = names_used(expression, branch.names)
        functions = {f.args[0]: f.args[1] for f in sp.ordered(sp.Tuple(expression, *used.values()).atoms(Named))}
        return {name.name: written(meaning) for name, meaning in (used | functions).items()}

    steps = [
        {
            "section": section.title,
            "rule": step.rule,
            "note": step.note,
            "input": written(step.input),
            "output": written(step.output),
            "conditions": [written(condition) for condition in step.branch.shown],
            "where": where(sp.Tuple(step.input, step.output, *step.branch.shown), step.branch),
        }
        for section in (() if names else derivation.sections)
        for step in section.steps
    ]
    results = {}
    for name in names or derivation:
        result = derivation.result(name)
        expression, value = result.shown, value_of(derivation, name)
        variables, body = arguments_and_body(expression)
        results[name] = {
            "arguments": [str(variable) for variable in variables],
            **written(body),
            "where": where(sp.Tuple(expression, *result.branch.shown), result.branch),
            "status": result.status,
            "conditions": [written(condition) for condition in result.branch.shown],
            "value": value if value is None or abs(value) < float("inf") else None,
        }
    report = {"title": derivation.model.title, "steps": steps, "results": results, "refused": derivation.refusals}
    if derivation.model.facts().structure.step is None:
        report["verification"] = {name: asdict(finding) for name, finding in derivation.verification.items()}
    return json.dumps(report, indent=2, ensure_ascii=False) + "\n"
