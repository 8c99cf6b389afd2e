"""What the paths from one start come to."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from derive.errors import UnsupportedError
from numeric.compile.lambdify import Array
from numeric.table import Table, Tabular


@dataclass(frozen=True)
class Estimate:
    """Of one quantity. The `bias` is what the paths had yet to accrue."""

    mean: float
    standard_error: float
    bias: float = 0.0
    # The largest share that one path has of the total variance. Where it is large, the standard error means little.
    dominance: float = 0.0

    @classmethod
    def of(cls, totals: Array, bias: float) -> Self:
        if not np.isfinite(totals).all():
            raise UnsupportedError("the steps of the simulation carried paths to where the payoff is not defined.")
        squares = (totals - totals.mean()) ** 2
        error, dominance = np.sqrt(squares.mean() / (totals.size - 1)), squares.max() / (squares.sum() or 1)
        return cls(float(totals.mean()), float(error), float(bias), float(dominance))

    def joined(self, other: "Estimate", share: float) -> "Estimate":
        """With an independent one. This one has the given `share` of all the paths."""
        weights, both = np.array([share, 1 - share]), (self, other)
        mean, bias = (weights @ [(one.mean, one.bias) for one in both]).tolist()
        variances = (weights * [one.standard_error for one in both]) ** 2
        dominance = np.max(variances * [one.dominance for one in both]) / (variances.sum() or 1)
        return Estimate(mean, float(np.sqrt(variances.sum())), bias, float(dominance))


@dataclass(frozen=True)
class Simulation(Tabular):
    """What the paths from one start have accrued. `ruinlab.Simulation` describes its fields."""

    x: float
    estimate: float
    standard_error: float
    bias: float
    total_error: float
    paths: int
    stopped_by: float
    samples: tuple[tuple[Array, Array], ...]
    # False where the bias is an estimate, which may err either way.
    is_bounded: bool = True

    def __repr__(self) -> str:
        bias = "left out by stopping: at most" if self.is_bounded else "left out by stopping: about"
        return (
            f"<Simulation {self.estimate:.5g} ± {self.standard_error:.1e} from {self.paths:,} paths; "
            f"{bias} {self.bias:.1e}>"
        )

    def _table(self) -> Table:
        keys = ("x", "estimate", "standard_error", "bias", "total_error", "paths")
        note = "the bias is a bound on what the paths had yet to accrue when they were stopped."
        if not self.is_bounded:
            note = "the bias is an estimate of what the paths had yet to accrue when they were stopped."
        return Table({key: [getattr(self, key)] for key in keys}, "simulation", ([note] if self.bias else []))

    @classmethod
    def pooled(cls, runs: Sequence["Simulation"]) -> Self:
        """Independent runs from one start, as one."""
        paths = sum(run.paths for run in runs)
        shares = np.array([run.paths / paths for run in runs])
        estimate, bias = (shares @ [(run.estimate, run.bias) for run in runs]).tolist()
        errors = np.sqrt(shares**2 @ np.square([(run.standard_error, run.total_error) for run in runs])).tolist()
        latest = max(run.stopped_by for run in runs)
        return cls(runs[0].x, estimate, errors[0], bias, errors[1], paths, latest, runs[0].samples, runs[0].is_bounded)
