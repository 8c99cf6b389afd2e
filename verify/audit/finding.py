"""A verdict, with its evidence."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import sympy as sp

# From the best to the worst. A claim of several parts is as good as its worst.
VERDICTS = ("proved", "confirmed", "approximate", "undecided", "refuted")


@dataclass(frozen=True)
class Finding:
    """`values` are the two sides at `counterexample`; `reading` is the claim as it was understood."""

    verdict: str
    reason: str
    counterexample: dict[str, str] = field(default_factory=dict)
    values: tuple[str, ...] = ()
    derived: dict[str, sp.Basic] = field(default_factory=dict)
    hints: tuple[str, ...] = ()
    reading: tuple[sp.Basic, ...] = ()
    parts: tuple[tuple[str, "Finding"], ...] = ()


def combined(parts: Iterable[tuple[str, Finding]]) -> Finding:
    labelled = tuple(parts)
    if len(labelled) == 1:
        return labelled[0][1]
    label, worst = max(labelled, key=lambda part: VERDICTS.index(part[1].verdict))
    verdicts = [finding.verdict for _, finding in labelled]
    counts = ", ".join(f"{verdicts.count(verdict)} {verdict}" for verdict in VERDICTS if verdict in verdicts)
    return replace(worst, reason=f"Of {len(labelled)} parts, {counts}. {label}: {worst.reason}", parts=labelled)
