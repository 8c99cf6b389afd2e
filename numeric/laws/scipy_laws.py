"""The continuous laws of scipy.stats. They are known by numbers only, so their integrals are tabulated."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from derive.algebra.exact import exact
from derive.errors import RuinlabError, UnsupportedError, unknown
from derive.laws.base import declare
from derive.laws.sources import Tabulation
from derive.laws.tabulated import Tabulated
from numeric.compile.lambdify import Array
from numeric.quadrature.integrals import integrals
from numeric.quadrature.primitive import Primitive

MOST_KINKS = 4


class Frozen(Tabulation):
    def __init__(self, distribution: Any, text: str) -> None:
        self.distribution, self._text = distribution, text
        self._low, self._high = distribution.support()
        self._table = lru_cache(maxsize=64)(self._tabulated)
        super().__init__(text.encode())

    def __reduce__(self) -> tuple[Any, ...]:
        return Frozen, (self.distribution, self._text)

    def density(self, y: ArrayLike) -> Array:
        return np.nan_to_num(self.distribution.pdf(y), posinf=0)

    @cached_property
    def _edges(self) -> Array:
        """A kink on an edge would go unseen, so none is round. They double until the density underflows."""
        low, high = self._low, self._high
        if high < np.inf:
            return np.array([low, low + (high - low) / np.pi, high])
        pivot = low + (self.distribution.median() - low) * np.pi / 3
        edges = np.unique(np.r_[low + (pivot - low) * 2.0 ** np.arange(-100, 0), pivot * 2.0 ** np.arange(100)])
        return edges[: max(np.flatnonzero(self.density(edges) > 1e-290)[-1] + 2, edges.searchsorted(pivot) + 4)]

    @cached_property
    def _mass(self) -> Primitive | None:
        """None where the density is too singular to integrate."""
        with suppress(UnsupportedError), np.errstate(all="ignore"):
            return Primitive(self.density, self._edges, goes_on=self._high == np.inf)
        return None

    @cached_property
    def kinks(self) -> list[float]:
        """Of the density. More than a few are taken for noise."""
        low, high = self.distribution.ppf([1e-3, 1 - 1e-9])
        spots = [] if self._mass is None else [float(f"{y:.7g}") for y in self._mass.rough_spots() if low < y < high]
        spots = [y for y in spots if y < 0.999 * self._high]
        return spots if len(spots) <= MOST_KINKS else []

    @cached_property
    def _tail(self) -> Callable[[ArrayLike], Array]:
        """Some of SciPy's tails are NaN far out, or mere rounding, or climb back to 1. The density serves then."""

        def given(y: ArrayLike) -> Array:
            return np.nan_to_num(self.distribution.sf(y))

        if self._high < np.inf or (mass := self._mass) is None:
            return given
        # From the far end inward, as a tail that SciPy finds by quadrature is slow, and fails there.
        probes = self._edges[self._edges >= self.distribution.median()][::-1]
        if all(np.allclose(given(y), mass(y, np.inf), 1e-6, 1e-200) for y in np.split(probes, [3])):
            return given
        return lambda y: np.where(np.greater(y, self._low), np.minimum(mass(y, np.inf), 1), 1)

    def _tabulated(self, power: float, tilt: float) -> Primitive:
        edges = np.union1d([0, self._low], self._edges)
        return Primitive(lambda y: y**power * np.exp(tilt * y) * self._tail(y), edges, self._high == np.inf)

    def moment(self, order: float, tilt: ArrayLike, low: ArrayLike, high: ArrayLike) -> Array:
        if order == 0 and not np.any(tilt):
            return self._tail(low) - self._tail(high)

        # By parts, as a tail is bounded where a density need not be.
        def weight(y: Array, rate: Array) -> Array:
            return y**order * np.exp(rate * y)

        def integrand(y: Array, rate: Array) -> Array:
            return (order / y + rate) * weight(y, rate) * self._tail(y)

        ends = (np.nan_to_num(weight(np.asarray(y, float), np.asarray(tilt)) * self._tail(y)) for y in (low, high))
        rate = float(np.ravel(tilt)[0])
        if (order >= 1 or order == 0) and np.all(tilt == rate) and (rate <= 0 or self._high < np.inf):
            terms = (
                factor * self._table(p, rate)(low, high) for factor, p in ((order, order - 1), (rate, order)) if factor
            )
            return np.subtract(*ends) + sum(terms)
        return np.subtract(*ends) + integrals(integrand, low, high, tilt)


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
        shapes = (families[name].shapes or "").replace(",", " ").split()
        given = arguments.keys() - {"name"}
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


declare(SciPy)
