"""A test of how a numerical policy grows far out, where a control has no bound.

The control is divided by an envelope: a constant, or a line in some of the states. The envelope passes if that ratio
levels off over the outer half of the solver's nodes. The arguments on explosion and growth then take it for the
control's bounds.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import sympy as sp

from derive.algebra.exact import exact
from derive.verification.far.region import Range
from numeric.compile.lambdify import Array

# A ratio levels off if doubling the distance raises it by less than this, as a cube root would.
LEVEL = 2 ** (1 / 3)
# The nodes reach this many units, in the envelope 1 + |z|.
REACH = 10
# A share of the wealth may be this many times its median.
LEEWAY = 10
# A control that varies by less than this share of itself is taken for a constant.
STEADY = 0.01


@dataclass(frozen=True)
class Nodes:
    """A policy at its solver's nodes. The surplus is the first state."""

    states: Mapping[sp.Symbol, Array]
    controls: Mapping[sp.Symbol, Array]
    # The surplus above which the value is defined, if there is one that stays the same at all times.
    edge: float | None = None


def _rounded(number: float) -> sp.Expr:
    return exact(float(f"{number:.4g}"))


def envelopes(nodes: Nodes, control: sp.Symbol) -> Iterator[Range]:
    """Those that hold the control, the narrowest first."""
    values, (x, surplus) = nodes.controls[control], next(iter(nodes.states.items()))
    # A solver that trusts a single node shows nothing of the policy far out.
    if not np.isfinite(values).all() or surplus.size < 2:
        return
    if np.ptp(values) <= STEADY * np.abs(values).min():
        yield _rounded(values.min()), _rounded(values.max())
    elif nodes.edge is not None:
        shares, wealth = values / (surplus - nodes.edge), x - _rounded(nodes.edge)
        if np.abs(shares).max() <= LEEWAY * np.median(np.abs(shares)):
            yield _rounded(shares.min()) * wealth, _rounded(shares.max()) * wealth
    sizes = {z: REACH * np.abs(place) / (np.abs(place).max() or 1) for z, place in nodes.states.items()}
    largest = _rounded(1.01 * np.abs(values).max())
    for states in (states for count in range(len(sizes) + 1) for states in combinations(sizes, count)):
        ratio = np.abs(values) / (1 + sum(sizes[z] for z in states))
        if all(_levels_off(ratio, size) for size in sizes.values()):
            if len(states) == 1:
                yield _around_a_line(states[0], nodes.states[states[0]], values, largest)
            else:
                top = largest * (1 + sum(sp.Abs(z) / _rounded(np.abs(nodes.states[z]).max() / REACH) for z in states))
                yield -top, top


def _levels_off(ratio: Array, size: Array) -> bool:
    """A state whose nodes all lie far from zero has no far end to speak of."""
    inner = size <= size.max() / 2
    return not inner.any() or bool(ratio.max() <= LEVEL * ratio[inner].max())


def _around_a_line(z: sp.Symbol, place: Array, values: Array, margin: sp.Expr) -> Range:
    """A slope that still falls over the outer half may fall to nothing, so it cannot be relied on to hold z back."""
    outer = np.abs(place) >= np.abs(place).max() / 2
    slopes = np.quantile(values[outer] / place[outer], [0, 1])
    if np.abs(slopes).max() > LEVEL * np.abs(slopes).min():
        slopes = np.array([min(slopes[0], 0), max(slopes[1], 0)])
    lines = [_rounded(slope) * z for slope in slopes]
    return sp.Min(*lines) - margin, sp.Max(*lines) + margin
