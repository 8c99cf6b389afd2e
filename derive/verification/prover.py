"""The one place where a candidate is verified, whether a rule, a trial solution or the regimes' modes found it."""

from collections.abc import Iterable

import sympy as sp

from derive.criteria.conditions import Obstacle
from derive.equations import building
from derive.errors import UnsupportedError
from derive.language.unparse import unparse
from derive.model.facts import Facts, Guard
from derive.record.steps import Record, equation
from derive.verification.boundary import BoundaryObligations
from derive.verification.candidate import Candidate
from derive.verification.far.admissibility import admissibility
from derive.verification.far.growth import growth
from derive.verification.findings import Finding, NotTheValueError, Verification, listed, point_in_words
from derive.verification.judge import Judge, Way
from derive.verification.obligations import EquationObligations, Obligation
from derive.verification.optimality import OptimalityObligations
from derive.verification.sides import Sides

NOTHING_TO_SHOW = {
    "equation": "The equation holds at zero alone, as all is paid at once.",
    "boundary": "There is no boundary at which a condition must hold.",
    "optimality": "There is nothing to choose.",
}
# A test speaks of the model's values alone, so it need not list the signs under which a part of it holds for others.
MOST_SIGNS_IN_A_TEST = 3


def verify(record: Record, candidate: Candidate, formula: sp.Basic) -> Verification:
    """Settle the five conditions, and record the substitution of the `formula`, as it will be published.

    Raises NotTheValueError if one fails.
    """
    judge = Judge(record, candidate)
    try:
        # What the means after a jump ask about is settled by the questions that found the candidate.
        sides = Sides(record.facts.branch().knowing(record.names), candidate)
        kinds = {"equation": EquationObligations, "boundary": BoundaryObligations, "optimality": OptimalityObligations}
        findings = {name: _settled(judge, name, kind(sides, judge)) for name, kind in kinds.items()}
        findings["admissibility"] = admissibility(judge.facts, candidate)
        findings["growth"] = growth(judge.facts, candidate)
    except UnsupportedError as error:
        raise NotTheValueError(f"the candidate could not be put into its equation: {error}") from None
    except Exception:
        # A failure may belong to these values alone, so it is not remembered for others.
        record.facts.tie()
        raise
    _keep_questions(judge.facts, record.facts)
    note = f"The formula as it is stated is put into the model's own equation. {findings['equation'].statement}"
    record.step("Substitution", formula, equation(sp.Symbol("residual")), note)
    record.section.verification = findings
    return findings


def _keep_questions(asked: Facts, kept: Facts) -> None:
    """The verification holds for the values that answer alike. Its statements name what it took for granted."""
    for question, answer in asked.answers.items():
        if question not in kept.answers:
            is_stated = isinstance(question, sp.Rel) and question.free_symbols <= kept.values.keys()
            kept.answers[Guard(question) if is_stated else question] = answer


def _settled(judge: Judge, condition: str, obligations: Iterable[Obligation]) -> Finding:
    ways: dict[str, Way] = {}
    signs: list[sp.Basic] = []
    for obligation in obligations:
        verdict = obligation.verdict
        if not verdict:
            where = point_in_words(judge.facts.structure, verdict.point or {})
            raise NotTheValueError(f"the candidate does not satisfy {obligation.name}{where}.")
        ways[obligation.statement] = max(verdict.way, ways.get(obligation.statement, Way.ALGEBRA))
        signs += verdict.signs
    if not ways:
        return Finding("proved", NOTHING_TO_SHOW[condition])
    by_way = {way: listed([words for words in ways if ways[words] is way]) for way in sorted(set(ways.values()))}
    if Way.OPEN in by_way:
        return Finding("open", f"It remains to show that {by_way[Way.OPEN]}.")
    beyond = [unparse(sign) for sign in _telling(signs)]
    given = f", for {listed(beyond)}" if beyond else ""
    if len(beyond) > MOST_SIGNS_IN_A_TEST and max(by_way) is not Way.ALGEBRA:
        given = ", with the signs that the constants have at the model's values"
    openings = {
        Way.ALGEBRA: f"By algebra{given}:",
        Way.PRECISION: f"Tested to {judge.sampler.digits} digits at irregular points:",
        Way.SCAN: "Tested over the whole region, at the model's values:",
    }
    statement = " ".join(f"{openings[way]} {clauses}." for way, clauses in by_way.items())
    return Finding("proved" if max(by_way) is Way.ALGEBRA else "tested", statement)


def _telling(signs: Iterable[sp.Basic]) -> list[sp.Basic]:
    """Without those that follow at sight from a constant's being positive, such as the sign of its root."""
    stated = list(dict.fromkeys(signs))
    simple = [sign for sign in stated if isinstance(sign, sp.Gt) and sign.lhs.is_Symbol and sign.rhs == 0]
    positive = {sign.lhs: sp.Dummy(positive=True) for sign in simple}
    return [sign for sign in stated if sign in simple or sign.xreplace(positive) is not sp.true]


def without_a_candidate(facts: Facts) -> Verification:
    """What a solution of the equation has to satisfy, and what the model alone settles for all of them."""
    system = building.system_of(facts)
    obstacles = [action for one in system.equations for action in one.boundary.all_of(Obstacle)]
    has_a_choice = system.optimisations or any(not action.is_forced for action in obstacles)
    titles = list(dict.fromkeys(condition.title for one in system.equations for condition in one.boundary.conditions))
    asked = {
        "equation": "A candidate must solve the equation everywhere.",
        "boundary": titles and f"It must meet {listed(titles)}.",
        "optimality": has_a_choice and "No control in its whole range, and no action, may do better than its policy.",
    }
    findings = {
        name: Finding("open", f"{words} There is no formula; solve tests this for its numbers.")
        if words
        else Finding("proved", NOTHING_TO_SHOW[name])
        for name, words in asked.items()
    }
    return findings | {"admissibility": admissibility(facts, None), "growth": growth(facts, None)}
