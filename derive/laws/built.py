"""Laws and counting processes that are built from other laws."""

from functools import cached_property
from typing import Any

import sympy as sp

from derive.errors import RuinlabError
from derive.language.expectation import Expectation
from derive.language.parser import Call
from derive.laws.base import Counter, Law, Need, construct
from derive.laws.discrete import Component, Composite, MarkovChain, distribution_needs
from derive.laws.sources import Sample

MOST_PARTS = 50


def law_in(variable: sp.Symbol, call: Any, message: str) -> Law:
    law = construct(variable, call) if isinstance(call, Call) else None
    if not isinstance(law, Law) or isinstance(law, MarkovChain):
        raise RuinlabError(message)
    return law


class Mixture(Composite):
    """Its parts are the variables Y_1, Y_2 and so on."""

    signatures = (("laws", "weights"),)
    is_finite = False

    @cached_property
    def _laws(self) -> list[Law]:
        calls = self.arguments["laws"]
        message = f"Mixture needs a list of 1 to {MOST_PARTS} laws of claim sizes."
        if not (isinstance(calls, tuple) and 0 < len(calls) <= MOST_PARTS):
            raise RuinlabError(message)
        return [law_in(sp.Symbol(f"{self.variable}_{i}"), call, message) for i, call in enumerate(calls, 1)]

    def parts(self) -> list[Law]:
        return [part for law in self._laws for part in (law, *law.parts())]

    def components(self) -> list[Component]:
        return list(
            zip(self.vector("weights", length=len(self._laws)), (law.variable for law in self._laws), strict=True)
        )

    def expressions(self) -> list[sp.Expr]:
        return [*(weight for weight, _ in self.components()), *(e for law in self._laws for e in law.expressions())]

    def requirements(self) -> list[Need]:
        own = distribution_needs([weight for weight, _ in self.components()], "the weights")
        return own + [need for law in self._laws for need in law.requirements()]


class Truncated(Law):
    """A law, given that the claim exceeds `min`."""

    signatures = (("law", "min"),)

    @cached_property
    def _whole(self) -> Law:
        law = law_in(self.variable, self.arguments["law"], message := "Truncated needs a law with a density.")
        if isinstance(law, Composite):
            raise RuinlabError(f"{message} Of a Mixture, truncate each part and adjust the weights.")
        return law

    @cached_property
    def _share(self) -> sp.Expr:
        return self._whole.tail(self.scalar("min"))

    def expressions(self) -> list[sp.Expr]:
        return [self.scalar("min"), *self._whole.expressions()]

    def requirements(self) -> list[Need]:
        (low, high), least = self._whole.support(), self.scalar("min")
        inside = sp.And(low <= least, high == sp.oo or least < high)
        return [*self._whole.requirements(), (inside, "the min of Truncated must lie in the law's range")]

    def support(self) -> tuple[sp.Expr, sp.Expr]:
        return self.scalar("min"), self._whole.support()[1]

    @property
    def sample(self) -> Sample | None:
        return self._whole.sample

    @property
    def is_tabulated(self) -> bool:
        return self._whole.is_tabulated

    def kinks(self) -> list[sp.Expr]:
        return self._whole.kinks()

    def tail(self, y: sp.Expr) -> sp.Expr:
        return self._whole.tail(y) / self._share

    def density(self, y: sp.Expr) -> sp.Expr:
        return self._whole.density(y) / self._share

    def stop_loss(self, y: sp.Expr) -> sp.Expr:
        return self._whole.stop_loss(y) / self._share

    def mgf_limit(self) -> sp.Expr:
        return self._whole.mgf_limit()

    def mgf_stays_finite(self) -> sp.Basic:
        return self._whole.mgf_stays_finite()

    def partial_moment(self, order: sp.Expr, tilt: sp.Expr, low: sp.Expr, high: sp.Expr) -> sp.Expr:
        return self._whole.partial_moment(order, tilt, low, high) / self._share


class Renewal(Counter):
    """Independent waits between events. A wait of N is the variable N_wait."""

    signatures = (("wait",),)

    @cached_property
    def wait(self) -> Law:
        message = "write Renewal(wait=law), as in Renewal(wait=Gamma(shape=2, rate=2))."
        return law_in(sp.Symbol(f"{self.variable}_wait"), self.arguments["wait"], message)

    @property
    def rate(self) -> sp.Expr:
        return 1 / Expectation(self.wait.variable)

    def parts(self) -> list[Law]:
        return [self.wait, *self.wait.parts()]

    def expressions(self) -> list[sp.Expr]:
        return self.wait.expressions()

    def requirements(self) -> list[Need]:
        mean = Expectation(self.wait.variable)
        usable = sp.And(sp.Gt(mean, 0, evaluate=False), sp.Lt(mean, sp.oo, evaluate=False), evaluate=False)
        return [*self.wait.requirements(), (usable, "the mean wait must be positive and finite")]
