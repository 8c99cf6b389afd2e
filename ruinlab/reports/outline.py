"""A derivation as a flat list of headings, words and formulas, which each format then writes in its own way."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence

import sympy as sp
from sympy.core.function import AppliedUndef

from derive.algebra.nodes import Named, NamedMatrix
from derive.errors import RuinlabError
from derive.model.facts import Facts
from derive.model.structure import TIME
from derive.record.steps import Result, equation
from derive.verification.findings import left_open
from numeric.table import sentence
from ruinlab.cases import Case
from ruinlab.quantities import Quantities
from ruinlab.reports.blocks import Block, Formula, Heading, Words
from ruinlab.reports.display import model_blocks
from ruinlab.reports.formulas import arguments_and_body
from ruinlab.reports.polish import Abbreviations, balanced, oriented

# Past this many symbols a formula fills pages, as the generator of twenty assets does.
LONGEST_SHOWN = 400
# Each pattern of names, in the order of a theorem. Equations and bounds stand in where there is no value.
ANSWER = (r"value(\..+)?", r"policy\..+", "barrier|pay_down_to|safe_level", "mean|variance|frontier")
EQUATIONS = (r"hjb(\..+)?|loss_law|recursion", r"treaty\..+", r"stationary\..+")
CONSTANTS, BOUNDS = ("adjustment_coefficient",), ("bound", r"bound_policy\.[^.]+")


class Typesetter:
    """Turns expressions into blocks, and defines each name where it is first used."""

    def __init__(self, facts: Facts) -> None:
        self._facts, self._abbreviations = facts, Abbreviations(facts)
        self.defined: dict[sp.Symbol, sp.Expr] = {}
        self.stated: set[sp.Basic] = set()

    def expect(self, expression: sp.Basic, names: Mapping[sp.Symbol, sp.Expr]) -> None:
        """A name that these lines themselves define needs no "where"."""
        self.defined |= {p.lhs: p.rhs for p in parts(expression) if _defines(p, names)}

    def blocks(
        self, expression: sp.Basic, names: Mapping[sp.Symbol, sp.Expr], label: str = "", tag: str = ""
    ) -> Iterator[Block]:
        for part in parts(expression):
            if (size := _printed_size(part)) > LONGEST_SHOWN:
                whose = f" for {part.lhs}" if isinstance(part, sp.Eq) and part.lhs.is_Symbol else ""
                yield Words(f"A formula of {size:,} symbols{whose} is left out here; the JSON output has it.")
                continue
            part = self._abbreviations.shorten(oriented(part, self._facts.given(names)), names)
            yield Formula(part, label, tag)
            for function in sp.ordered(part.atoms(Named)):
                structure = self._facts.structure
                name, x = function.args[0], structure.state if structure.objective.horizon is None else TIME
                if self.defined.get(name) != (meaning := function.args[1](x)):
                    self.defined[name] = meaning
                    yield from self.blocks(
                        equation(sp.Function(name.name)(x), meaning), names, "where", f"def:{name.name}"
                    )
            for name, meaning in {**names, **self._abbreviations.meanings}.items():
                if name in part.free_symbols and self.defined.get(name) != meaning:
                    self.defined[name] = meaning
                    yield from self.blocks(equation(name, meaning), names, "where", f"def:{name}")

    def conditions(self, conditions: Iterable[sp.Basic], names: Mapping[sp.Symbol, sp.Expr]) -> Iterator[Block]:
        """Those that have not been stated yet."""
        for condition in conditions:
            if condition not in self.stated:
                self.stated.add(condition)
                yield from self.blocks(balanced(condition), names, "provided")

    def result(self, result: Result) -> Iterator[Block]:
        _, shown = arguments_and_body(result.shown)
        yield from self.blocks(result.branch.names.get(shown, shown), result.branch.names, tag=result.name)
        self.stated.clear()
        yield from self.conditions(result.branch.shown, result.branch.names)


def _defines(formula: sp.Basic, names: Mapping[sp.Symbol, sp.Expr]) -> bool:
    return isinstance(formula, sp.Eq) and names.get(formula.lhs) == formula.rhs


def _printed_size(expression: sp.Basic) -> int:
    if isinstance(expression, NamedMatrix | Named | sp.MatrixBase) or not expression.args:
        return int(not expression.is_Number)
    return sum(map(_printed_size, expression.args))


def outline(derivation: Quantities) -> Iterator[Block]:
    yield Heading(derivation.model.title or "Derivation", 1)
    typesetter, answer = Typesetter(derivation.model.facts()), _answer_names(derivation)
    yield from model_blocks(derivation.model)
    yield from _answer(derivation, answer, typesetter)
    yield from _steps(derivation, typesetter)
    yield from _verification(derivation)
    yield from _index(derivation, [name for name in derivation if name not in answer])


def _answer_names(derivation: Quantities) -> list[str]:
    has_value = any(re.fullmatch(ANSWER[0], name) for name in derivation)
    patterns = (*ANSWER, *CONSTANTS) if has_value else (*EQUATIONS, *CONSTANTS, *BOUNDS, *ANSWER)
    return [name for pattern in patterns for name in derivation if re.fullmatch(pattern, name)]


def _as_statement(result: Result) -> sp.Basic:
    """The result as an equation, with the usual symbol on its left."""
    if result.statement is not None:
        return result.statement
    variables, shown = arguments_and_body(result.shown)
    kind, _, rest = result.name.partition(".")
    if shown in result.branch.names and not rest:
        return equation(shown, result.branch.names[shown])
    if not isinstance(shown, sp.Expr) or not (name := {"value": "V" + f"_{rest}" * bool(rest)}.get(kind, rest)):
        return shown
    return equation(sp.Function(name)(*variables) if variables else sp.Symbol(name), shown)


def _answer(derivation: Quantities, names: Sequence[str], typesetter: Typesetter) -> Iterator[Block]:
    yield Heading("The result", 2)
    yield from _caution(derivation, names)
    if "value" in derivation.refusals:
        yield Words(f"For the value, {derivation.refusals['value']}")
    found = [derivation.result(name) for name in names]
    for result in found:
        statement = _as_statement(result)
        yield Heading(title(result), 3)
        if isinstance(statement, sp.Eq) and typesetter.defined.get(statement.lhs) == statement.rhs:
            statement = statement.lhs
        typesetter.expect(statement, result.branch.names)
        yield from typesetter.blocks(statement, result.branch.names, tag=result.name)
        yield from _at_the_values(derivation, result.name)
    for section in derivation.sections:
        yield from (Words(sentence(note)) for note in section.notes)
    if any(result.branch.shown for result in found):
        yield Heading("The case that applies", 3)
    for result in found:
        yield from typesetter.conditions(result.branch.shown, result.branch.names)


def _steps(derivation: Quantities, typesetter: Typesetter) -> Iterator[Block]:
    number, declared = 0, derivation.model.facts().structure.names
    shown: set[sp.Basic] = set()
    for section in derivation.sections:
        if section.steps:
            yield Heading(section.title, 2)
        for step in section.steps:
            both, names = sp.Tuple(step.input, step.output), step.branch.names
            symbols = declared | {"V", "R"} | {part.name for part in both.atoms(sp.Symbol, AppliedUndef) | names.keys()}
            yield Heading(f"{(number := number + 1)}. {step.rule}", 3, symbols)
            if step.note:
                yield Words(step.note, symbols)
            typesetter.expect(step.output, names)
            given = sp.Tuple(*(part for part in parts(step.input) if part not in shown and not _defines(part, names)))
            yield from typesetter.blocks(given, names, "from") if number > 1 else ()
            yield from typesetter.blocks(step.output, names, tag=f"step:{step.rule}")
            yield from typesetter.conditions(step.branch.shown, names)
            for part in parts(step.input) + parts(step.output):
                shown.update((part, *part.args, *(inner for side in part.args for inner in side.args)))


def _has_a_candidate(derivation: Quantities) -> bool:
    return any(section.verification for section in derivation.sections)


def caution(derivation: Quantities, names: Sequence[str]) -> str:
    """The sentence that stands before a value or a policy that has an open condition; otherwise empty."""
    is_shown = any(re.fullmatch(pattern, name) for pattern in ANSWER[:2] for name in names)
    if is_shown and _has_a_candidate(derivation) and (words := left_open(derivation.verification)):
        return f"{sentence(words)}."
    return ""


def _caution(derivation: Quantities, names: Sequence[str]) -> Iterator[Block]:
    if words := caution(derivation, names):
        yield Words(words)


def _verification(derivation: Quantities) -> Iterator[Block]:
    """In discrete time the recursion is the definition of the value, so there is nothing to verify."""
    structure = derivation.model.facts().structure
    if structure.step is not None:
        return
    yield Heading("The verification", 2)
    yield Words("A solution of the equation is the value, and its policy is optimal, if these five conditions hold.")
    named = {name.name for section in derivation.sections for step in section.steps for name in step.branch.names}
    for name, finding in derivation.verification.items():
        yield Words(f"{name.capitalize()} ({finding.outcome}). {finding.statement}", structure.names | named)
    if _has_a_candidate(derivation):
        remaining = left_open(derivation.verification)
        yield Words("What is open is left for the author." if remaining else "So the formula is the value.")


def _index(derivation: Quantities, names: Sequence[str]) -> Iterator[Block]:
    yield Heading("Further results", 2)
    values = {name: value_of(derivation, name) for name in names}
    listed = (name if value is None else f"{name} = {written(value)}" for name, value in values.items())
    yield Words(f"Each can be shown by its name: {', '.join(listed) or 'none'}.")
    reasons: dict[str, list[str]] = {}
    for name, reason in derivation.refusals.items():
        reasons.setdefault(reason, []).append(name)
    if reasons:
        absent = (f"{', '.join(group)} ({reason.partition('. ')[0].rstrip('.')})" for reason, group in reasons.items())
        yield Words(f"Does not exist: {'; '.join(absent)}.")


def cases(derivation: Quantities, name: str, found: Sequence[Case], tried: int) -> Iterator[Block]:
    yield Heading(f"The cases of {name}", 2)
    yield Words(f"Found among {tried} allowed sets of values. A case that needs an equality is met by chance only.")
    for number, case in enumerate(found, 1):
        typesetter, result = Typesetter(derivation.model.facts()), case.result
        at = ", ".join(f"{parameter} = {value:g}" for parameter, value in case.parameters.items())
        yield Heading(f"Case {number}, as at {at or 'the values given'}", 3, derivation.model.facts().structure.names)
        statement = _as_statement(result)
        typesetter.expect(statement, result.branch.names)
        yield from typesetter.blocks(statement, result.branch.names, tag=f"{name}:case")
        for i, conditions in enumerate(case.alternatives):
            typesetter.stated.clear()
            yield from [Words("Or:")] if i else ()
            yield from typesetter.conditions(sp.ordered(conditions), result.branch.names)


def results(derivation: Quantities, names: Sequence[str]) -> Iterator[Block]:
    typesetter = Typesetter(derivation.model.facts())
    yield from _caution(derivation, names)
    for name in names:
        result = derivation.result(name)
        yield Heading(title(result), 3)
        yield from typesetter.result(result)
        yield from _at_the_values(derivation, name)


def _at_the_values(derivation: Quantities, name: str) -> Iterator[Block]:
    if (value := value_of(derivation, name)) is not None:
        yield Words(f"At the model's values: {written(value)}.")
    elif name == "loss_law":
        rows = ([derivation.model.facts().number(entry) for entry in row] for row in derivation[name])
        yield Words("At the model's values: " + "; ".join(f"{w:.9g} with probability {p:.6f}" for w, p in rows) + ".")


def title(result: Result) -> str:
    arguments = f"({', '.join(map(str, result.shown.variables))})" if isinstance(result.shown, sp.Lambda) else ""
    return result.name + arguments + ("" if result.status in ("exact", result.name) else f" ({result.status})")


def written(value: float | bool) -> str:
    return str(value).lower() if isinstance(value, bool) else f"{value:.12g}"


def value_of(derivation: Quantities, name: str) -> float | bool | None:
    try:
        return derivation.evaluate(name)
    except RuinlabError:
        return None


def parts(expression: sp.Basic) -> tuple[sp.Basic, ...]:
    return expression.args if isinstance(expression, sp.Tuple) else (expression,)
