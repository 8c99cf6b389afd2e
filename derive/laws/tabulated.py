"""Laws without formulas, such as a sample of claims."""

from typing import Any

import sympy as sp

from derive.errors import RuinlabError
from derive.laws.base import Law, Need
from derive.laws.sources import Density, Moment, Sample, Tabulation


class Tabulated(Law):
    source: Tabulation
    is_tabulated = True

    def expressions(self) -> list[sp.Expr]:
        return []

    def requirements(self) -> list[Need]:
        return []

    def tail(self, y: sp.Expr) -> sp.Expr:
        return Moment(self.source.key, 0, 0, y, sp.oo)

    def density(self, y: sp.Expr) -> sp.Expr:
        return Density(self.source.key, y)

    def partial_moment(self, order: sp.Expr, tilt: sp.Expr, low: sp.Expr, high: sp.Expr) -> sp.Expr:
        return Moment(self.source.key, order, tilt, low, high)


class Empirical(Tabulated):
    """The file has been read already, and the sample's key stands in its place."""

    signatures = (("sample",),)
    source: Sample

    def __init__(self, variable: sp.Symbol, arguments: dict[str, Any]) -> None:
        key = arguments.get("sample")
        if not isinstance(source := Tabulation.known.get(int(key)) if isinstance(key, sp.Integer) else None, Sample):
            raise RuinlabError("write Empirical(file='claims.csv', column='Loss').")
        super().__init__(variable, arguments)
        self.source = source

    @property
    def sample(self) -> Sample:
        return self.source

    def mgf_limit(self) -> sp.Expr:
        return sp.oo

    def partial_moment(self, order: sp.Expr, tilt: sp.Expr, low: sp.Expr, high: sp.Expr) -> sp.Expr:
        # A claim of zero belongs to the first piece.
        return super().partial_moment(order, tilt, -sp.S.One if low == 0 else low, high)
