"""Make, label and save axes. Matplotlib is slow to import, so it is imported only when an axis is wanted."""

import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from derive.errors import RuinlabError

if TYPE_CHECKING:
    import matplotlib.axes

Axes: TypeAlias = "matplotlib.axes.Axes"
MOST_LEGEND_ENTRIES = 12


class Labels(NamedTuple):
    title: str
    x: str
    y: str


def literal(text: str) -> str:
    """A user's text, which Matplotlib must not read as mathematics."""
    return text.replace("$", r"\$")


def axis_or_new(ax: "Axes | None") -> "Axes":
    import matplotlib.axes

    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, matplotlib.axes.Axes):
        raise RuinlabError(f"ax must be a Matplotlib axis, not {type(ax).__name__}.")
    return ax


def finish(ax: "Axes", labels: Labels) -> "Axes":
    ax.set(xlabel=literal(labels.x), ylabel=literal(labels.y))
    ax.set_title(literal(textwrap.fill(labels.title, 70)), fontsize="medium")
    ax.grid(alpha=0.3)
    if 1 < len(ax.get_legend_handles_labels()[1]) <= MOST_LEGEND_ENTRIES:
        ax.legend(fontsize="small")
    return ax


@contextmanager
def saved_figure(path: Path, panels: int = 1, height: float = 4.8, share_x: bool = False) -> Iterator[list["Axes"]]:
    """Axes one above the other, which are written to the file when the block ends. The height is in inches."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, height), layout="constrained", dpi=150)
    yield list(figure.subplots(panels, sharex=share_x, squeeze=False)[:, 0])
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            figure.savefig(path)
    except (OSError, ValueError, RuntimeError) as error:
        raise RuinlabError(f"--plot: cannot write {path}: {getattr(error, 'strerror', None) or error}") from None
