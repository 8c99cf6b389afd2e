"""Rough solves by the monotone scheme. They find which states separate, the scales, and a grid that sees the value."""

from dataclasses import replace
from functools import partial

import numpy as np
import sympy as sp

from derive.errors import UnsupportedError
from numeric.solvers.grid.iteration import UnsettledError
from numeric.solvers.grid.layout import REACH
from numeric.solvers.grid.run import Resolution, Run
from numeric.solvers.grid.runner import Runner
from numeric.spaces.axis import Axis, Closure
from numeric.spaces.grid import Grid

MOST_STATES = 2
STEPS, POINTS, TOLERANCE, MOST_ROUNDS = 8, 4, 1e-3, 8
# Runs that agree this well on three nodes and on five are exact along that axis, as far as a tolerance can tell.
EXACT = 1e-7
# The widths of cells, in scales: where a coefficient jumps, with one state and with two; at a kink; and at a floor.
AT_BREAKS, AT_KINKS, AT_FLOOR = (1e-7, 3e-3), 0.02, 0.04
# The search for a scale reaches this many tiers further than the box.
FURTHER_TIERS = 2
# The scale is such that only this share of the value's change lies beyond twice it.
LEFT_AT_TWO_SCALES = 0.14
# The pilots refine until no fourth difference exceeds this share of the value.
ROUGHNESS = 0.03
MOST_SHRINK = 4


def pilot(runner: Runner) -> Run:
    """It settles the runner's straight axes and scales on the way."""
    runner.straight = _straight_axes(runner)
    if len(left := [state for i, state in enumerate(runner.system.states) if i not in runner.straight]) > MOST_STATES:
        raise UnsupportedError(
            f"the grid takes at most {MOST_STATES} continuous states, and here {', '.join(map(str, left))} do not "
            "separate. derive gives the equations, and simulate the value of a given policy."
        )
    _find_scales(runner)
    run = _rough(runner, Grid([_first_axis(runner, i) for i in range(len(runner.spans))]))
    for _ in range(MOST_ROUNDS):
        grid = run.grid
        for i, axis in enumerate(grid.axes):
            roughness = runner.along_axis(run, i, partial(run.grid.difference, i=i, order=4), runner.probes(run.grid))
            shrink = np.clip(np.sqrt(roughness.max(axis=1) / ROUGHNESS), 1, MOST_SHRINK)
            if shrink.max() > 1.5:
                grid = grid.with_axis(i, axis.refined(shrink, 1))
        if grid is run.grid:
            break
        run = _rough(runner, grid, run)
    return run


def _rough(runner: Runner, grid: Grid, previous: Run | None = None, tolerance: float = TOLERANCE) -> Run:
    return runner.run(Resolution(grid, STEPS, POINTS), previous, tolerance, True)


def _first_axis(runner: Runner, i: int) -> Axis:
    system, span = runner.system, runner.spans[i]
    if i in runner.straight:
        return span.few_nodes(runner.tiers[i], 3)
    origin = runner.layout.frame.origin(system.horizon or 0.0) if i == 0 else 0.0
    widths = {place - origin: AT_KINKS for place in system.breaks(system.states[i], True)}
    if i in system.terms[0].floors:
        widths[span.centre] = AT_FLOOR
    at_breaks = AT_BREAKS[len(runner.spans) - len(runner.straight) > 1]
    breaks = system.breaks(system.states[i]) + (system.atoms if i == 0 else [])
    return span.axis(runner.tiers[i], widths | {place - origin: at_breaks for place in breaks})


def _straight_axes(runner: Runner) -> set[int]:
    """The states that separate: the unknown is a line in them, or a parabola, so that three nodes are exact.

    That is what a trial solution's factor in the surplus comes to, in terms of the certainty equivalent.
    """
    candidates = {i for i in range(len(runner.spans)) if _may_be_straight(runner, i)}
    if not candidates or len(runner.spans) - len(candidates) > MOST_STATES:
        return set()
    grid = Grid([span.few_nodes(runner.tiers[i], 3 if i in candidates else 5) for i, span in enumerate(runner.spans)])
    found = set()
    try:
        few = _rough(runner, grid, None, EXACT / 100)
        for i in candidates:
            wider = grid.with_axis(i, runner.spans[i].few_nodes(runner.tiers[i] + FURTHER_TIERS / 2, 5))
            if runner.gap(few, _rough(runner, wider, few, EXACT / 100), grid) < EXACT:
                found.add(i)
    except UnsettledError:
        pass
    return found


def _may_be_straight(runner: Runner, i: int) -> bool:
    """Polynomials have no feature that could lie between a few nodes."""
    system, span, state = runner.system, runner.spans[i], runner.system.states[i]
    parts = sp.Tuple(*system.expressions, *(terms.terminal.expression for terms in system.terms))
    parts = parts.replace(
        lambda e: isinstance(e, sp.Min | sp.Max) and e.has(*system.controls), lambda e: sp.Add(*e.args)
    )
    is_open = span.low.limit is not None and span.high.limit is not None and not system.terms[0].floors
    laws = [formula for jump in system.jumps for claim in jump.claims for formula in claim.formulas]
    return is_open and all(part.is_polynomial(state) for part in parts) and not any(law.holds(state) for law in laws)


def _find_scales(runner: Runner) -> None:
    """The coefficients give the scale of a state with a floor only roughly. The value itself then corrects it."""
    spans = runner.spans
    floors = [i for i in runner.system.terms[0].floors if spans[i].high.limit is not None]
    for _ in range(MOST_ROUNDS if floors else 0):
        axes = [
            span.axis(FURTHER_TIERS, {span.centre: AT_FLOOR}) if i in floors else span.axis(0, {})
            for i, span in enumerate(spans)
        ]
        run = _rough(runner, Grid(axes))
        ratios = {i: _seen_scale(runner, run, i) / spans[i].scale for i in floors}
        for i, ratio in ratios.items():
            spans[i] = replace(spans[i], scale=ratio * spans[i].scale)
        if all(1 / REACH < ratio < REACH**2 for ratio in ratios.values()):
            return


def _seen_scale(runner: Runner, run: Run, i: int) -> float:
    span, grid, last = runner.spans[i], run.grid, run.iterates[-1]
    # Along the axis, with the other states at their centres, or far from their floors.
    line: list[int | slice] = [
        -1 if other.high.closure is Closure.FROZEN else int(axis.nodes.searchsorted(other.centre))
        for other, axis in zip(runner.spans, grid.axes, strict=True)
    ]
    line[i] = slice(None)
    distances = grid.axes[i].nodes - span.centre
    if runner.system.chooses_payments and i == 0:
        highest = np.flatnonzero(~last.paying.min(axis=0).reshape(grid.shape)[tuple(line)][:-1])[-1]
        return float(distances[highest + 1] / 2 if highest else span.scale)
    values = last.values[0].reshape(grid.shape)[tuple(line)]
    change = np.abs(values - values[-1])
    reached = distances[np.flatnonzero(np.r_[True, change[1:] > LEFT_AT_TWO_SCALES * change[1]])[-1] + 1]
    # A value that grows without end has no scale of its own. Nor has certain ruin, which falls at the far end only.
    is_endless = span.high.closure is not Closure.FROZEN or change[-3] > (1 - LEFT_AT_TWO_SCALES) * change[1]
    return span.scale if change[1] == 0 or (reached > distances[-1] / 2 and is_endless) else float(reached / 2)
