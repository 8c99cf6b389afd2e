"""The cases of a result. A derivation follows the branch that the values pick, so other values show the others."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
import sympy as sp

from derive.algebra.budget import within_seconds
from derive.algebra.changes import canonical
from derive.errors import RuinlabError
from derive.model.model import Model
from derive.record.steps import Result

TRIALS, MOST_CASES, SECONDS = 150, 12, 40
FACTORS = (2.0, 0.5, 1.2, 0.8, 10.0, 0.1)


@dataclass
class Case:
    """One formula, the values at which it was found, and the sets of conditions of which any one gives it."""

    result: Result
    parameters: dict[str, float]
    alternatives: list[frozenset[sp.Basic]] = field(default_factory=list)

    @property
    def formula(self) -> sp.Basic:
        return self.result.expression

    def include(self, conditions: frozenset[sp.Basic]) -> None:
        """Two sets that differ in the truth of one condition make one set without it."""
        if any(known <= conditions for known in self.alternatives):
            return
        self.alternatives = [known for known in self.alternatives if not conditions <= known] + [conditions]
        for first, second in combinations(self.alternatives, 2):
            if len(first - second) == len(second - first) == 1 and _are_opposite(*(first ^ second)):
                self.include(first & second)
                break


def _are_opposite(first: sp.Basic, second: sp.Basic) -> bool:
    return isinstance(first, sp.Rel) and isinstance(second, sp.Rel) and first.negated.canonical == second.canonical


def _other_values(model: Model) -> Iterator[dict[str, float]]:
    """One parameter at a time, and then all at once."""
    values = {name: float(value) for name, value in model.parameters.items()}
    for factor in FACTORS:
        for name, value in values.items():
            yield {name: float(f"{value * factor if value else np.log10(factor) / 2:.4g}")}
    generator = np.random.default_rng(0)
    for _ in range(TRIALS):
        yield {name: float(f"{value * np.exp(generator.normal(0, 0.7)):.2g}") for name, value in values.items()}


def cases_of(model: Model, result_of: Callable[[Model], Result]) -> tuple[list[Case], int]:
    """The cases, and how many allowed sets of values were tried."""
    found: dict[sp.Basic, Case] = {}
    tried = []

    def search() -> None:
        for changes in [{}, *_other_values(model)]:
            with suppress(RuinlabError):
                other = model.replace(**changes)
                tried.append(changes)
                result = result_of(other)
                case = found.setdefault(canonical(result.expression), Case(result, changes))
                case.include(frozenset(result.branch.shown))
            if len(found) == MOST_CASES:
                return

    within_seconds(SECONDS, search)
    return list(found.values()), len(tried)
