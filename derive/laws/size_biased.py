"""Laws whose partial moments are incomplete gamma, beta or normal integrals."""

import sympy as sp

from derive.algebra.special import BetaHead, GammaDensity, GammaHead, GammaTail, LogNormalTail
from derive.laws.base import Law, Need, whole_number


class SizeBiased(Law):
    """A law whose partial moments are its moments times the probabilities of a related law."""

    def whole(self, order: sp.Expr) -> sp.Expr:
        """E Y^order, where that is finite."""
        raise NotImplementedError

    def below(self, order: sp.Expr, y: sp.Expr) -> sp.Expr:
        """The share of that moment up to y."""
        raise NotImplementedError

    def above(self, order: sp.Expr, y: sp.Expr) -> sp.Expr:
        raise NotImplementedError

    def partial_moment(self, order: sp.Expr, tilt: sp.Expr, low: sp.Expr, high: sp.Expr) -> sp.Expr:
        if tilt != 0:
            return super().partial_moment(order, tilt, low, high)
        if high == sp.oo:
            return self.whole(order) * (1 if low == 0 else self.above(order, low))
        if low == 0:
            return self.whole(order) * self.below(order, high)
        return self.whole(order) * (self.above(order, low) - self.above(order, high))


class Gamma(SizeBiased):
    signatures = (("shape", "rate"), ("shape", "scale"))

    @property
    def rate(self) -> sp.Expr:
        return self.scalar("rate") if "rate" in self.arguments else 1 / self.scalar("scale")

    def tail(self, y: sp.Expr) -> sp.Expr:
        return self.above(sp.S.Zero, y)

    def density(self, y: sp.Expr) -> sp.Expr:
        return self.rate * GammaDensity(self.scalar("shape"), self.rate * y)

    def mgf_limit(self) -> sp.Expr:
        return self.rate

    def whole(self, order: sp.Expr) -> sp.Expr:
        shape = self.scalar("shape")
        if order.is_Integer:
            return sp.Mul(*(shape + j for j in range(order))) / self.rate**order
        return sp.gamma(shape + order) / sp.gamma(shape) / self.rate**order

    def below(self, order: sp.Expr, y: sp.Expr) -> sp.Expr:
        return GammaHead(self.scalar("shape") + order, self.rate * y)

    def above(self, order: sp.Expr, y: sp.Expr) -> sp.Expr:
        return GammaTail(self.scalar("shape") + order, self.rate * y)

    def partial_moment(self, order: sp.Expr, tilt: sp.Expr, low: sp.Expr, high: sp.Expr) -> sp.Expr:
        if tilt == 0 or high != sp.oo:
            return super().partial_moment(order, tilt, low, high)
        tilted = Gamma(self.variable, {"shape": self.scalar("shape"), "rate": self.rate - tilt})
        shape = self.scalar("shape")
        # SymPy would raise a numerical rate to a large power exactly.
        growth = (
            (1 - tilt / self.rate) ** -shape if shape.is_Number and shape > 100 else (self.rate / tilted.rate) ** shape
        )
        return growth * tilted.partial_moment(order, sp.S.Zero, low, high)


class Erlang(Gamma):
    def requirements(self) -> list[Need]:
        return [*super().requirements(), whole_number(self.scalar("shape"), "the shape of Erlang")]


class Weibull(SizeBiased):
    signatures = (("shape", "scale"),)

    def _hazard(self, y: sp.Expr) -> sp.Expr:
        return sp.S.Zero if y == 0 else (y / self.scalar("scale")) ** self.scalar("shape")

    def tail(self, y: sp.Expr) -> sp.Expr:
        return sp.exp(-self._hazard(y))

    def density(self, y: sp.Expr) -> sp.Expr:
        return self.scalar("shape") / y * self._hazard(y) * self.tail(y)

    def mgf_limit(self) -> sp.Expr:
        shape = self.scalar("shape")
        return sp.Piecewise((0, shape < 1), (sp.oo, shape > 1), (1 / self.scalar("scale"), True))

    def whole(self, order: sp.Expr) -> sp.Expr:
        return self.scalar("scale") ** order * sp.gamma(1 + order / self.scalar("shape"))

    def below(self, order: sp.Expr, y: sp.Expr) -> sp.Expr:
        return GammaHead(1 + order / self.scalar("shape"), self._hazard(y))

    def above(self, order: sp.Expr, y: sp.Expr) -> sp.Expr:
        return GammaTail(1 + order / self.scalar("shape"), self._hazard(y))


class Lognormal(SizeBiased):
    """By the mean mu and the standard deviation sigma of log Y, or by Y's mean and coefficient of variation."""

    signatures = (("mu", "sigma"), ("mean", "cv"))

    @property
    def sigma(self) -> sp.Expr:
        return self.scalar("sigma") if "sigma" in self.arguments else sp.sqrt(sp.log(1 + self.scalar("cv") ** 2))

    @property
    def mu(self) -> sp.Expr:
        return self.scalar("mu") if "mu" in self.arguments else sp.log(self.scalar("mean")) - self.sigma**2 / 2

    def requirements(self) -> list[Need]:
        if "cv" in self.arguments:
            return super().requirements()
        return [(self.sigma > 0, "the sigma of Lognormal must be positive")]

    def _relative(self, order: sp.Expr, y: sp.Expr) -> sp.Expr:
        return y * sp.exp(-self.mu - order * self.sigma**2)

    def tail(self, y: sp.Expr) -> sp.Expr:
        return self.above(sp.S.Zero, y)

    def density(self, y: sp.Expr) -> sp.Expr:
        mu, sigma = self.mu, self.sigma
        return sp.exp(-(((sp.log(y) - mu) / sigma) ** 2) / 2) / (y * sigma * sp.sqrt(2 * sp.pi))

    def mgf_limit(self) -> sp.Expr:
        return sp.S.Zero

    def whole(self, order: sp.Expr) -> sp.Expr:
        if "cv" in self.arguments:
            return self.scalar("mean") ** order * (1 + self.scalar("cv") ** 2) ** (order * (order - 1) / 2)
        return sp.exp(order * self.mu + (order * self.sigma) ** 2 / 2)

    def below(self, order: sp.Expr, y: sp.Expr) -> sp.Expr:
        return sp.S.Zero if y == 0 else LogNormalTail(self._relative(order, y), -self.sigma)

    def above(self, order: sp.Expr, y: sp.Expr) -> sp.Expr:
        return LogNormalTail(self._relative(order, y), self.sigma)


class Burr(SizeBiased):
    """The tail is (1 + (y/scale)^shape2)^-shape1."""

    signatures = (("shape1", "shape2", "scale"),)

    def _odds(self, y: sp.Expr) -> sp.Expr:
        return sp.S.Zero if y == 0 else (y / self.scalar("scale")) ** self.scalar("shape2")

    def _shapes(self, order: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        return self.scalar("shape1") - order / self.scalar("shape2"), 1 + order / self.scalar("shape2")

    def tail(self, y: sp.Expr) -> sp.Expr:
        return (1 + self._odds(y)) ** -self.scalar("shape1")

    def density(self, y: sp.Expr) -> sp.Expr:
        return self.scalar("shape1") * self.scalar("shape2") / y * self._odds(y) / (1 + self._odds(y)) * self.tail(y)

    def mgf_limit(self) -> sp.Expr:
        return sp.S.Zero

    def whole(self, order: sp.Expr) -> sp.Expr:
        a, b = self._shapes(order)
        return self.scalar("scale") ** order * sp.gamma(a) * sp.gamma(b) / sp.gamma(self.scalar("shape1"))

    def below(self, order: sp.Expr, y: sp.Expr) -> sp.Expr:
        near = BetaHead(*self._shapes(order)[::-1], self._odds(y) / (1 + self._odds(y)))
        return sp.Piecewise((near, y < self.scalar("scale")), (1 - self.above(order, y), True))

    def above(self, order: sp.Expr, y: sp.Expr) -> sp.Expr:
        return BetaHead(*self._shapes(order), 1 / (1 + self._odds(y)))

    def partial_moment(self, order: sp.Expr, tilt: sp.Expr, low: sp.Expr, high: sp.Expr) -> sp.Expr:
        if tilt != 0:
            return super().partial_moment(order, tilt, low, high)
        otherwise = sp.oo if high == sp.oo else Law.partial_moment(self, order, tilt, low, high)
        finite = self._shapes(order)[0] > 0
        if finite is sp.false:
            return otherwise
        return sp.Piecewise((super().partial_moment(order, tilt, low, high), finite), (otherwise, True))
