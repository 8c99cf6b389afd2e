"""The check of a model with several states: its formula in the equation from its text, and a simulation."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import pairwise

import mpmath as mp
import numpy as np

from derive.errors import RuinlabError
from verify.checks.result import Check, Row
from verify.claimed import Claimed
from verify.reference import Condition, Progress
from verify.residuals.closed import EXACT, equal
from verify.residuals.states import FormulaOfStates, States
from verify.simulation.states import simulate_states

DIGITS = 40
# Of a value from the formula, relative. Its integrals and ODEs are taken to fewer digits than the rest.
REFERENCE_ERROR = 1e-18
POLICY_TOLERANCE = 1e-7
PATHS, SEED, STANDARD_ERRORS = 10_000, 20_240, 4.5
# Where one path holds more than this share of the variance, the payoff's tail is too heavy for the paths to judge.
MOST_DOMINANCE = 0.3
METHOD = "the derived formula, tested in the equation from the model's text"


def check_states(claimed: Claimed, points: Sequence[float], progress: Progress) -> Check | None:
    if claimed.formulas is None:
        return None
    facts, results = claimed.model.facts(), claimed.formulas()
    switches = [result.shown for name, result in results.items() if name.startswith("switch_time.")]
    further = [
        Fraction(str(min(state.values, key=lambda v: abs(v - value)))) if state.values else mp.mpf(value)  # noqa: B023
        for state, value in zip(facts.structure.further, claimed.further.values(), strict=True)
    ]
    with mp.workdps(DIGITS):
        formula = FormulaOfStates(
            facts, results["value"], {u: results[f"policy.{u}"] for u in facts.structure.controls}
        )
        places = [(mp.mpf(x), *further) for x in points]
        rows = tuple(_row(claimed, formula, states, progress) for states in places)
        typical = max(places)
        times = sorted(map(formula.number, switches))
        conditions = [
            *_throughout(claimed, formula, typical, times, progress),
            *_edges(claimed, formula, typical, times),
        ]
        if facts.structure.controls:
            conditions.append(_policy(claimed, formula, places))
    simulated, words = _simulation(claimed, sorted(points)[len(points) // 2], progress)
    return Check(rows, METHOD + words, DIGITS, claimed.tolerance, (*conditions, *simulated))


def _relative(terms: Sequence[mp.mpf]) -> float:
    return float(abs(mp.fsum(terms)) / (mp.fsum(map(abs, terms)) or 1))


def _row(claimed: Claimed, formula: FormulaOfStates, states: States, progress: Progress) -> Row:
    x, t = float(states[0]), mp.mpf(claimed.t)
    progress(f"the residual at {x:g}")
    got, error, true = float(claimed.value(np.array(x))), float(claimed.error(np.array(x))), formula.value(states, t)
    difference, slack = float(got - true), float(REFERENCE_ERROR * abs(true))
    is_inside = (x > 0 or formula.regime(states).aim.charge is None) and claimed.t != claimed.horizon
    residual = _relative(formula.terms(states, t, formula.policy(states, t))) if is_inside else None
    tests = {
        "the difference exceeds the tolerance": abs(difference) <= float(claimed.allowed_error(np.array(float(true)))),
        "the difference exceeds the stated error": abs(difference) <= error + slack + math.ulp(got),
        "the equation is not satisfied": residual is None or residual <= EXACT,
    }
    faults = tuple(fault for fault, passed in tests.items() if not passed)
    return Row(
        x, got, error, true, slack, difference, residual, faults, accuracy=abs(difference) + slack + math.ulp(got)
    )


def _throughout(
    claimed: Claimed, formula: FormulaOfStates, typical: States, switches: list[mp.mpf], progress: Progress
) -> Iterator[Condition]:
    """In every regime and between every two switches, at states other than those given."""
    ends = [] if claimed.horizon is None else [mp.mpf(0), *switches, mp.mpf(claimed.horizon)]
    times = [early + 0.382 * (late - early) for early, late in pairwise(ends)] or [mp.mpf(0)]
    ranges = claimed.ranges.values()
    moved = (_moved(value, *ends) for value, ends in zip(typical[1:], ranges, strict=True))
    elsewhere = (typical[0] or mp.mpf(claimed.extent) / 7, *moved)
    residuals, gains = [], []
    for states in formula.in_each_regime(elsewhere):
        for t in times:
            progress(f"the equation at t = {float(t):g}")
            terms = formula.terms(states, t, controls := formula.policy(states, t))
            residuals.append(_relative(terms))
            gains.append(formula.best_gain(states, t, controls, terms))
    yield Condition("the equation", max(residuals), max(residuals) <= EXACT)
    if controls:
        yield Condition("optimality against other controls", max(gains), max(gains) <= EXACT)


def _moved(value: mp.mpf | Fraction, low: float, high: float) -> mp.mpf | Fraction:
    if isinstance(value, Fraction):
        return value
    reach = abs(value) or mp.mpf(1) / 8
    return value + min(reach, high - value) / 7 if value < high else value - min(reach, value - low) / 7


def _edges(claimed: Claimed, formula: FormulaOfStates, typical: States, switches: list[mp.mpf]) -> Iterator[Condition]:
    found: dict[str, Condition] = {}

    def compare(name: str, first: mp.mpf, second: mp.mpf, floor: mp.mpf = 0) -> None:
        found[name] = max(new := equal(name, first, second, floor), found.get(name, new), key=lambda c: c.miss)

    for states in formula.in_each_regime(typical):
        motions, zero = formula.regime(states), mp.mpf(0)
        if motions.aim.horizon is not None:
            end, size = formula.number(motions.aim.horizon), abs(formula.value(states, mp.mpf(claimed.t)))
            payoff = zero if motions.aim.utility is None else formula.at(motions.aim.utility, states, end)
            compare("the condition at the horizon", formula.value(states, end), payoff, 0 if payoff else size)
        for t in switches:
            sides = (formula.value(states, t * (1 + side * mp.mpf(10) ** -25)) for side in (-1, 1))
            compare(f"the pasting at t = {float(t):.6g}", *sides)
        if motions.aim.charge is not None:
            edge, far = (zero, *states[1:]), formula.value((mp.mpf(10) ** 40, *states[1:]), zero)
            diffuses = any(formula.at(volatility, edge, zero) for volatility in motions.volatilities.row(0))
            if diffuses or formula.at(motions.drifts[0], edge, zero) < 0:
                compare("the boundary condition at zero", formula.value(edge, zero), mp.mpf(1))
            # Certain ruin is the one solution that does not decay, and only the simulation can confirm it.
            compare("the decay at infinity", far, mp.mpf(far == 1), 1)
    yield from found.values()


def _policy(claimed: Claimed, formula: FormulaOfStates, places: list[States]) -> Condition:
    misses = []
    for states in places:
        given = claimed.controls(float(states[0]))
        rules = formula.policy(states, mp.mpf(claimed.t))
        misses += [float(abs(given[u.name] - rule) / (abs(rule) or 1)) for u, rule in rules.items()]
    return Condition("the policy's agreement with the formula", max(misses), max(misses) <= POLICY_TOLERANCE)


def _simulation(claimed: Claimed, x: float, progress: Progress) -> tuple[list[Condition], str]:
    """With words for the method, which say so where the paths cannot judge."""
    try:
        outcome = simulate_states(claimed, x, PATHS, SEED, 0, progress)
    except RuinlabError as reason:
        return [], f" (no simulation: {str(reason).rstrip('.')})"
    run, value = outcome.simulation, float(claimed.value(np.array(x)))
    if claimed.model.facts().structure.objective.stops_at_zero:
        noise = max(math.sqrt(max(value * (1 - value), 1 / PATHS) / PATHS), run.standard_error)
    elif outcome.dominance > MOST_DOMINANCE:
        return [], " (no simulation: the payoff's tail is too heavy)"
    else:
        noise = run.standard_error
    miss, allowed = abs(value - run.estimate), STANDARD_ERRORS * noise + 3 * run.bias + 1e-9 * abs(value)
    name = f"the simulation from {x:g}, {run.estimate:.5g} ± {noise + run.bias:.1e}"
    return [Condition(name, miss / (abs(value) or 1), miss <= allowed)], ", and a simulation of all states"
