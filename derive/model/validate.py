"""Refuse parameter values for which the model makes no sense."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from derive.algebra.exact import has_infinity, is_finite_real, substitute
from derive.errors import RuinlabError, UnsupportedError, located
from derive.language.expectation import Expectation
from derive.language.unparse import unparse
from derive.model.expect import spelled_out
from derive.model.facts import Facts, Guard, remembered
from derive.model.roots import between
from derive.model.states import regime_in_words
from derive.model.structure import TIME, Dynamics, Requirement

# Where a requirement involves the state and cannot be proved, it is tried at these values.
PROBES = tuple(sp.Integer(10) ** n for n in range(-6, 13, 2))
LARGE = sp.Integer(10) ** 100


@remembered
def validate(facts: Facts) -> None:
    """A check that cannot be put as a question pins the values, and so is made anew for any others."""
    structure = facts.structure
    for requirement in structure.requirements:
        with located(requirement.place):
            _check(facts, requirement)
    if structure.readings:
        for regime in facts.regimes():
            with located(regime_in_words(regime.structure.regime)):
                validate(regime)
        return
    for state in structure.further:
        if state.dynamics is not None:
            _require_finite(facts, state.dynamics.written, f"states.{state.symbol}.dynamics")
    for party in structure.parties:
        place = f"players.{party.name}.objective" if party.name else "objective"
        for key in ("running", "terminal", "at_ruin", *(["utility"] if structure.further else [])):
            if (entry := getattr(party.objective, key)) is not None:
                _require_finite(facts, entry, f"{place}.{key}")
    if structure.step is not None:
        _require_finite(facts, structure.step, "step")
    if structure.dynamics is not None:
        with located("correlations"):
            _check_correlations(facts, structure.dynamics)
        _require_finite(facts, structure.dynamics.written, "dynamics")


def _values_in(facts: Facts, expression: sp.Basic, extra: Mapping[sp.Symbol, sp.Expr]) -> str:
    values = {**facts.values, **extra}
    shown = [f"{s} = {float(values[s]):.15g}" for s in sorted(expression.free_symbols & values.keys(), key=str)]
    return f" ({', '.join(shown)})" if shown else ""


def _check(facts: Facts, requirement: Requirement) -> None:
    condition = spelled_out(facts, requirement.condition)
    if not facts.sampled(condition) and facts.holds(condition):
        return
    starts = {s.symbol: spelled_out(facts, s.start) for s in facts.structure.further if s.start is not None}
    truth, state = facts.pin(substitute(condition, {**starts, TIME: sp.S.Zero})), facts.structure.state
    for probe in PROBES if truth.has(state) else PROBES[:1]:
        if substitute(truth, {state: probe}) is sp.false:
            raise RuinlabError(f"{requirement.message}{_values_in(facts, condition, {state: probe})}.")


def _check_correlations(facts: Facts, dynamics: Dynamics) -> None:
    brownians = sorted(set().union(*dynamics.correlations), key=str)
    if len(dynamics.correlations) < 2:
        return
    matrix = [[float(facts.pin(spelled_out(facts, dynamics.correlation(i, j)))) for i in brownians] for j in brownians]
    if (least := np.linalg.eigvalsh(matrix)[0]) < -1e-13:
        raise RuinlabError(
            f"they do not form a correlation matrix: it has the negative eigenvalue {least:.3g}. "
            "Remember that unlisted pairs are independent."
        )


def _require_finite(facts: Facts, expression: sp.Expr, place: str) -> None:
    """A smooth expression that is finite at one arbitrary point has no constant part that is not."""
    with located(place), suppress(UnsupportedError):
        spelled = spelled_out(facts, expression)
        if not spelled.has(sp.Piecewise, sp.Integral, Expectation, AppliedUndef) and not has_infinity(spelled):
            sample = (sp.Tuple(*pair) for pair in facts.sampled(spelled))
            if facts.holds(Guard(between(-LARGE, spelled, LARGE), *sample)):
                return
    facts.pin(sp.Tuple(*facts.structure.parameters))
    _check_finite(facts, expression, place)


def _check_finite(facts: Facts, expression: sp.Expr, place: str) -> None:
    """Name the first constant part of `expression` that is infinite, undefined or complex."""
    with located(place):
        if _is_finite(facts, expression):
            return
    constants = facts.structure.constants
    for symbol in sorted(expression.free_symbols & constants.keys(), key=str):
        _check_finite(facts, constants[symbol], f"definitions.{symbol}")
    part = next(part for part in sp.postorder_traversal(expression) if not _is_finite(facts, part))
    problem = "is infinite for this law" if isinstance(part, Expectation) else "is not a finite real number"
    raise RuinlabError(f"{place}: {unparse(part)} {problem}{_values_in(facts, part, {})}.")


def _is_finite(facts: Facts, expression: sp.Basic) -> bool:
    if not isinstance(expression, sp.Expr):
        return True
    try:
        value = facts.at_values(spelled_out(facts, expression))
    except UnsupportedError:
        return True  # the derivation that needs it will say so
    if value.is_number:
        return is_finite_real(value)
    return not (has_infinity(value) or value.has(sp.I))
