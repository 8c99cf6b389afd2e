"""The residual of psi(x) = E psi(x + c W - loss), by Gauss rules against the two densities."""

import numpy as np
import sympy as sp

from derive.process import Jump, jump_tail, loss_of
from derive.questions.renewal import walk
from numeric.claims import ClaimRule
from numeric.lambdify import vectorised
from verify.claimed import Claimed


def renewal_residual(claimed: Claimed, x: float) -> float:
    """Relative to the mean size of the change over a wait."""
    facts = claimed.model.facts()
    step = walk(facts)
    state, start = step.state, float(claimed.value(np.array(0.0)))
    ruinous, here, total, size = (
        vectorised(facts, jump_tail(facts, step, state), state),
        float(claimed.value(np.array(x))),
        0.0,
        0.0,
    )
    # A claim that ruins is taken as leaving exactly zero, and what ruin adds to that is counted apart.
    claims = [ClaimRule(facts, Jump(jump.rate, sp.Min(jump.loss, state)), [state]) for jump in step.jumps]
    breaks = np.array([[facts.number(size) for jump in step.jumps for size in loss_of(facts, jump).breaks]])
    for gain in step.gains:
        gains, chances = (part[0] for part in ClaimRule(facts, gain, [state]).finely(breaks - x))
        before, chances = x + gains[chances > 1e-16], chances[chances > 1e-16]
        waited = claimed.value(before)
        after = waited + (1 - start) * ruinous(before)
        for rule in claims:
            losses, weights = rule.at(before)
            after += np.sum(
                weights * (claimed.value(np.maximum(before[:, None] - losses, 0)) - waited[:, None]), axis=1
            )
        total, size = total + chances @ (after - here), size + chances @ np.abs(waited - here)
    return abs(total) / size if size else 0.0
