"""The plots of simulations, sweeps, treaties between two parties, and fits."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from itertools import product

import numpy as np

from derive.errors import RuinlabError, unknown
from numeric.compile.lambdify import Array
from ruinlab.plots.axes import MOST_LEGEND_ENTRIES, Axes, Labels, axis_or_new, finish, literal


def plot_paths(ax: "Axes | None", samples: Sequence[tuple[Array, Array]], paths: int, until: float | None) -> "Axes":
    if not samples:
        raise RuinlabError("no paths were kept; simulate with keep=10.")
    ax = axis_or_new(ax)
    ends = np.array([(times[-1], surplus[-1]) for times, surplus in samples])
    until = until or float(np.quantile(ends[:, 0], 0.75))
    for times, surplus in samples:
        shown = slice(np.searchsorted(times, until) + 1)
        ax.plot(times[shown], surplus[shown], linewidth=0.9)
    ax.axhline(0, color="black", linewidth=0.8)
    if (ruined := ends[(ends[:, 1] <= 0) & (ends[:, 0] <= until)]).size:
        ax.plot(*ruined.T, "kx", label="ends at or below zero")
        ax.legend(fontsize="small")
    ax.set_xlim(samples[0][0][0], until or None)
    return finish(ax, Labels(f"{len(samples)} of {paths:,} paths", "time", "surplus"))


def _cell_label(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def plot_sweep(
    ax: "Axes | None",
    title: str,
    axes: Mapping[str, Array],
    values: Array,
    column: str,
    label: str,
    *,
    against: str | None,
    heat: bool | None,
    log: bool,
) -> "Axes":
    """The values of a column have one dimension for each of `axes`, and `label` says what they are."""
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
    label += "".join(f", {n} = {_cell_label(v.item(0))}" for n, v in axes.items() if n not in (against, *others))
    x = _positions(ax.set_xticks, axes[against])
    if heat:
        y = _positions(ax.set_yticks, axes[others[0]])
        mesh = ax.pcolormesh(x, y, values, norm="log" if log else None, shading="nearest", rasterized=True)
        ax.figure.colorbar(mesh, ax=ax, label=literal(label))
        finish(ax, Labels(title, against, others[0])).grid(visible=False)
        return ax
    for row, settings in zip(values, product(*(axes[name].tolist() for name in others)), strict=True):
        named = ", ".join(f"{name} = {_cell_label(value)}" for name, value in zip(others, settings, strict=True))
        ax.plot(x, row, marker="o" if x.size < 15 else "", markersize=4, label=literal(named))
    ax.set_yscale("log" if log else "linear")
    return finish(ax, Labels(title, against, label))


def _positions(set_ticks: Callable[[Array, list[str]], object], values: Array) -> Array:
    """Numbers stand at their values, and anything else, such as laws, at labelled ticks."""
    if values.dtype != object and np.isfinite(values).all():
        return values
    set_ticks(np.arange(values.size), [literal(textwrap.fill(_cell_label(value), 20)) for value in values])
    return np.arange(values.size)


def plot_trade_off(
    ax: "Axes | None", measure: str, tried: Array, parameters: Mapping[str, float], values: Sequence[float]
) -> "Axes":
    """A row of `tried` has the cedent's measure and the reinsurer's. The chosen parameters give `values`."""
    ax = axis_or_new(ax)
    tried = tried[np.all((tried > 0) & (tried < 1), axis=1)]
    tried = tried[np.lexsort(tried.T[::-1])]
    front = tried[tried[:, 1] <= np.minimum.accumulate(tried[:, 1])]
    ax.loglog(*tried.T, ".", color="grey", alpha=0.5, label="treaties tried")
    ax.step(*front.T, where="post", label="the best of them")
    chosen = ", ".join(f"{name} = {value:.4g}" for name, value in parameters.items())
    ax.plot(*values, "o", markersize=8, label=literal(chosen))
    # Where one party is all but safe, the rest of the picture would be squeezed out of sight.
    if (level := max(values)) > 0:
        ax.set(xlim=(level**2 / 3, 1.5), ylim=(level**2 / 3, 1.5))
    labels = Labels("The trade-off between the parties", f"the cedent's {measure}", f"the reinsurer's {measure}")
    return finish(ax, labels)


def plot_fitted(
    ax: "Axes", first: int, labels: Sequence[str], x: Array, value: Array, band: tuple[Array, Array] | None
) -> "Axes":
    """The lines from `first` on are those under the claims themselves. The labels are theirs and the fit's."""
    ax.lines[first].set_label(labels[0])
    for line in ax.lines[first + 1 :]:
        line.set_label(f"empirical, {line.get_label()}")
    (line,) = ax.plot(x, value, label=labels[1])
    if band is not None:
        ax.fill_between(x, *band, color=line.get_color(), alpha=0.2, linewidth=0, label="95% band of the fit")
    ax.legend()
    return ax


def plot_quantiles(ax: "Axes | None", law: str, quantiles: Array, claims: Array) -> "Axes":
    """The claims are in ascending order."""
    ax = axis_or_new(ax)
    ax.loglog(quantiles, claims, ".", label="claims")
    ax.plot(claims[[0, -1]], claims[[0, -1]], color="grey", linewidth=1, label="a perfect fit")
    ax.set(xlabel=f"quantile of the fitted {law}", ylabel="claim")
    ax.legend()
    return ax
