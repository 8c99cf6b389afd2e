"""The five conditions under which a solution of the equation is the value, and how each was settled."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import sympy as sp

from derive.errors import RuinlabError
from derive.model.structure import TIME, Structure

Outcome = Literal["proved", "tested", "open"]
# From the strongest to the weakest.
OUTCOMES: tuple[Outcome, ...] = ("proved", "tested", "open")
CONDITIONS = ("equation", "boundary", "optimality", "admissibility", "growth")


@dataclass(frozen=True)
class Finding:
    """How one condition of the verification was settled.

    Attributes
    ----------
    outcome : str
        "proved" by algebra, for all values under the stated conditions; "tested" numerically, at the model's values;
        or "open".
    statement : str
        What was shown and how or, if it is open, what is still to be proved.
    """

    outcome: Outcome
    statement: str


# A finding for each of the CONDITIONS.
Verification = Mapping[str, Finding]


def together(findings: Iterable[Finding]) -> Finding:
    """Several parts of one condition. It is as weak as its weakest part, and if it is open it states only what is."""
    parts = list(dict.fromkeys(findings))
    outcome = max((part.outcome for part in parts), key=OUTCOMES.index)
    stated = [part for part in parts if outcome != "open" or part.outcome == "open"]
    return Finding(outcome, " ".join(part.statement for part in stated))


def left_open(verification: Verification) -> str:
    """The words with which a result opens if it is not verified; otherwise empty."""
    names = [name for name, finding in verification.items() if finding.outcome == "open"]
    if not names:
        return ""
    if len(names) == 1:
        return f"not verified: the condition of {names[0]} is open"
    return f"not verified: the conditions of {listed(names)} are open"


def listed(items: Sequence[str]) -> str:
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


class Rival(sp.Dummy):
    """Another value of the control with this name."""


def point_in_words(structure: Structure, point: Mapping[sp.Symbol, float]) -> str:
    """Where a condition fails and which controls do better there, in brackets; empty if it fails everywhere alike."""
    named = [f"{symbol} = {point[symbol]:.4g}" for symbol in (*structure.continuous, TIME) if symbol in point]
    rivals = [f"{symbol.name} = {value:.4g}" for symbol, value in point.items() if isinstance(symbol, Rival)]
    parts = [f"{word} {', '.join(items)}" for word, items in (("at", named), ("against", rivals)) if items]
    return f" ({', '.join(parts)})" if parts else ""


class NotTheValueError(Exception):
    """A candidate fails a condition, so the next method is tried. The message says which, and where."""


class InfiniteValueError(RuinlabError):
    """The value has been shown to be infinite. No later method may overrule that."""
