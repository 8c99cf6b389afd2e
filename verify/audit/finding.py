"""A verdict, with its evidence."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import sympy as sp

from derive.model.model import Model

# From the best to the worst. A claim of several parts is as good as its worst.
VERDICTS = ("proved", "confirmed", "approximate", "undecided", "refuted", "error")


@dataclass(frozen=True)
class SolverInput:
    model: Model
    x: float
    t: float
    given: dict[str, float]


@dataclass(frozen=True)
class Finding:
    """The verdict on one claim, with its evidence.

    Attributes
    ----------
    verdict, reason : str
        The verdict, and how it was reached.
    counterexample : dict of str to str
        Where a refuted claim fails.
    values : tuple of str
        The two sides there.
    reading : tuple
        The claim as it was understood.

    Examples
    --------
    >>> ruinlab.audit("kasumo", only=["eq-4"]).findings["eq-4"].verdict
    'proved'
    """

    verdict: str
    reason: str
    counterexample: dict[str, str] = field(default_factory=dict)
    values: tuple[str, ...] = ()
    derived: dict[str, sp.Basic] = field(default_factory=dict)
    hints: tuple[str, ...] = ()
    reading: tuple[sp.Basic, ...] = ()
    parts: tuple[tuple[str, "Finding"], ...] = ()
    # Where a refutation took numbers from the solver, which the independent check must then bear out.
    solved: tuple[SolverInput, ...] = field(default=(), repr=False, compare=False)


def combined(parts: Iterable[tuple[str, Finding]]) -> Finding:
    labelled = tuple(parts)
    if len(labelled) == 1:
        return labelled[0][1]
    label, worst = max(labelled, key=lambda part: VERDICTS.index(part[1].verdict))
    verdicts = [finding.verdict for _, finding in labelled]
    counts = ", ".join(f"{verdicts.count(verdict)} {verdict}" for verdict in VERDICTS if verdict in verdicts)
    return replace(worst, reason=f"Of {len(labelled)} parts, {counts}. {label}: {worst.reason}", parts=labelled)
