"""Whether a control acts through a curve of the model's own shape, such as a response that is slow to start.

The Hamiltonian may then have a narrow peak anywhere in the control's range, and a search needs a fine scan.
"""

from collections.abc import Iterable

import numpy as np
import sympy as sp

from derive.algebra.signs import Sign
from derive.model.facts import Facts
from derive.process.process import process_of
from derive.process.terms import JumpIntegral, Source, Term
from derive.verification.far.region import EVERYWHERE, Region

# Of a range, and of a control's unit.
FINE_SHARES = np.linspace(0, 1, 41)
FINE_MULTIPLES = 2.0 ** np.arange(-7, 7.1, 1 / 3)


def is_quadratic(coefficient: sp.Expr, control: sp.Symbol) -> bool:
    return bool(coefficient.is_polynomial(control)) and not coefficient.diff(control, 2).has(control)


def is_shaped(facts: Facts, terms: Iterable[Term], control: sp.Symbol) -> bool:
    """A cap on a claim is no such curve, nor is a utility that bends one way. Their searches have their own care."""
    laws = facts.structure.laws
    written = sp.Tuple(*(part for term in process_of(facts.structure).terms for part in term.expressions))
    if any(cap.has(control) and cap.has(*laws) for cap in written.atoms(sp.Min, sp.Max, sp.Piecewise)):
        return False
    for term in terms:
        parts = [part for part in term.expressions if part.has(control)]
        if isinstance(term, JumpIntegral):
            if (term.rate.has(control) and len(parts) > 1) or any(part.diff(control).has(control) for part in parts):
                return True
        elif not all(is_quadratic(part, control) for part in parts):
            if not isinstance(term, Source) or not _bends_one_way(facts, term.amount, control):
                return True
    return False


def _bends_one_way(facts: Facts, amount: sp.Expr, control: sp.Symbol) -> bool:
    if amount.has(sp.Min, sp.Max, sp.Piecewise, sp.Abs):
        return False
    ranges = dict.fromkeys(amount.free_symbols - facts.values.keys(), EVERYWHERE)
    if facts.structure.controls[control][0] == 0:
        ranges[control] = sp.S.Zero, sp.oo
    # A factor that is free of the control cannot turn the bend round along its range.
    bend = sp.powsimp(sp.factor_terms(amount.diff(control, 2))).as_independent(control, as_Add=False)[1]
    return any(Region(facts, ranges).proves(bend, sign, (control,)) for sign in (Sign.NONNEGATIVE, Sign.NONPOSITIVE))
