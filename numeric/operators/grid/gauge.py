"""The unknown as a certainty equivalent.

A utility spans hundreds of orders of magnitude, but the sure amount C with V = G(C) is close to a straight line in the
surplus. Divided by G', the terms of the equation become

    b V_x + a V_xx       ->  b C_x + a (C_xx + (G''/G') C_x^2),
    V(x + jump) - V(x)   ->  (G(C(x + jump)) - G(C)) / G'(C).

G is the model's own payoff. Where that is not monotone, or ruin stops the process, G(C) = C.
"""

from dataclasses import dataclass

import numpy as np
import sympy as sp

from derive.equations.system import Equation
from derive.model.facts import Facts
from derive.model.pieces import linear_parts
from derive.model.structure import TIME, VALUE
from derive.process.terms import Coupling, Source, Spread
from numeric.compile.lambdify import vectorised

# The certainty equivalent here, and after a jump.
AMOUNT, AFTER = sp.Dummy("C"), sp.Dummy("D")


@dataclass(frozen=True)
class Gauge:
    # G, in AMOUNT and the time.
    value: sp.Expr = AMOUNT
    # C at the horizon.
    terminal: sp.Expr | None = None
    # Whether G is defined for a positive C only.
    is_positive: bool = False
    # 1 if G rises, and -1 if it falls.
    direction: int = 1

    @property
    def is_identity(self) -> bool:
        return self.value == AMOUNT

    def per_slope(self, expression: sp.Expr) -> sp.Expr:
        """Divided by G', with the exponentials merged, as each may overflow by itself."""
        return expression if self.is_identity else sp.powsimp(sp.expand(expression / self.value.diff(AMOUNT)))

    @property
    def bend(self) -> sp.Expr:
        """G''/G'."""
        return self.per_slope(self.value.diff(AMOUNT, 2))


def plain_gauge(equation: Equation) -> Gauge:
    terminal = equation.boundary.terminal
    return Gauge(terminal=None if terminal is None else terminal.payoff)


def gauge_of(facts: Facts, equation: Equation) -> Gauge:
    """From the payoff at the horizon or, without a horizon, from a running utility of one amount."""
    structure, terminal = facts.structure, equation.boundary.terminal
    variables = {*structure.continuous, *structure.controls}
    sources = [term.amount for term in equation.terms if isinstance(term, Source)]
    discount = -sp.Add(*(term.coefficient for term in equation.terms if isinstance(term, Coupling)))
    is_steady = not discount.has(*variables, TIME)
    if equation.boundary.has_floor or any(isinstance(term, Spread) for term in equation.terms):
        return plain_gauge(equation)
    if terminal is None:
        payoff = sp.Add(*sources).xreplace({VALUE: 0}) / discount if is_steady and discount != 0 else sp.S.Zero
    else:
        payoff = terminal.payoff
    inner = _argument(payoff, variables)
    if inner == payoff or payoff.has(sp.Piecewise, sp.Min, sp.Max, sp.Abs):
        return plain_gauge(equation)
    shape = payoff.xreplace({inner: AMOUNT})
    edge = lower_edge(facts, shape, AMOUNT)
    shape = shape.xreplace({AMOUNT: AMOUNT + (edge or 0)})
    if not (direction := _direction(facts, shape, edge is not None)):
        return plain_gauge(equation)
    if terminal is None:
        return Gauge(shape, None, edge is not None, direction)
    factor = sp.exp(discount * (TIME - terminal.horizon)) if is_steady and not sources else 1
    return Gauge(factor * shape, inner - (edge or 0), edge is not None, direction)


def _argument(payoff: sp.Expr, variables: set[sp.Symbol]) -> sp.Expr:
    """The smallest part of the payoff through which alone it depends on the variables."""
    parts = (part for part in sp.postorder_traversal(payoff) if part.has(*variables))
    return next((part for part in parts if not payoff.xreplace({part: AMOUNT}).has(*variables)), payoff)


def lower_edge(facts: Facts, utility: sp.Expr, amount: sp.Symbol) -> sp.Expr | None:
    """The amount below which one of its powers or logarithms is not defined."""
    bases = [logarithm.args[0] for logarithm in utility.atoms(sp.log)]
    for power in utility.atoms(sp.Pow):
        exponent = facts.at_values(power.exp)
        if not (exponent.is_Integer and exponent >= 0):
            bases.append(power.base)
    lines = (linear_parts(base, amount) for base in bases if base.free_symbols - facts.values.keys() == {amount})
    edges = [-line[0] / line[1] for line in lines if line is not None and facts.number(line[1]) > 0]
    return max(edges, key=facts.number, default=None)


def _direction(facts: Facts, shape: sp.Expr, is_positive: bool) -> int:
    """Zero unless the shape is strictly monotone and curved."""
    if shape.free_symbols - facts.values.keys() != {AMOUNT} or shape.diff(AMOUNT, 2) == 0:
        return 0
    sizes = 2.0 ** np.arange(-60, 60)
    amounts = sizes if is_positive else np.r_[-sizes, 0, sizes]
    slopes = vectorised(facts, shape.diff(AMOUNT), AMOUNT)(amounts)
    signs = set(np.sign(slopes[np.isfinite(slopes) & (slopes != 0)]).tolist())
    is_defined = is_positive or (np.isfinite(slopes[sizes.size]) and slopes[sizes.size] != 0)
    return int(signs.pop()) if len(signs) == 1 and is_defined else 0
