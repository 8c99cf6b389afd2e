"""What `ruinlab solve` shows beside its table: other solutions, and figures of several panels."""

from collections.abc import Mapping
from pathlib import Path

from derive.accuracy import collected_warnings
from derive.errors import RuinlabError
from derive.model.model import Model
from ruinlab.api import optimize, solve
from ruinlab.cli.arguments import pairs
from ruinlab.drawing import draw_policy, draw_value, sliced
from ruinlab.inputs import Given
from ruinlab.plots.axes import saved_figure
from ruinlab.plots.values import mark_points, plot_beside
from ruinlab.solution import Solution

MOST_MARKS, MOST_MAPS = 30, 5


def alternative(model: Model, entry: str, x: float, tol: float | None, given: Given) -> tuple[str, Solution]:
    """A labelled solution to show beside the main one."""
    if entry != "fixed":
        return entry, solve(model.replace(**pairs("--beside", [entry], "k=0.6")), tol)
    facts = model.facts()
    bounds = {u.name: [facts.at_values(end) for end in ends] for u, ends in facts.structure.controls.items()}
    if not bounds or not all(end.is_finite for ends in bounds.values() for end in ends):
        raise RuinlabError("--beside fixed: every control needs two constant bounds; otherwise use ruinlab optimize.")
    best = optimize(
        model, {name: [float(end) for end in ends] for name, ends in bounds.items()}, x, tol=tol, given=given
    )
    values = ", ".join(f"{name}={value:.4g}" for name, value in best.parameters.items())
    return f"{values} (best at {x:g})", solve(best.model, tol)


def _end(points: list[float]) -> float | None:
    return max(points) if max(points) > 0 else None


def save_plot(
    path: Path,
    solution: Solution,
    points: list[float],
    t: float,
    given: Given,
    against: str | None,
    others: Mapping[str, Solution],
    log: bool,
) -> None:
    """The value with the surplus levels marked, and under it the policy if the model has free controls."""
    if is_surplus := against in (None, solution.model.state):
        along = sliced(solution, None, _end(points), None, t, given)
    else:
        along = sliced(solution, against, None, points[0], t, given)
    panels, height = (2, 7.2) if solution.model.facts().structure.controls else (1, 4.8)
    with saved_figure(path, panels, height, share_x=True) as axes:
        with collected_warnings():
            ax = draw_value(solution, axes[0], along, log)
            plot_beside(ax, along.grid, {label: other.sketch(*along.arguments)[0] for label, other in others.items()})
            if is_surplus and len(points) <= MOST_MARKS:
                mark_points(ax, points, solution.value(points, *along.arguments[1:]))
        if panels == 2:
            draw_policy(solution, axes[1], along).set_title("")


def save_maps(path: Path, solution: Solution, points: list[float], t: float, given: Given, against: str | None) -> None:
    names = ["value", *(control.name for control in solution.model.facts().structure.controls)][:MOST_MAPS]
    with saved_figure(path, len(names), 1.2 + 3.4 * len(names)) as axes:
        for ax, name in zip(axes, names, strict=True):
            solution.plot_map(name, ax, against=against, upto=_end(points), t=t, given=given)
            if name != "value":
                ax.set_title("")
