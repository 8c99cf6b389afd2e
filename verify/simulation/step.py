"""One step between two jumps, whose first three moments are right to second order in its length.

The coefficients are read half way through, on either side of the mean path along each Brownian motion. Their averages
and their slopes there stand for the terms of the Itô-Taylor expansion.
"""

from collections.abc import Callable

import numpy as np

from numeric.compile.lambdify import Array
from verify.coefficients import Coefficients, Rows


class Step:
    def __init__(
        self,
        text: Coefficients,
        states: Array,
        drifts: Array,
        volatilities: Array,
        length: Array,
        halfway: Callable[[Array], Array],
        generator: np.random.Generator,
    ) -> None:
        """`halfway` gives the table of some states in the middle of the step."""
        self.length, count = length, text.brownians
        self._shocks = np.sqrt(length) * generator.standard_normal((count, length.size))
        self._reach = np.sqrt(count * length / 2) + np.finfo(float).tiny
        sides = (states + drifts * length / 2)[:, None]
        if count and any(rows.vary for rows in text.terms):
            sides = np.concatenate([sides + volatilities * self._reach, sides - volatilities * self._reach], axis=1)
        self._sides = halfway(sides)
        self._volatilities = text.volatilities(self._sides) if text.noise.vary else volatilities[:, :, None]
        self.move = self.integral(text.drifts) + np.sum(self._volatilities.mean(axis=2) * self._shocks, axis=1)
        if text.noise.vary and count:
            # Milstein's term, which skews the move.
            products = self._shocks[:, None] * self._shocks - np.eye(count)[:, :, None] * length
            self.move += np.sum(self._slopes(self._volatilities) * products, axis=(1, 2)) / 2

    def _slopes(self, values: Array) -> Array:
        ahead, behind = np.split(values, 2, axis=-2)
        return (ahead - behind) / (2 * self._reach)

    def mean(self, rows: Rows) -> Array:
        return rows(self._sides).mean(axis=1) if rows.vary else rows(self._sides[:, 0])

    def integral(self, rows: Rows) -> Array:
        """Over the step, given where the noise has led."""
        if not (rows.vary and self._shocks.size):
            return self.mean(rows) * self.length
        values = rows(self._sides)
        return (values.mean(axis=1) + np.sum(self._slopes(values) * self._shocks, axis=1) / 2) * self.length

    def spread(self, directions: Array) -> Array:
        """The variance of the move in each direction."""
        along = np.tensordot(directions, self._volatilities, 1)
        return np.sum(along**2, axis=1).mean(axis=1) * self.length
