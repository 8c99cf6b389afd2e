"""The check of a solution that has formulas: they are tested in the model's text, and the numbers against them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial
from itertools import pairwise, product

import mpmath as mp
import numpy as np
import sympy as sp

from derive.algebra.walk import Walk, real
from derive.model.structure import DEFICIT, SURPLUS_BEFORE, TIME, Party, derived_name
from verify.checks import numbers
from verify.checks.escape import is_certain
from verify.checks.players import Situation
from verify.checks.result import Check, Row, precise_rows, worst_of
from verify.checks.simulated import simulated_conditions
from verify.claimed import Claimed
from verify.reference import Condition, Progress, Reference
from verify.residuals.formula import PreciseFormulas, States
from verify.stated import MOVE, outcomes, written_out

# Far out, exponentials of very large numbers may cancel, which takes many digits.
DIGITS, DIGITS_FAR_OUT = 40, 150
# Relative: what a formula's equation and conditions may miss by, and the error of its value. Its integrals and ODEs
# are taken to fewer digits than the rest.
EXACT, REFERENCE_ERROR = 1e-14, 1e-18
# Of the other numbers that a solution gives, and of a leader's gain, which rests on a response found by differences.
AGREEMENT, LEADERS_GAIN = 1e-7, 1e-11
# Of a policy that was found numerically, to less than the default tolerance.
POLICY_TOLERANCE = 0.005
PATHS = 10_000
METHOD = "the derived formula, tested in the equation from the model's text"

Locate = Callable[[States, mp.mpf], Situation]


def check_formulas(claimed: Claimed, points: Sequence[float], progress: Progress) -> Check | None:
    name, text = derived_name("value", claimed.player), claimed.text
    if text.waits or claimed.aim.pays or is_certain(claimed) or name not in (results := claimed.formulas()):
        return None
    # An integral within an integral takes minutes in high precision.
    if any(outer.function.has(sp.Integral) for outer in results[name].shown.atoms(sp.Integral)):
        return None
    further = [
        Fraction(str(state.values[np.argmin([abs(v - value) for v in state.values])]))
        if state.values
        else mp.mpf(value)
        for state, value in zip(claimed.facts.structure.further, claimed.further.values(), strict=True)
    ]
    with mp.workdps(DIGITS):
        formulas, now = PreciseFormulas(text.regimes, results), mp.mpf(claimed.t)
        locate = partial(Situation, formulas, target=claimed.target)
        places = [(mp.mpf(x), *further) for x in points]
        obstacle = _obstacle(formulas, places[0])
        rows = [_row(claimed, locate(states, now), obstacle, progress) for states in places]
        found = [
            *(() if obstacle else _throughout(claimed, locate, max(places), progress)),
            *_edges(claimed, locate, max(places)),
            *(condition for states in places for condition in _numbers(claimed, locate(states, now))),
        ]
    if text.controls:
        # Small changes of the controls were tried in high precision. Their whole ranges are searched in NumPy.
        searched = numbers.throughout(claimed, points, progress, with_equation=False)
        found += [condition for condition in searched if not condition.holds]
    method = METHOD
    # One state's formula that falls away from a floor is the value. Any other may solve the equation and not be.
    if text.count > 1 or not (text.has_floor and text.running.is_zero):
        simulated, reason = simulated_conditions(claimed, sorted(points)[len(points) // 2], PATHS, progress)
        found += simulated
        method += f" (no simulation: {reason})" if reason else ", and a simulation of all states"
        if reason:
            rows = [replace(row, doubts=(*row.doubts, "no simulation confirms the value")) for row in rows]
    return Check(tuple(rows), method, DIGITS, claimed.tolerance, worst_of(found))


def equal(name: str, first: mp.mpf, second: mp.mpf, floor: mp.mpf = 0) -> Condition:
    miss = float(abs(first - second) / (max(abs(first), abs(second), floor) or 1))
    return Condition(name, miss, miss <= EXACT)


def _obstacle(formulas: PreciseFormulas, states: States) -> tuple[str, ...]:
    """Why the equation cannot be tested, if it cannot."""
    for regime in map(formulas.regime, formulas.in_each_regime(states)):
        for event in regime.events:
            for _, changes in outcomes(regime.facts, sp.Tuple(*event.changes)):
                if len(changes.free_symbols & regime.facts.structure.laws.keys()) > 1:
                    return ("the equation is not tested over a jump with two continuous claims",)
    return ()


def _relative(terms: Sequence[mp.mpf]) -> float:
    return float(abs(mp.fsum(terms)) / (mp.fsum(map(abs, terms)) or 1))


def _residual(point: Situation) -> float:
    controls = point.policy()
    return max(_relative(terms) for party in point.parties for terms in point.balances(party, controls))


def _row(claimed: Claimed, point: Situation, obstacle: tuple[str, ...], progress: Progress) -> Row:
    x = float(point.states[0])
    progress(f"the residual at {x:g}")
    true = point.at(point.formulas[derived_name("value", claimed.player)])
    # A value of zero may be the difference of two large terms.
    slack = max(REFERENCE_ERROR * abs(true), min(abs(true), REFERENCE_ERROR * claimed.allowed_error(np.zeros(1))[0]))
    (row,) = precise_rows(claimed, [x], Reference([true], [slack], METHOD, DIGITS))
    if obstacle or (x == 0 and claimed.text.has_floor) or claimed.t == claimed.horizon:
        return replace(row, doubts=obstacle)
    return row.with_residual(_residual(point), EXACT)


def _throughout(claimed: Claimed, locate: Locate, typical: States, progress: Progress) -> Iterator[Condition]:
    """In every regime and between every two switches, at states other than those given."""
    text, formulas = claimed.text, locate(typical, mp.mpf(0)).formulas
    ends = [] if claimed.horizon is None else [mp.mpf(0), *formulas.levels(TIME), mp.mpf(claimed.horizon)]
    times = [early + 0.382 * (late - early) for early, late in pairwise(ends)] or [mp.mpf(0)]
    surpluses = [typical[0] or mp.mpf(claimed.extent) / 7]
    if levels := formulas.levels(claimed.facts.structure.state):
        surpluses = [low + min(high - low, claimed.extent) / 7 for low, high in pairwise([mp.mpf(0), *levels, mp.inf])]
    moved = [_moved(*parts) for parts in zip(typical[1:], text.low[1:], text.high[1:], strict=True)]
    for x, t in product(surpluses, times):
        for point in (locate(states, t) for states in formulas.in_each_regime((x, *moved))):
            progress(f"the equation at t = {float(point.t):g}")
            yield Condition("the equation", residual := _residual(point), residual <= EXACT)
            for party in point.parties:
                whose = f" for {party.name}" if party.name else ""
                if party.controls:
                    gain, allowed = point.best_gain(party, False), LEADERS_GAIN if party.leads else EXACT
                    name = f"optimality against other controls{whose}{', with the response' * party.leads}"
                    yield Condition(name, gain, gain <= allowed)
                if party.adversary:
                    yield Condition(f"no worse case{whose}", gain := point.best_gain(party, True), gain <= EXACT)


def _moved(value: mp.mpf | Fraction, low: float, high: float) -> mp.mpf | Fraction:
    if isinstance(value, Fraction):
        return value
    reach = abs(value) or mp.mpf(1) / 8
    return value + min(reach, high - value) / 7 if value < high else value - min(reach, value - low) / 7


def _edges(claimed: Claimed, locate: Locate, typical: States) -> Iterator[Condition]:
    formulas = locate(typical, mp.mpf(0)).formulas
    for states in formulas.in_each_regime(typical):
        point = locate(states, mp.mpf(0))
        for party in point.parties:
            if claimed.horizon is not None:
                yield from _in_time(point, party)
            if claimed.text.has_floor:
                yield from _in_surplus(claimed, locate((mp.mpf(0), *states[1:]), mp.mpf(0)), party)


def _sides(level: mp.mpf) -> list[mp.mpf]:
    return [level * (1 + side * mp.mpf(10) ** -25) for side in (-1, 1)]


def _in_time(point: Situation, party: Party) -> Iterator[Condition]:
    formulas, states, parts = point.formulas, point.states, point.parts(party)
    size = max(abs(point.at(function)) for function, _ in parts)
    horizon = formulas.number(written_out(formulas.regime(states).facts, party.objective.horizon))
    for function, due in parts:
        # With a floor, a formula may be a limit at the horizon itself.
        end = _sides(horizon)[0] if formulas.regime(states).margins else horizon
        reached, payoff = (
            formulas.at(part, (states[0] or mp.mpf(end != horizon), *states[1:]), end) for part in (function, due)
        )
        yield equal("the condition at the horizon", reached, payoff, 0 if payoff else size)
        for t in formulas.levels(TIME):
            before, after = (formulas.at(function, states, side) for side in _sides(t))
            yield equal(f"the pasting at t = {float(t):.6g}", before, after, size * 1e-6)


def _in_surplus(claimed: Claimed, edge: Situation, party: Party) -> Iterator[Condition]:
    """The conditions at zero, where two formulas meet, and at infinity."""
    formulas, (zero, *further), x = edge.formulas, edge.states, claimed.facts.structure.state
    regime, aim, function = formulas.regime(edge.states), edge.aim(party), edge.parts(party)[0][0]

    def at(surplus: mp.mpf, order: int = 0) -> mp.mpf:
        piece = formulas.piece(function, (surplus, *further), edge.t)
        return formulas.at(formulas.derivative(piece, *[x] * order), (surplus, *further), edge.t)

    size = max(abs(at(zero)), abs(at(mp.mpf(claimed.extent) / 10)))
    chosen = Walk(
        {**edge.policy(), SURPLUS_BEFORE: zero, DEFICIT: zero, MOVE: mp.mpf(1)}, formulas.walk(edge.states, edge.t)
    )
    if real(chosen(regime.covariances[0, 0])) or real(chosen(regime.drifts[0])) < 0:
        given, due = (-at(zero, 1), aim.amount) if aim.injects else (at(zero), aim.charge)
        yield equal("the boundary condition at zero", given, real(chosen(due)), size * (due == 0))
    for level in formulas.levels(x):
        below, above = _sides(level)
        yield equal(f"the pasting of the value at {mp.nstr(level, 6)}", at(below), at(above), size * (at(above) == 0))
        # The slope is continuous wherever the surplus diffuses through the level.
        if at(above) != 0 and regime.covariances[0, 0] != 0:
            yield equal(f"the pasting of the slope at {mp.nstr(level, 6)}", at(below, 1), at(above, 1))
    if aim.running == 0:
        # Integrals take too long at very many digits.
        with mp.workdps(DIGITS if function.has(sp.Integral) else DIGITS_FAR_OUT):
            anew = PreciseFormulas(claimed.text.regimes, formulas.results)
            far, farther = (abs(anew.at(function, (mp.mpf(10) ** n, *further), edge.t)) for n in (20, 40))
        yield Condition("the decay at infinity", float(farther / (size or 1)), farther <= 0.99 * far)


def _numbers(claimed: Claimed, point: Situation) -> Iterator[Condition]:
    """The policy and the other quantities that the solution gives, against their formulas."""
    x, formulas = float(point.states[0]), point.formulas
    controls, is_numerical = claimed.controls(claimed.states([x]), claimed.t)[:, 0], claimed.tolerance > 1e-8
    for given, (u, rule) in zip(controls, point.policy().items(), strict=True):
        exact = float(np.clip(float(rule), -claimed.huge, claimed.huge))
        miss = abs(given - exact) / (max(abs(exact), is_numerical) or 1)
        yield Condition(
            "the policy's agreement with the formula", miss, miss <= (POLICY_TOLERANCE if is_numerical else AGREEMENT)
        )
        if point.target is not None:
            yield equal("the first action", point.at(formulas[f"policy.{u}"]), rule)
    for name in claimed.quantities:
        true = point.at(formulas[name])
        miss = float(
            abs(float(claimed.quantity(name, claimed.states(x), claimed.t)) - true)
            / max(abs(true), 1e-30 + AGREEMENT * abs(x))
        )
        yield Condition(f"the agreement of {name} with its formula", miss, miss <= AGREEMENT)
    if point.target is not None:
        yield from _embedding(point, point.target)


def _embedding(point: Situation, target: sp.Symbol) -> Iterator[Condition]:
    """The value is the largest, over the target, of target - 1/(2 gamma) - (gamma/2) E (X - target)^2."""
    formulas, aversion = point.formulas, sp.S(point.aim(point.parties[0]).aversion)
    bound = target - 1 / (2 * aversion) - aversion * formulas["embedded.value"] / 2
    value, mean, variance = (point.at(formulas[name]) for name in ("value", "mean", "variance"))
    size = abs(mean) + 1 / point.at(aversion)
    yield equal("the embedding", point.at(bound), value, size)
    yield equal("the embedding", point.at(bound.diff(target)), 0, 1)
    yield equal("the embedding", mean, point.at(target - 1 / aversion), size)
    yield equal("the embedding", mean - point.at(aversion) * variance / 2, value, size)
