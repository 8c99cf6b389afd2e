"""The check of a numerical solution of any model: a simulation of its policy, and the model's own equation."""

from collections.abc import Iterator, Sequence

import mpmath as mp
import numpy as np
import sympy as sp

from derive.errors import UnsupportedError
from derive.model.structure import Party, derived_name
from verify.checks.result import MOST_LEFT_OUT, Check, Row
from verify.claimed import Claimed
from verify.reference import Condition, Progress
from verify.residuals.numerical import NumericalEquation, steps_at
from verify.simulation.coefficients import PathCoefficients
from verify.simulation.states import Estimate, estimates_from

ALL_PATHS, MOST_PATHS, FEWEST_PATHS, SEED = 20_000, 8000, 500, 20_241
STANDARD_ERRORS = 4.5
# For the steps' finite length, relative to the value.
STEP_BIAS = 0.01
# Relative to the size of the equation's terms: its residual, and what another control may gain.
RESIDUAL = 2e-3
# The equation is tested this share of the horizon later, as a difference in time needs room on both sides.
LATER = 0.04
# Where the value is below this many times its error, its derivatives mean nothing.
RESOLVED = 1000
MOST_DOMINANCE = 0.3


def check_numbers(claimed: Claimed, points: Sequence[float], progress: Progress) -> Check | None:
    if not claimed.is_general:
        return None
    model, paths = PathCoefficients(claimed), int(np.clip(ALL_PATHS // len(points), FEWEST_PATHS, MOST_PATHS))
    name, estimates = derived_name("value", claimed.player), list[Estimate | None]([None] * len(points))
    try:
        estimates = [found[name] for found in estimates_from(model, claimed, points, paths, SEED, progress)]
        method = f"simulation of {paths:,} paths from each point"
    except UnsupportedError as reason:
        method = f"no simulation ({str(reason).rstrip('.')})"
    residuals: list[float | None] = [None] * len(points)
    found: list[Condition] = []
    if model.renewal is None and claimed.target is None and not model.has_moving_laws:
        # At a floor, or where dividends are paid, the equation says nothing. So it is tried nearby as well.
        for index, x in enumerate([*points, max(min(points), claimed.lowest) + claimed.extent / 13]):
            progress(f"the equation at {x:g}")
            own = list(_conditions(model, claimed, x))
            found += own
            if own and index < len(points):
                residuals[index] = own[0].miss
        method += ", and the equation's residual"
    rows = [_row(claimed, *parts, paths) for parts in zip(points, estimates, residuals, strict=True)]
    worst = {c.name: c for c in sorted(found, key=lambda c: (not c.holds, c.miss))}
    return Check(tuple(rows), method, 0, claimed.tolerance, tuple(worst.values()))


def _row(claimed: Claimed, x: float, estimate: Estimate | None, residual: float | None, paths: int) -> Row:
    value, error = float(claimed.value(np.array(x))), float(claimed.error(np.array(x)))
    allowed = float(claimed.allowed_error(np.array(value)))
    faults: tuple[str, ...] = ("the stated error exceeds the tolerance",) if error > allowed else ()
    has_floor = claimed.model.facts().structure.objective.stops_at_zero
    if estimate is None or not (has_floor or estimate.dominance <= MOST_DOMINANCE):
        doubts = ("no simulation confirms the value",)
        return Row(x, value, error, mp.nan, np.nan, np.nan, residual, faults, doubts=doubts, accuracy=np.inf)
    # A rare event may not show at all, which leaves the standard error at zero.
    rare = 5 * allowed / claimed.tolerance / paths if has_floor else 0
    noise = STANDARD_ERRORS * estimate.standard_error + STEP_BIAS * abs(estimate.mean) + rare
    difference = value - estimate.mean
    if abs(difference) > noise + 3 * estimate.bias + error:
        if excuse := _blind_spot(claimed, value, error):
            return Row(x, value, error, mp.nan, np.nan, np.nan, residual, faults, doubts=(excuse,), accuracy=np.inf)
        faults += ("the simulation of the policy gives another value",)
    is_vague = estimate.bias > max(noise, MOST_LEFT_OUT * abs(estimate.mean))
    unfinished = (
        (f"the simulation may be off by {estimate.bias:.1g}, for its steps or its early end",) if is_vague else ()
    )
    accuracy = abs(difference) + noise + 3 * estimate.bias
    reference = mp.mpf(estimate.mean)
    return Row(
        x,
        value,
        error,
        reference,
        estimate.standard_error,
        difference,
        residual,
        faults,
        estimate.bias,
        unfinished,
        accuracy,
    )


def _blind_spot(claimed: Claimed, value: float, error: float) -> str:
    """Why a simulation may differ from a right value, if it may."""
    if _steers_at_a_jump(claimed):
        return "the policy steers at a jump of the payoff, which steps of a finite length can miss"
    if claimed.horizon is None and (value, error) == (1, 0):
        return "many paths were not ruined by the simulation's end, though they may be later"
    return ""


def _steers_at_a_jump(claimed: Claimed) -> bool:
    structure = claimed.model.facts().structure
    payoffs = (part for part in (structure.objective.terminal, structure.objective.utility) if part is not None)
    pieces = (piece for payoff in payoffs for piece in payoff.atoms(sp.Piecewise))
    return bool(structure.controls) and any(all(one.expr.is_number for one in piece.args) for piece in pieces)


def _conditions(model: PathCoefficients, claimed: Claimed, x: float) -> Iterator[Condition]:
    states, t = np.array([x, *claimed.further.values()]), claimed.t
    if claimed.horizon is not None:
        t = max(t, LATER * claimed.horizon)
    steps = steps_at(model, claimed, dict(enumerate(states)), t)
    is_inside = np.all(steps[model.continuous] > 0) and (claimed.horizon is None or steps[-1] > 0)
    if not is_inside or abs(claimed.value(np.array(x))) < RESOLVED * claimed.error(np.array(x)):
        return
    equation = NumericalEquation(model, claimed, states, t, steps)
    controls, aim = equation.controls(), model.aims[claimed.player]
    # Differences across a jump of a coefficient mean nothing.
    around = np.r_[states, t][:, None] + 4 * np.c_[np.diag(steps), -np.diag(steps)]
    signs = np.sign(model.switches(np.vstack([around, np.tile(np.reshape(controls, (-1, 1)), around.shape[1])])))
    if np.any(signs != signs[:, :1]):
        return
    given = {name: np.full(2, value) for name, value in claimed.further.items()}
    pays = aim.pays_dividends and claimed.payment_at(x + 4 * steps[0] * np.array([-1, 1]), t, given).any()
    is_given = claimed.model.facts().structure.objective.barrier is not None
    for party in claimed.model.facts().structure.parties if not (pays and is_given) else ():
        own = equation.balance(party.name, controls)
        miss = max(own.total, 0) if pays else abs(own.total)
        yield _condition("no gain from waiting" if pays else "the equation", miss, own.error, own.size)
        yield from _deviations(equation, model, party, controls, own.size, own.total if pays else 0)


def _condition(name: str, miss: float, error: float, size: float) -> Condition:
    return Condition(name, max(miss, 0) / (size or 1), bool(miss <= RESIDUAL * size + 3 * error))


def _deviations(
    equation: NumericalEquation, model: PathCoefficients, party: Party, controls: np.ndarray, size: float, slack: float
) -> Iterator[Condition]:
    """A leader's deviation would need the followers' response, which the numbers do not give."""
    sign, whose = 1 if model.aims[party.name].maximises else -1, f" for {party.name}" if party.name else ""
    own, against = ([model.controls.index(u.name) for u in names] for names in (party.controls, party.adversary))
    for rival in equation.rivals(controls, against):
        change = equation.balance(party.name, rival, controls)
        if np.isfinite(change.total):
            yield _condition(f"no worse case{whose}", -sign * change.total, change.error, size)
    for rival in () if party.leads else equation.rivals(controls, own):
        answers = (
            equation.balance(party.name, answer, controls) for answer in (rival, *equation.rivals(rival, against))
        )
        change = min(answers, key=lambda one: sign * one.total)
        if np.isfinite(change.total):
            yield _condition(
                f"optimality against other controls{whose}", sign * change.total + slack, change.error, size
            )
