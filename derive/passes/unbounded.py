"""A control at an infinite bound, such as no cap at all: the limit of the dynamics there, if they have one."""

from dataclasses import dataclass

import sympy as sp

from derive.algebra.exact import has_infinity
from derive.model.expect import spelled_out
from derive.model.facts import Facts, remembered
from derive.model.pieces import settled
from derive.process.surplus import dynamics_of, quadratic_variation


@dataclass(frozen=True)
class Limit:
    drift: sp.Expr
    diffusion: sp.Expr


@remembered
def limit_at(facts: Facts, control: sp.Symbol, bound: sp.Expr) -> Limit | None:
    """The limit is taken inside the expectations, where min(Y, M) simply becomes Y. None if it is not finite."""
    dynamics = dynamics_of(facts)
    rates = [facts.structure.counters[counter].rate for counter in dynamics.jumps]
    written = [dynamics.drift, quadratic_variation(dynamics), *dynamics.jumps.values(), *rates]
    # SymPy compares with infinity only what it knows to be real, and multiplies by it only what has a known sign.
    signed = {symbol: _with_sign(facts, symbol) for symbol in sp.ordered(sp.Tuple(*written).free_symbols)}
    unsigned = {dummy: symbol for symbol, dummy in signed.items()}
    try:
        limits = [part.xreplace(signed | {control: bound}).xreplace(unsigned) for part in written]
    except (TypeError, ValueError):  # a comparison with inf - inf
        return None
    if any(map(has_infinity, limits)):
        return None
    drift, variance = (settled(facts, spelled_out(facts, part)) for part in limits[:2])
    return None if has_infinity(drift) or has_infinity(variance) else Limit(drift, variance / 2)


def _with_sign(facts: Facts, symbol: sp.Symbol) -> sp.Dummy:
    is_positive = symbol in facts.structure.laws or facts.holds(spelled_out(facts, symbol) > 0)
    return sp.Dummy(positive=True) if is_positive else sp.Dummy(real=True)
