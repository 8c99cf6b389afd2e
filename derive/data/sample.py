"""Laws that are known by numbers only: a sample of claims, or one of SciPy's distributions.

A formula refers to one by a whole number, its key, and so stays small, hashable and free of the user's text.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, lru_cache
from typing import Any, ClassVar
from weakref import WeakValueDictionary

import mpmath as mp
import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

from derive.errors import UnsupportedError
from derive.primitive import Primitive
from derive.quadrature import integrals
from derive.special import Special

Array = NDArray[Any]
MOST_KINKS = 4
# Of the running sums that a sample keeps, each as long as the sample.
MOST_ORDERS = 8


class Source:
    """It stays in `known` for as long as a model holds it."""

    known: ClassVar[WeakValueDictionary[int, "Source"]] = WeakValueDictionary()

    def __init__(self, content: bytes) -> None:
        self.key = int.from_bytes(hashlib.sha256(content).digest()[:6])
        # An equal source that is already known must live as long as this one.
        self._twin = None if (first := self.known.setdefault(self.key, self)) is self else first

    def moment(self, order: float, tilt: ArrayLike, low: ArrayLike, high: ArrayLike) -> Array:
        """E[Y^order exp(tilt Y); low < Y <= high]."""
        raise NotImplementedError

    def density(self, y: ArrayLike) -> Array:
        raise UnsupportedError("an empirical law has no density; fit a law to the claims for this.")


class Sample(Source):
    def __init__(self, claims: Array, origin: str, notes: tuple[str, ...] = ()) -> None:
        self.claims, self.origin, self.notes = np.sort(claims), origin, notes
        super().__init__(self.claims.tobytes())
        self._sums_by_order: dict[float, Array] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Sample, (self.claims, self.origin, self.notes)

    @property
    def summary(self) -> str:
        return f"{self.claims.size:,} claims were read from {self.origin}, with the mean {self.claims.mean():.7g}."

    def _sums(self, order: float) -> Array:
        if order not in self._sums_by_order:
            if len(self._sums_by_order) >= MOST_ORDERS:
                self._sums_by_order.clear()
            self._sums_by_order[order] = np.r_[0, np.cumsum(self.claims**order, dtype=np.longdouble)]
        return self._sums_by_order[order]

    def moment(self, order: float, tilt: ArrayLike, low: ArrayLike, high: ArrayLike) -> Array:
        first, last = (np.searchsorted(self.claims, end, "right") for end in (low, high))
        if not np.any(tilt):
            sums = self._sums(order)
            return ((sums[last] - sums[first]) / self.claims.size).astype(float) + 0 * np.asarray(tilt)

        def tilted(rate: float, i: int, j: int) -> float:
            return float(np.sum(self.claims[i:j] ** order * np.exp(rate * self.claims[i:j])) / self.claims.size)

        return np.vectorize(tilted, otypes=[float])(tilt, first, last)


class BlurredSample(Sample):
    """Each claim times a factor that is uniform within `spread` of 1."""

    def __init__(self, sample: Sample, spread: float) -> None:
        self.claims, self.origin, self.notes, self._spread = sample.claims, sample.origin, sample.notes, spread
        Source.__init__(self, f"{sample.key} {spread}".encode())
        self._sums_by_order = sample._sums_by_order
        # From the top down, as the reciprocals of small claims would swamp the rest.
        self._reciprocals = np.r_[np.cumsum(1 / np.where(self.claims > 0, self.claims, np.inf)[::-1])[::-1], 0]

    def _beyond(self, order: float, level: ArrayLike) -> Array:
        low, high, sums = 1 - self._spread, 1 + self._spread, self._sums(order)
        y = np.minimum(level, 2 * self.claims[-1])
        first, last = (np.searchsorted(self.claims, y / end, "right") for end in (high, low))
        whole = high ** (order + 1) * (sums[-1] - sums[first]) - low ** (order + 1) * (sums[-1] - sums[last])
        cut = np.maximum(y, 0) ** (order + 1) * (self._reciprocals[first] - self._reciprocals[last])
        return ((whole - cut) / ((order + 1) * (high - low) * self.claims.size)).astype(float)

    def moment(self, order: float, tilt: ArrayLike, low: ArrayLike, high: ArrayLike) -> Array:
        if np.any(tilt):
            raise UnsupportedError("exponential moments of an empirical law cannot be used here; fit a law instead.")
        return self._beyond(order, low) - self._beyond(order, high)


class Frozen(Source):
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


def source_moment(key: float, order: float, tilt: ArrayLike, low: ArrayLike, high: ArrayLike) -> Array:
    with np.errstate(all="ignore"):
        return Source.known[int(key)].moment(float(order), tilt, low, np.where(np.equal(high, -1), np.inf, high))


def source_density(key: float, y: ArrayLike) -> Array:
    with np.errstate(all="ignore"):
        return Source.known[int(key)].density(y)


class Numerical(Special):
    """Good to double precision only."""


class Moment(Numerical):
    """Moment(key, order, tilt, low, high). A limit of -1 is none, as an infinity would mark the formula as infinite."""

    fast = f"{__name__}.source_moment"

    @classmethod
    def eval(cls, key: sp.Expr, order: sp.Expr, tilt: sp.Expr, low: sp.Expr, high: sp.Expr) -> sp.Expr | None:
        return (
            sp.S.Zero
            if low == high != -1 or low == sp.oo
            else cls(key, order, tilt, low, -1)
            if high == sp.oo
            else None
        )

    @staticmethod
    def precise(*arguments: mp.mpf) -> mp.mpf:
        return mp.mpf(float(source_moment(*map(float, arguments))))

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        key, order, tilt, low, high = self.args
        if argindex == 3:
            return Moment(key, order + 1, tilt, low, high)
        end = self.args[argindex - 1]
        return (-1 if argindex == 4 else 1) * end**order * sp.exp(tilt * end) * Density(key, end)

    def _meaning(self) -> tuple[sp.Expr, sp.Basic]:
        _, order, tilt, low, high = self.args
        y = sp.Symbol("claim")
        limits = [sp.Gt(y, low, evaluate=False)] * (low != -1) + [sp.Le(y, high, evaluate=False)] * (high != -1)
        return y**order * sp.exp(tilt * y), sp.And(*limits, evaluate=False) if limits else sp.true

    def _sympystr(self, printer: Any) -> str:
        weight, where = self._meaning()
        if weight == 1:
            return f"P({printer._print(where)})"
        return f"E({printer._print(weight)}" + f"; {printer._print(where)}" * (where is not sp.true) + ")"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        weight, where = self._meaning()
        inside = r";\ ".join(printer._print(part) for part in (weight, where) if part not in (sp.S.One, sp.true))
        return rf"\mathbb{{{'P' if weight == 1 else 'E'}}}\left[{inside}\right]" + (
            "" if exp is None else f"^{{{exp}}}"
        )


class Density(Numerical):
    """Density(key, y)."""

    fast = f"{__name__}.source_density"

    @staticmethod
    def precise(*arguments: mp.mpf) -> mp.mpf:
        return mp.mpf(float(source_density(*map(float, arguments))))

    def _sympystr(self, printer: Any) -> str:
        return printer._print(sp.Function("f")(self.args[1]))

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        return self._sympystr(printer) + ("" if exp is None else f"^{{{exp}}}")
