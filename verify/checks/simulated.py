"""The check of a solution that has no reference in high precision: by simulation, and by its equation."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from derive.errors import RuinlabError, UnsupportedError
from derive.model.structure import derived_name
from verify.checks import numbers
from verify.checks.escape import certainty, is_certain
from verify.checks.result import (
    MOST_LEFT_OUT,
    Check,
    Row,
    held_to,
    interval,
    needed_accuracy,
    simulated_row,
    size_of,
    unconfirmed_row,
    worst_of,
)
from verify.claimed import Claimed
from verify.reference import Condition, Progress
from verify.simulation.result import Estimate
from verify.simulation.simulator import Run, Simulator

# The first run. If that is too coarse more paths are added, unless they take more `Motion.work` than this.
ALL_PATHS, MOST_PATHS, FEWEST_PATHS, SEED = 20_000, 4000, 200, 20_241
MOST_WORK, LARGEST_RUN = 5e8, 100_000
# A miss counts only if a second run repeats it. One more is allowed where a few paths hold much of the variance.
STANDARD_ERRORS = 3
# For the bias from steps of finite length, relative to the value.
STEP_BIAS = 0.005
# Where one path holds more than this share of the variance, the payoff's tail is too heavy for the paths to judge.
MOST_DOMINANCE = 0.3
# Beside a formula, a simulation is started again nearer to the horizon, a few times, while one path holds this share.
DOUBTFUL_DOMINANCE, MOST_POSTPONEMENTS = 0.1, 4
# In extents, where a value has reached its limit; and the least limit that paths from there can tell from zero.
FAR, LEAST_LIMIT = 30, 1e-3


def check_by_simulation(claimed: Claimed, points: Sequence[float], progress: Progress) -> Check:
    # At a floor, or at a kink, the equation says nothing. So it is tried nearby as well.
    nearby = max(min(points), claimed.lowest) + claimed.extent / 13
    misses = numbers.misses_at(claimed, claimed.states([*points, nearby]), numbers.allowed_residual(claimed))
    conditions = [*numbers.as_conditions(misses), *numbers.throughout(claimed, points, progress)]
    conditions += [*numbers.at_zero(claimed), *numbers.payments(claimed), *certainty(claimed, progress)]
    needed = needed_accuracy(claimed, points)
    try:
        simulator = Simulator(claimed, points)
        if simulator.remainder is not None and not claimed.aim.pays:
            conditions += numbers.far_out(claimed, simulator.remainder)
        else:
            conditions += _at_the_limit(claimed, progress)
        # A solution that has failed already is worth no further paths.
        rows, paths = _rows(claimed, simulator, needed if all(c.holds for c in conditions) else np.inf, progress)
        method = f"simulation of up to {paths:,} paths from each point"
    except UnsupportedError as reason:
        rows = [unconfirmed_row(claimed, x, "no simulation confirms the value") for x in points]
        method = f"no simulation ({str(reason).rstrip('.')})"
    if numbers.EQUATION in misses:
        rows = [row.with_residual(*pair) for row, pair in zip(rows, misses[numbers.EQUATION].T, strict=False)]
        method += ", and the equation's residual"
    return Check(held_to(needed, rows), method, 0, claimed.tolerance, worst_of(conditions))


def _rows(claimed: Claimed, simulator: Simulator, needed: float, progress: Progress) -> tuple[list[Row], int]:
    """With the most paths from any point. Paths are added where they can bring the `needed` accuracy in good time."""
    points, name = simulator.motion.starts[0], derived_name("value", claimed.player)
    paths, spent = int(np.clip(ALL_PATHS // points.size, FEWEST_PATHS, MOST_PATHS)), 0.0
    runs = [_with_care(claimed, run, progress) for run in simulator.run(paths, SEED, 0, progress)]
    work = simulator.motion.work / (paths * points.size)
    for seed in range(SEED + 10, SEED + 20):
        rows = [_row(claimed, run, name) for run in runs]
        lacking = {i: _lacking(claimed, runs[i], name, needed) for i, row in enumerate(rows) if row.accuracy > needed}
        total = sum(lacking.values())
        if not lacking or any(row.faults for row in rows) or (spent + total) * work > MOST_WORK:
            break
        paths = int(min(max(lacking.values()), LARGEST_RUN))
        chosen = [i for i in lacking if lacking[i] > paths / 2]
        spent += paths * len(chosen)
        for i, run in zip(
            chosen, Simulator(claimed, points[chosen].tolist()).run(paths, seed, 0, progress), strict=True
        ):
            runs[i] = _with_care(claimed, runs[i].joined(run), progress)
    return [_row(claimed, run, name) for run in runs], max(run.simulation.paths for run in runs)


def _lacking(claimed: Claimed, run: Run, name: str, needed: float) -> float:
    """About how many more paths it takes. No number will do if the biases alone are too large, or for a miss."""
    estimate, paths = run.estimates[name], run.simulation.paths
    room = needed - STEP_BIAS * abs(estimate.mean) - estimate.bias * (1 if run.simulation.is_bounded else 3)
    if room <= 0 or _miss(claimed, run, name):
        return np.inf
    # The estimate itself is likely to be off by a standard error.
    noise = estimate.standard_error + _noise(claimed, run, name) - STEP_BIAS * abs(estimate.mean)
    rare = _rare(claimed, run)
    return paths * max(((noise - rare) / room) ** 2 + 2 * rare / room - 1, 0.5)


def _rare(claimed: Claimed, run: Run) -> float:
    """A rare event may not show at all, which leaves the standard error at zero."""
    largest = max(claimed.aim.charge == 1, size_of(claimed, run.simulation.x)) if claimed.text.has_floor else 0
    return 5 * largest / run.simulation.paths


def _noise(claimed: Claimed, run: Run, name: str) -> float:
    """How far an estimate may lie from the value by chance, and for the length of its steps."""
    estimate = run.estimates[name]
    multiple = STANDARD_ERRORS + (estimate.dominance > DOUBTFUL_DOMINANCE / 2)
    return multiple * estimate.standard_error + STEP_BIAS * abs(estimate.mean) + _rare(claimed, run)


def _at_the_limit(claimed: Claimed, progress: Progress) -> Iterator[Condition]:
    """A constant may be added to a value without harm to its equation. If it levels off far out, paths start there."""
    text, aim = claimed.text, claimed.aim
    if not text.has_floor or aim.running != 0 or aim.terminal is not None or aim.pays or is_certain(claimed):
        return
    states = claimed.states(FAR * claimed.extent * np.array([1, 3]))
    states[text.normals.any(axis=0)] = states[0]
    values, errors = claimed.quantity("", states, claimed.t), claimed.error_at(states, claimed.t)
    if abs(values[0] - values[1]) < abs(values[1]) / 10 and abs(values[0]) > 2 * errors[0] + LEAST_LIMIT:
        far = replace(claimed, further=dict(zip(claimed.further, states[1:, 0].tolist(), strict=True)))
        (run,) = Simulator(far, [float(states[0, 0])]).run(int(10 / LEAST_LIMIT), SEED, 0, progress)
        name = derived_name("value", claimed.player)
        yield Condition("the limit at infinity", abs(values[0] - run.estimates[name].mean), not _miss(far, run, name))


def _is_heavy(claimed: Claimed, estimate: Estimate) -> bool:
    return not claimed.text.has_floor and estimate.dominance > MOST_DOMINANCE


def _miss(claimed: Claimed, run: Run, name: str) -> float:
    """By how much a quantity differs from its estimate, beyond all that is allowed."""
    x, estimate = run.simulation.x, run.estimates[name]
    difference = float(claimed.quantity(name, claimed.states(x), claimed.t)) - estimate.mean
    low, high = interval(claimed, replace(run.simulation, estimate=0, bias=estimate.bias), _noise(claimed, run, name))
    return (
        0
        if _is_heavy(claimed, estimate)
        else max(max(low - difference, difference - high) - float(claimed.error(x)), 0)
    )


def _with_care(claimed: Claimed, run: Run, progress: Progress) -> Run:
    """Before the paths contradict a value, they are run again in shorter steps. What that changes counts as a bias."""
    misses = [_miss(claimed, run, name) for name in run.estimates]
    # The steps of a plain model are known to be nearly right.
    if (
        max(misses) == 0
        or _blind_spot(claimed, run)
        or (run.simulation.is_bounded and claimed.text.has_floor and max(misses) > 0.05 * abs(run.simulation.estimate))
    ):
        return run
    (finer,) = Simulator(claimed, [run.simulation.x]).run(run.simulation.paths, SEED + 1, 0, progress, care=3)
    for name, estimate in finer.estimates.items():
        change = abs(estimate.mean - run.estimates[name].mean) - 1.5 * _noise(claimed, finer, name)
        finer.estimates[name] = replace(estimate, bias=estimate.bias + max(change, 0) / 2)
    bias = finer.estimates[derived_name("value", claimed.player)].bias
    is_bounded = finer.simulation.is_bounded and bias == finer.simulation.bias
    return Run(replace(finer.simulation, bias=bias, is_bounded=is_bounded), finer.estimates)


def _row(claimed: Claimed, run: Run, name: str) -> Row:
    x = run.simulation.x
    if _is_heavy(claimed, run.estimates[name]):
        return unconfirmed_row(claimed, x, "the payoff's tail is too heavy for a simulation")
    row = simulated_row(claimed, run.simulation, _noise(claimed, run, name))
    if row.faults and (excuse := _blind_spot(claimed, run)):
        return unconfirmed_row(claimed, x, excuse)
    return row


def _blind_spot(claimed: Claimed, run: Run) -> str:
    """Why a simulation may differ from a right value, if it may."""
    pieces = sp.S(claimed.aim.terminal or 0).atoms(sp.Piecewise)
    if claimed.text.controls and any(all(one.expr.is_number for one in piece.args) for piece in pieces):
        return "the policy steers at a jump of the payoff, which steps of a finite length can miss"
    if not run.simulation.is_bounded and is_certain(claimed):
        return "many paths were not ruined by the simulation's end, though they may be later"
    return ""


def simulated_conditions(claimed: Claimed, x: float, paths: int, progress: Progress) -> tuple[list[Condition], str]:
    """Every quantity against a simulation from one point; and why there is none, if the paths cannot judge."""
    try:
        (run,) = Simulator(claimed, [x]).run(paths, SEED, 0, progress)
        # Nearer to a horizon the payoff's tail is lighter. Without one, only more paths can help.
        for attempt in range(MOST_POSTPONEMENTS if claimed.horizon else 1):
            dominance = run.estimates[derived_name("value", claimed.player)].dominance
            if claimed.text.has_floor or dominance <= DOUBTFUL_DOMINANCE:
                break
            if claimed.horizon:
                claimed = replace(claimed, t=claimed.horizon - (claimed.horizon - claimed.t) / 4)
            else:
                paths *= 5
            (run,) = Simulator(claimed, [x]).run(paths, SEED + 2 + attempt, 0, progress)
        run = _with_care(claimed, run, progress)
    except RuinlabError as reason:
        return [], str(reason).rstrip(".")
    found, start = [], f"{x:g} at t = {claimed.t:.4g}" if claimed.t else f"{x:g}"
    for name, estimate in run.estimates.items():
        value = float(claimed.quantity(name, claimed.states(x), claimed.t))
        error = estimate.standard_error + estimate.bias
        words = f"the simulation of {name} from {start}, {estimate.mean:.5g} ± {error:.1e}"
        if not _is_heavy(claimed, estimate):
            found.append(
                Condition(words, abs(value - estimate.mean) / (abs(value) or 1), not _miss(claimed, run, name))
            )
        if not estimate.bias <= max(_noise(claimed, run, name), MOST_LEFT_OUT * abs(estimate.mean)):
            return found, f"the paths had not settled, and may be off by {estimate.bias:.1g}"
    return found, "" if found else "the payoff's tail is too heavy"
