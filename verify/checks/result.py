"""The outcome of a check."""

from dataclasses import dataclass

import mpmath as mp
import numpy as np

from numeric.table import Table, Tabular
from verify.claimed import Claimed
from verify.reference import Condition
from verify.simulation.paths import Simulation

# A simulation that may leave out more than this share of its estimate, and more than its noise, confirms too little.
MOST_LEFT_OUT = 0.05


@dataclass(frozen=True)
class Row:
    x: float
    value: float
    error: float
    reference: mp.mpf
    reference_error: float
    difference: float
    # Relative to the size of the equation's terms; None at the boundary or at a kink.
    residual: float | None
    faults: tuple[str, ...]
    # A bound on what a simulated reference leaves out, as the paths were stopped.
    left_out: float = 0.0
    # Why the reference can neither confirm the value nor contradict it.
    doubts: tuple[str, ...] = ()
    # How far the truth can lie from the value, by the reference alone.
    accuracy: float = 0.0

    @property
    def findings(self) -> str:
        return " and ".join(self.faults + self.doubts)


def simulated_row(
    claimed: Claimed,
    run: Simulation,
    noise: float,
    may_be_negative: bool = False,
    residual: float | None = None,
    faults: tuple[str, ...] = (),
) -> Row:
    """The truth lies between the estimate and the estimate plus the bias, up to the `noise` of the simulation."""
    value = float(claimed.value(np.array(run.x)))
    error = float(claimed.error(np.array(run.x)))
    low = run.estimate - may_be_negative * run.bias - noise
    high = run.estimate + run.bias + noise
    if not low - error <= value <= high + error:
        faults += ("the simulation of the policy gives another value",)
    if error > claimed.allowed_error(np.array(value)):
        faults += ("the stated error exceeds the tolerance",)
    doubts: tuple[str, ...] = ()
    if not run.bias <= max(noise, MOST_LEFT_OUT * abs(run.estimate)):
        doubts = (f"the paths had to be stopped while up to {run.bias:.1g} could still accrue",)
    reference, accuracy = mp.mpf(run.estimate), max(value - low, high - value)
    difference = value - run.estimate
    return Row(
        run.x, value, error, reference, run.standard_error, difference, residual, faults, run.bias, doubts, accuracy
    )


@dataclass(frozen=True)
class Check(Tabular):
    """The outcome of `check`. It is true if the check passed.

    Attributes
    ----------
    rows : tuple
        For each surplus: the value, the reference, their difference and the equation's residual.
    method : str
        What was done.
    digits : int
        The precision of the reference in mpmath, and 0 for a simulation.
    conditions : tuple
        Tests of the solution as a whole, such as the optimality of its policy.

    Examples
    --------
    >>> check = ruinlab.check(ruinlab.solve(ruinlab.load("classical")), [1])
    >>> check.passed, check.accuracy < 1e-12
    (True, True)
    """

    rows: tuple[Row, ...]
    method: str
    digits: int
    tolerance: float
    conditions: tuple[Condition, ...] = ()

    @property
    def passed(self) -> bool:
        return self.verdict == "passed"

    @property
    def verdict(self) -> str:
        """'passed', 'failed', or 'inconclusive' where nothing is contradicted but too little is confirmed."""
        if any(row.faults for row in self.rows) or not all(condition.holds for condition in self.conditions):
            return "failed"
        return "inconclusive" if any(row.doubts for row in self.rows) else "passed"

    @property
    def accuracy(self) -> float:
        """How far the true values can lie from the solution's at the points checked, by the reference alone."""
        return max(row.accuracy for row in self.rows)

    @property
    def summary(self) -> str:
        if self.passed:
            return f"the check passed. It confirms the values to within {self.accuracy:.1e}."
        return "the check FAILED." if self.verdict == "failed" else "the check is INCONCLUSIVE, which is not a pass."

    def __bool__(self) -> bool:
        return self.passed

    def _table(self) -> Table:
        keys = ("x", "value", "error", "reference", "reference_error", "difference", "residual")
        columns = {key: np.array([getattr(row, key) for row in self.rows], float) for key in keys}
        faults = [f"at {row.x:g}, {row.findings}." for row in self.rows if row.findings]
        faults += [f"{c.name}: {'holds' if c.holds else 'FAILS'}." for c in self.conditions]
        return Table(columns, f"{self.summary} Method: {self.method}.", faults)

    def __repr__(self) -> str:
        worst = max(abs(row.difference) for row in self.rows)
        verdict = self.verdict if self.passed else self.verdict.upper()
        return f"<Check {verdict}: largest difference {worst:.1e} from {self.method}>"
