"""The check of a numerical control solution: by simulation of its policy, and by the HJB equation in mpmath."""

from collections.abc import Sequence

import mpmath as mp
import numpy as np
from numpy.polynomial import Chebyshev

from derive.support import features
from verify.claimed import Claimed
from verify.hamiltonian import Hamiltonian
from verify.motion import Motion
from verify.reference import DIGITS, Condition, Progress
from verify.renewal import renewal_residual
from verify.result import Check, Row
from verify.simulation import SPENT, Paths, Simulation, simulate

# A path that pays dividends is long, and varies less than a chance of ruin does.
PATHS, DIVIDEND_PATHS = 10_000, 1000
STANDARD_ERRORS = 4
# For the bias from steps of finite length, relative to the value.
STEP_BIAS = 0.005
# Relative to the size of the equation's terms: its residual, and what another control may gain.
RESIDUAL, GAIN = 1e-4, 2e-5


def simulations(
    claimed: Claimed, points: Sequence[float], paths: int, seed: int, kept: int, progress: Progress
) -> list[Simulation]:
    facts, grid = claimed.model.facts(), _grid(claimed, points)
    values = np.zeros(grid.size) if claimed.horizon is not None else claimed.value(grid)
    motion = Motion(facts, claimed.policy, grid, claimed.horizon, claimed.extent / 400, claimed.barrier)

    def value(x: np.ndarray) -> np.ndarray:
        return np.interp(x, grid, values)

    return [
        simulate(Paths(facts, motion, (x, claimed.t), paths, seed + i, kept), value, progress)
        for i, x in enumerate(points)
    ]


def _grid(claimed: Claimed, points: Sequence[float]) -> np.ndarray:
    """The states that the paths can visit before they are dropped."""
    end = max(*np.abs(points), claimed.extent)
    if claimed.model.facts().structure.objective.kind == "utility":
        return claimed.reachable(end * np.sinh(np.linspace(-4, 4, 801)))
    lowest = SPENT / 2 * abs(float(claimed.value(np.array(max(points) or end))))
    far = next((x for x in end * 1.5 ** np.arange(40) if abs(claimed.value(np.array(x))) <= lowest), end * 1e7)
    return np.unique(np.r_[0, np.geomspace(end * 1e-6, far, 600), np.linspace(0, end, 1000)])


def check_by_simulation(claimed: Claimed, points: Sequence[float], progress: Progress) -> Check:
    hamiltonian, rows, gains = Hamiltonian(claimed.model.facts()), [], [0.0]
    paths = PATHS if claimed.barrier is None else DIVIDEND_PATHS
    xs, renewal = np.array(points, float), "renewal" in features(claimed.model.facts())
    for x, got, stated, run in zip(
        xs, claimed.value(xs), claimed.error(xs), simulations(claimed, points, paths, 0, 0, progress), strict=True
    ):
        progress(f"the equation at {x:g}")
        faults, residual = [], None
        inside = (x > 0 or hamiltonian.has_no_floor) and (claimed.barrier is None or x < claimed.barrier)
        if renewal:
            residual = renewal_residual(claimed, x) if got > 1e4 * stated else None
            faults += ["the equation is not satisfied"] * bool(
                residual and residual > max(RESIDUAL, 10 * claimed.tolerance)
            )
        elif inside and abs(got) > 100 * stated:
            jet, controls = claimed.jet(x), claimed.controls(x)
            own = hamiltonian.residual(jet, controls)
            gains.append(hamiltonian.best_gain(jet, controls, own))
            faults += ["the equation is not satisfied"] * (
                own.relative > max(RESIDUAL, 10 * claimed.tolerance) + 10 * own.relative_error
            )
            residual = own.relative if own.relative_error < RESIDUAL or faults else None
        total = run.estimate + run.bias
        # A rare event may not show at all, which leaves the standard error at zero.
        unseen = 0 if hamiltonian.maximises else 5 * _largest_cost(claimed) / run.paths
        allowed = STANDARD_ERRORS * run.total_error + STEP_BIAS * abs(total) + stated + unseen
        faults += ["the simulation of the policy gives another value"] * bool(abs(got - total) > allowed)
        faults += ["the stated error exceeds the tolerance"] * bool(stated > claimed.allowed_error(got))
        rows.append(
            Row(
                float(x),
                float(got),
                float(stated),
                mp.mpf(total),
                run.total_error,
                float(got - total),
                residual,
                tuple(faults),
                run.bias,
            )
        )
    conditions = [] if claimed.barrier is None else _barrier_conditions(claimed, claimed.barrier, hamiltonian)
    if claimed.model.facts().structure.controls:
        optimal = max(gains) <= max(GAIN, claimed.tolerance)
        conditions.append(Condition("optimality against other controls", max(gains), optimal))
    method = f"simulation of {paths:,} paths from each point, and the equation's residual"
    return Check(tuple(rows), method, DIGITS, claimed.tolerance, tuple(conditions))


def _largest_cost(claimed: Claimed) -> float:
    if (
        claimed.model.facts().structure.objective.kind == "ruin"
        and claimed.model.facts().structure.objective.penalty is None
    ):
        return 1.0
    return float(np.abs(claimed.value(np.linspace(0, claimed.extent, 20))).max())


def _barrier_conditions(claimed: Claimed, barrier: float, hamiltonian: Hamiltonian) -> list[Condition]:
    """The slope is 1 at the barrier. If that is called optimal, neither paying below nor waiting above may gain."""
    allowed, conditions = max(RESIDUAL, 10 * claimed.tolerance), []
    if barrier > 0:
        slope = Chebyshev.interpolate(claimed.value, 6, (0.99 * barrier, barrier)).deriv()(barrier)
        conditions.append(Condition("the slope 1 at the barrier", abs(slope - 1), bool(abs(slope - 1) <= allowed)))
    if claimed.status == "exact" and claimed.model.facts().structure.objective.barrier is None:
        x = np.linspace(0, barrier, 200)
        misses = [float(np.max(1 - np.diff(claimed.value(x)) / x[1]))] if barrier > 0 else []
        for point in (barrier + claimed.extent * np.geomspace(0.01, 10, 14)).tolist():
            jet, controls = claimed.jet(point), claimed.controls(point)
            own = hamiltonian.residual(jet, controls)
            gain = float(own.total / own.size) - 10 * own.relative_error if own.size else 0.0
            misses.append(gain + hamiltonian.best_gain(jet, controls, own))
        conditions.append(Condition("the variational inequality", max(*misses, 0), max(misses) <= allowed))
    return conditions
