"""Which derived quantity a displayed equation states.

A match by the left side, as of a starred control or a sup over the controls, can refute. A match by form alone can
only confirm, since an equation that fits nothing may be about something else.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import sympy as sp

from derive.algebra.budget import within_seconds
from derive.errors import RuinlabError
from derive.language.expectation import Expectation
from derive.language.unparse import unparse
from derive.model.model import Model
from verify.audit.case import case_of
from verify.audit.claims import Claim
from verify.audit.finding import Finding
from verify.audit.kinds import LIMIT, examine
from verify.audit.latex import split_range
from verify.audit.latex.markup import outermost
from verify.audit.manuscript.definitions import Definitions, head_of
from verify.audit.manuscript.displays import Display
from verify.audit.manuscript.prose import Prose
from verify.audit.reading import Reader
from verify.audit.symbols import Best, Derived, Unknown, with_exact_decimals

HOLDS = ("proved", "confirmed")
# The letters that papers give to a value function.
VALUES = ("V", "psi", "Psi", "v", "J")
EQUATIONS = r"(hjb|foc|reduced|lundberg_equation)(\..+)?|equation|variational_inequality|odes|boundary_conditions"
# For one reading of one equation.
SECONDS = 30
TOO_SLOW = Finding("undecided", f"It took more than {SECONDS} seconds of processor time.")
ONE_CASE = "It holds in the case that applies at the model's values, and not in all others."


@dataclass(frozen=True)
class Candidate:
    entries: dict[str, Any]
    is_named: bool = False


@dataclass(frozen=True)
class Outcome:
    """A claim with its finding, or else why the equation was not checked."""

    claim: Claim | None = None
    finding: Finding | None = None
    reason: str = ""


def sides_of(latex: str) -> list[str]:
    cuts = [token.start() for token in outermost(latex) if token[0] == "="]
    return [latex[a + 1 : b].strip() for a, b in zip([-1, *cuts], [*cuts, len(latex)], strict=True)]


class Matcher:
    def __init__(self, model: Model, shared: Mapping[str, Any], displays: Sequence[Display]) -> None:
        self._model, self._shared, self._case = model, shared, case_of(model)
        self._load: Callable[..., Model] = lambda *_: model
        self._displays = displays
        self._definitions = Definitions(
            self._case, [(sides_of(split_range(d.latex)[0]) if not d.fault else []) for d in displays], VALUES
        )

    def outcome(self, index: int) -> Outcome:
        display = self._displays[index]
        if display.fault:
            return Outcome(reason=display.fault)
        definitions, is_certain = self._definitions.at(index)
        try:
            candidates = list(self._candidates(display.latex, definitions))
        except RuinlabError as error:
            return Outcome(reason=f"it cannot be read: {error}")
        claims = [(self._claim(display, one.entries, definitions), one.is_named and is_certain) for one in candidates]
        if setting := self._setting(display):
            claims += [(_under(claim, setting), named) for claim, named in claims]
        for claim, _ in claims:
            if (finding := self._examine(claim, about="values")).verdict in HOLDS:
                outcome = self._in_general(claim)
                return outcome if "where" in claim.entries else self._with_its_middle(display, outcome, is_certain)
            # It is the paper's formula that is slow, so each further reading would take as long.
            if finding is TOO_SLOW:
                return Outcome(reason=f"to evaluate it takes more than {SECONDS} seconds of processor time.")
        claims = claims[-len(candidates) :]
        for claim in (claim for claim, is_named in claims if is_named):
            return self._against(claim, [other for other, _ in claims], display.prose, definitions)
        if (near := self._nearly([claim for claim, _ in claims], is_certain)) is not None:
            return near
        if (name := self._definitions.defined_by(index)) is not None:
            return Outcome(reason=f"it was adopted as the definition of {name}.")
        return Outcome(reason="it matches no derived quantity.")

    def _setting(self, display: Display) -> str:
        """The special values that the prose gives to parameters, as a condition."""
        reader, found = Reader(self._case, {}, [], [], is_wary=True), {}
        for setting in (_read(reader, text) for text in display.prose.settings):
            if isinstance(setting, sp.Eq) and setting.lhs in self._case.facts.values:
                found[setting.lhs] = f"{setting.lhs} == {setting.rhs}"
        return " and ".join(found.values())

    def _assumed(self, prose: Prose, definitions: dict[str, str]) -> str:
        """The prose's assumptions as one condition, if each is plainly one on the parameters and the states."""
        reader = Reader(self._case, definitions, [], [], is_wary=True)
        conditions = [_read(reader, text) for text in prose.assumptions]
        plain = {*self._case.facts.values, *self._case.facts.structure.constants, *self._case.arguments}
        for condition in conditions:
            if not isinstance(condition, sp.Rel | sp.And) or condition.has(Unknown, Derived):
                return ""
            if not with_exact_decimals(condition).free_symbols <= plain:
                return ""
        return "" if prose.may_be_negated else " and ".join(unparse(with_exact_decimals(one)) for one in conditions)

    def _with_its_middle(self, display: Display, outcome: Outcome, is_certain: bool) -> Outcome:
        """The ends of a chain a = b = c agree. Each member between them should equal the last too."""
        formula, ranges = split_range(display.latex)
        if len(sides := sides_of(formula)) < 3 or outcome.claim is None or outcome.finding is None:
            return outcome
        claim, skipped = outcome.claim, 0
        reader = Reader(self._case, claim.entries.get("definitions", {}), [], [], is_wary=True)
        kept = {key: value for key, value in claim.entries.items() if key in ("id", "note", "definitions", "about")}
        for number, side in enumerate(sides[1:-1], 2):
            step = replace(claim, entries={**kept, "says": ", ".join([f"{{}}{side} = {sides[-1]}", *ranges])})
            # In a chain, V and the controls stand for the solution, and may not be varied at will.
            read = _read(reader, side)
            is_plain = read is not None and not read.has(Unknown, Best, *self._case.facts.structure.controls)
            finding = self._examine(step, about="values") if is_plain else None
            if finding is not None and finding.verdict == "refuted" and is_certain and not display.prose.assumptions:
                return Outcome(step, replace(finding, reason=f"Its member {number} is wrong. {finding.reason}"))
            skipped += finding is None or finding.verdict not in HOLDS
        if not skipped:
            return outcome
        remark = f"Of the members between its ends, {skipped} could not be checked."
        return Outcome(claim, replace(outcome.finding, reason=f"{outcome.finding.reason} {remark}"))

    def _claim(self, display: Display, entries: dict[str, Any], definitions: dict[str, str]) -> Claim:
        what = entries.get("quantity") or ("a property of the value" if "solves" in entries else "an identity")
        entries = {"id": display.id, "note": f"{display.whereabouts}, taken as {what}.", **entries}
        return Claim(display.id, entries | ({"definitions": definitions} if definitions else {}), self._shared, True)

    def _examine(self, claim: Claim, **changes: str) -> Finding:
        changed = replace(claim, entries={**claim.entries, **changes})
        return within_seconds(SECONDS, lambda: examine(changed, self._load)) or TOO_SLOW

    def _in_general(self, claim: Claim) -> Outcome:
        """It holds at the model's values. The prose may confine it to one case, so to fail elsewhere is no fault."""
        if (finding := self._examine(claim)).verdict in HOLDS:
            return Outcome(claim, finding)
        if finding.verdict == "undecided" and not finding.counterexample:
            here = replace(claim, entries={**claim.entries, "about": "values"})
            return Outcome(here, self._examine(here))
        narrowed = replace(claim, entries={**claim.entries, "about": "case"})
        if (within := self._examine(narrowed)).verdict in HOLDS:
            return Outcome(narrowed, replace(within, reason=f"{ONE_CASE} {within.reason}"))
        if finding.verdict != "refuted":
            return Outcome(claim, finding)
        reason = "It holds at the model's values but not at those below. See whether the paper rules them out."
        return Outcome(claim, replace(finding, verdict="undecided", reason=reason))

    def _against(self, claim: Claim, rivals: Sequence[Claim], prose: Prose, definitions: dict[str, str]) -> Outcome:
        """It fails somewhere at the model's values. That refutes it, unless it is the formula of one branch."""
        finding = self._examine(claim)
        if finding.verdict == "refuted" and prose.assumptions and self._has_cases(claim):
            # A counterexample that meets all the assumptions meets those that bear on the equation.
            if assumed := self._assumed(prose, definitions):
                claim, rivals = _under(claim, assumed), [_under(rival, assumed) for rival in rivals]
                finding = self._examine(claim)
            else:
                reason = (
                    "It fails at the values below, but the text before it makes an assumption. Add that as `where`."
                )
                finding = replace(finding, verdict="undecided", reason=reason)
        if finding.verdict == "refuted" and any(self._is_a_branch(rival) for rival in rivals):
            reason = "It holds for some values and not for those below. If the paper restricts it, add that as `where`."
            finding = replace(finding, verdict="undecided", reason=reason)
        return Outcome(claim, finding)

    def _has_cases(self, claim: Claim) -> bool:
        result = self._case.result(claim.entries.get("quantity", ""))
        return result is None or bool(result.conditions) or result.shown.has(sp.Piecewise, sp.Min, sp.Max)

    def _nearly(self, claims: Sequence[Claim], is_certain: bool) -> Outcome | None:
        """The model's equation but for one coefficient. With controls it may be that of another active set."""
        structure = self._case.facts.structure
        for claim in (claim for claim in claims if claim.entries.get("quantity") == "hjb"):
            finding = self._examine(claim)
            terms = [hint for hint in finding.hints if "should be" in hint]
            if finding.verdict == "refuted" and len(terms) == 1 and not re.search(r"is 0,|be 0\.|Integral", terms[0]):
                if is_certain and not (
                    structure.controls or self._case.resolved(Derived.of("hjb"))[0].has(sp.Piecewise, sp.Min, sp.Max)
                ):
                    return Outcome(claim, finding)
                return Outcome(claim, replace(finding, verdict="undecided", reason="It is hjb but for one term."))
        return None

    def _is_a_branch(self, claim: Claim) -> bool:
        latex = claim.entries.get("latex", "")
        if claim.entries.get("quantity", "").startswith(("hjb", "foc")):
            return False
        has_own_cases = re.search(r"cases|\\min|\\max|\\wedge|\\vee", latex)
        return not has_own_cases and examine(claim, self._load, somewhere=True).verdict in HOLDS

    def _candidates(self, latex: str, definitions: dict[str, str]) -> Iterator[Candidate]:
        formula, ranges = split_range(latex)
        sides, reader = sides_of(formula), Reader(self._case, definitions, [], [], is_wary=True)
        after = "".join(f", {one}" for one in ranges)
        if LIMIT.match(formula):
            yield Candidate({"says": formula + after})
            return
        if len(sides) > 1 and (names := self._named(sides[0], reader)):
            readable = [side for side in sides[1:] if _read(reader, side) is not None] or sides[-1:]
            read = reader.latex(readable[-1])
            # The paper's coefficient functions are the model's only if it gave the paper's trial solution.
            is_guess = read.has(Derived) and not self._case.facts.structure.trial or read.has(Best)
            if read.has(Unknown) and names[0].startswith("policy."):
                yield from self._as_condition(
                    names[0].removeprefix("policy."),
                    read,
                    readable[-1] + after,
                    is_guess or not self._is_named(sides[0], reader),
                )
                return
            names = [name for name in names if read.has(Unknown) == self._has_unknown(name.removeprefix("1 - "))]
            for i, name in enumerate(names):
                yield Candidate(
                    {"quantity": name, "latex": readable[-1] + after},
                    i == 0 and not is_guess and self._is_named(sides[0], reader),
                )
            return
        if len(sides) > 2:
            formula = f"{sides[-2]} = {sides[-1]}" if sides[-1] == "0" else f"{sides[0]} = {sides[-1]}"
        if not isinstance(statement := reader.latex(formula), sp.Rel | sp.And):
            raise RuinlabError("it is no equation or inequality.")
        if isinstance(statement, sp.Eq):
            yield from self._as_equation(statement, formula + after)
        if statement.has(Unknown) and "value" in reader.quantities and not statement.has(Best):
            yield Candidate({"solves": "{}" + formula + after, "function": "value"})
        elif not statement.has(Best):
            constants = self._case.facts.structure.constants
            # A variance is made of means too.
            means = statement.lhs.atoms(Expectation) if isinstance(statement, sp.Eq) else set()
            is_moment = bool(means) and statement.lhs.xreplace(dict.fromkeys(means, sp.S.One)).is_number
            is_named = is_moment or (isinstance(statement, sp.Eq) and statement.lhs in constants)
            yield Candidate({"says": "{}" + formula + after}, is_named)

    def _as_condition(self, control: str, read: sp.Basic, latex: str, is_guess: bool) -> Iterator[Candidate]:
        """A control in terms of V. Controls that interact may have been left in it, solved for, or put on a bound."""
        others = {u for u in self._case.facts.structure.controls if u.name != control}
        if (condition := self._case.result(f"foc.{control}")) is None:
            return
        coupled = condition.shown.free_symbols & others
        is_named = not is_guess and coupled <= read.free_symbols and not condition.shown.has(sp.Integral)
        if self._case.result(f"stationary.{control}") is not None and not read.free_symbols & others:
            yield Candidate({"quantity": f"stationary.{control}", "latex": latex}, is_named)
        yield Candidate({"quantity": f"foc.{control}", "latex": rf"\text{{{control}}} = {latex}"}, is_named)

    def _as_equation(self, statement: sp.Eq, latex: str) -> Iterator[Candidate]:
        controls = self._case.facts.structure.controls
        # Papers differ in what V is below zero, so an integral of it leaves the match a guess.
        is_hjb = statement.has(Best) and all(map(statement.has, controls)) and not statement.has(sp.Integral)
        names = [name for name in self._case.quantities() if re.fullmatch(EQUATIONS, name) and self._case.result(name)]
        for name in (name for name in names if statement.has(Unknown) or name == "odes" and statement.has(Derived)):
            if not statement.has(Best) or name.startswith("hjb"):
                is_only = name == "hjb" and sum(other.startswith("hjb") for other in names) == 1
                yield Candidate({"quantity": name, "latex": latex}, is_hjb and is_only)

    def _has_unknown(self, name: str) -> bool:
        result = self._case.result(name)
        return result is not None and result.shown.has(sp.Derivative)

    def _is_named(self, left: str, reader: Reader) -> bool:
        head = head_of(left, reader.vocabulary())
        return head is not None and (head.control is not None and head.is_starred or head.name in VALUES[:3])

    def _named(self, left: str, reader: Reader) -> list[str]:
        """What a left side may stand for, the likeliest first."""
        if (head := head_of(left, reader.vocabulary())) is None:
            return []
        quantities, coordinates = reader.quantities, set(map(str, self._case.arguments))
        derived = [name for name in quantities if self._case.result(name) is not None]
        if head.control is not None and not set(head.variables) <= coordinates:
            return []
        if head.control is not None:
            pattern = rf"(stationary|bound_policy|outer_policy)\.{head.control}(\..+)?"
            return [f"policy.{head.control}", *(name for name in derived if re.fullmatch(pattern, name))]
        if head.name in self._case.facts.structure.names or not set(head.variables) <= coordinates:
            return []
        if head.name in VALUES and head.variables:
            return ["value", "1 - value"] if self._case.is_ruin_probability else ["value"]
        formulas = [name for name in derived if isinstance(getattr(self._case.result(name), "shown", None), sp.Expr)]
        return [name for name in formulas if bool(quantities[name]) == bool(head.variables)]


def _under(claim: Claim, condition: str) -> Claim:
    note = f"{claim.entries['note']} The text before it has {condition.replace('==', '=')}."
    where = " and ".join(filter(None, [claim.entries.get("where"), condition]))
    return replace(claim, entries={**claim.entries, "where": where, "note": note})


def _read(reader: Reader, latex: str) -> sp.Basic | None:
    with suppress(RuinlabError):
        return reader.latex(latex)
    return None
