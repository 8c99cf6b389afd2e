"""The check of a solution that has no reference in high precision: by simulation, and by its equation."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from derive.errors import RuinlabError, UnsupportedError
from derive.model.structure import derived_name
from verify.checks import numbers
from verify.checks.result import Check, Row, simulated_row, unconfirmed_row, worst_of
from verify.claimed import Claimed
from verify.reference import Condition, Progress
from verify.simulation.result import Estimate
from verify.simulation.simulator import Run, Simulator

ALL_PATHS, MOST_PATHS, FEWEST_PATHS, SEED = 50_000, 10_000, 500, 20_241
STANDARD_ERRORS = 4
# For the bias from steps of finite length, relative to the value.
STEP_BIAS = 0.005
# Where one path holds more than this share of the variance, the payoff's tail is too heavy for the paths to judge.
MOST_DOMINANCE = 0.3


def check_by_simulation(claimed: Claimed, points: Sequence[float], progress: Progress) -> Check:
    # A path that pays dividends is long, and varies less than a chance of ruin does.
    paths = int(np.clip(ALL_PATHS // len(points), FEWEST_PATHS, MOST_PATHS)) // (4 if claimed.aim.pays else 1)
    conditions: list[Condition] = []
    try:
        simulator = Simulator(claimed, points)
        runs = simulator.run(paths, SEED, 0, progress)
        rows = [_row(claimed, run, progress) for run in runs]
        method = f"simulation of {paths:,} paths from each point"
        if simulator.remainder is not None and not claimed.aim.pays:
            conditions += numbers.far_out(claimed, simulator.remainder)
    except UnsupportedError as reason:
        rows = [unconfirmed_row(claimed, x, "no simulation confirms the value") for x in points]
        method = f"no simulation ({str(reason).rstrip('.')})"
    progress("the equation")
    # At a floor, or at a kink, the equation says nothing. So it is tried nearby as well.
    others = [max(min(points), claimed.lowest) + claimed.extent / 13]
    if claimed.aim.pays:
        others += (max(claimed.switches, default=0) + claimed.extent * np.geomspace(0.01, 3, 12)).tolist()
    misses = numbers.misses_at(claimed, claimed.states(np.r_[points, others]), numbers.allowed_residual(claimed))
    if numbers.EQUATION in misses:
        rows = [row.with_residual(*pair) for row, pair in zip(rows, misses[numbers.EQUATION].T, strict=False)]
        method += ", and the equation's residual"
    conditions += [*numbers.as_conditions(misses), *numbers.at_zero(claimed), *numbers.payments(claimed)]
    return Check(tuple(rows), method, 0, claimed.tolerance, worst_of(conditions))


def _noise(claimed: Claimed, x: float, estimate: Estimate, paths: int) -> float:
    """How far the estimate may lie from the value by chance, and for the length of its steps."""
    noise = STANDARD_ERRORS * estimate.standard_error + STEP_BIAS * abs(estimate.mean)
    if claimed.text.has_floor:
        # A rare event may not show at all, which leaves the standard error at zero.
        largest = max(estimate.largest, claimed.aim.charge == 1, *np.abs(claimed.value([0, x, claimed.extent / 10])))
        noise += 5 * largest / paths
    return float(noise)


def _is_heavy(claimed: Claimed, estimate: Estimate) -> bool:
    return not claimed.text.has_floor and estimate.dominance > MOST_DOMINANCE


def _agrees(claimed: Claimed, run: Run, name: str) -> bool:
    x, estimate = run.simulation.x, run.estimates[name]
    value = float(claimed.quantity(name, claimed.states(x), claimed.t))
    allowed = _noise(claimed, x, estimate, run.simulation.paths) + 3 * estimate.bias + float(claimed.error(x))
    return _is_heavy(claimed, estimate) or abs(value - estimate.mean) <= allowed


def _with_care(claimed: Claimed, run: Run, progress: Progress) -> Run:
    """Before the paths contradict a value, they are run again in shorter steps. What that changes counts as a bias."""
    if run.simulation.is_bounded and claimed.horizon is None or all(_agrees(claimed, run, n) for n in run.estimates):
        return run
    (finer,) = Simulator(claimed, [run.simulation.x]).run(run.simulation.paths, SEED + 1, 0, progress, care=3)
    for name, estimate in finer.estimates.items():
        change = abs(estimate.mean - run.estimates[name].mean) - STANDARD_ERRORS * estimate.standard_error
        finer.estimates[name] = replace(estimate, bias=estimate.bias + max(change, 0) / 2)
    bias = finer.estimates[derived_name("value", claimed.player)].bias
    return Run(replace(finer.simulation, bias=bias, is_bounded=False), finer.estimates)


def _row(claimed: Claimed, run: Run, progress: Progress) -> Row:
    run = _with_care(claimed, run, progress)
    x, estimate = run.simulation.x, run.estimates[derived_name("value", claimed.player)]
    if _is_heavy(claimed, estimate):
        return unconfirmed_row(claimed, x, "the payoff's tail is too heavy for a simulation")
    row = simulated_row(claimed, run.simulation, _noise(claimed, x, estimate, run.simulation.paths))
    if row.faults and (excuse := _blind_spot(claimed, run, row)):
        return unconfirmed_row(claimed, x, excuse)
    return row


def _blind_spot(claimed: Claimed, run: Run, row: Row) -> str:
    """Why a simulation may differ from a right value, if it may."""
    pieces = sp.S(claimed.aim.terminal or 0).atoms(sp.Piecewise)
    if claimed.text.controls and any(all(one.expr.is_number for one in piece.args) for piece in pieces):
        return "the policy steers at a jump of the payoff, which steps of a finite length can miss"
    if not run.simulation.is_bounded and claimed.horizon is None and (row.value, row.error) == (1, 0):
        return "many paths were not ruined by the simulation's end, though they may be later"
    return ""


def simulated_conditions(claimed: Claimed, x: float, paths: int, progress: Progress) -> tuple[list[Condition], str]:
    """Every quantity against a simulation from one point; and why there is none, if the paths cannot judge."""
    try:
        (run,) = Simulator(claimed, [x]).run(paths, SEED, 0, progress)
        if all(_is_heavy(claimed, estimate) for estimate in run.estimates.values()):
            (run,) = Simulator(claimed, [x]).run(5 * paths, SEED + 2, 0, progress)
        run = _with_care(claimed, run, progress)
    except RuinlabError as reason:
        return [], str(reason).rstrip(".")
    found = []
    for name, estimate in run.estimates.items():
        value = float(claimed.quantity(name, claimed.states(x), claimed.t))
        words = (
            f"the simulation of {name} from {x:g}, {estimate.mean:.5g} ± {estimate.standard_error + estimate.bias:.1e}"
        )
        if not _is_heavy(claimed, estimate):
            found.append(Condition(words, abs(value - estimate.mean) / (abs(value) or 1), _agrees(claimed, run, name)))
    return found, "" if found else "the payoff's tail is too heavy"
