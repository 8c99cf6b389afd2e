"""Integration by parts and exchange of integrals, on an equation with arbitrary coefficient functions.

Notation: a is the diffusion coefficient, b the drift, T(z) the rate of jumps larger than z, nu = -T' their
density (with point masses where T jumps) and J the integral of T from zero.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import sympy as sp

from derive.equations.building import survival_function, unknown_function
from derive.equations.method import Feature
from derive.equations.problem import problem_of
from derive.model.facts import Facts
from derive.record.steps import equation

CHARGED = {Feature.DISCOUNT, Feature.PENALTY}


@dataclass(frozen=True)
class Notation:
    x: sp.Symbol
    s: sp.Symbol
    phi: sp.FunctionClass
    a: sp.FunctionClass
    b: sp.FunctionClass
    nu: sp.FunctionClass
    T: sp.FunctionClass
    J: sp.FunctionClass
    initial: tuple[sp.Symbol, sp.Symbol]

    @classmethod
    def of(cls, facts: Facts) -> "Notation":
        """The unknown is the survival probability or, under a discount or a penalty, the value."""
        structure = facts.structure
        phi = (
            unknown_function(facts)
            if structure.step is None and problem_of(facts).features & CHARGED
            else survival_function(facts)
        )
        wishes = (("a", "A"), ("b", "B"), ("nu", "n"), ("T", "Lambda"), ("J", "Q"))
        a, b, nu, tail, integrated = (sp.Function(structure.fresh_name(*wish)) for wish in wishes)
        initial = sp.Symbol(f"{phi}(0)"), sp.Symbol(f"{phi}'(0)")
        return cls(structure.state, structure.fresh("s", "v", "w"), phi, a, b, nu, tail, integrated, initial)

    def antiderivative(self, expression: sp.Expr, variable: sp.Symbol) -> sp.Expr:
        """Of a sum of constants and multiples of nu and T, whose arguments are linear in the variable."""
        primitives = {self.nu: lambda z: -self.T(z), self.T: self.J}
        total = sp.S.Zero
        for term in sp.Add.make_args(sp.expand_mul(expression)):
            constant, factor = term.as_independent(variable, as_Add=False)
            if variable in term.free_symbols:
                (argument,) = factor.args
                total += constant * primitives[factor.func](argument) / argument.diff(variable)
            else:
                total += term * variable
        return total

    def between(self, primitive: sp.Expr, variable: sp.Symbol, low: sp.Expr, high: sp.Expr) -> sp.Expr:
        return (primitive.subs(variable, high) - primitive.subs(variable, low)).subs(self.J(0), 0)


@dataclass(frozen=True)
class LinearEquation:
    """sum over n of local[n](x) phi^(n)(x) + integral from 0 to x of kernel(x, s) phi^(under)(s) ds + known(x) = 0."""

    names: Notation
    local: Mapping[int, sp.Expr]
    kernel: sp.Expr
    known: sp.Expr
    under: int = 0

    @property
    def order(self) -> int:
        return max(self.local)

    def shown(self) -> sp.Eq:
        x, s, phi = self.names.x, self.names.s, self.names.phi
        integral = sp.Integral(self.kernel * phi(s).diff(s, self.under), (s, 0, x)) if self.kernel != 0 else 0
        return equation(sp.Add(*(c * phi(x).diff(x, n) for n, c in self.local.items())) + integral + self.known)


def survival_equation(names: Notation, diffuses: bool, jumps: bool) -> LinearEquation:
    """The generator's equation, with s the surplus after a jump."""
    x, s = names.x, names.s
    local = {2: names.a(x)} if diffuses else {}
    local[1] = names.b(x)
    if jumps:
        local[0] = -names.T(0)
    return LinearEquation(names, local, names.nu(x - s) if jumps else sp.S.Zero, sp.S.Zero)


def integrated(given: LinearEquation) -> LinearEquation:
    """The integral of the equation from 0 to x. Each derivative of phi is moved onto its coefficient."""
    names, t = given.names, sp.Dummy("t")
    x, s = names.x, names.s
    # Fubini: the double integral over 0 < s < t < x is taken in t first.
    kernel = names.between(names.antiderivative(given.kernel.subs(x, t), t), t, s, x)
    known = names.between(names.antiderivative(given.known.subs(x, t), t), t, sp.S.Zero, x)
    local: dict[int, sp.Expr] = {}
    for order, coefficient in given.local.items():
        for lower in reversed(range(order)):
            local[lower] = local.get(lower, 0) + coefficient
            known -= coefficient.subs(x, 0) * names.initial[lower]
            coefficient = -coefficient.diff(x)
        kernel += coefficient.subs(x, s)
    derivatives = list(sp.ordered(kernel.atoms(sp.Derivative)))
    return LinearEquation(names, local, sp.collect(kernel, derivatives, exact=True), known)


def in_slope(given: LinearEquation) -> LinearEquation:
    """By parts the other way: the derivative is moved from the kernel onto phi."""
    names = given.names
    primitive = names.antiderivative(given.kernel, names.s)
    local = dict(given.local)
    local[0] = local.get(0, 0) + primitive.subs(names.s, names.x)
    known = given.known - primitive.subs(names.s, 0) * names.initial[0]
    return replace(given, local={n: c for n, c in local.items() if c != 0}, kernel=-primitive, known=known, under=1)
