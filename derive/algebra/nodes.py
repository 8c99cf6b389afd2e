"""Exact objects that SymPy lacks. Each prints itself, and computes itself to any precision."""

import operator
from functools import cached_property, lru_cache, reduce
from typing import Any

import mpmath as mp
import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.core.symbol import Str

from derive.algebra.mpsolve import crossing, polynomial_roots, repeated_normal_tail
from derive.algebra.walk import Computable, UndefinedError, Value, Walk, real


class Implicit(Computable, sp.Expr):
    """An object that stays as it is until all of its symbols have values."""

    is_commutative = True
    is_real = True

    @property
    def is_number(self) -> bool:
        return not self.free_symbols and not self.atoms(AppliedUndef)


class Root(Implicit):
    """Root(Lambda(r, f), low, high): the point of (low, high) at which f turns from negative to positive."""

    @property
    def function(self) -> sp.Lambda:
        return self.args[0]

    def computed(self, walk: Walk) -> Value:
        low, high = (real(walk(end)) for end in self.args[1:])
        may_jump = isinstance(self, Argmin) and self.function.has(sp.Heaviside, sp.Piecewise)
        if (root := crossing(walk.of(self.function), low, high, may_jump)) is None:
            raise UndefinedError("the equation has no root in its range")
        return root

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        (r,), f = self.function.variables, self.function.expr
        return (-f.diff(symbol) / f.diff(r)).subs(r, self)

    def _parts(self, printer: Any) -> list[str]:
        return [
            printer._print(part) for part in (self.function.expr, self.args[1], *self.function.variables, self.args[2])
        ]

    def _sympystr(self, printer: Any) -> str:
        return "root({} = 0, {} < {} < {})".format(*self._parts(printer))

    def _latex(self, printer: Any) -> str:
        return r"\operatorname*{{root}}_{{{1} < {2} < {3}}}\left\{{{0} = 0\right\}}".format(*self._parts(printer))


class Argmin(Root):
    """The same for the slope of a function with one valley, but an end of the range if the slope keeps its sign."""

    def computed(self, walk: Walk) -> Value:
        slope = walk.of(self.function)
        (low, high) = (real(walk(end)) for end in self.args[1:])
        if mp.isfinite(low + high):
            inset = (high - low) * mp.mpf(2) ** (-mp.mp.prec // 2)
            if slope(low + inset) >= 0:
                return low
            if slope(high - inset) <= 0:
                return high
        return super().computed(walk)

    def _sympystr(self, printer: Any) -> str:
        return f"clipped {super()._sympystr(printer)}"

    def _latex(self, printer: Any) -> str:
        return super()._latex(printer).replace("{root}", r"{clipped\,root}", 1)


class OverRoots(Implicit):
    """OverRoots(Lambda(r, term), c_n, ..., c_0): the sum over the polynomial's roots with negative real part."""

    @property
    def term(self) -> sp.Lambda:
        return self.args[0]

    def computed(self, walk: Walk) -> Value:
        term = walk.of(self.term)
        return mp.re(walk.sum([term(root) for root in walk.roots(self.args[1:])]))

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr | None:
        if any(coefficient.has(symbol) for coefficient in self.args[1:]):
            return None
        return OverRoots(sp.Lambda(self.term.variables, self.term.expr.diff(symbol)), *self.args[1:])

    def _parts(self, printer: Any) -> list[str]:
        (r,) = self.term.variables
        polynomial = sp.Add(*(c * r**n for n, c in enumerate(reversed(self.args[1:]))))
        return [printer._print(part) for part in (self.term.expr, r, polynomial)]

    def _sympystr(self, printer: Any) -> str:
        return "sum({} over Re {} < 0 with {} = 0)".format(*self._parts(printer))

    def _latex(self, printer: Any) -> str:
        return r"\sum_{{\substack{{\operatorname{{Re}} {1} < 0 \\ {2} = 0}}}} {0}".format(*self._parts(printer))


class OtherRoots(Implicit):
    """OtherRoots(r, c_n, ..., c_0): the product of q/(q - r) over the other roots q with negative real part."""

    is_real = None  # type: ignore[assignment]

    def computed(self, walk: Walk) -> Value:
        root = walk(self.args[0])
        others = sorted(walk.roots(self.args[1:]), key=lambda q: abs(q - root))[1:]
        return mp.fprod(q / (q - root) for q in others)

    def _sympystr(self, printer: Any) -> str:
        return f"product(q/(q - {printer._print(self.args[0])}) over the other roots q)"

    def _latex(self, printer: Any) -> str:
        return r"\prod_{{q \ne {0}}} \frac{{q}}{{q - {0}}}".format(printer._print(self.args[0]))


class RootPart(Implicit):
    """RootPart(k, part, c_n, ..., c_0): the real (0) or imaginary (1) part of the kth root from the left."""

    def __new__(cls, index: int, part: int, *coefficients: sp.Expr) -> "RootPart":
        return super().__new__(cls, sp.Integer(index), sp.Integer(part), *coefficients)

    def computed(self, walk: Walk) -> Value:
        roots = _sorted_roots(tuple(real(walk(coefficient)) for coefficient in self.args[2:]), mp.mp.prec)
        return (mp.im if self.args[1] else mp.re)(roots[int(self.args[0]) - 1])

    def _polynomial(self) -> sp.Expr:
        return sp.Add(*(c * sp.Symbol("s") ** n for n, c in enumerate(reversed(self.args[2:]))))

    def _sympystr(self, printer: Any) -> str:
        return f"{'Im' if self.args[1] else 'Re'} root_{self.args[0]}({printer._print(self._polynomial())} = 0)"

    def _latex(self, printer: Any) -> str:
        part, polynomial = "Im" if self.args[1] else "Re", printer._print(self._polynomial())
        return rf"\operatorname{{{part}}} \operatorname{{root}}_{{{self.args[0]}}}\left\{{{polynomial} = 0\right\}}"


@lru_cache(maxsize=64)
def _sorted_roots(coefficients: tuple[mp.mpf, ...], precision: int) -> list[mp.mpf]:
    """The real parts of a conjugate pair differ by rounding, so they are compared in fewer digits."""
    return sorted(
        polynomial_roots(list(coefficients)), key=lambda root: (float(f"{float(mp.re(root)):.12g}"), mp.im(root))
    )


class Named(Implicit):
    """Named(name, Lambda(x, f), point): f at the point, printed as name(point)."""

    def computed(self, walk: Walk) -> Value:
        return walk.of(self.args[1])(walk(self.args[2]))

    def written_out(self) -> sp.Expr:
        return self.args[1](self.args[2])

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        return self.written_out().diff(symbol)

    def _sympystr(self, printer: Any) -> str:
        return printer._print(sp.Function(self.args[0].name)(self.args[2]))

    _latex = _sympystr


class Hh(Computable, sp.Function):
    """Hh(n, z): the integral of (t - z)^n exp(-t^2/2)/n! over t > z, a repeated integral of the normal tail.

    It solves y'' + z y' = n y and vanishes at infinity. In parabolic cylinder functions it is exp(-z^2/4) D(-n-1, z).
    """

    def computed(self, walk: Walk) -> Value:
        return repeated_normal_tail(*walk.arguments(self))

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        if argindex != 2:
            raise sp.core.function.ArgumentIndexError(self, argindex)
        return -Hh(self.args[0] - 1, self.args[1])

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        written = (
            rf"\operatorname{{Hh}}_{{{printer._print(self.args[0])}}}\!\left({printer._print(self.args[1])}\right)"
        )
        return written if exp is None else f"{written}^{{{exp}}}"


class NamedMatrix(Computable, sp.Basic):
    """NamedMatrix(name, row, row, ...): a matrix, or a vector as one column, that is printed by its name."""

    @classmethod
    def of(cls, name: str, rows: Any) -> "NamedMatrix":
        return cls(Str(name), *(sp.Tuple(*row) for row in rows))

    @cached_property
    def free_symbols(self) -> set[sp.Symbol]:
        return {symbol for row in self.rows for symbol in row.free_symbols}

    def computed(self, walk: Walk) -> Value:
        return mp.matrix([[real(walk(entry)) for entry in row] for row in self.rows])

    @property
    def rows(self) -> tuple[sp.Tuple, ...]:
        return self.args[1:]

    def _sympystr(self, printer: Any) -> str:
        return printer._print(sp.Symbol(self.args[0].name))

    _latex = _sympystr


class Transposed(Computable, sp.Basic):
    def computed(self, walk: Walk) -> Value:
        return walk(self.args[0]).T

    def _sympystr(self, printer: Any) -> str:
        return f"transpose({printer._print(self.args[0])})"

    def _latex(self, printer: Any) -> str:
        return rf"{{{printer._print(self.args[0])}}}^{{\top}}"


class Inverse(Computable, sp.Basic):
    """The inverse of the product of its arguments."""

    def computed(self, walk: Walk) -> Value:
        return _inverse(tuple(tuple(map(tuple, walk(factor).tolist())) for factor in self.args), mp.mp.prec)

    def _sympystr(self, printer: Any) -> str:
        return f"inverse({' @ '.join(map(printer._print, self.args))})"

    def _latex(self, printer: Any) -> str:
        return rf"\left({' '.join(map(printer._print, self.args))}\right)^{{-1}}"


class Entry(Implicit):
    """Entry(i, factor, ...): row i, from 1, of a product of matrices that has one column; i = 0 marks a scalar.

    A system with many unknowns is kept this way, as its symbolic solution would have factorially many terms.
    """

    def __new__(cls, index: int, *factors: sp.Basic) -> "Entry":
        return super().__new__(cls, sp.Integer(index), *factors)

    def computed(self, walk: Walk) -> Value:
        # The rows of one product share it. It is taken from the right, so that it stays a single column.
        if (factors := sp.Tuple(*self.args[1:])) not in walk.known:
            walk.known[factors] = reduce(lambda right, left: left * right, map(walk, reversed(factors)))
        return walk.known[factors][max(int(self.args[0]) - 1, 0)]

    def _sympystr(self, printer: Any) -> str:
        index, *factors = self.args
        return f"({' @ '.join(map(printer._print, factors))})" + (f"_{index}" if index else "")

    def _latex(self, printer: Any) -> str:
        index, *factors = self.args
        return rf"\left({' '.join(map(printer._print, factors))}\right)" + (f"_{{{index}}}" if index else "")


@lru_cache(maxsize=32)
def _inverse(factors: tuple[tuple[tuple[mp.mpf, ...], ...], ...], precision: int) -> mp.matrix:
    matrix = reduce(operator.mul, map(mp.matrix, factors))
    # mpmath would take a matrix whose rows or columns differ much in size for a singular one.
    columns = mp.diag([1 / (mp.norm(matrix[:, k], mp.inf) or 1) for k in range(matrix.cols)])
    rows = mp.diag([1 / (mp.norm((matrix * columns)[i, :], mp.inf) or 1) for i in range(matrix.rows)])
    return columns * mp.inverse(rows * matrix * columns) * rows
