"""The check of a trial solution, or of ruin under regimes: its formulas in the model's text, and a simulation."""

import math
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from functools import partial
from itertools import pairwise

import mpmath as mp
import numpy as np
import sympy as sp

from derive.errors import RuinlabError
from derive.model.structure import derived_name
from verify.checks.result import Check, Row
from verify.claimed import Claimed
from verify.reference import Condition, Progress
from verify.residuals.closed import EXACT, equal
from verify.residuals.players import Situation
from verify.residuals.states import PreciseFormulas, States
from verify.simulation.states import Estimate, simulate_states
from verify.stated import outcomes

DIGITS = 40
# Of a value from the formula, relative. Its integrals and ODEs are taken to fewer digits than the rest.
REFERENCE_ERROR = 1e-18
# Of the other numbers that a solution gives, and of a leader's gain, which rests on a response found by differences.
AGREEMENT, LEADERS_GAIN = 1e-7, 1e-11
PATHS, SEED, STANDARD_ERRORS = 10_000, 20_240, 4.5
# Where one path holds more than this share of the variance, the payoff's tail is too heavy for the paths to judge.
MOST_DOMINANCE = 0.3
METHOD = "the derived formula, tested in the equation from the model's text"

Locate = Callable[[States, mp.mpf], Situation]


def check_states(claimed: Claimed, points: Sequence[float], progress: Progress) -> Check | None:
    if claimed.formulas is None:
        return None
    facts, results = claimed.model.facts(), claimed.formulas()
    further = [
        Fraction(str(state.values[np.argmin([abs(v - value) for v in state.values])]))
        if state.values
        else mp.mpf(value)
        for state, value in zip(facts.structure.further, claimed.further.values(), strict=True)
    ]
    with mp.workdps(DIGITS):
        formulas, now = PreciseFormulas(facts, results), mp.mpf(claimed.t)
        locate = partial(Situation, formulas, target=claimed.target)
        places = [(mp.mpf(x), *further) for x in points]
        obstacle = _obstacle(formulas, places[0])
        rows = tuple(_row(claimed, locate(states, now), obstacle, progress) for states in places)
        switches = sorted(formulas.number(r.shown) for name, r in results.items() if name.startswith("switch_time."))
        found = [
            *(() if obstacle else _throughout(claimed, locate, max(places), switches, progress)),
            *_edges(claimed, locate, max(places), switches),
            *(condition for states in places for condition in _numbers(claimed, locate(states, now))),
        ]
    worst = {name: max((c for c in found if c.name == name), key=lambda c: c.miss) for name in (c.name for c in found)}
    simulated, words = _simulation(claimed, sorted(points)[len(points) // 2], progress)
    return Check(rows, METHOD + words, DIGITS, claimed.tolerance, (*worst.values(), *simulated))


def _obstacle(formulas: PreciseFormulas, states: States) -> tuple[str, ...]:
    """Why the equation cannot be tested, if it cannot."""
    for motions in map(formulas.regime, formulas.in_each_regime(states)):
        for event in motions.events:
            for _, changes in outcomes(motions.facts, sp.Tuple(*event.changes)):
                if len(changes.free_symbols & motions.facts.structure.laws.keys()) > 1:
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
    got, error = float(claimed.value(np.array(x))), float(claimed.error(np.array(x)))
    true = point.at(point.formulas[derived_name("value", claimed.player)])
    difference, slack = float(got - true), float(REFERENCE_ERROR * abs(true))
    is_inside = (x > 0 or point.aim(point.parties[0]).charge is None) and claimed.t != claimed.horizon
    residual = _residual(point) if is_inside and not obstacle else None
    tests = {
        "the difference exceeds the tolerance": abs(difference) <= float(claimed.allowed_error(np.array(float(true)))),
        "the difference exceeds the stated error": abs(difference) <= error + slack + math.ulp(got),
        "the equation is not satisfied": residual is None or residual <= EXACT,
    }
    faults, accuracy = (
        tuple(fault for fault, passed in tests.items() if not passed),
        abs(difference) + slack + math.ulp(got),
    )
    return Row(x, got, error, true, slack, difference, residual, faults, doubts=obstacle, accuracy=accuracy)


def _throughout(
    claimed: Claimed, locate: Locate, typical: States, switches: list[mp.mpf], progress: Progress
) -> Iterator[Condition]:
    """In every regime and between every two switches, at states other than those given."""
    ends = [] if claimed.horizon is None else [mp.mpf(0), *switches, mp.mpf(claimed.horizon)]
    times = [early + 0.382 * (late - early) for early, late in pairwise(ends)] or [mp.mpf(0)]
    moved = (_moved(value, *ends) for value, ends in zip(typical[1:], claimed.ranges.values(), strict=True))
    elsewhere = (typical[0] or mp.mpf(claimed.extent) / 7, *moved)
    for states in locate(typical, times[0]).formulas.in_each_regime(elsewhere):
        for point in (locate(states, t) for t in times):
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


def _edges(claimed: Claimed, locate: Locate, typical: States, switches: list[mp.mpf]) -> Iterator[Condition]:
    zero, formulas = mp.mpf(0), locate(typical, mp.mpf(0)).formulas
    for states in formulas.in_each_regime(typical):
        point, motions = locate(states, zero), formulas.regime(states)
        for party in point.parties:
            aim, parts = point.aim(party), point.parts(party)
            size = max(abs(point.at(function)) for function, _ in parts)
            for function, due in parts if aim.horizon is not None else ():
                reached, payoff = (formulas.at(part, states, formulas.number(aim.horizon)) for part in (function, due))
                yield equal("the condition at the horizon", reached, payoff, 0 if payoff else size)
                for t in switches:
                    sides = (formulas.at(function, states, t * (1 + side * mp.mpf(10) ** -25)) for side in (-1, 1))
                    yield equal(f"the pasting at t = {float(t):.6g}", next(sides), next(sides), size * 1e-6)
            if aim.charge is not None:
                edge = locate((zero, *states[1:]), zero)
                if edge.at(motions.covariances[0, 0]) or edge.at(motions.drifts[0]) < 0:
                    yield equal("the boundary condition at zero", edge.at(parts[0][0]), mp.mpf(1))
                # Certain ruin is the one solution that does not decay, and only the simulation can confirm it.
                far = formulas.at(parts[0][0], (mp.mpf(10) ** 40, *states[1:]), zero)
                yield equal("the decay at infinity", far, mp.mpf(far == 1), 1)


def _numbers(claimed: Claimed, point: Situation) -> Iterator[Condition]:
    """The policy and the other quantities that the solution gives, against their formulas."""
    x, formulas = float(point.states[0]), point.formulas
    given = claimed.controls(x)
    for u, rule in point.policy().items():
        miss = float(abs(given[u.name] - rule) / (abs(rule) or 1))
        yield Condition("the policy's agreement with the formula", miss, miss <= AGREEMENT)
        if point.target is not None:
            yield equal("the first action", point.at(formulas[f"policy.{u}"]), rule)
    for name, function in claimed.quantities.items():
        true = point.at(formulas[name])
        miss = float(abs(float(function(np.array(x))) - true) / max(abs(true), 1e-30 + AGREEMENT * abs(x)))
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


def _simulation(claimed: Claimed, x: float, progress: Progress) -> tuple[list[Condition], str]:
    """With words for the method, which say so where the paths cannot judge."""
    try:
        estimates = simulate_states(claimed, x, PATHS, SEED, 0, progress).estimates
    except RuinlabError as reason:
        return [], f" (no simulation: {str(reason).rstrip('.')})"
    functions = {**claimed.quantities, derived_name("value", claimed.player): claimed.value}
    is_probability = claimed.model.facts().structure.objective.stops_at_zero
    found = [
        _against(name, x, float(functions[name](np.array(x))), estimate, is_probability)
        for name, estimate in estimates.items()
        if is_probability or estimate.dominance <= MOST_DOMINANCE
    ]
    return found, ", and a simulation of all states" if found else " (no simulation: the payoff's tail is too heavy)"


def _against(name: str, x: float, value: float, estimate: Estimate, is_probability: bool) -> Condition:
    noise = estimate.standard_error
    if is_probability:
        noise = max(math.sqrt(max(value * (1 - value), 1 / PATHS) / PATHS), noise)
    miss, allowed = abs(value - estimate.mean), STANDARD_ERRORS * noise + 3 * estimate.bias + 1e-9 * abs(value)
    words = f"the simulation of {name} from {x:g}, {estimate.mean:.5g} ± {noise + estimate.bias:.1e}"
    return Condition(words, miss / (abs(value) or 1), miss <= allowed)
