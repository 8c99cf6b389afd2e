"""The time until a Markov chain is absorbed. Its tail is a sum of terms c y^k exp(r y), one for each pole."""

from functools import cached_property

import sympy as sp

from derive.errors import RuinlabError
from derive.laws.base import Law, Need
from derive.laws.discrete import distribution_needs

MOST_PHASES = 20
DIGITS = 80
_S = sp.Dummy("s")


class PhaseType(Law):
    signatures = (("initial", "generator"),)

    @cached_property
    def _matrices(self) -> tuple[sp.Matrix, sp.Matrix]:
        initial, rows = self.arguments["initial"], self.arguments["generator"]
        size = len(initial) if isinstance(initial, tuple) else 0
        lists = [initial, *rows] if isinstance(rows, tuple) and len(rows) == size else [()]
        square = all(isinstance(row, tuple) and len(row) == size for row in lists)
        if not (0 < size <= MOST_PHASES and square and all(isinstance(e, sp.Expr) for row in lists for e in row)):
            raise RuinlabError(
                f"PhaseType needs 1 to {MOST_PHASES} initial probabilities, and a square generator of that size."
            )
        return sp.Matrix([initial]), sp.Matrix(rows)

    def expressions(self) -> list[sp.Expr]:
        return [entry for matrix in self._matrices for entry in matrix]

    def requirements(self) -> list[Need]:
        initial, generator = self._matrices
        off = [generator[i, j] >= 0 for i in range(generator.rows) for j in range(generator.rows) if i != j]
        sums = [total <= 0 for total in generator * sp.ones(generator.rows, 1)]
        return [
            *distribution_needs(list(initial), "the initial probabilities"),
            (sp.And(*off), "the generator cannot be negative off its diagonal"),
            (sp.And(*sums), "a row of the generator cannot have a positive sum"),
            (sp.Ne(generator.det(method="berkowitz"), 0), "every phase must lead to absorption"),
        ]

    @cached_property
    def _transform(self) -> sp.Expr:
        """Of the tail, in lowest terms. A rank-one update gives it as a ratio of characteristic polynomials."""
        initial, generator = self._matrices
        matrices = generator, generator - sp.ones(generator.rows, 1) * initial
        plain, updated = (sp.Poly(matrix.charpoly().all_coeffs(), _S).as_expr() for matrix in matrices)
        return sp.factor((updated - plain) / plain)

    @cached_property
    def _poles(self) -> dict[sp.Expr, int]:
        """Those of higher factors are found to 80 digits."""
        poles = {}
        for factor, count in sp.factor_list(sp.denom(self._transform), _S)[1]:
            if (polynomial := sp.Poly(factor, _S)).degree() == 1:
                poles[-polynomial.TC() / polynomial.LC()] = count
            elif factor.free_symbols - {_S} and polynomial.degree():
                raise RuinlabError("a generator that holds parameters must be triangular; otherwise give numbers.")
            elif polynomial.degree():
                poles |= dict.fromkeys(polynomial.nroots(n=DIGITS, maxsteps=500), count)
        return poles

    def _inverted(self, power: int, y: sp.Expr) -> sp.Expr:
        """The tail, integrated `power` times from y to infinity; differentiated, with a change of sign, for -1."""
        if y == sp.oo:
            return sp.S.Zero
        top, bottom = sp.fraction(self._transform)
        total, top = sp.S.Zero, top * (-_S) ** -power / sp.Poly(bottom, _S).LC()
        for pole, count in self._poles.items():
            rest = top / sp.Mul(*((_S - other) ** n for other, n in self._poles.items() if other != pole))
            for k in range(count):
                weight = rest.diff(_S, count - 1 - k).xreplace({_S: pole}) / (
                    sp.factorial(k) * sp.factorial(count - 1 - k)
                )
                if not weight.has(sp.Float) and not pole.has(sp.Float):
                    total += sp.factor(weight) * y**k * sp.exp(pole * y)
                    continue
                (a, b), (decay, turn) = (map(_rational, z.evalf(DIGITS).as_real_imag()) for z in (weight, pole))
                total += y**k * sp.exp(decay * y) * (a * sp.cos(turn * y) - b * sp.sin(turn * y))
        return total

    def tail(self, y: sp.Expr) -> sp.Expr:
        return sp.S.One if y == 0 else self._inverted(0, y)

    def density(self, y: sp.Expr) -> sp.Expr:
        return self._inverted(-1, y)

    def stop_loss(self, y: sp.Expr) -> sp.Expr:
        return self._inverted(1, y)

    def integrated_tail(self, y: sp.Expr) -> sp.Expr:
        return sp.S.Zero if y == 0 else self.moment(1) - self.stop_loss(y)

    def mgf_limit(self) -> sp.Expr:
        return sp.Min(*(-_rational(sp.re(pole)) if pole.has(sp.Float) else -pole for pole in self._poles))

    def partial_moment(self, order: sp.Expr, tilt: sp.Expr, low: sp.Expr, high: sp.Expr) -> sp.Expr:
        if order.is_Integer and (low, high) == self.support():
            return sp.factor((-1) ** order * (1 - _S * self._transform).diff(_S, order)).subs(_S, -tilt)
        if tilt != 0 or not order.is_Integer:
            return super().partial_moment(order, tilt, low, high)

        def beyond(y: sp.Expr) -> sp.Expr:
            terms = (sp.ff(order, k) * y ** (order - k) * self._inverted(k, y) for k in range(order + 1))
            return sp.S.Zero if y == sp.oo else sp.Add(*terms)

        return beyond(low) - beyond(high)


def _rational(number: sp.Expr) -> sp.Rational:
    return sp.Rational(str(number))
