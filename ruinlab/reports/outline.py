"""A derivation as a flat list of headings, words and formulas, which each format then writes in its own way."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import sympy as sp

from derive.algebra.nodes import Named, NamedMatrix
from derive.errors import RuinlabError
from derive.model.facts import Facts
from derive.model.structure import TIME
from derive.record.steps import Result, equation
from ruinlab.reports.polish import Abbreviations, oriented

if TYPE_CHECKING:
    from ruinlab.derivation import Derivation

# Past this many symbols a formula fills pages, as the generator of twenty assets does.
LONGEST_SHOWN = 400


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


class Typesetter:
    """Turns expressions into blocks, and defines each name where it is first used."""

    def __init__(self, facts: Facts) -> None:
        self._facts, self._abbreviations = facts, Abbreviations(facts)
        self.defined: dict[sp.Symbol, sp.Expr] = {}

    def expect(self, expression: sp.Basic, names: Mapping[sp.Symbol, sp.Expr]) -> None:
        """A name that these lines themselves define needs no "where"."""
        self.defined |= {p.lhs: p.rhs for p in parts(expression) if _defines(p, names)}

    def blocks(self, expression: sp.Basic, names: Mapping[sp.Symbol, sp.Expr], label: str = "") -> Iterator[Block]:
        for part in parts(expression):
            if (size := _printed_size(part)) > LONGEST_SHOWN:
                yield Words(f"A formula of {size:,} symbols is left out here; the JSON output has it.")
                continue
            part = self._abbreviations.shorten(oriented(part, self._facts.given(names)), names)
            yield Formula(part, label)
            for function in sp.ordered(part.atoms(Named)):
                structure = self._facts.structure
                name, x = function.args[0], structure.state if structure.objective.horizon is None else TIME
                if self.defined.get(name) != (meaning := function.args[1](x)):
                    self.defined[name] = meaning
                    yield from self.blocks(equation(sp.Function(name.name)(x), meaning), names, "where")
            for name, meaning in {**names, **self._abbreviations.meanings}.items():
                if name in part.free_symbols and self.defined.get(name) != meaning:
                    self.defined[name] = meaning
                    yield from self.blocks(equation(name, meaning), names, "where")

    def result(self, result: Result) -> Iterator[Block]:
        shown = result.shown.expr if isinstance(result.shown, sp.Lambda) else result.shown
        yield from self.blocks(result.branch.names.get(shown, shown), result.branch.names)
        for condition in result.branch.shown:
            yield from self.blocks(condition, result.branch.names, "provided")


def _defines(formula: sp.Basic, names: Mapping[sp.Symbol, sp.Expr]) -> bool:
    return isinstance(formula, sp.Eq) and names.get(formula.lhs) == formula.rhs


def _printed_size(expression: sp.Basic) -> int:
    if isinstance(expression, NamedMatrix | Named | sp.MatrixBase) or not expression.args:
        return int(not expression.is_Number)
    return sum(map(_printed_size, expression.args))


def outline(derivation: "Derivation") -> Iterator[Block]:
    yield Heading(derivation.model.title or "Derivation", 1)
    number, typesetter = 0, Typesetter(derivation.model.facts())
    shown: set[sp.Basic] = set()
    for section in derivation.sections:
        if section.steps:
            yield Heading(section.title, 2)
        stated: set[sp.Basic] = set()
        for step in section.steps:
            yield Heading(f"{(number := number + 1)}. {step.rule}", 3)
            if step.note:
                yield Words(step.note)
            names = step.branch.names
            typesetter.expect(step.output, names)
            yield from typesetter.blocks(
                sp.Tuple(*(p for p in parts(step.input) if p not in shown and not _defines(p, names))), names, "from"
            )
            yield from typesetter.blocks(step.output, names)
            yield from typesetter.blocks(
                sp.Tuple(*(c for c in step.branch.shown if c not in stated)), names, "provided"
            )
            stated.update(step.branch.shown)
            for part in parts(step.input) + parts(step.output):
                shown.update((part, *part.args, *(inner for side in part.args for inner in side.args)))
    yield Heading("Results", 2)
    yield from results(derivation, list(derivation), typesetter)
    for name, reason in derivation.refusals.items():
        yield Heading(name, 3)
        yield Words(f"Does not exist: {reason}")


def results(derivation: "Derivation", names: Sequence[str], typesetter: Typesetter | None = None) -> Iterator[Block]:
    typesetter = typesetter or Typesetter(derivation.model.facts())
    typesetter.defined.clear()
    for name in names:
        result = derivation.result(name)
        yield Heading(title(result), 3)
        yield from typesetter.result(result)
        if (value := value_of(derivation, name)) is not None:
            yield Words(f"At the model's values: {written(value)}.")
        elif name == "loss_law":
            rows = ([derivation.model.facts().number(entry) for entry in row] for row in result.expression)
            yield Words(
                "At the model's values: " + "; ".join(f"{w:.9g} with probability {p:.6f}" for w, p in rows) + "."
            )


def title(result: Result) -> str:
    arguments = f"({', '.join(map(str, result.shown.variables))})" if isinstance(result.shown, sp.Lambda) else ""
    return result.name + arguments + ("" if result.status in ("exact", result.name) else f" ({result.status})")


def written(value: float | bool) -> str:
    return str(value).lower() if isinstance(value, bool) else f"{value:.12g}"


def value_of(derivation: "Derivation", name: str) -> float | bool | None:
    try:
        return derivation.evaluate(name)
    except RuinlabError:
        return None


def parts(expression: sp.Basic) -> tuple[sp.Basic, ...]:
    return expression.args if isinstance(expression, sp.Tuple) else (expression,)
