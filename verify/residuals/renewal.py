"""The residual of psi(x) = E psi(x + c W - loss), for the wait W until the next claim."""

import numpy as np

from verify.claimed import Claimed
from verify.simulation.motion import Motion

PANELS = (100, 170)
# The losses are put in order on a rule of this many panels, to read off the chance that one ruins.
FINE_PANELS = 5000


def renewal_residual(claimed: Claimed, motion: Motion, x: float) -> tuple[float, float]:
    """Relative to the mean size of the change over a wait; and its error, from a coarser rule."""
    coarse, fine = (_residual(claimed, motion, x, panels) for panels in PANELS)
    return abs(fine), 3 * abs(fine - coarse)


def _residual(claimed: Claimed, motion: Motion, x: float, panels: int) -> float:
    assert motion.wait is not None
    zero = np.zeros(1)
    waits, chances = motion.wait.rule(panels)
    is_likely = chances > 1e-14
    before, chances = x + motion.drift(zero) * waits[is_likely], chances[is_likely]
    here = claimed.value(np.array(x))
    at_zero = claimed.value(zero)
    waited = claimed.value(before)
    after = waited.copy()
    for source in range(len(motion.rates)):
        # A claim that ruins is taken as leaving exactly zero, and what ruin adds to that is counted apart.
        (losses,), (weights,) = motion.loss_rule(source, zero, panels)
        after += (claimed.value(np.maximum(before[:, None] - losses, 0)) - waited[:, None]) @ weights
        after += (1 - at_zero) * _chance_of_more(motion, source, before)
    size = chances @ np.abs(waited - here)
    return float(chances @ (after - here) / size) if size else 0.0


def _chance_of_more(motion: Motion, source: int, levels: np.ndarray) -> np.ndarray:
    (losses,), (weights,) = motion.loss_rule(source, np.zeros(1), FINE_PANELS)
    order = np.argsort(losses)
    beyond = np.r_[np.cumsum(weights[order][::-1])[::-1], 0]
    return beyond[np.searchsorted(losses[order], levels, "right")]
