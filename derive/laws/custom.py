"""A law given by the user's own tail or density, as a formula in the random variable itself or in y."""

from contextlib import suppress
from functools import cached_property
from typing import Any

import sympy as sp

from derive.algebra.budget import within_steps
from derive.algebra.exact import has_infinity
from derive.algebra.walk import accurate_value, real
from derive.errors import RuinlabError, UnsupportedError
from derive.laws.base import Law, Need

# For one integral or limit; a few seconds' work.
MOST_STEPS = 8_000_000
PROBES = tuple(
    sp.Rational(n) for n in ("1e-6", "1e-3", "0.03", "0.2", "0.5", "0.9", "1.7", "3", "6", "15", "100", "1e4")
)
TINY = sp.Rational(1, 10**13)
DISTANT = (sp.Integer(10**3), sp.Integer(10**5))
# The claim, in the formula.
OWN = sp.Dummy("y", positive=True)


class Custom(Law):
    signatures = tuple(
        (form, *ends) for form in ("tail", "density") for ends in ((), ("min",), ("max",), ("min", "max"))
    )

    def support(self) -> tuple[sp.Expr, sp.Expr]:
        return self.scalar("min") if "min" in self.arguments else sp.S.Zero, self.scalar(
            "max"
        ) if "max" in self.arguments else sp.oo

    @cached_property
    def _given(self) -> sp.Expr:
        given = self.scalar("tail" if "tail" in self.arguments else "density")
        if given.has(sp.Piecewise, sp.Min, sp.Max):
            raise RuinlabError("the formula of Custom must be smooth; give its range by min and max, or use a Mixture.")
        return given

    @cached_property
    def _signs(self) -> dict[sp.Symbol, sp.Dummy]:
        """Integrals and limits are taken for positive parameters, which `requirements` insists on."""
        return {symbol: sp.Dummy(symbol.name, positive=True) for symbol in self._given.free_symbols - {OWN}}

    def _symbolic(self, compute: Any, expression: sp.Expr) -> sp.Expr | None:
        try:
            found = within_steps(MOST_STEPS, lambda: compute(expression.xreplace(self._signs)))
        except (NotImplementedError, TypeError, ValueError, sp.PolynomialError):
            return None
        known = (
            sp.exp,
            sp.log,
            sp.erf,
            sp.erfc,
            sp.atan,
            sp.sin,
            sp.cos,
            sp.tanh,
            sp.sinh,
            sp.cosh,
            sp.gamma,
            sp.Piecewise,
        )
        if found is None or found.has(sp.Integral, sp.Limit, sp.AccumBounds, sp.nan, sp.zoo, sp.I):
            return None
        if not all(isinstance(function, known) for function in found.atoms(sp.Function)):
            return None
        return found.xreplace({dummy: symbol for symbol, dummy in self._signs.items()})

    @cached_property
    def _tail(self) -> sp.Expr:
        if "tail" in self.arguments:
            return self._given
        if (tail := self._beyond(self._given)) is None:
            raise UnsupportedError("this density has no integral in closed form; give Custom the tail instead.")
        return tail

    def _beyond(self, function: sp.Expr) -> sp.Expr | None:
        """Its integral from the claim to the end of the range."""
        z, top = sp.Dummy(positive=True), self.support()[1]
        if (found := self._symbolic(lambda f: sp.integrate(f, (OWN, z, top)), function)) is None:
            return None
        # 1 - erf(z) would be all rounding far out.
        return sp.expand_mul(found.replace(sp.erf, lambda w: 1 - sp.erfc(w))).xreplace({z: OWN})

    @cached_property
    def _stop_loss(self) -> sp.Expr | None:
        found = self._beyond(self._tail)
        return (
            None
            if found is None or found.has(sp.Piecewise) or has_infinity(found.subs(OWN, self.support()[0]))
            else found
        )

    def expressions(self) -> list[sp.Expr]:
        return [*(end for end in self.support() if end != sp.oo), *self._signs]

    def requirements(self) -> list[Need]:
        low, high = self.support()
        inside = [low + (p if high == sp.oo else (high - low) * p / (1 + p)) for p in PROBES]
        start = self.tail(low)
        end = self.tail(low + sp.Integer(10) ** 100 if high == sp.oo else high)
        if start.has(sp.nan, sp.zoo):
            start = self._symbolic(lambda f: sp.limit(f, OWN, low), self._tail) or sp.S.Zero
        total = (
            "the tail of Custom must be 1 at its min" if "tail" in self.arguments else "the density must integrate to 1"
        )
        fades = self._far_tail == 0 if high == sp.oo and self._far_tail is not None else _is_small(end)
        return [
            (sp.And(low >= 0, high == sp.oo or low < high), "Custom needs 0 <= min < max"),
            (sp.And(*(symbol > 0 for symbol in self._signs)), "the parameters in Custom must be positive"),
            (_is_small(start - 1), total),
            (sp.S(fades), "the tail of Custom must fall to 0"),
            (
                sp.And(*(sp.Ge(self.density(y), 0) for y in inside)),
                "the tail of Custom cannot rise, nor its density be negative",
            ),
        ]

    @cached_property
    def _far_tail(self) -> sp.Expr | None:
        return self._symbolic(lambda f: sp.limit(_far_out(f), OWN, sp.oo), self._tail)

    def tail(self, y: sp.Expr) -> sp.Expr:
        return self._tail.xreplace({OWN: y})

    def density(self, y: sp.Expr) -> sp.Expr:
        return (self._given if "density" in self.arguments else -self._given.diff(OWN)).xreplace({OWN: y})

    def _decay(self, scale: sp.Expr, what: str, weight: sp.Expr = sp.S.One) -> sp.Expr:
        def limit(tail: sp.Expr) -> sp.Expr:
            return sp.limit(sp.expand_log(-sp.log(_far_out(tail)), force=True) / scale, OWN, sp.oo)

        rate = self._symbolic(limit, self._tail * weight)
        if rate is None or not self._tends_to(-sp.log(self._tail * weight) / scale, rate):
            raise UnsupportedError(f"whether the law has {what} could not be decided from its formula.")
        return rate

    def _tends_to(self, expression: sp.Expr, limit: sp.Expr) -> bool:
        """SymPy's limits can be wrong, so two distant values must not speak against this one."""
        values = dict.fromkeys(self._signs, sp.Rational(13, 10))
        try:
            near, far = (real(accurate_value(expression, 30, {**values, OWN: point}, {})) for point in DISTANT)
            end = real(accurate_value(limit, 30, values, {}))
        except RuinlabError:
            return True
        return bool(far > near if limit == sp.oo else abs(far - end) <= abs(near - end) + 1e-6 * abs(end))

    @cached_property
    def _exponential_rate(self) -> sp.Expr:
        return sp.oo if self.support()[1] != sp.oo else self._decay(OWN, "exponential moments")

    @cached_property
    def _power(self) -> sp.Expr:
        return self._decay(sp.log(OWN), "finite moments")

    def mgf_limit(self) -> sp.Expr:
        return self._exponential_rate

    def mgf_stays_finite(self) -> sp.Basic:
        if (rate := self._exponential_rate) in (0, sp.oo):
            return sp.false
        with suppress(UnsupportedError):
            return self._decay(sp.log(OWN), "", sp.exp(rate * OWN)) > 1
        return sp.false

    def partial_moment(self, order: sp.Expr, tilt: sp.Expr, low: sp.Expr, high: sp.Expr) -> sp.Expr:
        if order == 1 and tilt == 0 and (excess := self._stop_loss) is not None:
            above = (0 if y == self.support()[1] else excess.xreplace({OWN: y}) + y * self.tail(y) for y in (low, high))
            return sp.S(next(above)) - next(above)
        value = super().partial_moment(order, tilt, low, high)
        return sp.Piecewise((value, self._power > order), (sp.oo, True)) if high == sp.oo and tilt == 0 else value


def _far_out(tail: sp.Expr) -> sp.Expr:
    """With each error function replaced by its leading term for a large claim, as SymPy misjudges their limits."""

    def leading(w: sp.Expr) -> sp.Expr:
        end = sp.limit(w, OWN, sp.oo) if w.has(OWN) else w
        if end not in (sp.oo, -sp.oo):
            return sp.erfc(w)
        return sp.exp(-(w**2)) / (w * sp.sqrt(sp.pi)) + (2 if end == -sp.oo else 0)

    if not tail.has(sp.erf, sp.erfc):
        return tail
    constant, varying = sp.factor_terms(tail).as_independent(OWN, as_Add=False)
    size = sp.Dummy(positive=True) if constant.has(sp.erf, sp.erfc) else constant
    return size * sp.expand_mul(varying.replace(sp.erf, lambda w: 1 - sp.erfc(w))).replace(sp.erfc, leading)


def _is_small(value: sp.Expr) -> sp.Basic:
    return sp.false if value.has(sp.nan, sp.zoo) else sp.And(value < TINY, value > -TINY)
