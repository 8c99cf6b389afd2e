"""What the grid can say about its own answer: why there is none, that one cannot be right, and what was tested."""

from dataclasses import replace

import numpy as np

from derive.errors import RuinlabError, UnsupportedError
from derive.model.facts import Facts
from derive.verification.far.finite import sign_of_payoffs, where_infinite
from derive.verification.far.growth import growth
from derive.verification.findings import Finding
from numeric.operators.grid.choice import Chooser, Effort
from numeric.operators.grid.scheme import Iterate
from numeric.solvers.far_policy import Nodes
from numeric.solvers.grid.ladder import Ladder
from numeric.solvers.grid.run import Resolution
from numeric.solvers.grid.runner import Runner
from numeric.solvers.grid.stepping import SCAN_EVERY
from numeric.solvers.sanity import MARGIN
from numeric.spaces.axis import Axis
from numeric.spaces.grid import Grid
from numeric.spaces.interpolation import LINEAR

# Controls are no equilibrium if a player alone can gain this share of the value in a typical time, at most nodes.
NOTABLE_GAIN = 1e-2
# The policy at this share of an axis's nodes, next to an end that is cut short, feels the cut.
NEAR_THE_CUT = 0.1
FEWEST_NODES = 20
# As a share of the largest value.
NOTHING_AT_STAKE = 1e-5


def with_its_cause(facts: Facts, failure: UnsupportedError) -> UnsupportedError:
    """For a grid whose values did not converge."""
    found = growth(facts, None)
    if found.outcome == "open":
        cause = f"The value may be infinite, as the condition of growth is open. {found.statement}"
    else:
        cause = "The value is finite, so this is a limit of the grid."
    return UnsupportedError(f"{failure} {cause}")


def require_equilibrium(runner: Runner, resolution: Resolution, iterate: Iterate, duration: float) -> None:
    """No player may gain by a change of their own controls alone."""
    if (player := _who_gains(runner, resolution, iterate, duration, is_answered=True)) is not None:
        raise RuinlabError(
            "no equilibrium is found among the controls: however the players answer each other, "
            f"the player {player.optimisation.stake.player} gains by a change. There may be none."
        )


def _who_gains(
    runner: Runner, resolution: Resolution, iterate: Iterate, duration: float, is_answered: bool
) -> Chooser | None:
    system, grid = runner.system, resolution.grid
    scheme, t = runner.scheme(resolution), (system.horizon or 0.0) - duration
    rough, inside = np.ones(iterate.values.shape, bool), runner.inside(grid, True)
    sizes = runner.sizes(iterate.values, duration, grid)
    for regime, controls in enumerate(iterate.controls):
        choice = scheme.choice(regime, t, iterate.values, rough)
        for player, gain in choice.gains_alone(choice.best(controls, Effort.THOROUGH), is_answered).items():
            size = sizes[min(player.optimisation.stake.weights)]
            if np.mean((gain * runner.layout.pace > NOTABLE_GAIN * size)[inside]) > 0.5:
                return player
    return None


def require_sign(facts: Facts, surpluses: np.ndarray, values: np.ndarray, errors: np.ndarray) -> None:
    """Payoffs of one sign have a value of that sign. Another solution of the equation has a part left at infinity."""
    judged = np.abs(values) > MARGIN * errors + 1e-3 * np.abs(values).max(initial=0)
    if not judged.any():
        return
    if not (side := sign_of_payoffs(facts)):
        side, judged = sign_of_payoffs(facts, True), judged & (surpluses > 0)
    wrong, region = judged & (side * values < 0), where_infinite(facts)
    # Where the value is known to be infinite in a region, the numbers elsewhere may still be right.
    may_be_right = (surpluses > 0) & (side * values >= -MARGIN * errors)
    if wrong.any() and not (region and may_be_right.any()):
        cause = region[0].upper() + region[1:] if region else "The value may be infinite."
        raise UnsupportedError(
            f"the solution on the grid fails the condition of growth: it reaches {values[wrong][0]:.4g}, though no "
            f"payoff from there on is {'negative' if side > 0 else 'positive'}. {cause}"
        )


def _away_from_the_cuts(axis: Axis) -> Axis:
    """Along an axis that needs only a few nodes, the policy is a broken line through them."""
    if axis.nodes.size < FEWEST_NODES:
        return replace(axis, nodes=np.linspace(axis.nodes[0], axis.nodes[-1], FEWEST_NODES))
    skipped = int(NEAR_THE_CUT * axis.nodes.size)
    return replace(axis, nodes=axis.nodes[skipped:-skipped])


def policy_at_nodes(ladder: Ladder) -> Nodes:
    """At the start and half way to the horizon, in every regime, but not next to a cut."""
    runner, run = ladder.runner, ladder.base
    system, frame = runner.system, runner.layout.frame
    grid = Grid([_away_from_the_cuts(axis) for axis in run.grid.axes])
    kept = np.ones(grid.size, bool)
    if system.boundary.vanishes:
        # Where nothing is at stake, the controls are chosen from noise.
        sizes = np.abs(run.grid.resampled(run.iterates[-1].values, grid, LINEAR)).max(axis=0)
        kept = sizes > NOTHING_AT_STAKE * sizes.max()
    durations = sorted({run.durations[-1], run.durations[-1] / 2})
    tables = (run.grid.resampled(run.nearest(duration).controls, grid, LINEAR) for duration in durations)
    controls = np.concatenate([own[:, kept] for table in tables for own in table], axis=1)
    repeats = controls.shape[1] // kept.sum()
    origins = {frame.origin((system.horizon or 0.0) - duration) for duration in (0.0, *durations)}
    places = [np.tile(part[kept], repeats) for part in grid.places]
    return Nodes(
        dict(zip(system.states, [places[0] + min(origins), *places[1:]], strict=True)),
        dict(zip(system.controls, controls, strict=True)),
        min(origins) if frame.is_edge and len(origins) == 1 else None,
    )


def findings_of(ladder: Ladder) -> dict[str, Finding]:
    system, grid, runner = ladder.runner.system, ladder.grid, ladder.runner
    ends = [axis.nodes[[0, -1]] for axis in grid.axes]
    ends[0] = ends[0] * runner.layout.money + runner.layout.frame.origin(0.0)
    box = " and ".join(f"{low:.3g} <= {z} <= {high:.3g}" for z, (low, high) in zip(system.states, ends, strict=True))
    return {
        "equation": Finding(
            "tested",
            f"It was solved by finite differences for {box}, and finer grids agree to within the stated error.",
        ),
        "boundary": Finding(
            "tested",
            "The model's conditions are imposed at the nodes, and what a far end of the grid costs is measured.",
        ),
        "optimality": _optimality(ladder),
    }


def _optimality(ladder: Ladder) -> Finding:
    system, run = ladder.runner.system, ladder.base
    choosers = [chooser for own in system.choosers for chooser in own]
    if any(chooser.optimisation.is_adversary for chooser in choosers) and _who_gains(
        ladder.runner, run.resolution, run.iterates[-1], run.durations[-1], is_answered=False
    ):
        return Finding(
            "open",
            "The value is the one in which the adversary answers each control. It is no saddle point: if the adversary "
            "chose first, the value would differ.",
        )
    is_led = any(chooser.optimisation.leads for chooser in choosers)
    if is_led and any(chooser.is_shaped for chooser in choosers if not chooser.optimisation.leads):
        return Finding(
            "open",
            "It remains to show that the followers' local answers to the leader are their best over the whole range.",
        )
    parts = []
    if system.controls:
        when = "" if system.horizon is None or system.is_game else f", at one step in time out of {SCAN_EVERY}"
        parts.append(f"the whole range of each control was scanned{when}")
    if system.chooses_payments:
        parts.append("waiting was compared with every payment")
    return Finding("tested", f"At every node {', and '.join(parts)}.")
