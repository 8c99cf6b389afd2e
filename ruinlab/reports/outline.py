"""A derivation as a flat list of headings, words and formulas, which each format then writes in its own way."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import sympy as sp

from derive.errors import RuinlabError
from derive.steps import Result

if TYPE_CHECKING:
    from ruinlab.derivation import Derivation


@dataclass(frozen=True)
class Heading:
    text: str
    level: int


@dataclass(frozen=True)
class Words:
    text: str


@dataclass(frozen=True)
class Formula:
    expression: sp.Basic
    # Words that come before it on its line.
    label: str = ""


Block = Heading | Words | Formula


def outline(derivation: "Derivation") -> Iterator[Block]:
    yield Heading(derivation.model.title or "Derivation", 1)
    number = 0
    shown: set[sp.Basic] = set()
    for section in derivation.sections:
        if section.steps:
            yield Heading(section.title, 2)
        stated: set[sp.Basic] = set()
        for step in section.steps:
            yield Heading(f"{(number := number + 1)}. {step.rule}", 3)
            if step.note:
                yield Words(step.note)
            yield from (Formula(part, "from") for part in _parts(step.input) if part not in shown)
            yield from map(Formula, _parts(step.output))
            for part in _parts(step.input) + _parts(step.output):
                shown.update((part, *part.args))
            yield from (Formula(condition, "provided") for condition in step.conditions if condition not in stated)
            stated.update(step.conditions)
    yield Heading("Results", 2)
    for name in derivation:
        yield from result_blocks(derivation, derivation._result(name))
    for name, reason in derivation.refusals.items():
        yield Heading(name, 3)
        yield Words(f"Does not exist: {reason}")


def result_blocks(derivation: "Derivation", result: Result) -> Iterator[Block]:
    expression, name = result.expression, result.name
    if isinstance(expression, sp.Lambda):
        name, expression = f"{name}({', '.join(map(str, expression.variables))})", expression.expr
    yield Heading(name + ("" if result.status == "exact" else f" ({result.status})"), 3)
    yield from map(Formula, _parts(expression))
    yield from (Formula(condition, "provided") for condition in result.conditions)
    if (value := value_of(derivation, result.name)) is not None:
        shown = str(value).lower() if isinstance(value, bool) else f"{value:.12g}"
        yield Words(f"At the model's values: {shown}.")


def value_of(derivation: "Derivation", name: str) -> float | bool | None:
    try:
        return derivation.evaluate(name)
    except RuinlabError:
        return None


def _parts(expression: sp.Basic) -> tuple[sp.Basic, ...]:
    return expression.args if isinstance(expression, sp.Tuple) else (expression,)
