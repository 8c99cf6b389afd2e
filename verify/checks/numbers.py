"""What a solution's numbers must satisfy: the equation, no gain from other controls or actions, and its boundaries."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import sympy as sp
from numpy.polynomial import Chebyshev

from derive.errors import RuinlabError
from derive.model.structure import Party
from numeric.compile.lambdify import Array
from verify.checks.points import first_time, rivals, survey
from verify.claimed import Claimed
from verify.reference import Condition, Progress
from verify.residuals.numbers import Equation, renewal_terms, steps_at
from verify.simulation.remainder import Bound

EQUATION, INEQUALITY = "the equation", "the variational inequality"
# Relative to the size of the equation's terms: its residual, and what another control may gain; and both on a grid.
RESIDUAL, GAIN, ON_GRID = 1e-4, 2e-5, 2e-3
# The residual that is allowed away from the points checked.
ROUGHLY = 0.05
# Where the value is below this many times its error, its derivatives mean nothing.
RESOLVED = 1000
# How close to zero a value must come far out, relative to the largest cost.
FAR_OUT = 1e-4

# For each condition and each point: by how much it misses, and by how much it may. Both are NaN if it was not tested.
Misses = dict[str, Array]


def allowed_residual(claimed: Claimed) -> float:
    return ON_GRID if claimed.is_on_grid else max(RESIDUAL, 10 * claimed.tolerance)


def has_equation(claimed: Claimed) -> bool:
    """A commitment has none in the states alone, and renewal arrivals have one only in the plainest model."""
    text = claimed.text
    if text.waits:
        is_plain = claimed.aim.charge == 1 and claimed.aim.discount == 0 and claimed.horizon is None
        is_alone = text.count == 1 and sum(rate != 0 for rate in text.rates.whole) == 1 and not text.controls
        return is_plain and is_alone and text.running.is_zero and not (text.brownians or text.drifts.vary)
    return claimed.target is None and not text.has_moving_laws


def misses_at(claimed: Claimed, states: Array, allowed: float, t: float | None = None) -> Misses:
    """At a kink differences mean nothing, so a condition fails only if it fails on both sides of the point too."""
    if t is None:
        t = first_time(claimed)
    found = _shielded(claimed, states, t, allowed)
    if (suspect := np.flatnonzero(np.any([miss > most for miss, most in found.values()], axis=0))).size:
        shifts = steps_at(claimed, states[:, suspect], t) * (3.5 if claimed.is_on_grid else 0.05)
        for side in (-1, 1):
            beside = _shielded(claimed, states[:, suspect] + side * shifts[:-1], t + side * shifts[-1, 0], allowed)
            for name in found.keys() & beside.keys():
                is_excused = np.greater(*found[name][:, suspect]) & np.less_equal(*beside[name])
                found[name][:, suspect[is_excused]] = np.nan
    return found


def throughout(
    claimed: Claimed, points: Sequence[float], progress: Progress, with_equation: bool = True
) -> Iterator[Condition]:
    """The optimality of the policy, wherever the states may be and not only at the points checked.

    Near an edge or a switch, a numerical value may be right while its derivatives are not. So here the equation need
    hold only roughly, and another control must gain more than that explains.
    """
    for states, t in survey(claimed, points):
        progress(f"other controls at t = {t:g}")
        misses = misses_at(claimed, states, ROUGHLY if with_equation else np.inf, t)
        slack = 2 * np.nan_to_num(misses[EQUATION][0]) if with_equation and EQUATION in misses else 0
        for name in misses.keys() - {EQUATION}:
            misses[name][1] += slack
        yield from as_conditions(misses)


def as_conditions(misses: Misses) -> list[Condition]:
    return [
        Condition(name, max(0.0, float(miss)), bool(miss <= most))
        for name, pairs in misses.items()
        for miss, most in pairs.T
        if np.isfinite(miss + most) and (miss > most or most < 2 * ROUGHLY)
    ]


def _shielded(claimed: Claimed, states: Array, t: float, allowed: float) -> Misses:
    """A point is passed over if its test needs a value where the solution has none."""
    found: Misses = {}
    try:
        groups = [(np.arange(states.shape[1]), _misses(claimed, states, t, allowed))]
    except RuinlabError:
        halves = np.array_split(np.arange(states.shape[1]), 2) if states.shape[1] > 1 else []
        groups = [(half, _shielded(claimed, states[:, half], t, allowed)) for half in halves]
    for places, misses in groups:
        for name, pairs in misses.items():
            found.setdefault(name, np.full((2, states.shape[1]), np.nan))[:, places] = pairs
    return found


def _misses(claimed: Claimed, states: Array, t: float, allowed: float) -> Misses:
    text, steps = claimed.text, steps_at(claimed, states, t)
    found: Misses = {}
    is_tested = np.abs(claimed.quantity("", states, t)) >= RESOLVED * claimed.error_at(states, t)
    if not text.waits:
        is_tested &= np.all(steps[text.continuous] > 0, axis=0) & (claimed.horizon is None or steps[-1] > 0)
    pays = claimed.move(states, t) < 0 if claimed.aim.pays else np.zeros(is_tested.shape, bool)
    if not _chooses_payments(claimed):
        is_tested &= ~pays
    if not (has_equation(claimed) and is_tested.any()):
        return {}
    with np.errstate(all="ignore"):
        for name, miss, error, most in _tests(claimed, states[:, is_tested], t, pays[is_tested], allowed):
            pairs = found.setdefault(name, np.full((2, is_tested.size), np.nan))
            is_worse = ~(pairs[0, is_tested] - pairs[1, is_tested] > miss - most - 3 * error) & np.isfinite(
                miss + error
            )
            pairs[:, np.flatnonzero(is_tested)[is_worse]] = np.array([miss, most + 3 * error])[:, is_worse]
    return found


def _chooses_payments(claimed: Claimed) -> bool:
    """Whether they are said to be the best, and not a given barrier or only the best barrier."""
    return claimed.aim.pays and claimed.status == "exact" and claimed.facts.structure.objective.barrier is None


def _tests(
    claimed: Claimed, states: Array, t: float, pays: Array, allowed: float
) -> Iterator[tuple[str, Array, Array, float]]:
    """Each with its relative miss and error at every point, and the miss that is allowed beyond the error."""
    if claimed.text.waits:
        terms = renewal_terms(claimed, states[0])
        yield EQUATION, (np.abs(terms.total) / terms.size)[:, 0], (terms.error / terms.size)[:, 0], allowed
        return
    equation = Equation(claimed, states, t, in_time=bool(np.isfinite(allowed)))
    controls = equation.table[claimed.text.count + 1 :, :, None]
    for party in claimed.facts.structure.parties:
        own = equation.terms(party.name, controls)
        miss, error = (own.total / own.size)[:, 0], (own.error / own.size)[:, 0]
        yield EQUATION, np.where(pays, np.nan, np.abs(miss)), error, allowed
        # Where dividends are paid, waiting must not gain, under any controls. Just above a barrier that is a little
        # too low, it gains only to the second order.
        waiting = ON_GRID if claimed.is_on_grid else 100 * claimed.tolerance
        yield INEQUALITY, np.where(pays, miss, np.nan), error, waiting
        most = ON_GRID if claimed.is_on_grid else max(GAIN, claimed.tolerance)
        whose = f" for {party.name}" if party.name else ""
        sign = 1 if claimed.text.aims[party.name].maximises else -1
        if party.adversary:
            yield f"no worse case{whose}", *_best(equation, party, controls, party.adversary, -sign)[:2], most
        # A leader's deviation would need the followers' response, which the numbers do not give.
        if party.controls and not party.leads:
            gain, doubt, best = _best(equation, party, controls, party.controls, sign)
            if party.adversary:
                gain = gain - np.fmax(_best(equation, party, best, party.adversary, -sign)[0], 0)
            yield f"optimality against other controls{whose}", np.where(pays, np.nan, gain), doubt, most
            yield INEQUALITY, np.where(pays, gain + np.minimum(miss, 0), np.nan), doubt + error, max(most, waiting)


def _best(
    equation: Equation, party: Party, controls: Array, chosen: Sequence[sp.Symbol], sign: int
) -> tuple[Array, Array, Array]:
    """At each point, the rival that gains most beyond doubt: its relative gain, the error of that, and its controls."""
    claimed = equation.claimed
    rows = [claimed.text.controls.index(u.name) for u in chosen]
    choices = np.concatenate([controls, *rivals(claimed, equation.table, controls, rows)], axis=2)
    terms = equation.terms(party.name, choices)
    gains, size = terms.gains(), np.maximum(terms.size, terms.size[:, :1])
    gain, error = sign * gains.total / size, gains.error / size
    bases = claimed.text.bases(equation.tables(choices))
    gain[np.any(bases * bases[..., :1] < 0, axis=0)] = np.nan
    best = np.arange(len(gain)), np.argmax(np.nan_to_num(gain - 3 * error, nan=-np.inf)[:, 1:], axis=1) + 1
    return gain[best], error[best], choices[:, *best][..., None]


def at_zero(claimed: Claimed) -> Iterator[Condition]:
    """Where the surplus diffuses at zero or drifts down, ruin is immediate."""
    text, aim, row = claimed.text, claimed.aim, list(claimed.text.aims).index(claimed.player)
    if aim.charge is None or aim.injects or claimed.t == claimed.horizon:
        return
    table = claimed.table(claimed.states(np.zeros(1)), claimed.t)
    if text.margins(table).min() == 0 and (text.volatilities(table)[0].any() or text.drifts(table)[0, 0] < 0):
        due = text.charge(table, table)[row, 0]
        miss = max(abs(float(claimed.value(0.0)) - due) - float(claimed.error(0.0)), 0)
        size = max(abs(due), abs(float(claimed.value(claimed.extent / 10)))) or 1
        yield Condition("the boundary condition at zero", float(miss / size), bool(miss <= claimed.tolerance * size))


def far_out(claimed: Claimed, remainder: Bound) -> Iterator[Condition]:
    """Many functions solve the equation. Only the value stays under the bound, and so falls away with it."""
    x = claimed.extent * np.geomspace(1, 1e6, 120)
    largest, bounds = float(remainder(np.zeros(1))[0]), remainder(x)
    far = np.argmax(np.r_[bounds[:-1] <= FAR_OUT / 100 * largest, True])
    with suppress(RuinlabError):
        excess = abs(claimed.value(x[far])) - claimed.error(x[far]) - bounds[far]
        miss = max(float(excess), 0) / (largest or 1)
        yield Condition("the decay at infinity", miss, miss <= FAR_OUT)


def payments(claimed: Claimed) -> Iterator[Condition]:
    """At a barrier the value's slope is what a dividend is worth. If the payments are the best, no other may gain."""
    text, allowed, barrier = claimed.text, allowed_residual(claimed), claimed.barrier
    if (
        barrier
        and not claimed.is_on_grid
        and -claimed.move(claimed.states([1.01 * barrier]), claimed.t)[0] < barrier / 50
    ):
        slope = Chebyshev.interpolate(claimed.value, 6, (0.99 * barrier, barrier)).deriv()(barrier)
        worth = np.diff(
            text.amount(claimed.table(claimed.states([barrier] * 2), claimed.t), np.array([-1.0, -2]))
        ).item()
        yield Condition("the slope at the barrier", miss := float(abs(slope / worth - 1)), miss <= allowed)
    if _chooses_payments(claimed):
        top = max(claimed.switches, default=0) or claimed.extent
        x = np.unique(np.r_[np.linspace(0, 1.5 * top, 301), claimed.switches])
        values, table = claimed.value(x), claimed.table(claimed.states(x), claimed.t)
        errors = claimed.error(x) + claimed.allowed_error(values)
        above, below = np.tril_indices(x.size, -1)
        gains = values[below] + text.amount(table[:, above], x[below] - x[above])[0] - values[above]
        miss = max(float(np.max(gains - errors[above] - errors[below]) / np.abs(values).max()), 0)
        yield Condition(INEQUALITY, miss, miss == 0)
