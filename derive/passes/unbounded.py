"""A control at an infinite bound, such as no cap at all: the limit of the dynamics there, if they have one."""

from dataclasses import dataclass

import sympy as sp

from derive.algebra.exact import has_infinity
from derive.equations.problem import surplus_of
from derive.model.expect import spelled_out
from derive.model.facts import Facts, remembered
from derive.model.pieces import settled
from derive.process.process import process_of


@dataclass(frozen=True)
class Limit:
    drift: sp.Expr
    diffusion: sp.Expr


@remembered
def limit_at(facts: Facts, control: sp.Symbol, bound: sp.Expr) -> Limit | None:
    """The limit is taken inside the expectations, where min(Y, M) simply becomes Y. None if it is not finite."""
    process = process_of(facts.structure)
    jumps = [part for jump in process.jumps for part in (jump.rate, *(change for _, change in jump.moves))]
    written = [process.drifts[0], process.covariance(0, 0), *jumps]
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
    if has_infinity(drift) or has_infinity(variance):
        return None
    # Whatever else the system holds must be free of the control, and stays as it is.
    surplus = surplus_of(facts)
    rest = [
        whole - settled(facts, spelled_out(facts, part))
        for whole, part in zip(surplus.coefficients, written[:2], strict=False)
    ]
    rest = [sp.S.Zero if facts.vanishes(part) else part for part in rest]
    return None if sp.Tuple(*rest).has(control) else Limit(drift + rest[0], (variance + rest[1]) / 2)


def _with_sign(facts: Facts, symbol: sp.Symbol) -> sp.Dummy:
    is_positive = symbol in facts.structure.laws or facts.holds(spelled_out(facts, symbol) > 0)
    return sp.Dummy(positive=True) if is_positive else sp.Dummy(real=True)
