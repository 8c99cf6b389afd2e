"""The outcome of a check."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import mpmath as mp
import numpy as np

from numeric.table import Table, Tabular
from verify.claimed import Claimed
from verify.reference import Condition, Reference
from verify.simulation.result import Simulation

# A simulation that may leave out more than this share of its estimate, and more than its noise, confirms too little.
MOST_LEFT_OUT = 0.05
# A simulation confirms the values if it does so to this share of the largest of them. Values that are all below the
# second share of the value's size elsewhere count as tiny, and are held to what would do for that share.
CONFIRMS, TINY = 0.025, 0.04
COARSE = f"the simulation is too coarse to confirm the value to {CONFIRMS:.1%}"
# How much more accurate a reference in mpmath must be than the tolerance that it checks.
MARGIN = 100
# A residual is shown unless it would have passed at this size, and so says little.
VAGUE_RESIDUAL = 0.01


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

    def with_residual(self, residual: float, allowed: float) -> "Row":
        if residual > allowed:
            return replace(self, residual=float(residual), faults=(*self.faults, "the equation is not satisfied"))
        return replace(self, residual=float(residual)) if allowed < VAGUE_RESIDUAL else self


def precise_rows(claimed: Claimed, points: Sequence[float], reference: Reference) -> list[Row]:
    rows, xs = [], np.array(points, float)
    given = xs.tolist(), claimed.value(xs).tolist(), claimed.error(xs).tolist()
    for x, value, error, true, slack in zip(*given, reference.values, map(float, reference.errors), strict=True):
        difference, allowed = (
            float(mp.fsub(value, true, exact=True)),
            float(claimed.allowed_error(np.array(float(true)))),
        )
        is_vague = slack > allowed / MARGIN
        tests = {
            "the difference exceeds the tolerance": abs(difference) <= allowed + (slack if is_vague else 0),
            "the difference exceeds the stated error": abs(difference) <= error + slack + math.ulp(value),
        }
        faults = tuple(fault for fault, passed in tests.items() if not passed)
        doubts = ("the reference is not accurate enough to tell",) if is_vague else ()
        accuracy = abs(difference) + slack + math.ulp(value)
        rows.append(Row(x, value, error, true, slack, difference, None, faults, doubts=doubts, accuracy=accuracy))
    return rows


def unconfirmed_row(claimed: Claimed, x: float, *doubts: str) -> Row:
    value, error = float(claimed.value(x)), float(claimed.error(x))
    faults = ("the stated error exceeds the tolerance",) if error > claimed.allowed_error(np.array(value)) else ()
    return Row(x, value, error, mp.nan, np.nan, np.nan, None, faults, doubts=doubts, accuracy=np.inf)


def interval(claimed: Claimed, run: Simulation, noise: float) -> tuple[float, float]:
    """The truth lies between the estimate and the estimate plus the bias, up to the `noise` of the simulation."""
    if not run.is_bounded:
        return run.estimate - noise - 3 * run.bias, run.estimate + noise + 3 * run.bias
    # A penalty may have either sign.
    may_fall = claimed.facts.structure.step is None and claimed.aim.charge not in (None, 0, 1)
    return run.estimate - noise - may_fall * run.bias, run.estimate + noise + run.bias


def simulated_row(claimed: Claimed, run: Simulation, noise: float) -> Row:
    row, (low, high) = unconfirmed_row(claimed, run.x), interval(claimed, run, noise)
    if not low - row.error <= row.value <= high + row.error:
        row = replace(row, faults=(*row.faults, "the simulation of the policy gives another value"))
    if not run.bias <= max(noise, MOST_LEFT_OUT * abs(run.estimate)):
        row = replace(row, doubts=(f"the paths had to be stopped while up to {run.bias:.1g} could still accrue",))
    return replace(
        row,
        reference=mp.mpf(run.estimate),
        reference_error=run.standard_error,
        difference=row.value - run.estimate,
        left_out=run.bias,
        accuracy=max(row.value - low, high - row.value),
    )


def size_of(claimed: Claimed, x: float) -> float:
    """That of the value near this surplus and at the floor. It is not zero just because the value at x is."""
    nearby = [x, x + claimed.extent / 10, *([0] if claimed.facts.structure.objective.stops_at_zero else [])]
    return float(np.abs(claimed.value(nearby)).max())


def needed_accuracy(claimed: Claimed, points: Sequence[float]) -> float:
    return CONFIRMS * max(np.abs(claimed.value(points)).max(), TINY * size_of(claimed, min(points)))


def held_to(needed: float, rows: Iterable[Row]) -> tuple[Row, ...]:
    """With a doubt on each that has no other finding, and is less accurate than is needed."""
    return tuple(row if row.accuracy <= needed or row.findings else replace(row, doubts=(COARSE,)) for row in rows)


def worst_of(conditions: Iterable[Condition]) -> tuple[Condition, ...]:
    """One for each name, in the order in which the names first occur."""
    worst: dict[str, Condition] = {}
    for condition in conditions:
        rival = worst.setdefault(condition.name, condition)
        worst[condition.name] = max(rival, condition, key=lambda one: (not one.holds, one.miss))
    return tuple(worst.values())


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
    def agrees(self) -> bool:
        """Whether it passed, or would have with more paths, as far as these can tell."""
        return self.verdict != "failed" and all(row.doubts in ((), (COARSE,)) for row in self.rows)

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
