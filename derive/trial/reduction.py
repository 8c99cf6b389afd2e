"""From the HJB equation to ODEs, by a trial solution: the user's, or else one of the engine's own.

The optimised equation is a sum of functions of the states, and the coefficient of each must vanish. A function that
the trial cannot answer joins its basis, until none is left or the basis is seen to grow without end. Without a horizon
the same ODEs are derived, and the coefficients are their equilibrium.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import sympy as sp
from sympy.core.function import AppliedUndef

from derive.algebra.identity import is_zero
from derive.algebra.linear import linear_split
from derive.algebra.monomials import product_of
from derive.algebra.tidy import tidy
from derive.closed.form import NoClosedFormError
from derive.control.coupled import in_regime, publish
from derive.equations.building import system_of
from derive.errors import UnsupportedError, shortened
from derive.language.unparse import unparse
from derive.model.facts import Facts, remembered
from derive.model.structure import TIME
from derive.process.terms import JumpIntegral
from derive.record.steps import Record, Section, equation
from derive.trial.forms import Basis, Form, Shape, as_functions, form_of, own_bases, surplus_of, users_form
from derive.trial.substitution import Substitution, slope_of
from derive.trial.terminal import Values, terminal_values

# Each round adds the terms that the last one produced. The known models close within three.
MOST_ROUNDS = 5
MOST_ENTRIES = 12


@dataclass(frozen=True)
class Leftover:
    """A function of the states in one equation, and its coefficient."""

    equation: int
    regime: int
    term: sp.Expr
    coefficient: sp.Expr


@dataclass(frozen=True)
class Reduction:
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


@dataclass(frozen=True)
class Attempt:
    section: Section
    # The complete reduction, or why there is none.
    reduction: Reduction | None = None
    reason: str = ""
    notes: tuple[str, ...] = ()


def reduced(facts: Facts, form: Form, must_match: bool = True) -> Reduction:
    system, terminal = system_of(facts), Values()
    ends = [one.boundary.terminal for one in system.equations if one.boundary.terminal is not None]
    unknown_functions = sp.Tuple(*form.values).atoms(AppliedUndef)
    if ends:
        # An unknown function takes up whatever part of the payoff is free of the surplus.
        neutral = {call: sp.Symbol(str(call)) for call in unknown_functions}
        matches = [
            (surplus_of(facts, system.stake_of(k)), value.xreplace(neutral).xreplace({TIME: end.horizon}), end.payoff)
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
    return _solved_for_rates(facts, Reduction(form, regimes, {}, terminal, (), ()), gaps)


def _solved_for_rates(facts: Facts, start: Reduction, gaps: list[Leftover]) -> Reduction:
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


def _grown(facts: Facts, bases: dict[str, Basis]) -> tuple[dict[str, Basis], Reduction]:
    free, equations = {*facts.structure.continuous, *facts.structure.parameters}, system_of(facts).equations
    for _ in range(MOST_ROUNDS):
        reduction, larger = reduced(facts, form_of(facts, bases)), dict(bases)
        for gap in reduction.leftovers:
            name = equations[gap.equation].name
            larger[name] = larger[name].grown(partial(_entry, reduction.regimes[gap.regime], gap), free)
        if larger == bases or any(basis.size > MOST_ENTRIES for basis in larger.values()):
            break
        bases = larger
    return bases, reduction


def _entry(regime: Substitution, gap: Leftover, slot: str) -> sp.Expr:
    """What would have to stand in one of the trial's sums, for its derivative in time to give the term."""
    scale = product_of(next(iter(regime.expander.collected(regime.scales[gap.equation], regime.states))))
    factor = {"exponent": sp.S.One, "shift": regime.wealth.of(regime.surplus[gap.equation]), "added": scale}[slot]
    return regime.wealth.restored(product_of(next(iter(regime.expander.terms(gap.term * factor)))))


def _why_not(facts: Facts, reduction: Reduction) -> str:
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
    if is_given:
        reduction, reason = _tried(record, users_form(facts))
        if reduction is not None:
            return Attempt(record.section, reduction)
        notes.append(f"{reason} The engine's own is used instead.")
    reduction, reason = _own(record)
    return Attempt(record.section, reduction, reason, tuple(notes))


def _tried(record: Record, form: Form) -> tuple[Reduction | None, str]:
    """The user's trial is shown with all that follows from it, even where it fails."""
    facts, mismatch = record.facts, ""
    try:
        try:
            reduction = reduced(facts, form)
        except NoClosedFormError as reason:
            reduction, mismatch = reduced(facts, form, must_match=False), str(reason)
    except (NoClosedFormError, UnsupportedError, ZeroDivisionError) as reason:
        words = str(reason) or "the given trial solution leads to a division by zero."
        record.refuse(words, "trial", "odes")
        return None, words
    _show(record, reduction, "As the model gives it" + (f", though {mismatch}" if mismatch else "."))
    if reduction.is_complete and not mismatch:
        return reduction, ""
    return None, mismatch or _why_not(facts, reduction)


def _own(record: Record) -> tuple[Reduction | None, str]:
    facts, bases = record.facts, dict[str, Basis]()
    reason = "the payoff is not exponential, a power, a logarithm or a polynomial in the surplus."
    for start in own_bases(facts):
        try:
            bases, reduction = _grown(facts, start)
        except (NoClosedFormError, UnsupportedError, ZeroDivisionError) as failure:
            bases, reason = start, str(failure) or "the trial solution leads to a division by zero."
            continue
        if reduction.is_complete:
            _show(record, reduction, "The payoff fixes how the surplus enters. The other terms are those that arise.")
            return reduction, ""
        reason = _why_not(facts, reduction)
    if [basis.shape is Shape.POLYNOMIAL for basis in bases.values()] == [False] and facts.structure.continuous[1:]:
        try:
            separated = reduced(facts, form_of(facts, bases, is_partial=True))
        except (NoClosedFormError, UnsupportedError, ZeroDivisionError):
            return None, reason
        if separated.remaining and not separated.leftovers:
            _show(record, separated, "No finite basis in the further states closes, so only the surplus is separated.")
            reason += " The surplus separates, and reduced_equation is what remains."
    return None, reason


def _show(record: Record, reduction: Reduction, note: str) -> None:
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
            response = regime.game.response
            rules = regime.in_own_units(
                {u: rule.xreplace(response.levels) for u, rule in response.policy.items()}
            ).items()
            shown = sp.Tuple(*(equation(u, rule.xreplace(functions)) for u, rule in rules))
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


def _monic(reduction: Reduction, gap: Leftover) -> sp.Expr:
    """Divided by the coefficient of its derivative in time, if it has one."""
    for derivative in gap.coefficient.atoms(sp.Derivative):
        if derivative.variables == (TIME,):
            return reduction.regimes[gap.regime].expander.expanded(gap.coefficient / gap.coefficient.diff(derivative))
    return gap.coefficient


def _odes(facts: Facts, reduction: Reduction, functions: Mapping[sp.Symbol, sp.Expr]) -> Sequence[sp.Eq]:
    terminal = system_of(facts).equations[0].boundary.terminal
    odes = [equation(functions[slope_of(c)], rate.xreplace(functions)) for c, rate in reduction.rates.items()]
    gaps = (gap.coefficient for gap in reduction.leftovers if gap.coefficient.has(*reduction.form.constants))
    odes += [equation(gap.xreplace(functions)) for gap in gaps]
    if terminal is None:
        return [equation(ode.rhs - ode.lhs) for ode in odes]
    ends = {c: value for c, value in reduction.terminal.items() if c in reduction.rates}
    return odes + [equation(functions[c].func(terminal.horizon), value) for c, value in ends.items()]
