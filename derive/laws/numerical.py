"""Laws without formulas: a sample of claims, and SciPy's distributions."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from derive.data.sample import Density, Frozen, Moment, Sample, Source
from derive.errors import RuinlabError, UnsupportedError, unknown
from derive.exact import exact
from derive.laws.base import Law, Need


class Tabulated(Law):
    source: Source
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
    """`derive.data.attach` has read the file, and left the sample's key in its place."""

    signatures = (("sample",),)
    source: Sample

    def __init__(self, variable: sp.Symbol, arguments: dict[str, Any]) -> None:
        key = arguments.get("sample")
        if not isinstance(source := Source.known.get(int(key)) if isinstance(key, sp.Integer) else None, Sample):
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


class SciPy(Tabulated):
    """A continuous law of scipy.stats by its `name`, with its shapes, `loc` and `scale` as numbers."""

    source: Frozen

    def __init__(self, variable: sp.Symbol, arguments: dict[str, Any]) -> None:
        from scipy import stats

        self.variable, self.arguments = variable, arguments
        families = {name: family for name, family in vars(stats).items() if isinstance(family, stats.rv_continuous)}
        if not isinstance(name := arguments.get("name"), str):
            raise RuinlabError("write SciPy(name='invgauss', mu=0.5, scale=2).")
        if name not in families:
            raise unknown("continuous law of scipy.stats", name, families)
        shapes, given = (families[name].shapes or "").replace(",", " ").split(), arguments.keys() - {"name"}
        if not {*shapes} <= given <= {*shapes, "loc", "scale"} or not all(self.scalar(key).is_number for key in given):
            raise RuinlabError(f"{name} takes numbers for {', '.join([*shapes, 'loc'])} and scale.")
        numbers = {key: float(arguments[key]) for key in sorted(given)}
        self._frozen = families[name](**numbers)
        if not self._frozen.support()[0] >= 0:
            raise RuinlabError(f"with these arguments {name} is undefined, or takes negative values.")
        self.source = Frozen(self._frozen, f"{name}{numbers}")

    def support(self) -> tuple[sp.Expr, sp.Expr]:
        low, high = self._frozen.support()
        return exact(float(low)), exact(float(high)) if np.isfinite(high) else sp.oo

    def kinks(self) -> list[sp.Expr]:
        return [exact(kink) for kink in self.source.kinks]

    @cached_property
    def _power(self) -> float:
        """The tail's power, measured far out. SciPy's own moments may be NaN or negative where they are infinite."""
        y = self._frozen.median() * 10.0 ** np.arange(1, 30)
        with warnings.catch_warnings(action="ignore"):
            density = self._frozen.pdf(y)
        if (seen := np.flatnonzero(density > 1e-280)).size < 6:
            return np.inf
        return round(float(np.log10(density[seen[-2]] / density[seen[-1]])) - 1, 4)

    def mgf_limit(self) -> sp.Expr:
        if self.support()[1] != sp.oo or np.isfinite(self._power):
            return sp.S.Zero if self.support()[1] == sp.oo else sp.oo
        raise UnsupportedError("SciPy does not say where this law's exponential moments end; write it with Custom.")

    def partial_moment(self, order: sp.Expr, tilt: sp.Expr, low: sp.Expr, high: sp.Expr) -> sp.Expr:
        if high == sp.oo and tilt == 0 and order.is_number and order >= self._power:
            return sp.oo
        return super().partial_moment(order, tilt, low, high)
