"""Panels on which the downward slope w = -V' is a Legendre series, and V its integral from the far end."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre
from scipy.special import roots_jacobi

from numeric.compile.lambdify import Array


@cache
def _reference_panel(size: int) -> tuple[Array, Array, Array]:
    """The nodes on [0, 1], and the matrices that differentiate and integrate a series there."""
    shares = np.r_[0, (roots_jacobi(size - 1, 1, 1)[0] + 1) / 2 if size > 1 else []]
    slopes = legendre.legder(np.eye(size)) * 2 if size > 1 else np.zeros((1, 1))
    return shares, slopes, -legendre.legint(np.eye(size), lbnd=1) / 2


class Mesh:
    """`size` coefficients a panel, and as many nodes: its left edge and the inner Lobatto points."""

    def __init__(self, edges: Array, size: int) -> None:
        self.edges, self.size, self.widths = edges, size, np.diff(edges)
        self.shares, self._slopes, self._primitives = _reference_panel(size)
        self.nodes = (edges[:-1, None] + np.outer(self.widths, self.shares)).ravel()

    @property
    def count(self) -> int:
        return self.widths.size

    @cached_property
    def from_nodes(self) -> Array:
        """The matrix that gives w's coefficients from V at the nodes and at the far end."""
        falls = np.linalg.inv(self.basis_beyond(self.shares))
        block = np.column_stack([falls, -falls.sum(axis=1)])
        matrix = np.zeros((self.nodes.size, self.nodes.size + 1))
        for start, width in zip(range(0, self.nodes.size, self.size), self.widths, strict=True):
            matrix[start : start + self.size, start : start + self.size + 1] = block / width
        return matrix

    def locate(self, x: Array) -> tuple[Array, Array]:
        """The panel of each point, and its place there from 0 to 1."""
        panel = np.clip(np.searchsorted(self.edges, x, "right") - 1, 0, self.count - 1)
        return panel, (x - self.edges[panel]) / self.widths[panel]

    def basis(self, share: Array) -> Array:
        return legendre.legvander(2 * share - 1, self.size - 1)

    def basis_slope(self, share: Array) -> Array:
        return legendre.legvander(2 * share - 1, len(self._slopes) - 1) @ self._slopes

    def basis_beyond(self, share: Array) -> Array:
        """The integral from the place to the end of a panel of width 1."""
        return legendre.legvander(2 * share - 1, self.size) @ self._primitives


@dataclass(frozen=True)
class Field:
    mesh: Mesh
    # Shaped (panel, coefficient).
    series: Array
    top: float

    @cached_property
    def at_edges(self) -> Array:
        return self.top + np.r_[np.cumsum((self.series[:, 0] * self.mesh.widths)[::-1])[::-1], 0]

    @cached_property
    def sizes(self) -> Array:
        """The largest size of V from each edge on. Under a penalty, V need not be positive or falling."""
        return np.maximum.accumulate(np.abs(self.at_edges)[::-1])[::-1]

    def rest_of_panel(self, x: Array) -> tuple[Array, Array]:
        """The panel of each point, and the integral of w from the point to that panel's end."""
        panel, share = self.mesh.locate(x)
        return panel, self.mesh.widths[panel] * np.sum(self.mesh.basis_beyond(share) * self.series[panel], axis=-1)

    def value(self, x: Array) -> Array:
        panel, rest = self.rest_of_panel(x)
        return self.at_edges[panel + 1] + rest

    def fall(self, x: Array) -> Array:
        """The integral of w from the first edge. It keeps its digits where w grows fast, as V would not."""
        panel, rest = self.rest_of_panel(x)
        return np.cumsum(self.series[:, 0] * self.mesh.widths)[panel] - rest

    def slope(self, x: Array) -> Array:
        """w."""
        panel, share = self.mesh.locate(x)
        return np.sum(self.mesh.basis(share) * self.series[panel], axis=-1)

    def curvature(self, x: Array) -> Array:
        """V'' = -w'."""
        panel, share = self.mesh.locate(x)
        return -np.sum(self.mesh.basis_slope(share) * self.series[panel], axis=-1) / self.mesh.widths[panel]

    @property
    def roughness(self) -> Array:
        """On each panel, the size of w's last two coefficients."""
        return np.abs(self.series[:, -1]) + 0.3 * np.abs(self.series[:, -2])
