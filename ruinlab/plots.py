"""Plots. Each takes an optional axis and returns the one that it drew on."""

import textwrap
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from derive.errors import AccuracyWarning, RuinlabError
from derive.exact import is_number
from derive.fixed.lundberg import lundberg_section
from numeric.lambdify import vectorised

if TYPE_CHECKING:
    from ruinlab.solution import Solution


def literal(text: str) -> str:
    """A user's text, which Matplotlib must not read as mathematics."""
    return text.replace("$", r"\$")


def axis_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def plot_value(solution: "Solution", ax: Axes | None, upto: float | None, log: bool) -> Axes:
    if upto is not None and not (is_number(upto) and 0 < upto < np.inf):
        raise RuinlabError(f"upto must be a positive number, not {upto!r}.")
    ax, model = axis_or_new(ax), solution.model
    # The extra points near zero show a boundary layer as the drop that it is.
    x = (
        float(upto or solution.default_points()[-1])
        * np.r_[0, np.geomspace(1e-6, 2e-3, 20), np.linspace(0, 1, 401)[1:]]
    )
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        value, error = solution.value(x), solution.error(x)
    (line,) = ax.plot(x, value, label="ruin probability")
    if error.max() > 1e-3:
        ax.fill_between(x, value - error, value + error, color=line.get_color(), alpha=0.2, label="error estimate")
    if bound := lundberg_section(model.facts()).results.get("bound"):
        curve = vectorised(model.facts(), bound.expression.expr, *bound.expression.variables)(x)
        ax.plot(x, curve, "--", color=line.get_color(), linewidth=1, label="Lundberg's upper bound")
    ax.set(xlabel=f"initial surplus {model.state}", ylabel="probability of ruin", xlim=(-0.02 * x[-1], 1.02 * x[-1]))
    if log and value.max() > 0:
        ax.set_yscale("log")
    else:
        ax.set_ylim(0, 1.03 * max(float(np.max(drawn.get_ydata())) for drawn in ax.lines) or 1)
    ax.set_title(literal(textwrap.fill(model.title, 70)), fontsize="medium")
    ax.grid(alpha=0.3)
    if len(ax.get_legend_handles_labels()[1]) > 1:
        ax.legend()
    return ax


def save_plot(solution: "Solution", path: Path, marked: list[float], log: bool) -> None:
    figure = Figure(layout="constrained", dpi=150)
    ax = solution.plot(figure.subplots(), upto=max(marked) if 0 < max(marked) < np.inf else None, log=log)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        if len(marked) <= 30:
            ax.plot(marked, solution.value(marked), "o", color=ax.lines[0].get_color())
        try:
            figure.savefig(path)
        except (OSError, ValueError, RuntimeError) as error:
            raise RuinlabError(f"--plot: cannot write {path}: {getattr(error, 'strerror', None) or error}") from None
