"""Laws with elementary formulas."""

from typing import Any

import sympy as sp

from derive.errors import RuinlabError
from derive.laws.base import Law, Need


class Exponential(Law):
    signatures = (("rate",), ("mean",))

    @property
    def rate(self) -> sp.Expr:
        return self.scalar("rate") if "rate" in self.arguments else 1 / self.scalar("mean")

    def tail(self, y: sp.Expr) -> sp.Expr:
        return sp.exp(-self.rate * y)

    def density(self, y: sp.Expr) -> sp.Expr:
        return self.rate * self.tail(y)

    def mgf_limit(self) -> sp.Expr:
        return self.rate

    def integrated_tail(self, y: sp.Expr) -> sp.Expr:
        return (1 - self.tail(y)) / self.rate

    def stop_loss(self, y: sp.Expr) -> sp.Expr:
        return self.tail(y) / self.rate

    def partial_moment(self, order: sp.Expr, tilt: sp.Expr, low: sp.Expr, high: sp.Expr) -> sp.Expr:
        decay = self.rate - tilt

        def beyond(y: sp.Expr) -> sp.Expr:
            if y == sp.oo:
                return sp.S.Zero
            upper = sp.gamma(order + 1) if y == 0 else sp.uppergamma(order + 1, decay * y)
            return self.rate * upper / decay ** (order + 1)

        return beyond(low) - beyond(high)


class Lomax(Law):
    """The Pareto law shifted to start at zero."""

    signatures = (("shape", "scale"),)

    def tail(self, y: sp.Expr) -> sp.Expr:
        return (self.scalar("scale") / (self.scalar("scale") + y)) ** self.scalar("shape")

    def density(self, y: sp.Expr) -> sp.Expr:
        return self.scalar("shape") / (self.scalar("scale") + y) * self.tail(y)

    def mgf_limit(self) -> sp.Expr:
        return sp.S.Zero

    def _power_integral(self, power: sp.Expr, y: sp.Expr) -> sp.Expr:
        """The integral of w^(power - 1) from 1 to 1 + y/scale."""
        if y == sp.oo:
            return -1 / power
        ratio = self.scalar("scale") / (self.scalar("scale") + y)
        return sp.Piecewise((-sp.log(ratio), sp.Eq(power, 0)), ((1 - ratio ** (-power)) / -power, True))

    def integrated_tail(self, y: sp.Expr) -> sp.Expr:
        return self.scalar("scale") * self._power_integral(1 - self.scalar("shape"), y)

    def stop_loss(self, y: sp.Expr) -> sp.Expr:
        shape, scale = self.scalar("shape"), self.scalar("scale")
        return sp.Piecewise((scale / (shape - 1) * (scale / (scale + y)) ** (shape - 1), shape > 1), (sp.oo, True))

    def partial_moment(self, order: sp.Expr, tilt: sp.Expr, low: sp.Expr, high: sp.Expr) -> sp.Expr:
        shape, scale = self.scalar("shape"), self.scalar("scale")
        if tilt != 0 or not order.is_Integer:
            value = super().partial_moment(order, tilt, low, high)
        elif (low, high) == self.support():
            value = sp.factorial(order) * scale**order / sp.Mul(*(shape - j for j in range(1, order + 1)))
        else:
            # Y = scale (w - 1), where w has the density shape w^(-shape - 1): expand the power.
            terms = (
                sp.binomial(order, j)
                * (-1) ** (order - j)
                * (self._power_integral(j - shape, high) - self._power_integral(j - shape, low))
                for j in range(order + 1)
            )
            value = shape * scale**order * sp.Add(*terms)
        return sp.Piecewise((value, shape > order), (sp.oo, True)) if high == sp.oo and tilt == 0 else value

    def laplace(self, s: sp.Expr) -> sp.Expr:
        shape, scale = self.scalar("shape"), self.scalar("scale")
        return shape * sp.exp(scale * s) * sp.expint(shape + 1, scale * s)


class Pareto(Law):
    """The tail is (min/y)^shape, from `min` on."""

    signatures = (("shape", "min"),)

    def __init__(self, variable: sp.Symbol, arguments: dict[str, Any]) -> None:
        if "scale" in arguments:
            raise RuinlabError(
                "which Pareto law is meant? Pareto(shape=, min=) starts at min, with the tail (min/y)^shape; "
                "Lomax(shape=, scale=) starts at 0, with the tail (scale/(scale + y))^shape."
            )
        super().__init__(variable, arguments)

    def support(self) -> tuple[sp.Expr, sp.Expr]:
        return self.scalar("min"), sp.oo

    def tail(self, y: sp.Expr) -> sp.Expr:
        return (self.scalar("min") / y) ** self.scalar("shape")

    def density(self, y: sp.Expr) -> sp.Expr:
        return self.scalar("shape") / y * self.tail(y)

    def mgf_limit(self) -> sp.Expr:
        return sp.S.Zero

    def stop_loss(self, y: sp.Expr) -> sp.Expr:
        shape = self.scalar("shape")
        return sp.Piecewise((y * self.tail(y) / (shape - 1), shape > 1), (sp.oo, True))

    def partial_moment(self, order: sp.Expr, tilt: sp.Expr, low: sp.Expr, high: sp.Expr) -> sp.Expr:
        shape, least = self.scalar("shape"), self.scalar("min")
        if tilt != 0:
            return super().partial_moment(order, tilt, low, high)
        factor, excess = shape * least**order, shape - order
        if high == sp.oo:
            return sp.Piecewise((factor * (least / low) ** excess / excess, excess > 0), (sp.oo, True))
        between = factor * ((least / low) ** excess - (least / high) ** excess) / excess
        return sp.Piecewise((factor * sp.log(high / low), sp.Eq(excess, 0)), (between, True))


class Uniform(Law):
    signatures = (("min", "max"),)

    def support(self) -> tuple[sp.Expr, sp.Expr]:
        return self.scalar("min"), self.scalar("max")

    def requirements(self) -> list[Need]:
        low, high = self.support()
        return [(low >= 0, "the min of Uniform cannot be negative"), (low < high, "Uniform needs min < max")]

    def tail(self, y: sp.Expr) -> sp.Expr:
        return (self.scalar("max") - y) * self.density(y)

    def density(self, y: sp.Expr) -> sp.Expr:
        return 1 / (self.scalar("max") - self.scalar("min"))

    def mgf_limit(self) -> sp.Expr:
        return sp.oo

    def stop_loss(self, y: sp.Expr) -> sp.Expr:
        return (self.scalar("max") - y) * self.tail(y) / 2

    def partial_moment(self, order: sp.Expr, tilt: sp.Expr, low: sp.Expr, high: sp.Expr) -> sp.Expr:
        if tilt == 0:
            return (high ** (order + 1) - low ** (order + 1)) / (order + 1) * self.density(low)
        if order == 0:
            return (sp.exp(tilt * high) - sp.exp(tilt * low)) / tilt * self.density(low)
        return super().partial_moment(order, tilt, low, high)


class Normal(Law):
    """The one law that takes either sign, for a year's result or for the logarithm of a jump in a price."""

    signatures = (("mean", "sd"),)

    def support(self) -> tuple[sp.Expr, sp.Expr]:
        return -sp.oo, sp.oo

    def requirements(self) -> list[Need]:
        return [(self.scalar("sd") > 0, "the sd of Normal must be positive")]

    def bulk(self) -> tuple[sp.Expr, sp.Expr]:
        return self.scalar("mean") - 10 * self.scalar("sd"), sp.oo

    def _standard(self, y: sp.Expr) -> sp.Expr:
        return (y - self.scalar("mean")) / self.scalar("sd")

    def tail(self, y: sp.Expr) -> sp.Expr:
        return sp.Integer(y == -sp.oo) if y.is_infinite else sp.erfc(self._standard(y) / sp.sqrt(2)) / 2

    def density(self, y: sp.Expr) -> sp.Expr:
        return sp.exp(-(self._standard(y) ** 2) / 2) / (sp.sqrt(2 * sp.pi) * self.scalar("sd"))

    def mgf_limit(self) -> sp.Expr:
        return sp.oo

    def integral(self, function: sp.Expr, low: sp.Expr, high: sp.Expr) -> sp.Expr:
        """Over the standard normal law, so that quadrature knows where the mass lies."""
        z = sp.Dummy("z")
        shown = function.xreplace({self.variable: self.scalar("mean") + self.scalar("sd") * z})
        ends = (end if end.is_infinite else self._standard(end) for end in (low, high))
        return sp.Integral(shown * sp.exp(-(z**2) / 2) / sp.sqrt(2 * sp.pi), (z, *ends))

    def mgf(self, r: sp.Expr) -> sp.Expr:
        return sp.exp(self.scalar("mean") * r + (self.scalar("sd") * r) ** 2 / 2)

    def partial_moment(self, order: sp.Expr, tilt: sp.Expr, low: sp.Expr, high: sp.Expr) -> sp.Expr:
        """A tilt shifts the mean, and integrating by parts lowers the order."""
        mean, variance = self.scalar("mean"), self.scalar("sd") ** 2
        if not order.is_Integer:
            return super().partial_moment(order, tilt, low, high)
        if tilt != 0:
            tilted = Normal(self.variable, {"mean": mean + variance * tilt, "sd": self.scalar("sd")})
            return self.mgf(tilt) * tilted.partial_moment(order, sp.S.Zero, low, high)
        if order == 0:
            return self.probability(low, high)
        first, last = (0 if end.is_infinite else end ** (order - 1) * self.density(end) for end in (low, high))
        lower = (order - 1) * self.partial_moment(order - 2, tilt, low, high) if order > 1 else 0
        return mean * self.partial_moment(order - 1, tilt, low, high) + variance * (lower + first - last)
