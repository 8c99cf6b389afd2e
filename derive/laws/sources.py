"""Laws that are known by numbers only: a sample of claims, or one of SciPy's distributions.

A formula refers to one by a whole number, its key, and so stays small, hashable and free of the user's text.
"""

import hashlib
from typing import Any, ClassVar
from weakref import WeakValueDictionary

import mpmath as mp
import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

from derive.algebra.special import Special
from derive.errors import UnsupportedError

Array = NDArray[Any]
# Of the running sums that a sample keeps, each as long as the sample.
MOST_ORDERS = 8


class Tabulation:
    """It stays in `known` for as long as a model holds it."""

    known: ClassVar[WeakValueDictionary[int, "Tabulation"]] = WeakValueDictionary()

    def __init__(self, content: bytes) -> None:
        self.key = int.from_bytes(hashlib.sha256(content).digest()[:6])
        # An equal source that is already known must live as long as this one.
        self._twin = None if (first := self.known.setdefault(self.key, self)) is self else first

    def moment(self, order: float, tilt: ArrayLike, low: ArrayLike, high: ArrayLike) -> Array:
        """E[Y^order exp(tilt Y); low < Y <= high]."""
        raise NotImplementedError

    def density(self, y: ArrayLike) -> Array:
        raise UnsupportedError("an empirical law has no density; fit a law to the claims for this.")


class Sample(Tabulation):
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


def source_moment(key: float, order: float, tilt: ArrayLike, low: ArrayLike, high: ArrayLike) -> Array:
    with np.errstate(all="ignore"):
        return Tabulation.known[int(key)].moment(float(order), tilt, low, np.where(np.equal(high, -1), np.inf, high))


def source_density(key: float, y: ArrayLike) -> Array:
    with np.errstate(all="ignore"):
        return Tabulation.known[int(key)].density(y)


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
        limits = ([sp.Gt(y, low, evaluate=False)] if low != -1 else []) + (
            [sp.Le(y, high, evaluate=False)] if high != -1 else []
        )
        return y**order * sp.exp(tilt * y), sp.And(*limits, evaluate=False) if limits else sp.true

    def _sympystr(self, printer: Any) -> str:
        weight, where = self._meaning()
        if weight == 1:
            return f"P({printer._print(where)})"
        return f"E({printer._print(weight)}" + (f"; {printer._print(where)}" if where is not sp.true else "") + ")"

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


class LawText(str):
    """Keeps the samples that it names alive, and carries them along when a model is pickled."""

    samples: tuple[Sample, ...] = ()

    @classmethod
    def of(cls, text: str, samples: list[Sample]) -> "LawText":
        (made := cls(text)).samples = tuple(samples)
        return made
