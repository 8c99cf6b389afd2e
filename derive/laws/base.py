"""What every law provides. A new law needs its arguments, its tail and its density; the rest has defaults."""

from typing import TYPE_CHECKING, Any, ClassVar

import sympy as sp

from derive.algebra.exact import DIGITS
from derive.errors import RuinlabError, unknown
from derive.language.parser import Call

if TYPE_CHECKING:
    from derive.laws.sources import Sample

Need = tuple[sp.Basic, str]


def whole_number(value: sp.Expr, what: str) -> Need:
    return sp.Le(value, sp.floor(value)), f"{what} must be a whole number"


class Declared:
    """Something declared under [random], built from keyword arguments."""

    # The accepted sets of argument names.
    signatures: ClassVar[tuple[tuple[str, ...], ...]]

    def __init__(self, variable: sp.Symbol, arguments: dict[str, Any]) -> None:
        name, known = type(self).__name__, {name for signature in self.signatures for name in signature}
        for argument in arguments:
            if argument not in known:
                raise RuinlabError(f"{name}: {unknown('argument', argument, known)}")
        if set(arguments) not in map(set, self.signatures):
            forms = " or ".join(f"{name}({', '.join(f'{a}=...' for a in s)})" for s in self.signatures)
            asks = " Is that number the rate or the scale, its inverse?" if {"rate", "scale"} <= known else ""
            raise RuinlabError(f"write {forms}.{asks}")
        self.variable, self.arguments = variable, arguments

    def scalar(self, name: str) -> sp.Expr:
        if not isinstance(self.arguments[name], sp.Expr):
            raise RuinlabError(f"the {name} of {type(self).__name__} must be a number or a formula.")
        value = self.arguments[name]
        # SymPy would factorise for ever to raise a fraction to such a power exactly.
        return sp.Float(value, DIGITS) if name.startswith("shape") and value.is_Rational and value.q > 1000 else value

    def expressions(self) -> list[sp.Expr]:
        return [self.scalar(name) for name in self.arguments]

    def parts(self) -> list["Law"]:
        """The laws inside this one that have variables of their own."""
        return []

    def requirements(self) -> list[Need]:
        """Conditions on the arguments, each with what to say if it fails. By default all are positive."""
        return [
            (self.scalar(name) > 0, f"the {name} of {type(self).__name__} must be positive") for name in self.arguments
        ]


class Counter(Declared):
    """A counting process."""

    @property
    def rate(self) -> sp.Expr:
        """The mean number of events per unit time, in the long run."""
        raise NotImplementedError


class Poisson(Counter):
    signatures = (("rate",),)

    @property
    def rate(self) -> sp.Expr:
        return self.scalar("rate")

    def requirements(self) -> list[Need]:
        return [(self.rate >= 0, "the rate of Poisson cannot be negative")]


class Law(Declared):
    """The law of a random variable Y, which is not negative unless its `support` says so.

    A formula that holds on part of the parameter space is a Piecewise, infinite where the integral diverges.
    """

    @property
    def sample(self) -> "Sample | None":
        """The claims, if the law is empirical."""
        return None

    @property
    def is_tabulated(self) -> bool:
        """Whether the law is known by numbers only."""
        return False

    def support(self) -> tuple[sp.Expr, sp.Expr]:
        return sp.S.Zero, sp.oo

    def bulk(self) -> tuple[sp.Expr, sp.Expr]:
        """The support, with a finite lower end below which less lies than a double can show."""
        return self.support()

    def kinks(self) -> list[sp.Expr]:
        """Points inside the support at which the density is not smooth, though no formula shows it."""
        return []

    def tail(self, y: sp.Expr) -> sp.Expr:
        """P(Y > y), for y in the support."""
        raise NotImplementedError

    def density(self, y: sp.Expr) -> sp.Expr:
        raise NotImplementedError

    def mgf_limit(self) -> sp.Expr:
        """The end of the domain of E exp(rY): zero for a heavy tail."""
        raise NotImplementedError

    def mgf_stays_finite(self) -> sp.Basic:
        """The condition under which E exp(rY) is finite at a positive `mgf_limit` itself."""
        return sp.false

    def partial_moment(self, order: sp.Expr, tilt: sp.Expr, low: sp.Expr, high: sp.Expr) -> sp.Expr:
        """E[Y^order exp(tilt Y); low < Y <= high], for limits in the support."""
        return self.integral(self.variable**order * sp.exp(tilt * self.variable), low, high)

    def integral(self, function: sp.Expr, low: sp.Expr, high: sp.Expr) -> sp.Expr:
        """E[function; low < Y <= high], left as an integral."""
        y = sp.Dummy("y")
        return sp.Integral(function.xreplace({self.variable: y}) * self.density(y), (y, low, high))

    def integrated_tail(self, y: sp.Expr) -> sp.Expr:
        """The integral of the tail from 0 to y, which is E min(Y, y)."""
        return self.partial_moment(sp.S.One, sp.S.Zero, self.support()[0], y) + y * self.tail(y)

    def stop_loss(self, y: sp.Expr) -> sp.Expr:
        """The integral of the tail beyond y, E max(Y - y, 0). A form with no cancellation serves the far tail."""
        return self.partial_moment(sp.S.One, sp.S.Zero, y, self.support()[1]) - y * self.tail(y)

    def moment(self, order: int) -> sp.Expr:
        return self.partial_moment(sp.Integer(order), sp.S.Zero, *self.support())

    def mgf(self, r: sp.Expr) -> sp.Expr:
        """E exp(rY), for r below `mgf_limit`."""
        return self.partial_moment(sp.S.Zero, r, *self.support())

    def laplace(self, s: sp.Expr) -> sp.Expr:
        """E exp(-sY), for Re s > 0, in a form that continues analytically to the cut plane."""
        return self.mgf(-s)

    def probability(self, low: sp.Expr, high: sp.Expr) -> sp.Expr:
        """P(low < Y <= high), for limits in the support."""
        bottom, top = self.support()
        return (sp.S.One if low == bottom else self.tail(low)) - (0 if high == top else self.tail(high))


_DECLARABLE: dict[str, type[Law | Counter]] = {}


def declare(*kinds: type[Law | Counter]) -> None:
    """Let model files use these, by the names of their classes."""
    _DECLARABLE.update({kind.__name__: kind for kind in kinds})


def construct(variable: sp.Symbol, call: Call) -> Law | Counter:
    if call.name not in _DECLARABLE:
        raise unknown("law", call.name, _DECLARABLE)
    return _DECLARABLE[call.name](variable, call.arguments)
