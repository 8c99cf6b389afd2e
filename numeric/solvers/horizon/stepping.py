"""dv/ds = matrix v + source from v = 0, over any length of time.

The matrix of a short step is squared again and again, so a long horizon costs only its logarithm, and stiffness costs
nothing.
"""

import numpy as np

from numeric.compile.lambdify import Array

# The first steps are this many halvings shorter than the time between events.
HALVINGS = 14
# A pole of the two-stage Radau rule's amplification, and its residue.
POLE = 2 + np.sqrt(2) * 1j
RESIDUE = (1 + POLE / 3) / (2 * POLE.imag * 1j / 6)


def evolved(rows: Array, horizon: float, pace: float, steps: int) -> tuple[Array, Array]:
    """The times and the states, steps/2 of them for each doubling of the time. `rows` is [matrix, source]."""
    size, doublings = len(rows), max(int(np.log2(horizon * pace / steps)) + HALVINGS, 4)
    step = horizon / steps / 2**doublings
    # The state ends in a 1, which carries the source.
    z = step * np.vstack([rows, np.zeros(size + 1)])
    times = [0.0]
    states = [np.r_[np.zeros(size), 1]]
    # Stiff rows are scaled down, or their rounding errors would leak into the slow ones and be doubled with them.
    norms = 1 + np.abs(z).max(axis=1, keepdims=True)
    # The step's matrix less the identity, which keeps its small changes from being rounded away.
    change = 2 * (RESIDUE / POLE * np.linalg.solve((z - POLE * np.eye(size + 1)) / norms, z / norms)).real
    change[-1] = 0
    for level in range(doublings + 1):
        for _ in range(steps // 2 if level else steps):
            times.append(times[-1] + step)
            states.append(states[-1] + change @ states[-1])
        if level < doublings:
            change[np.abs(change) < 1e-120] = 0
            change, step = 2 * change + change @ change, 2 * step
    return np.array(times), np.array(states)[:, :-1]
