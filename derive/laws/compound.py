"""The total of a random number of independent claims. Its transform is the count's generating function at theirs."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import sympy as sp

from derive.errors import RuinlabError, UnsupportedError
from derive.language.parser import Call
from derive.laws.base import Declared, Law, Need, whole_number
from derive.laws.built import law_in
from derive.laws.discrete import Composite

ONLY_IN_STEPS = (
    "the law of a Compound total has no formula, so it serves as a period's claims in discrete time, and in means of "
    "powers and exponentials."
)


@dataclass(frozen=True)
class Count:
    """The generating function is (1 + mean (1 - z)/size)^-size.

    The size is positive for the negative binomial law, infinite for Poisson's, and minus the trials for the binomial.
    """

    mean: sp.Expr
    size: sp.Expr

    def generating(self, z: sp.Expr) -> sp.Expr:
        if self.size == sp.oo:
            return sp.exp(self.mean * (z - 1))
        return (1 + self.mean * (1 - z) / self.size) ** -self.size


class Binomial(Declared):
    signatures = (("trials", "probability"),)

    def requirements(self) -> list[Need]:
        return [
            *super().requirements(),
            whole_number(self.scalar("trials"), "the trials of Binomial"),
            (self.scalar("probability") <= 1, "the probability of Binomial cannot exceed 1"),
        ]


class NegativeBinomial(Declared):
    signatures = (("size", "mean"),)


class Poisson(Declared):
    signatures = (("rate",),)


class Compound(Law):
    """One claim of S is the variable S_claim."""

    signatures: ClassVar[tuple[tuple[str, ...], ...]] = (("count", "claim"),)

    @cached_property
    def _declared(self) -> Declared:
        kinds = {kind.__name__: kind for kind in (Poisson, Binomial, NegativeBinomial)}
        if not isinstance(call := self.arguments["count"], Call) or call.name not in kinds:
            raise RuinlabError(
                "the count of Compound is Poisson(rate=...), Binomial(trials=..., probability=...) "
                "or NegativeBinomial(size=..., mean=...)."
            )
        return kinds[call.name](self.variable, call.arguments)

    @property
    def count(self) -> Count:
        given = self._declared.scalar
        if isinstance(self._declared, Binomial):
            return Count(given("trials") * given("probability"), -given("trials"))
        return (
            Count(given("rate"), sp.oo) if isinstance(self._declared, Poisson) else Count(given("mean"), given("size"))
        )

    @cached_property
    def claim(self) -> Law:
        message = "the claim of Compound is a law, such as Exponential(mean=1), and no Compound itself."
        if isinstance(law := law_in(sp.Symbol(f"{self.variable}_claim"), self.arguments["claim"], message), Compound):
            raise RuinlabError(message)
        return law

    def parts(self) -> list[Law]:
        return [self.claim, *self.claim.parts()]

    def expressions(self) -> list[sp.Expr]:
        return [*self._declared.expressions(), *self.claim.expressions()]

    def requirements(self) -> list[Need]:
        least = [self.claim.support()[0]]
        if isinstance(self.claim, Composite) and self.claim.is_finite:
            least = [value for _, value in self.claim.components()]
        positive = (sp.And(*(value >= 0 for value in least)), "the claims of Compound cannot be negative")
        return [*self._declared.requirements(), *self.claim.requirements(), positive]

    def tail(self, y: sp.Expr) -> sp.Expr:
        raise UnsupportedError(ONLY_IN_STEPS)

    def density(self, y: sp.Expr) -> sp.Expr:
        raise UnsupportedError(ONLY_IN_STEPS)

    def mgf_limit(self) -> sp.Expr:
        raise UnsupportedError(ONLY_IN_STEPS)


class Geometric(Compound):
    """On 0, 1, 2 and so on."""

    signatures = (("mean",),)

    def __init__(self, variable: sp.Symbol, arguments: dict[str, Any]) -> None:
        super().__init__(variable, arguments)
        self.arguments = {
            "count": Call("NegativeBinomial", {"size": sp.S.One, "mean": self.scalar("mean")}),
            "claim": Call("Constant", {"value": sp.S.One}),
        }
