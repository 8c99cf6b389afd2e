"""Where a policy jumps, or meets or leaves a bound."""

from collections.abc import Callable

import numpy as np

from numeric.compile.lambdify import Array

JUMP = 0.02
PARTS = 8


def find_switches(x: Array, policy: Callable[[Array], Array], marks: Callable[[Array, Array], Array]) -> list[float]:
    """`marks` says for each control and state which bound or kink it sits on. Suspect cells are narrowed down."""

    def contrast(points: Array) -> Array:
        """Between neighbours along the last axis: 2 or more where a mark changes, and otherwise the relative step."""
        controls = policy(points.ravel())
        sitting = marks(points.ravel(), controls).reshape(-1, *points.shape)
        controls = controls.reshape(sitting.shape)
        steps = np.abs(np.diff(controls)) / np.maximum(np.abs(controls[..., 1:]) + np.abs(controls[..., :-1]), 1e-300)
        return np.max(np.minimum(steps, 1) + 2 * (np.diff(sitting) != 0), axis=0)

    cells = np.flatnonzero(contrast(x) > JUMP / 2)
    low, high = x[cells], x[cells + 1]
    for _ in range(4):
        if not low.size:
            break
        grid = np.linspace(low, high, PARTS + 1, axis=1)
        steps = contrast(grid)
        part, rows = np.argmax(steps, axis=1), np.flatnonzero(steps.max(axis=1) > JUMP / 2)
        low, high = grid[rows, part[rows]], grid[rows, part[rows] + 1]
    points = (low + high) / 2
    return points[np.diff(points, prepend=0) > 2e-3 * points].tolist()
