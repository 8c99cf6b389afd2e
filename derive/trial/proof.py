"""Tests of a trial solution: that it is the optimum, and that its formulas solve the derived system.

The first is a search for a better control, in floats, along the whole trajectory. The second is a substitution in high
precision, which uses neither the monomials nor the rules that found the formulas.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import mpmath as mp
import sympy as sp

from derive.algebra.exact import exact
from derive.algebra.floats import Point, in_floats
from derive.algebra.flows import Solved
from derive.algebra.identity import is_zero
from derive.algebra.walk import UndefinedError, real
from derive.closed.form import NoClosedFormError
from derive.equations.building import system_of
from derive.model.expect import expectation, spelled_out
from derive.model.facts import Facts
from derive.model.pieces import linear_parts
from derive.model.structure import TIME
from derive.trial.reduction import TrialReduction
from derive.trial.substitution import Substitution, slope_of

# Relative to the equation's terms. Integrals are taken to fewer digits than the rest.
EXACT = 1e-16
ROUNDING = 1e-9
# The rivals of a control lie at these multiples of its size from it, on either side.
DISTANCES = (1e-3, 0.05, 0.5, 3, 100)


def sample_states(facts: Facts, share: float) -> Point:
    """Each further continuous state somewhere in its range, and near its start if it has one."""
    states = {}
    for state in (state for state in facts.structure.further if not state.values):
        low, high = (facts.number(spelled_out(facts, end)) for end in (state.low, state.high))
        start = 0.0 if state.start is None else facts.number(spelled_out(facts, state.start))
        reach = abs(start) or 1.0
        low, high = max(low, min(start, high) - reach), min(high, max(start, low) + reach)
        states[state.symbol] = low + share * (high - low)
    return states


def require_optimal(facts: Facts, regime: Substitution, points: Sequence[Point]) -> None:
    """No control may gain by moving alone. The others stay as they are, unless it is a leader's."""
    game, controls = regime.game, list(regime.bounds)
    compiled = partial(in_floats, variables=[*points[0], *regime.states, *controls], number=facts.number)
    costs = {u: [compiled(t) for t in sp.Add.make_args(game.costs[u]) if t.has(*controls)] for u in controls}
    margins = [compiled(margin) for margin in regime.margins]
    curvatures = {u: compiled(curvature) for u, curvature in game.curvatures.items()}
    rules = {u: [compiled(part) for part in (game.policy[u], *regime.bounds[u])] for u in controls}
    response = {name: compiled(rule) for name, rule in (game.response.levels | game.response.policy).items()}
    searched = [*points[:: 1 + len(points) // 6], points[-1]]
    failure = (
        "so the equilibrium, if there is one, need not be the only one"
        if game.has_rivals
        else "so it has no optimum inside"
    )

    def cost(control: sp.Symbol, point: Point) -> float:
        for name, rule in response.items() if control in game.leading else ():
            point = point | {name: rule(point)}
        exists = regime.keeps_sign or all(margin(point) >= 0 for margin in margins)
        return sum(term(point) for term in costs[control]) if exists else math.nan

    for point in points:
        here = point | sample_states(facts, 0.61) | dict.fromkeys(map(regime.wealth.of, regime.surplus.values()), 1.0)
        here.setdefault(regime.states[0], 1.0)
        here |= {u: rule(here) for u, (rule, _, _) in rules.items()}
        when = f"at t = {point[TIME]:.6g} " if facts.structure.objective.horizon is not None else ""
        if not all(margin(here) >= -ROUNDING for margin in margins):
            raise NoClosedFormError(f"{when}the value after a jump has no finite mean, or a jump leaves no wealth.")
        for u, (_, low, high) in rules.items():
            if u in curvatures and not curvatures[u](here) > 0:
                raise NoClosedFormError(f"{when}the second-order condition for {u} fails, {failure}.")
            if not low(here) - ROUNDING * abs(here[u]) <= here[u] <= high(here) + ROUNDING * abs(here[u]):
                raise NoClosedFormError(f"{when}the first-order condition for {u} has no solution within its bounds.")
            if point in searched:
                best, size = cost(u, here), sum(abs(term(here)) for term in costs[u])
                for rival in _rivals(here[u], low(here), high(here)):
                    if cost(u, here | {u: rival}) < best - ROUNDING * size - 1e-300:
                        raise NoClosedFormError(f"{when}the stationary {u} = {here[u]:.6g} is beaten by {rival:.6g}.")


def _rivals(control: float, low: float, high: float) -> Iterator[float]:
    size = abs(control) or (high - low if math.isfinite(high - low) else 1.0)
    nearby = (min(max(control + side * distance * size, low), high) for distance in DISTANCES for side in (-1, 1))
    yield from (rival for rival in {*nearby, low, high} if math.isfinite(rival))


def _cancels(facts: Facts, terms: Sequence[sp.Expr]) -> bool:
    try:
        values = [facts.value(term) for term in terms]
        with mp.workdps(30):
            return bool(abs(mp.fsum(map(real, values))) <= EXACT * mp.fsum(abs(real(value)) for value in values))
    except UndefinedError:
        return False


def require_solves_system(
    facts: Facts, reduction: TrialReduction, levels: Mapping[sp.Symbol, sp.Expr], point: Point
) -> None:
    """Near the point's time, each coefficient is a line with the slope that its ODE gives."""
    system, now = system_of(facts), sp.Symbol("_now")
    lines = {c: c + slope_of(c) * (TIME - now) for c in reduction.rates}
    values = [value.xreplace(lines) for value in reduction.form.values]
    known = {name: exact(point[name]) for name in (TIME, *reduction.rates)} | {now: exact(point[TIME])}
    known |= {state: exact(value) for state, value in sample_states(facts, 0.37).items()}
    known |= {**levels, **{slope_of(c): rate for c, rate in reduction.rates.items()}}
    known[facts.structure.state] = sp.Rational(7, 9)
    for index, equation in enumerate(system.equations):
        number = system.stake_of(index).regime
        view, regime = facts.regimes()[number], reduction.regimes[number]
        lines_in = {x: linear_parts(inside, x) or (0, 1) for x, inside in regime.wealth.insides.items()}
        surpluses = {x: (sp.Rational(7, 9) - shift) / slope for x, (shift, slope) in lines_in.items()}
        trial = system.trial(equation, values, partial(expectation, view))
        terms = [term.applied(trial) for term in equation.terms]
        if equation.boundary.terminal is None:
            terms.append(trial.value.diff(TIME))
        if not _cancels(facts.given(known | surpluses | regime.policy), terms):
            raise NoClosedFormError("the trial solution did not pass its substitution into the equation.")


def require_solves_odes(
    facts: Facts, rates: Mapping[sp.Symbol, sp.Expr], formulas: Mapping[sp.Symbol, sp.Expr], time: float | None
) -> None:
    """An equilibrium has no time. What is defined by its ODEs solves them by definition."""
    here = facts.given({**formulas, **({} if time is None else {TIME: exact(time)})})
    for name, rate in rates.items():
        terms = [*sp.Add.make_args(formulas[name].diff(TIME) if time is not None else sp.S.Zero)]
        terms += sp.Add.make_args(-rate)
        if not formulas[name].has(Solved) and not _cancels(here, terms):
            raise NoClosedFormError(f"the formula for {name} did not pass its substitution into its equation.")


def require_meets_end(
    facts: Facts, formulas: Mapping[sp.Symbol, sp.Expr], end: sp.Expr, values: Mapping[sp.Symbol, sp.Expr]
) -> None:
    """At the horizon, or at the switch from which the formulas go on."""
    for name, formula in formulas.items():
        terms = [*sp.Add.make_args(formula), -values[name]]
        if not _cancels(facts.given({TIME: end}), terms) and not is_zero(formula.xreplace({TIME: end}) - values[name]):
            raise NoClosedFormError(
                f"the formula for {name} did not pass its substitution into its terminal condition."
            )
