"""From the HJB equation to ODEs, by a trial solution.

The optimised equation is a sum of functions of the states, and the coefficient of each must vanish. Without a horizon
the same ODEs are derived, and the coefficients are their equilibrium.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import sympy as sp
from sympy.core.function import AppliedUndef

from derive.algebra.identity import is_zero
from derive.algebra.linear import linear_split
from derive.algebra.monomials import product_of
from derive.closed.form import NoClosedFormError
from derive.equations.building import system_of
from derive.model.facts import Facts
from derive.model.structure import TIME
from derive.trial.forms import Form
from derive.trial.substitution import Substitution, slope_of
from derive.trial.suggested import own_surplus
from derive.trial.terminal import Values, terminal_values


@dataclass(frozen=True)
class Leftover:
    """A function of the states in one equation, and its coefficient."""

    equation: int
    regime: int
    term: sp.Expr
    coefficient: sp.Expr


@dataclass(frozen=True)
class TrialReduction:
    form: Form
    regimes: tuple[Substitution, ...]
    # Each coefficient's derivative in time.
    rates: Mapping[sp.Symbol, sp.Expr]
    # Empty without a horizon.
    terminal: Values
    # What does not cancel; and the equations that remain for unknown functions of the states.
    leftovers: tuple[Leftover, ...]
    remaining: tuple[Leftover, ...]

    @property
    def levels(self) -> dict[sp.Symbol, sp.Expr]:
        return {name: rule for regime in self.regimes for name, rule in regime.game.levels.items()}

    @property
    def is_complete(self) -> bool:
        return not (self.leftovers or self.remaining) and len(self.rates) == len(self.form.coefficients)


def reduction_of(facts: Facts, form: Form, must_match: bool = True) -> TrialReduction:
    system, terminal = system_of(facts), Values()
    ends = [one.boundary.terminal for one in system.equations if one.boundary.terminal is not None]
    unknown_functions = sp.Tuple(*form.values).atoms(AppliedUndef)
    if ends:
        # An unknown function takes up whatever part of the payoff is free of the surplus.
        neutral = {call: sp.Symbol(str(call)) for call in unknown_functions}
        matches = [
            (own_surplus(facts, system.stake_of(k)), value.xreplace(neutral).xreplace({TIME: end.horizon}), end.payoff)
            for k, (value, end) in enumerate(zip(form.values, ends, strict=True))
        ]
        try:
            unknowns = [*form.coefficients, *neutral.values()]
            terminal = terminal_values(facts, matches, unknowns)
        except NoClosedFormError:
            if must_match and not unknown_functions:
                raise
        known = {constant: terminal.pop(constant) for constant in form.constants if constant in terminal}
        coefficients = tuple(c for c in form.coefficients if c not in known)
        form = replace(form, values=tuple(v.xreplace(known) for v in form.values), coefficients=coefficients)
    elif not system.equations[0].boundary.has_floor:
        form = replace(form, constants=())
    negative = [c for c, value in terminal.items() if facts.holds(value < 0)] + list(facts.structure.parameters)
    regimes = tuple(Substitution(facts, form, k, negative) for k in range(len(facts.structure.regimes)))
    open_states = {state for call in unknown_functions for state in call.args}
    gaps = [
        Leftover(index, k, product_of(factors), coefficient)
        for k, regime in enumerate(regimes)
        for index in regime.surplus
        for factors, coefficient in regime.terms(index, [s for s in regime.states if s not in open_states]).items()
    ]
    return _solved_for_rates(facts, TrialReduction(form, regimes, {}, terminal, (), ()), gaps)


def _solved_for_rates(facts: Facts, start: TrialReduction, gaps: list[Leftover]) -> TrialReduction:
    """The equations are linear in the coefficients' derivatives, which are eliminated one at a time."""
    slopes, expander = {slope_of(c): c for c in start.form.coefficients}, start.regimes[0].expander
    states = {state for regime in start.regimes for state in regime.states}
    found: dict[sp.Symbol, sp.Expr] = {}
    while usable := [gap for gap in gaps if gap.coefficient.has(*slopes) and not gap.coefficient.has(*states)]:
        gap = min(usable, key=lambda gap: len(gap.coefficient.free_symbols & slopes.keys()))
        slope = next(slope for slope in slopes if gap.coefficient.has(slope))
        parts = linear_split(gap.coefficient, [slope]) or {}
        rule = {slope: expander.expanded(-parts.get(sp.S.One, sp.S.Zero) / parts[slope])}
        found = {other: expander.expanded(rate.xreplace(rule)) for other, rate in found.items()} | rule
        gaps = [
            replace(other, coefficient=start.regimes[other.regime].expander.expanded(other.coefficient.xreplace(rule)))
            for other in gaps
            if other is not gap
        ]
    gaps = [gap for gap in gaps if gap.coefficient != 0 and not is_zero(gap.coefficient)]
    remaining = tuple(gap for gap in gaps if gap.coefficient.has(sp.Derivative))
    rates = {c: found[slope] for slope, c in slopes.items() if slope in found and not found[slope].has(*slopes)}
    return replace(
        start, rates=rates, leftovers=tuple(gap for gap in gaps if gap not in remaining), remaining=remaining
    )
