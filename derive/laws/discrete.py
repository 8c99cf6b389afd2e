"""Laws with finitely many values, and mixtures. The engine takes them apart into their components."""

from collections.abc import Sequence
from typing import Any

import sympy as sp

from derive.errors import RuinlabError
from derive.laws.base import Law, Need

MOST_VALUES = 2000
Component = tuple[sp.Expr, sp.Expr]


def distribution_needs(probabilities: Sequence[sp.Expr], what: str) -> list[Need]:
    total = sp.Add(*probabilities)
    shown = f"{float(total):.12g}" if total.is_number else str(total)
    # Floats such as 1/3 cannot sum exactly.
    sums_to_one = sp.And(total - 1 < sp.Rational(1, 10**14), 1 - total < sp.Rational(1, 10**14))
    return [
        (sp.And(*(p >= 0 for p in probabilities)), f"{what} cannot be negative"),
        (sums_to_one, f"{what} sum to {shown}, not to 1"),
    ]


class Composite(Law):
    """With some probability each, a number or another random variable."""

    def components(self) -> list[Component]:
        """(probability, value)."""
        raise NotImplementedError

    @property
    def is_finite(self) -> bool:
        """Whether all of its components are numbers."""
        return True

    def expressions(self) -> list[sp.Expr]:
        return [part for component in self.components() for part in component]

    def requirements(self) -> list[Need]:
        return distribution_needs([p for p, _ in self.components()], "the probabilities")

    def vector(self, name: str, items: Any = None, length: int | None = None) -> tuple[sp.Expr, ...]:
        items = self.arguments[name] if items is None else items
        if not (
            isinstance(items, tuple) and 0 < len(items) <= MOST_VALUES and all(isinstance(i, sp.Expr) for i in items)
        ):
            raise RuinlabError(f"the {name} of {type(self).__name__} must be a list of 1 to {MOST_VALUES:,} numbers.")
        if length is not None and len(items) != length:
            raise RuinlabError(f"{type(self).__name__} has {length} values but {len(items)} entries in its {name}.")
        return items


class Constant(Composite):
    signatures = (("value",),)

    def components(self) -> list[Component]:
        return [(sp.S.One, self.scalar("value"))]


class Discrete(Composite):
    signatures = (("values", "probabilities"),)

    def components(self) -> list[Component]:
        values = self.vector("values")
        return list(zip(self.vector("probabilities", length=len(values)), values, strict=True))


class MarkovChain(Composite):
    """`start` is the index of the state before the first step, so its components are the law of that first step."""

    signatures = (("values", "transition", "start"),)

    @property
    def transition(self) -> list[tuple[sp.Expr, ...]]:
        rows, size = self.arguments["transition"], len(self.vector("values"))
        if not isinstance(rows, tuple) or len(rows) != size:
            raise RuinlabError(f"the transition of MarkovChain needs a row for each of its {size} values.")
        return [self.vector("transition", row, size) for row in rows]

    @property
    def start(self) -> int:
        if (start := self.scalar("start")) not in range(len(self.transition)):
            raise RuinlabError(
                f"the start of MarkovChain is the index of a state, from 0 to {len(self.transition) - 1}."
            )
        return int(start)

    def after(self, state: int) -> list[Component]:
        return list(zip(self.transition[state], self.vector("values"), strict=True))

    def components(self) -> list[Component]:
        return self.after(self.start)

    def expressions(self) -> list[sp.Expr]:
        return [*super().expressions(), *(p for row in self.transition for p in row)]

    def requirements(self) -> list[Need]:
        return [
            need
            for i, row in enumerate(self.transition)
            for need in distribution_needs(row, f"the probabilities in row {i}")
        ]
