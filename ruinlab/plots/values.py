"""The plots of one solution."""

from collections.abc import Mapping, Sequence

import numpy as np

from numeric.compile.lambdify import Array
from numeric.solvers.regions import Region
from ruinlab.plots.axes import Axes, Labels, axis_or_new, finish, literal


def plot_value(
    ax: "Axes | None",
    labels: Labels,
    x: Array,
    value: Array,
    error: Array,
    bound: Array | None,
    regions: Sequence[Region],
    *,
    is_discrete: bool,
    log: bool,
) -> "Axes":
    ax = axis_or_new(ax)
    (line,) = ax.plot(x, value, "o" if is_discrete else "-", label=labels.y)
    if is_discrete:
        ax.set_xticks(x)
    if error.max() > 1e-3 * np.abs(value).max():
        ax.fill_between(x, value - error, value + error, color=line.get_color(), alpha=0.2, label="error estimate")
    if bound is not None and not np.allclose(bound, value):
        ax.plot(x, bound, "--", color=line.get_color(), linewidth=1, label="exponential upper bound")
    if any(region.action == "pay" for region in regions):
        _shade_regions(ax, regions, x[-1])
    if log and value.max() > 0:
        ax.set_yscale("log")
    elif value.min() >= 0:
        # A vertical rule has two points, and no height of its own.
        curves = [drawn for drawn in ax.lines if drawn is line or np.size(drawn.get_ydata()) > 2]
        ax.set_ylim(0, 1.03 * max(float(np.max(drawn.get_ydata())) for drawn in curves) or 1)
    return finish(ax, labels)


def _shade_regions(ax: "Axes", regions: Sequence[Region], end: float) -> None:
    """Where dividends are paid, with the level that a payment leaves, and where capital is injected."""
    labels = {"pay": "pay", "inject": "inject"}
    for region in (region for region in regions if region.action != "wait" and region.low < end):
        colour = "tab:green" if region.action == "pay" else "tab:red"
        low, high = max(region.low, -end / 5), min(region.high, end)
        ax.axvspan(low, high, color=colour, alpha=0.12, linewidth=0, label=labels.pop(region.action, None))
        if region.action == "pay" and region.target not in (None, region.low):
            ax.axvline(region.target or 0, color=colour, linestyle=":", label="pay down to")


def plot_beside(ax: "Axes", x: Array, others: Mapping[str, Array]) -> None:
    """Other values, on the plot of the main one."""
    for label, value in others.items():
        ax.plot(x, value, label=literal(label))
        ax.legend(fontsize="small")
        ax.autoscale(axis="y")


def mark_points(ax: "Axes", x: Sequence[float], value: Array) -> None:
    ax.plot(x, value, "o", color=ax.lines[0].get_color())


def plot_policy(
    ax: "Axes | None",
    labels: Labels,
    x: Array,
    rules: Mapping[str, Array],
    switches: Sequence[float],
    *,
    is_discrete: bool,
) -> "Axes":
    ax = axis_or_new(ax)
    for name, rule in rules.items():
        ax.plot(x, np.where(np.isfinite(rule), rule, np.nan), "o" if is_discrete else "-", label=literal(name))
    if is_discrete:
        ax.set_xticks(x)
    for i, switch in enumerate(point for point in switches if point <= x[-1]):
        ax.axvline(switch, color="grey", linestyle=":", linewidth=1, label=None if i else "switch")
    return finish(ax, labels)


def plot_map(
    ax: "Axes | None", labels: Labels, x: Array, y: Array, values: Array, name: str, *, is_discrete: bool
) -> "Axes":
    """Contours are left out where y is discrete, and where the values are all but constant."""
    ax, shown = axis_or_new(ax), np.where(np.isfinite(values), values, np.nan)
    mesh = ax.pcolormesh(x, y, shown, shading="nearest", rasterized=True)
    if not is_discrete and np.nanmax(shown) - np.nanmin(shown) > 1e-6 * np.nanmax(np.abs(shown)):
        ax.contour(x, y, shown, 8, colors="white", linewidths=0.5, linestyles="solid")
    ax.figure.colorbar(mesh, ax=ax, label=literal(name))
    finish(ax, labels).grid(visible=False)
    return ax


def plot_treaty(ax: "Axes | None", title: str, curves: Sequence[tuple[str, Array, Array]]) -> "Axes":
    """Each curve is a label, some claims, and the part of each that is kept."""
    ax = axis_or_new(ax)
    for label, claims, kept in curves:
        ax.plot(claims, kept, label=literal(label))
    ax.axline((0, 0), slope=1, color="grey", linestyle=":", linewidth=1, label="the whole claim")
    return finish(ax, Labels(title, "claim", "retained loss"))


def plot_frontier(ax: "Axes | None", title: str, mean: Array, variance: Array, is_own: Array) -> "Axes":
    ax, deviation = axis_or_new(ax), np.sqrt(np.maximum(variance, 0))
    (line,) = ax.plot(deviation, mean, ".-", label="as the aversion varies")
    ax.plot(deviation[is_own], mean[is_own], "o", color=line.get_color(), markersize=9, label="the model's aversion")
    return finish(ax, Labels(title, "standard deviation at the horizon", "mean at the horizon"))
