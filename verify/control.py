"""The check of a numerical control solution: by simulation of its policy, and by the HJB equation in mpmath."""

from collections.abc import Sequence

import mpmath as mp
import numpy as np

from verify.claimed import Claimed
from verify.hamiltonian import Hamiltonian
from verify.reference import DIGITS, Condition, Progress
from verify.result import Check, Row
from verify.simulation import SPENT, Motion, Simulation, simulate

PATHS = 10_000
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
    motion = Motion(facts, claimed.policy, grid, claimed.horizon, claimed.extent / 400)

    def value(x: np.ndarray) -> np.ndarray:
        return np.interp(x, grid, values)

    return [
        simulate(facts, motion, value, (x, claimed.t), paths, seed + i, kept, progress) for i, x in enumerate(points)
    ]


def _grid(claimed: Claimed, points: Sequence[float]) -> np.ndarray:
    """The states that the paths can visit before they are dropped."""
    end = max(*np.abs(points), claimed.extent)
    if claimed.model.facts().structure.objective.kind == "utility":
        return claimed.reachable(end * np.sinh(np.linspace(-4, 4, 801)))
    lowest = SPENT / 2 * float(claimed.value(np.array(max(points))))
    far = next((x for x in end * 1.5 ** np.arange(40) if claimed.value(np.array(x)) <= lowest), end * 1e7)
    return np.unique(np.r_[0, np.geomspace(end * 1e-6, far, 600), np.linspace(0, end, 1000)])


def check_by_simulation(claimed: Claimed, points: Sequence[float], progress: Progress) -> Check:
    hamiltonian, rows, gains = Hamiltonian(claimed.model.facts()), [], [0.0]
    xs = np.array(points, float)
    for x, got, stated, run in zip(
        xs, claimed.value(xs), claimed.error(xs), simulations(claimed, points, PATHS, 0, 0, progress), strict=True
    ):
        progress(f"the equation at {x:g}")
        faults, residual = [], None
        if (x > 0 or hamiltonian.maximises) and abs(got) > 100 * stated:
            jet, controls = claimed.jet(x), claimed.controls(x)
            own = hamiltonian.residual(jet, controls)
            gains.append(hamiltonian.best_gain(jet, controls, own))
            faults += ["the equation is not satisfied"] * (
                own.relative > max(RESIDUAL, 10 * claimed.tolerance) + 10 * own.relative_error
            )
            residual = own.relative if own.relative_error < RESIDUAL or faults else None
        total = run.estimate + run.bias
        # A rare event may not show at all, which leaves the standard error at zero.
        unseen = 0 if hamiltonian.maximises else 5 * abs(claimed.value(np.array(0.0))) / run.paths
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
    conditions = [
        Condition("optimality against other controls", max(gains), max(gains) <= max(GAIN, claimed.tolerance))
    ]
    method = f"simulation of {PATHS:,} paths from each point, and the equation's residual"
    return Check(
        tuple(rows),
        method,
        DIGITS,
        claimed.tolerance,
        tuple(conditions * bool(claimed.model.facts().structure.controls)),
    )
