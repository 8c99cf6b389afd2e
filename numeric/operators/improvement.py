"""The improvement step of policy iteration: the controls that make the equation's left side least, for a given value.

With w = -V', the left side is a V'' - b w + the jumps' integral - discount V.
"""

from dataclasses import dataclass

import numpy as np

from numeric.compile.lambdify import Array
from numeric.operators.equation import NumericEquation
from numeric.operators.jumps import JumpQuadrature
from numeric.spaces.mesh import Field

# A coefficient that jumps at an edge is read on that edge's right.
RIGHT_OF = 1 + 1e-13


@dataclass(frozen=True)
class View:
    """At some states: w from either side, and the curvature of V."""

    x: Array
    right: Array
    left: Array
    bend: Array
    at_nodes: bool = False


@dataclass(frozen=True)
class Policy:
    # Shaped (control, state).
    controls: Array
    aversion: Array

    def taken(self, index: Array) -> "Policy":
        return Policy(self.controls[:, index], self.aversion[index])


def improved_policy(
    equation: NumericEquation, field: Field, jumps: JumpQuadrature | None, view: View, policy: Policy, steps: int
) -> Policy:
    x, gap = view.x, 1 - field.at_edges[0] if equation.is_ruin else 1
    absorbed = (x == 0) & equation.is_ruin
    if jumps is not None:
        jumps.prepare(field.series)

    discounted = equation.discount * field.value(x)

    heading = np.sign(equation.chooser.drift(x, *policy.controls))
    if view.at_nodes and (size := field.mesh.size) > 1:
        # A brief reversal roughens w, which would then shelter it. So a node is held to its neighbours' heading.
        heading[1:] = np.sign(np.convolve(np.pad(heading[1:], size, "reflect"), np.ones(2 * size + 1), "valid"))
    panel, behind = field.mesh.locate(x)[0], field.mesh.locate(x / RIGHT_OF**2)[0]
    uncertainty = 3 * np.maximum(field.roughness[panel], field.roughness[behind]) if field.mesh.size > 1 else 0
    spacing = field.mesh.widths[panel] / field.mesh.size**2

    def total(a: Array, b: Array, jump: Array) -> Array:
        # Measured against the terms that move the surplus on, a control that merely stands still gains nothing.
        size = a * np.abs(view.bend) + np.maximum(b, 0) * np.abs(view.right) + np.abs(discounted) + 1e-300
        # Turning the drift round must gain more than the uncertainty in w, or the policy would chatter to exploit it.
        # A diffusion stops that only where the nodes resolve it.
        turning = np.where((b * heading < 0) & (a < np.abs(b) * spacing), np.abs(b) * uncertainty, 0)
        cost = (a * view.bend - b * np.where(b > 0, view.right, view.left) + jump - discounted + turning) / size
        # From zero, any diffusion or downward drift is ruin: that beats nothing but an even worse way out.
        return np.where(absorbed & ((a > 0) | (b < 0)), 1e100, np.minimum(cost, 1e200))

    def jump_cost(controls: Array) -> Array:
        return np.zeros(x.size) if jumps is None else jumps.value(controls) + gap * equation.outside(x, controls)

    # Where an iterate is not yet convex, an unbounded control would run away. Its aversion may only fall by steps.
    with np.errstate(all="ignore"):
        aversion = np.fmax(np.where(view.right > 0, view.bend / view.right, 0), policy.aversion / 4)
    controls = equation.chooser.best(x, policy.controls, aversion, total, jump_cost, steps, view.at_nodes)[0]
    return Policy(controls, aversion)
