"""The equation for the slope g = phi', whose kernel is positive:

    a(x) g'(x) + b(x) g(x) = phi(0) T(x, x) + integral from 0 to x of T(x, x - s) g(s) ds.

T(x, z) is the rate of jumps larger than z from the state x. Nothing cancels in it, and psi is the integral of g
beyond x, so it keeps its relative accuracy far into the tail.
"""

from dataclasses import dataclass, field
from functools import cached_property

import sympy as sp

from derive.equations.problem import levy_surplus, surplus_of
from derive.fixed.volterra import general_equation
from derive.model.expect import expectation
from derive.model.facts import Facts, remembered
from derive.model.pieces import switches
from derive.passes.by_parts import Notation, in_slope
from derive.process.surplus import integrated_jump_tail, jump_tail, loss_of
from derive.record.steps import Record, Section, equation

UNUSED = sp.Dummy("z")


@dataclass(frozen=True)
class SlopeEquation:
    x: sp.Symbol
    z: sp.Symbol
    diffusion: sp.Expr
    drift: sp.Expr
    kernel: sp.Expr
    # The drift less the mean loss to jumps, each capped at the surplus.
    net_drift: sp.Expr
    # The jump sizes at which the kernel is not smooth, and the functions of x at whose zeros the coefficients are not.
    breaks: tuple[sp.Expr, ...]
    switches: tuple[sp.Expr, ...]
    # a phi'(0) + b phi(0), where the coefficients are constant and ruin is not certain.
    outflow: sp.Expr | None
    section: Section = field(default_factory=lambda: Section(""))

    @cached_property
    def breaks_move(self) -> bool:
        """Whether a cap, a deductible or a sure loss depends on the state."""
        return any(size.has(self.x) for size in self.breaks)

    @cached_property
    def is_plain(self) -> bool:
        """Whether the kernel is smooth and free of the state, and the drift and the volatility are linear."""
        x = self.x
        smooth = not (self.breaks or self.switches or self.kernel.has(self.x, sp.Integral))
        degrees = ((self.drift, 1), (self.diffusion, 2))
        return smooth and self.kernel != 0 and all(c.is_polynomial(x) and c.diff(x, n + 1) == 0 for c, n in degrees)


def pure_diffusion(x: sp.Symbol, aversion: sp.Expr) -> SlopeEquation:
    """The equation g' + aversion g = 0."""
    return SlopeEquation(x, UNUSED, sp.S.One, aversion, sp.S.Zero, aversion, (), tuple(switches(aversion, x)), None)


@remembered
def slope_equation(facts: Facts) -> SlopeEquation:
    process, names = surplus_of(facts), Notation.of(facts)
    record = Record(facts, "The equation for the slope")
    x = names.x
    z = facts.structure.fresh("z", "zeta")
    general = general_equation(Record(facts, ""), names, process)
    slope = in_slope(general)
    record.step(
        "Integration by parts",
        general.shown(),
        slope.shown(),
        f"By parts in the jump integral alone. The kernel {names.T} is positive; the default solver takes this form.",
    )
    meanings = {names.a(x): process.diffusion, names.b(x): process.drift, names.T(z): jump_tail(facts, process, z)}
    coefficients = (slope.local.get(2, sp.S.Zero), slope.local[1], -slope.kernel.subs(x - names.s, z))
    diffusion, drift, kernel = (coefficient.xreplace(meanings) for coefficient in coefficients)
    record.step("The model's coefficients", slope.shown(), sp.Tuple(*(equation(*pair) for pair in meanings.items())))

    outflow = None
    if (levy := levy_surplus(facts)) is not None:
        outflow = levy.drift - sp.Add(*(jump.rate * expectation(facts, jump.loss) for jump in levy.jumps))
        record.step(
            "Integration over the half-line",
            slope.shown(),
            equation(levy.diffusion * names.initial[1] + levy.drift * names.initial[0], outflow),
            "The coefficients are constant, so this fixes the starting value, unless ruin is certain.",
        )
    return SlopeEquation(
        section=record.section,
        x=x,
        z=z,
        diffusion=diffusion,
        drift=drift,
        kernel=kernel,
        net_drift=drift - integrated_jump_tail(facts, process, x),
        breaks=tuple(size for jump in process.jumps for size in loss_of(facts, jump).breaks),
        switches=tuple(
            s for s in switches(process.coefficients, x) if not s.free_symbols & facts.structure.laws.keys()
        ),
        outflow=outflow,
    )
