"""The check of a solution that has no reference in high precision: by simulation, and by its equation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Chebyshev

from derive.model.structure import DEFICIT, SURPLUS_BEFORE
from numeric.compile.lambdify import vectorised
from verify.checks.result import Check, Row, simulated_row
from verify.claimed import Claimed
from verify.reference import Condition, Progress
from verify.residuals.hamiltonian import Hamiltonian
from verify.residuals.renewal import renewal_residual
from verify.simulation.motion import Motion
from verify.simulation.paths import SPENT, Paths, Simulation, simulate
from verify.simulation.remainder import Bound, remainder_bound
from verify.stated import stated

# A path that pays dividends is long, and varies less than a chance of ruin does.
PATHS, DIVIDEND_PATHS = 10_000, 1000
STANDARD_ERRORS = 4
# For the bias from steps of finite length, relative to the value.
STEP_BIAS = 0.005
# Relative to the size of the equation's terms: its residual, and what another control may gain.
RESIDUAL, GAIN = 1e-4, 2e-5
# The policy is tabulated up to the first of these multiples of the range of interest from which little can accrue.
REACHES = (3, 30, 300, 3000)
# How close to zero a value must come far out, relative to the largest cost.
FAR_OUT = 1e-4


@dataclass(frozen=True)
class Simulator:
    """The surplus under a solution's policy. The solution's values play no part."""

    claimed: Claimed
    motion: Motion
    remainder: Bound | None

    @classmethod
    def of(cls, claimed: Claimed, points: Sequence[float]) -> "Simulator":
        facts, end = claimed.model.facts(), max(*np.abs(points), claimed.extent)
        aim = stated(facts).aim

        def motion_on(grid: np.ndarray) -> Motion:
            return Motion(facts, claimed.policy, grid, claimed.extent / 400, claimed.barrier)

        if aim.utility is not None:
            return cls(claimed, motion_on(claimed.reachable(end * np.sinh(np.linspace(-4, 4, 801)))), None)
        for reach in REACHES if facts.structure.controls else [1e7]:
            motion = motion_on(np.unique(np.r_[np.geomspace(1e-6, reach, 600), np.linspace(0, 1, 1000)]) * end)
            if aim.horizon is not None:
                return cls(claimed, motion, None)
            remainder = remainder_bound(facts, motion, claimed.extent / 20)
            last, start = remainder(np.array([reach * end, max(points)]))
            if aim.pays_dividends or last <= SPENT / 10 * start:
                break
        return cls(claimed, motion, remainder)

    def run(self, x: float, paths: int, seed: int, kept: int, progress: Progress) -> Simulation:
        start = (x, self.claimed.t)
        return simulate(
            Paths(self.claimed.model.facts(), self.motion, start, paths, seed, kept), self.remainder, progress
        )


def check_by_simulation(claimed: Claimed, points: Sequence[float], progress: Progress) -> Check:
    facts, simulator = claimed.model.facts(), Simulator.of(claimed, points)
    paths = PATHS if claimed.barrier is None else DIVIDEND_PATHS
    equation = _Equation(claimed, simulator.motion)
    rows: list[Row] = []
    largest, may_be_negative = _costs(claimed, simulator)
    for seed, x in enumerate(points):
        run = simulator.run(x, paths, seed, 0, progress)
        progress(f"the equation at {x:g}")
        residual, faults = equation.at(x)
        # A rare event may not show at all, which leaves the standard error at zero.
        noise = STANDARD_ERRORS * run.standard_error + STEP_BIAS * abs(run.estimate) + 5 * largest / paths
        rows.append(simulated_row(claimed, run, noise, may_be_negative, residual, faults))
    conditions = []
    if all(row.residual is None for row in rows):
        # From zero, or at a kink, the equation says nothing. It is then tried at a point nearby.
        residual, faults = equation.at(points[0] + claimed.extent / 13)
        conditions.append(Condition("the equation nearby", residual or 0.0, not faults))
    if facts.structure.controls:
        gain = max(equation.gains, default=0.0)
        conditions.append(Condition("optimality against other controls", gain, gain <= max(GAIN, claimed.tolerance)))
    conditions += _at_zero(claimed, simulator.motion)
    if claimed.barrier is not None:
        conditions += _barrier_conditions(claimed, claimed.barrier, Hamiltonian(facts))
    elif simulator.remainder is not None:
        conditions.append(_far_out(claimed, simulator.remainder))
    method = f"simulation of {paths:,} paths from each point, and the equation's residual"
    return Check(tuple(rows), method, 0, claimed.tolerance, tuple(conditions))


class _Equation:
    """The residual at a point, and what other controls gain there."""

    def __init__(self, claimed: Claimed, motion: Motion) -> None:
        self._claimed, self._motion = claimed, motion
        self.gains: list[float] = []

    def at(self, x: float) -> tuple[float | None, tuple[str, ...]]:
        claimed, hamiltonian = self._claimed, Hamiltonian(self._claimed.model.facts())
        value, error = abs(claimed.value(np.array(x))), claimed.error(np.array(x))
        is_inside = (x > 0 or hamiltonian.has_no_floor) and (claimed.barrier is None or x < claimed.barrier)
        if self._motion.wait is not None and value > 1e4 * error:
            residual, uncertainty = renewal_residual(claimed, self._motion, x)
        elif self._motion.wait is None and is_inside and value > 100 * error:
            local_value, controls = claimed.local_value(x), claimed.controls(x)
            own = hamiltonian.residual(local_value, controls)
            self.gains.append(hamiltonian.best_gain(local_value, controls, own))
            residual, uncertainty = own.relative, 10 * own.relative_error
        else:
            return None, ()
        if residual > max(RESIDUAL, 10 * claimed.tolerance) + uncertainty:
            return residual, ("the equation is not satisfied",)
        return residual if uncertainty < 10 * RESIDUAL else None, ()


def _costs(claimed: Claimed, simulator: Simulator) -> tuple[float, bool]:
    """About the most that one path costs, and whether it may earn instead."""
    facts = claimed.model.facts()
    aim = stated(facts).aim
    if aim.utility is not None:
        return 0.0, False
    if aim.injects_capital or aim.pays_dividends:
        assert simulator.remainder is not None
        return float(simulator.remainder(np.zeros(1))[0]), False
    sizes = claimed.extent * np.geomspace(1e-3, 1e3, 25)
    charges = vectorised(facts, aim.charge, SURPLUS_BEFORE, DEFICIT)(sizes[:, None], sizes)
    return float(np.abs(charges[:11, :11]).max()), bool(np.any(charges < 0))


def _at_zero(claimed: Claimed, motion: Motion) -> list[Condition]:
    """Where the surplus diffuses at zero or drifts down, ruin is immediate."""
    facts, zero = claimed.model.facts(), np.zeros(1)
    charge, here = stated(facts).aim.charge, (zero, *motion.controls(zero, zero))
    if charge is None or claimed.t == claimed.horizon or not (motion.variance(*here) > 0 or motion.drift(*here) < 0):
        return []
    due = float(vectorised(facts, charge, SURPLUS_BEFORE, DEFICIT)(0.0, 0.0))
    miss = max(abs(float(claimed.value(zero)[0] - due)) - float(claimed.error(zero)[0]), 0)
    size = max(abs(due), abs(float(claimed.value(np.array(claimed.extent / 10))))) or 1
    return [Condition("the boundary condition at zero", miss / size, miss <= claimed.tolerance * size)]


def _far_out(claimed: Claimed, remainder: Bound) -> Condition:
    """Many functions solve the equation. Only the value stays under the bound, and so falls away with it."""
    x = claimed.extent * np.geomspace(1, 1e6, 120)
    largest, bounds = float(remainder(np.zeros(1))[0]), remainder(x)
    far = np.argmax(np.r_[bounds[:-1] <= FAR_OUT / 100 * largest, True])
    excess = abs(claimed.value(x[far])) - claimed.error(x[far]) - bounds[far]
    miss = max(float(excess), 0) / (largest or 1)
    return Condition("the decay at infinity", miss, miss <= FAR_OUT)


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
            local_value, controls = claimed.local_value(point), claimed.controls(point)
            own = hamiltonian.residual(local_value, controls)
            gain = float(own.total / own.size) - 10 * own.relative_error if own.size else 0.0
            misses.append(gain + hamiltonian.best_gain(local_value, controls, own))
        conditions.append(Condition("the variational inequality", max(*misses, 0), max(misses) <= allowed))
    return conditions
