"""Plots. Each takes an optional axis and returns the one that it drew on."""

import textwrap
import warnings
from collections.abc import Callable, Mapping
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from derive.accuracy import collected_warnings
from derive.errors import RuinlabError, unknown
from numeric.compile.lambdify import Array
from numeric.solvers.value import quantity_of
from numeric.table import Table
from ruinlab.slices import Slice

if TYPE_CHECKING:
    from numeric.search.treaty import Agreement
    from ruinlab.simulating import Simulation
    from ruinlab.solution import Solution
    from ruinlab.sweeping import Sweep

MOST_LEGEND_ENTRIES = 12


def literal(text: str) -> str:
    """A user's text, which Matplotlib must not read as mathematics."""
    return text.replace("$", r"\$")


def axis_or_new(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise RuinlabError(f"ax must be a Matplotlib axis, not {type(ax).__name__}.")
    return ax


def finish(ax: Axes, title: str, xlabel: str, ylabel: str) -> Axes:
    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    ax.set_title(literal(textwrap.fill(title, 70)), fontsize="medium")
    ax.grid(alpha=0.3)
    if 1 < len(ax.get_legend_handles_labels()[1]) <= MOST_LEGEND_ENTRIES:
        ax.legend(fontsize="small")
    return ax


def _axis_label(solution: "Solution", along: Slice, surplus: str) -> str:
    names = {solution.model.state: f"{surplus} {along.name}", "t": "time t"}
    return names.get(along.name, along.name) + (f"   ({along.fixed})" if along.fixed else "")


def plot_value(solution: "Solution", ax: Axes | None, along: Slice, log: bool) -> Axes:
    x, ax, model = along.grid, axis_or_new(ax), solution.model
    value, error = solution.sketch(*along.arguments)
    (line,) = ax.plot(x, value, "o" if along.is_discrete else "-", label=solution.quantity)
    if along.is_discrete:
        ax.set_xticks(x)
    if error.max() > 1e-3 * np.abs(value).max():
        ax.fill_between(x, value - error, value + error, color=line.get_color(), alpha=0.2, label="error estimate")
    if along.name == model.state and (bound := solution.bound(x)) is not None and not np.allclose(bound, value):
        ax.plot(x, bound, "--", color=line.get_color(), linewidth=1, label="exponential upper bound")
    if along.name == model.state:
        _shade_regions(solution, ax, along)
    if log and value.max() > 0:
        ax.set_yscale("log")
    elif value.min() >= 0:
        # A vertical rule has two points, and no height of its own.
        curves = [drawn for drawn in ax.lines if drawn is line or np.size(drawn.get_ydata()) > 2]
        ax.set_ylim(0, 1.03 * max(float(np.max(drawn.get_ydata())) for drawn in curves) or 1)
    return finish(ax, model.title, _axis_label(solution, along, "initial surplus"), solution.quantity)


def _shade_regions(solution: "Solution", ax: Axes, along: Slice) -> None:
    """Where dividends are paid, with the level that a payment leaves, and where capital is injected."""
    regions, end = solution.regions(*along.arguments[1:]), along.grid[-1]
    if not any(region.action == "pay" for region in regions):
        return
    labels = {"pay": "pay", "inject": "inject"}
    for region in (region for region in regions if region.action != "wait" and region.low < end):
        colour = "tab:green" if region.action == "pay" else "tab:red"
        low, high = max(region.low, -end / 5), min(region.high, end)
        ax.axvspan(low, high, color=colour, alpha=0.12, linewidth=0, label=labels.pop(region.action, None))
        if region.action == "pay" and region.target not in (None, region.low):
            ax.axvline(region.target or 0, color=colour, linestyle=":", label="pay down to")


def plot_policy(solution: "Solution", ax: Axes | None, along: Slice) -> Axes:
    x, model = along.grid, solution.model
    rules = {name: rule for name, rule in solution.policy(*along.arguments).items() if rule.ndim == 1}
    if not rules:
        raise RuinlabError("the model has no controls, so there is no policy to plot.")
    ax = axis_or_new(ax)
    for name, rule in rules.items():
        ax.plot(x, np.where(np.isfinite(rule), rule, np.nan), "o" if along.is_discrete else "-", label=literal(name))
    if along.is_discrete:
        ax.set_xticks(x)
    for i, switch in enumerate(point for point in solution.switches if point <= x[-1] and along.name == model.state):
        ax.axvline(switch, color="grey", linestyle=":", linewidth=1, label=None if i else "switch")
    return finish(
        ax,
        model.title,
        _axis_label(solution, along, "surplus"),
        "control" if len(rules) > 1 else f"control {next(iter(rules))}",
    )


def plot_frontier(frontier: Table, title: str, ax: Axes | None) -> Axes:
    ax, deviation = axis_or_new(ax), np.sqrt(np.maximum(frontier["variance"], 0))
    (line,) = ax.plot(deviation, frontier["mean"], ".-", label="as the aversion varies")
    own = frontier["aversion_factor"] == 1
    ax.plot(
        deviation[own], frontier["mean"][own], "o", color=line.get_color(), markersize=9, label="the model's aversion"
    )
    return finish(ax, title, "standard deviation at the horizon", "mean at the horizon")


def plot_paths(run: "Simulation", ax: Axes | None, until: float | None) -> Axes:
    if not run.samples:
        raise RuinlabError("no paths were kept; simulate with keep=10.")
    ax = axis_or_new(ax)
    ends = np.array([(times[-1], surplus[-1]) for times, surplus in run.samples])
    until = until or float(np.quantile(ends[:, 0], 0.75))
    for times, surplus in run.samples:
        shown = slice(np.searchsorted(times, until) + 1)
        ax.plot(times[shown], surplus[shown], linewidth=0.9)
    ax.axhline(0, color="black", linewidth=0.8)
    if (ruined := ends[(ends[:, 1] <= 0) & (ends[:, 0] <= until)]).size:
        ax.plot(*ruined.T, "kx", label="ends at or below zero")
        ax.legend(fontsize="small")
    ax.set_xlim(run.samples[0][0][0], until or None)
    return finish(ax, f"{len(run.samples)} of {run.paths:,} paths", "time", "surplus")


def _cell_label(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def plot_sweep(
    sweep: "Sweep", ax: Axes | None, column: str | None, against: str | None, heat: bool | None, log: bool
) -> Axes:
    column = column or next(name for name in sweep.columns if name not in sweep.axes)
    axes, values = sweep.axes, sweep.grid(column)
    against = against or max(axes, key=lambda name: (axes[name].dtype != object, len(axes[name])))
    if against not in axes:
        raise unknown("axis", str(against), axes)
    others = [name for name in axes if name != against and len(axes[name]) > 1]
    values = np.moveaxis(values, list(axes).index(against), -1).reshape(-1, len(axes[against]))
    heat = len(others) == 1 and len(values) > MOST_LEGEND_ENTRIES if heat is None else heat
    if len(others) != 1 if heat else len(values) > MOST_LEGEND_ENTRIES:
        raise RuinlabError(f"a heat map needs two axes, and lines at most {MOST_LEGEND_ENTRIES} values of the others.")
    if not (values > 0 if log else np.isfinite(values)).any():
        raise RuinlabError(f"the column {column} has no numbers to draw.")
    ax = axis_or_new(ax)
    label = quantity_of(sweep.model.facts()) if column == "value" else column
    label += "".join(f", {n} = {_cell_label(v.item(0))}" for n, v in axes.items() if n not in (against, *others))
    x = _positions(ax.xaxis, axes[against])
    if heat:
        y = _positions(ax.yaxis, axes[others[0]])
        mesh = ax.pcolormesh(x, y, values, norm="log" if log else None, shading="nearest", rasterized=True)
        ax.figure.colorbar(mesh, ax=ax, label=literal(label))
        finish(ax, sweep.model.title, against, others[0]).grid(visible=False)
        return ax
    for row, settings in zip(values, product(*(axes[name].tolist() for name in others)), strict=True):
        named = ", ".join(f"{name} = {_cell_label(value)}" for name, value in zip(others, settings, strict=True))
        ax.plot(x, row, marker="o" if x.size < 15 else "", markersize=4, label=literal(named))
    ax.set_yscale("log" if log else "linear")
    return finish(ax, sweep.model.title, against, label)


def _positions(axis: Axis, values: Array) -> Array:
    """Numbers stand at their values, and anything else, such as laws, at labelled ticks."""
    if values.dtype != object and np.isfinite(values).all():
        return values
    axis.set_ticks(np.arange(values.size), [literal(textwrap.fill(_cell_label(value), 20)) for value in values])
    return np.arange(values.size)


def plot_trade_off(agreement: "Agreement", ax: Axes | None) -> Axes:
    ax = axis_or_new(ax)
    tried = agreement.tried[np.all((agreement.tried > 0) & (agreement.tried < 1), axis=1)]
    tried = tried[np.lexsort(tried.T[::-1])]
    front = tried[tried[:, 1] <= np.minimum.accumulate(tried[:, 1])]
    ax.loglog(*tried.T, ".", color="grey", alpha=0.5, label="treaties tried")
    ax.step(*front.T, where="post", label="the best of them")
    chosen = ", ".join(f"{name} = {value:.4g}" for name, value in agreement.parameters.items())
    ax.plot(*agreement.values, "o", markersize=8, label=literal(chosen))
    # Where one party is all but safe, the rest of the picture would be squeezed out of sight.
    if (level := max(agreement.values)) > 0:
        ax.set(xlim=(level**2 / 3, 1.5), ylim=(level**2 / 3, 1.5))
    return finish(
        ax,
        "The trade-off between the parties",
        f"the cedent's {agreement.measure}",
        f"the reinsurer's {agreement.measure}",
    )


def save_axis(draw: Callable[[Axes], Axes], path: Path) -> None:
    draw((figure := Figure(layout="constrained", dpi=150)).subplots())
    save(figure, path)


def save(figure: Figure, path: Path) -> None:
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            figure.savefig(path)
    except (OSError, ValueError, RuntimeError) as error:
        raise RuinlabError(f"--plot: cannot write {path}: {getattr(error, 'strerror', None) or error}") from None


def save_plot(
    solution: "Solution", path: Path, along: Slice, marked: list[float], log: bool, others: Mapping[str, "Solution"]
) -> None:
    """The value with the surplus levels marked, and under it the policy if the model has free controls."""
    controlled = bool(solution.model.facts().structure.controls)
    figure = Figure(figsize=(6.4, 7.2 if controlled else 4.8), layout="constrained", dpi=150)
    axes = figure.subplots(1 + controlled, sharex=True, squeeze=False)[:, 0]
    with collected_warnings():
        ax = plot_value(solution, axes[0], along, log)
        for label, other in others.items():
            ax.plot(along.grid, other.sketch(*along.arguments)[0], label=literal(label))
            ax.legend(fontsize="small")
            ax.autoscale(axis="y")
        if len(marked) <= 30 and along.name == solution.model.state:
            ax.plot(marked, solution.value(marked, *along.arguments[1:]), "o", color=ax.lines[0].get_color())
    if controlled:
        plot_policy(solution, axes[1], along).set_title("")
    save(figure, path)
