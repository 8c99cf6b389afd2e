"""The steps of a report that show a trial solution, its controls and its ODEs."""

from collections.abc import Mapping, Sequence

import sympy as sp

from derive.algebra.tidy import tidy
from derive.equations.building import system_of
from derive.model.facts import Facts
from derive.model.structure import TIME
from derive.record.regimes import in_regime, publish
from derive.record.steps import Record, equation
from derive.trial.forms import as_functions
from derive.trial.reduction import Leftover, TrialReduction
from derive.trial.substitution import slope_of


def show_reduction(record: Record, reduction: TrialReduction, note: str) -> None:
    facts, form, system = record.facts, reduction.form, system_of(record.facts)
    varying = tuple(c for c in form.coefficients if c not in form.constants)
    functions = as_functions(facts, (*varying, *reduction.levels))
    functions |= {slope_of(c): functions[c].diff(TIME) if functions else sp.S.Zero for c in varying}
    trials = [value.xreplace(functions) for value in form.values]
    guess = sp.Tuple(*(equation(one.unknown, trial) for one, trial in zip(system.equations, trials, strict=True)))
    record.step(form.description.capitalize(), sp.Tuple(), guess, note)
    for name in dict.fromkeys(one.name for one in system.equations):
        own = [trial for one, trial in zip(system.equations, trials, strict=True) if one.name == name]
        publish(record, "trial" if name == "value" else f"trial.{name}", own)
    if len(system.equations) > len(facts.structure.regimes):
        record.result("trial", guess)
    levels = [equation(*sp.Tuple(*pair).xreplace(functions)) for pair in reduction.levels.items()]
    for view, regime in zip(facts.regimes(), reduction.regimes, strict=True):
        if regime.game.leading:
            shown = sp.Tuple(*(equation(u, rule.xreplace(functions)) for u, rule in regime.response.items()))
            record.step(in_regime(view, "The response to the leader"), guess, shown, "For any choice of the leader's.")
        if chosen := [equation(u, rule.xreplace(functions)) for u, rule in regime.policy.items()]:
            own = [level for name, level in zip(reduction.levels, levels, strict=True) if name in regime.game.levels]
            words = "From the first-order conditions. A term in a further state's coefficient is a hedging demand."
            record.step(in_regime(view, "The controls under the trial"), guess, sp.Tuple(*chosen, *own), words)
    if odes := _odes(facts, reduction, functions):
        title = "Equations for the coefficients"
        record.step(title, guess, sp.Tuple(*odes), "The coefficient of each function of the states must vanish.")
        record.result("odes", sp.Tuple(*odes, *levels))
    if reduction.remaining:
        remaining = sp.Tuple(*(equation(_monic(reduction, gap).xreplace(functions)) for gap in reduction.remaining))
        record.step("The equation that remains", guess, remaining, "The payoff at a horizon is its terminal condition.")
        record.result("reduced_equation", remaining[0].lhs if len(remaining) == 1 else remaining)
    if leftovers := [gap for gap in reduction.leftovers if not gap.coefficient.has(*form.constants)]:
        terms = [
            reduction.regimes[gap.regime].wealth.restored(gap.term * tidy(gap.coefficient)).xreplace(functions)
            for gap in leftovers
        ]
        record.step("What does not cancel", guess, sp.Tuple(*terms), "No choice of the coefficients removes these.")
        record.result("uncancelled", sp.Tuple(*terms))


def _monic(reduction: TrialReduction, gap: Leftover) -> sp.Expr:
    """Divided by the coefficient of its derivative in time, if it has one."""
    for derivative in gap.coefficient.atoms(sp.Derivative):
        if derivative.variables == (TIME,):
            return reduction.regimes[gap.regime].expander.expanded(gap.coefficient / gap.coefficient.diff(derivative))
    return gap.coefficient


def _odes(facts: Facts, reduction: TrialReduction, functions: Mapping[sp.Symbol, sp.Expr]) -> Sequence[sp.Eq]:
    terminal = system_of(facts).equations[0].boundary.terminal
    odes = [equation(functions[slope_of(c)], rate.xreplace(functions)) for c, rate in reduction.rates.items()]
    gaps = (gap.coefficient for gap in reduction.leftovers if gap.coefficient.has(*reduction.form.constants))
    odes += [equation(gap.xreplace(functions)) for gap in gaps]
    if terminal is None:
        return [equation(ode.rhs - ode.lhs) for ode in odes]
    ends = {c: value for c, value in reduction.terminal.items() if c in reduction.rates}
    return odes + [equation(functions[c].func(terminal.horizon), value) for c, value in ends.items()]
