"""The search for a trial solution that closes: the user's, or else one of the engine's own.

A function of the states that the trial cannot answer joins its basis, until none is left or the basis is seen to grow
without end.
"""

from dataclasses import dataclass
from functools import partial

import sympy as sp

from derive.algebra.budget import within_seconds
from derive.algebra.monomials import product_of
from derive.algebra.walk import UndefinedError
from derive.closed.form import NoClosedFormError
from derive.closed.rules import SECONDS
from derive.equations.building import system_of
from derive.equations.method import Feature
from derive.equations.problem import features_of
from derive.errors import UnsupportedError, shortened
from derive.language.unparse import unparse
from derive.model.facts import Facts, remembered
from derive.process.terms import JumpIntegral
from derive.record.regimes import in_regime
from derive.record.steps import Record, Section
from derive.trial.forms import Basis, Form, Shape, form_of
from derive.trial.given import users_form
from derive.trial.reduction import Leftover, TrialReduction, reduction_of
from derive.trial.steps import show_reduction
from derive.trial.substitution import Substitution
from derive.trial.suggested import own_bases

# Each round adds the terms that the last one produced. The known models close within three.
MOST_ROUNDS = 5


MOST_ENTRIES = 12


# None of these may take the model's equations from the report.
DEAD_ENDS = (NoClosedFormError, UnsupportedError, UndefinedError, ZeroDivisionError)


STOPPED = f"the search was stopped after {SECONDS} seconds of processor time."


@dataclass(frozen=True)
class Attempt:
    section: Section
    # The complete reduction, or why there is none.
    reduction: TrialReduction | None = None
    reason: str = ""
    notes: tuple[str, ...] = ()


def _grown(facts: Facts, bases: dict[str, Basis]) -> tuple[dict[str, Basis], TrialReduction]:
    free, equations = {*facts.structure.continuous, *facts.structure.parameters}, system_of(facts).equations
    for _ in range(MOST_ROUNDS):
        reduction, larger = reduction_of(facts, form_of(facts, bases)), dict(bases)
        for gap in reduction.leftovers:
            name = equations[gap.equation].name
            larger[name] = larger[name].grown(partial(_entry, reduction.regimes[gap.regime], gap), free)
        if (
            larger == bases
            or any(_is_hopeless(reduction, gap) for gap in reduction.leftovers)
            or any(basis.size > MOST_ENTRIES for basis in larger.values())
        ):
            break
        bases = larger
    return bases, reduction


def _is_hopeless(reduction: TrialReduction, gap: Leftover) -> bool:
    """A denominator that mixes states and coefficients stays, however the basis grows."""
    return any(p.base.is_Add and p.base.has(*reduction.form.coefficients) for p in gap.term.atoms(sp.Pow))


def _entry(regime: Substitution, gap: Leftover, slot: str) -> sp.Expr:
    """What would have to stand in one of the trial's sums, for its derivative in time to give the term."""
    if slot == "growth":
        own = [part for part in gap.term.atoms(sp.exp) if not part.free_symbols <= set(regime.states)]
        return gap.term.xreplace(dict.fromkeys(own, 1)) / regime.surplus[gap.equation]
    scale = product_of(next(iter(regime.expander.collected(regime.scales[gap.equation], regime.states))))
    factor = {"exponent": sp.S.One, "shift": regime.wealth.of(regime.surplus[gap.equation]), "added": scale}[slot]
    return regime.wealth.restored(product_of(next(iter(regime.expander.terms(gap.term * factor)))))


def _why_not(facts: Facts, reduction: TrialReduction) -> str:
    name = f"the {reduction.form.description}"
    if reduction.leftovers:
        gap = reduction.leftovers[-1]
        term = shortened(unparse(reduction.regimes[gap.regime].wealth.restored(gap.term)))
        where = in_regime(facts.regimes()[gap.regime], "the constant term" if gap.term == 1 else f"the term in {term}")
        return f"under {name}, {where}{',' if facts.structure.readings else ''} does not cancel."
    if reduction.remaining:
        return f"{name} leaves an equation in the further states."
    return f"{name} has more unknown coefficients than the equation determines."


@remembered
def trial_attempt(facts: Facts) -> Attempt:
    return within_seconds(SECONDS, lambda: _attempt(facts)) or Attempt(Section(""), None, STOPPED)


def _attempt(facts: Facts) -> Attempt:
    record = Record(facts, "The trial solution")
    has_floor = any(one.boundary.has_floor for one in system_of(facts).equations)
    is_given, notes = bool(facts.structure.trial), list[str]()
    if has_floor:
        # After a jump below zero the value is what ruin pays, which the trial solution does not know.
        if is_given and any(isinstance(t, JumpIntegral) for one in system_of(facts).equations for t in one.terms):
            record.refuse("a trial solution is not tried where a jump may end in ruin.", "trial", "odes")
        elif is_given:
            _tried(record, users_form(facts))
        return Attempt(record.section, None, "a trial solution gives no value where the surplus is stopped at zero.")
    if Feature.STEPS in features_of(facts):
        return Attempt(
            record.section, None, f"a first-order condition does not find the optimum under {Feature.STEPS}."
        )
    for one in system_of(facts).equations:
        for condition in one.boundary.foreign:
            return Attempt(record.section, None, f"a trial solution does not handle {condition.description}.")
    if is_given:
        reduction, reason = _tried(record, users_form(facts))
        if reduction is not None:
            return Attempt(record.section, reduction)
        notes.append(f"{reason} The engine's own is used instead.")
    reduction, reason = _own(record)
    return Attempt(record.section, reduction, reason, tuple(notes))


def _tried(record: Record, form: Form) -> tuple[TrialReduction | None, str]:
    """The user's trial is shown with all that follows from it, even where it fails."""
    facts, mismatch = record.facts, ""
    try:
        try:
            reduction = reduction_of(facts, form)
        except NoClosedFormError as reason:
            reduction, mismatch = reduction_of(facts, form, must_match=False), str(reason)
    except DEAD_ENDS as reason:
        words = str(reason) or "the given trial solution leads to a division by zero."
        record.refuse(words, "trial", "odes")
        return None, words
    show_reduction(record, reduction, "As the model gives it" + (f", though {mismatch}" if mismatch else "."))
    if reduction.is_complete and not mismatch:
        return reduction, ""
    return None, mismatch or _why_not(facts, reduction)


def _own(record: Record) -> tuple[TrialReduction | None, str]:
    facts, bases = record.facts, dict[str, Basis]()
    reason = "the payoff is not exponential, a power, a logarithm or a polynomial in the surplus."
    for start in own_bases(facts):
        try:
            bases, reduction = _grown(facts, start)
        except DEAD_ENDS as failure:
            bases, reason = start, str(failure) or "the trial solution leads to a division by zero."
            continue
        if reduction.is_complete:
            show_reduction(
                record, reduction, "The payoff fixes how the surplus enters. The other terms are those that arise."
            )
            return reduction, ""
        reason = _why_not(facts, reduction)
    separates = len(bases) == 1 and all(basis.shape is not Shape.POLYNOMIAL for basis in bases.values())
    if separates and facts.structure.continuous[1:]:
        try:
            separated = reduction_of(facts, form_of(facts, bases, is_partial=True))
        except DEAD_ENDS:
            return None, reason
        if separated.remaining and not separated.leftovers:
            show_reduction(
                record, separated, "No finite basis in the further states closes, so only the surplus is separated."
            )
            reason += " The surplus separates, and reduced_equation is what remains."
    return None, reason
