"""The first-order condition of a cap, whatever the law of the claims.

Raising a cap changes what is kept of the claims above it alone, and of each by the same amount. So the derivative of
every mean has the tail at the cap as a factor, and the condition can be divided by it.
"""

import sympy as sp

from derive.language.expectation import Expectation
from derive.laws import Composite
from derive.model.expect import spelled_out, support
from derive.model.facts import Facts
from derive.model.pieces import on_side, switches


def largest_under_cap(facts: Facts, control: sp.Symbol) -> sp.Expr:
    """The largest claim, if the control is compared with that claim itself. A higher cap retains no more."""
    structure = facts.structure
    assert structure.dynamics is not None
    for claim, law in structure.laws.items():
        if {claim - control, control - claim} & set(switches(structure.dynamics.written, claim)):
            return support(facts, law)[1]
    return sp.oo


def slope_beyond_cap(facts: Facts, control: sp.Symbol, rate: sp.Symbol, any_support: bool = False) -> sp.Expr | None:
    """The derivative in the cap of the exponent under exp(-rate x), over the tail. None if the control is no cap.

    Its root may lie beyond the largest claim. So the claims must take every positive size, unless `any_support` is set.
    """
    structure, dynamics = facts.structure, facts.structure.dynamics
    assert dynamics is not None
    claims = [(y, switch) for y in structure.laws for switch in switches(dynamics.written, y) if switch.has(control)]
    if not claims or any(
        claim != claims[0][0] or switch not in (claims[0][1], -claims[0][1]) for claim, switch in claims
    ):
        return None
    claim, switch = claims[0]
    law, side = structure.laws[claim], facts.sign(switch.diff(claim))
    if not side or isinstance(law, Composite) or law.sample is not None:
        return None
    if not any_support and law.support() != (0, sp.oo):
        return None
    names = {mean: sp.Dummy() for mean in dynamics.written.atoms(Expectation) if mean.has(control)}
    volatilities = dynamics.volatilities.items()
    variance = sp.Add(*(dynamics.correlation(i, k) * a * b for i, a in volatilities for k, b in volatilities))
    local = (rate**2 * variance / 2 - rate * dynamics.drift).xreplace(names)
    # Each quantity that depends on the claim, and its weight in the exponent.
    parts = [(mean.args[0], local.diff(name)) for mean, name in names.items()]
    parts += [(sp.exp(-rate * change), structure.counters[n].rate) for n, change in dynamics.jumps.items()]
    slope = sp.S.Zero
    for part, weight in parts:
        below, above = (on_side(part, switch, sp.Integer(sign)).diff(control) for sign in (-side, side))
        if below != 0 or above.has(*structure.laws) or (above != 0 and part.has(Expectation)) or weight.has(control):
            return None
        slope += weight * above
    return None if local.has(control) else spelled_out(facts, slope.xreplace({n: mean for mean, n in names.items()}))
