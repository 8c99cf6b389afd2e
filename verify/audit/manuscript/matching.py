"""Which derived quantity a displayed equation states, and its verdict.

A match by the left side, as of a starred control or a sup over the controls, can refute. A match by form alone can
only confirm, since an equation that fits nothing may be about something else.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import sympy as sp

from derive.algebra.budget import within_seconds
from derive.errors import RuinlabError
from derive.model.model import Model
from verify.audit.case import case_of
from verify.audit.claims import Claim
from verify.audit.finding import Finding
from verify.audit.kinds import examine
from verify.audit.latex import split_range
from verify.audit.manuscript.candidates import VALUES, Candidates, if_readable, sides_of
from verify.audit.manuscript.definitions import Definitions
from verify.audit.manuscript.displays import Display
from verify.audit.manuscript.scope import Scope, scope_of
from verify.audit.reading import Reader
from verify.audit.symbols import Best, Derived, Unknown

HOLDS = ("proved", "confirmed")
# For one reading of one equation.
SECONDS = 30
TOO_SLOW = Finding("undecided", f"It took more than {SECONDS} seconds of processor time.")
ONE_CASE = "It holds in the case that applies at the model's values, and not in all others."
OWN_CASES = re.compile(r"cases|\\min|\\max|\\wedge|\\vee")


@dataclass(frozen=True)
class Outcome:
    """A claim with its finding, or else why the equation was not checked."""

    claim: Claim | None = None
    finding: Finding | None = None
    reason: str = ""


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
            candidates = list(Candidates(self._case).of(display.latex, definitions))
        except RuinlabError as error:
            return Outcome(reason=f"it cannot be read: {error}")
        claims = [self._claim(display, one.entries, definitions) for one in candidates]
        scope = scope_of(display.prose, self._case, self._definitions.nearest(index))
        special = [_under(claim, scope.setting) for claim in claims if scope.setting]
        for claim in (*claims, *special):
            if (finding := self._examine(claim, about="values")).verdict in HOLDS:
                return self._with_its_chain(display, self._in_general(claim), is_certain and scope.is_whole)
            # It is the paper's formula that is slow, so each further reading would take as long.
            if finding is TOO_SLOW:
                return Outcome(reason=f"to evaluate it takes more than {SECONDS} seconds of processor time.")
        claims = special or claims
        for claim, candidate in zip(claims, candidates, strict=True):
            if candidate.is_named and is_certain:
                return self._with_its_sources(index, self._against(claim, claims, scope))
        if (near := self._nearly(claims, is_certain and scope.is_whole)) is not None:
            return near
        if is_certain and scope.is_whole and (broken := self._broken_chain(display, definitions)) is not None:
            return self._with_its_sources(index, broken)
        if (name := self._definitions.defined_by(index)) is not None:
            return Outcome(reason=f"it was adopted as the definition of {name}.")
        return Outcome(reason="it matches no derived quantity.")

    def _links(self, display: Display, claim: Claim) -> Iterator[tuple[int, Claim | None]]:
        """For each middle member of a chain a = b = c, its number and the claim that it equals the last."""
        formula, ranges = split_range(display.latex)
        reader, sides = self._reader(claim), sides_of(formula)
        kept = {key: claim.entries[key] for key in ("id", "note", "definitions", "where") if key in claim.entries}
        for number, side in enumerate(sides[1:-1], 2):
            # In a chain, V and the controls stand for the solution, and may not be varied at will.
            members = [if_readable(reader, text) for text in (side, sides[-1])]
            unknowns = (Unknown, Best, *self._case.facts.structure.controls)
            is_plain = all(member is not None and not member.has(*unknowns) for member in members)
            says = ", ".join([f"{{}}{side} = {sides[-1]}", *ranges])
            yield number, replace(claim, entries={**kept, "says": says}) if is_plain else None

    def _with_its_chain(self, display: Display, outcome: Outcome, may_refute: bool) -> Outcome:
        """The ends of the chain agree."""
        assert outcome.claim is not None and outcome.finding is not None
        skipped = 0
        for number, link in self._links(display, outcome.claim):
            if link is None:
                skipped += 1
                continue
            finding = self._examine(link, about="values")
            if finding.verdict == "refuted":
                finding = replace(finding, reason=f"Its member {number} is wrong. {finding.reason}")
                return Outcome(link, finding if may_refute else _doubted(finding, "under the text's condition"))
            if finding.verdict not in HOLDS:
                skipped += 1
            elif (general := self._in_general(link).finding) is not None and general.verdict not in HOLDS:
                return Outcome(link, replace(general, reason=f"Member {number}: {general.reason}"))
        remark = f" Of the members between its ends, {skipped} could not be checked." * bool(skipped)
        return Outcome(outcome.claim, replace(outcome.finding, reason=outcome.finding.reason + remark))

    def _broken_chain(self, display: Display, definitions: dict[str, str]) -> Outcome | None:
        """Whatever a chain is about, its members should equal each other."""
        for number, link in self._links(display, self._claim(display, {}, definitions)):
            if link is not None and (finding := self._examine(link, about="values")).verdict == "refuted":
                return Outcome(link, replace(finding, reason=f"Its member {number} is not its last. {finding.reason}"))
        return None

    def _with_its_sources(self, index: int, outcome: Outcome) -> Outcome:
        """A slip may lie in a definition that the equation uses, or in the last step of its chain."""
        assert outcome.claim is not None and outcome.finding is not None
        if outcome.finding.verdict != "refuted":
            return outcome
        claim, hints = outcome.claim, list(outcome.finding.hints)
        for side in sides_of(split_range(self._displays[index].latex)[0])[1:-1] if "latex" in claim.entries else ():
            if self._examine(claim, latex=side, about="values").verdict in HOLDS:
                hints.insert(0, "An earlier member of the chain is right, so the slip comes after it.")
                break
        sources = self._definitions.sources(index)
        for name, i in sources.items():
            if self._broken_chain(self._displays[i], self._definitions.at(i)[0]) is not None:
                reason = f"It fails at the values below, but the definition of {name} contradicts itself."
                return Outcome(claim, replace(outcome.finding, verdict="undecided", reason=reason))
        if sources:
            places = ", ".join(f"{name} ({self._displays[i].place})" for name, i in sources.items())
            hints.append(f"The slip may lie in the paper's definition of {places}.")
        return Outcome(claim, replace(outcome.finding, hints=tuple(hints)))

    def _claim(self, display: Display, entries: dict[str, Any], definitions: dict[str, str]) -> Claim:
        what = entries.get("quantity") or ("a property of the value" if "solves" in entries else "an identity")
        entries = {"id": display.id, "note": f"{display.whereabouts}, taken as {what}.", **entries}
        return Claim(display.id, entries | ({"definitions": definitions} if definitions else {}), self._shared, True)

    def _examine(self, claim: Claim, **changes: str) -> Finding:
        changed = replace(claim, entries={**claim.entries, **changes})
        return within_seconds(SECONDS, lambda: examine(changed, self._load)) or TOO_SLOW

    def _in_general(self, claim: Claim) -> Outcome:
        """It holds at the model's values. The prose may confine it to one case, unless it has cases of its own."""
        if (finding := self._examine(claim)).verdict in HOLDS:
            return Outcome(claim, finding)
        if finding.verdict == "undecided" and not finding.counterexample:
            here = replace(claim, entries={**claim.entries, "about": "values"})
            return Outcome(here, self._examine(here))
        narrowed = replace(claim, entries={**claim.entries, "about": "case"})
        if (
            not _switches_with_parameters(claim, self._reader(claim))
            and (within := self._examine(narrowed)).verdict in HOLDS
        ):
            return Outcome(narrowed, replace(within, reason=f"{ONE_CASE} {within.reason}"))
        if finding.verdict != "refuted":
            return Outcome(claim, finding)
        reason = "It holds at the model's values but not at those below. See whether the paper rules them out."
        return Outcome(claim, replace(finding, verdict="undecided", reason=reason))

    def _reader(self, claim: Claim) -> Reader:
        return Reader(self._case, claim.entries.get("definitions", {}), [], [], is_wary=True)

    def _against(self, claim: Claim, rivals: Sequence[Claim], scope: Scope) -> Outcome:
        """It fails somewhere at the model's values. That refutes it, unless it is the formula of a special case."""
        finding = self._examine(claim)
        if finding.verdict == "refuted" and scope.is_special:
            return Outcome(claim, _doubted(finding, "for a special case, as the text before it suggests"))
        if finding.verdict == "refuted" and scope.assumption != "" and self._has_cases(claim):
            if scope.assumption is None:
                return Outcome(claim, _doubted(finding, "under an assumption in the text before it"))
            # A counterexample that meets all the assumptions meets those that bear on the equation.
            claim, rivals = _under(claim, scope.assumption), [_under(rival, scope.assumption) for rival in rivals]
            finding = self._examine(claim)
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
        if claim.entries.get("quantity", "").startswith(("hjb", "foc", "variational")):
            return False
        has_own_cases = OWN_CASES.search(claim.entries.get("latex", ""))
        return not has_own_cases and examine(claim, self._load, somewhere=True).verdict in HOLDS


def _switches_with_parameters(claim: Claim, reader: Reader) -> bool:
    """Whether the formula itself says for which values of the parameters each of its cases holds."""
    formula = if_readable(reader, split_range(claim.entries["latex"])[0]) if "latex" in claim.entries else None
    if formula is None:
        return False
    conditions = [case.cond for cases in formula.atoms(sp.Piecewise) for case in cases.args]
    tests = [*formula.atoms(sp.Min, sp.Max), *conditions]
    return any(test.free_symbols and not test.has(*reader.case.arguments) for test in tests)


def _doubted(finding: Finding, how: str) -> Finding:
    reason = f"It fails at the values below, but may be meant {how}. Add the condition as `where`."
    return replace(finding, verdict="undecided", reason=reason)


def _under(claim: Claim, condition: str) -> Claim:
    note = f"{claim.entries['note']} The text before it has {condition.replace('==', '=')}."
    where = " and ".join(filter(None, [claim.entries.get("where"), condition]))
    return replace(claim, entries={**claim.entries, "where": where, "note": note})
