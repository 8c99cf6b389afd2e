"""Heat maps of the value or of a control, over the surplus and one further state or the time."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from derive.accuracy import collected_warnings
from derive.errors import RuinlabError, unknown
from derive.model.structure import TIME
from ruinlab.plots import axis_or_new, finish, literal, save
from ruinlab.slices import sliced

if TYPE_CHECKING:
    from ruinlab.solution import Given, Solution

COLUMNS, ROWS, MOST_MAPS = 121, 41, 5


def plot_map(
    solution: "Solution", ax: Axes | None, of: str, against: str | None, upto: float | None, t: float, given: "Given"
) -> Axes:
    model = solution.model
    against = against or next((state.name for state in model.facts().structure.continuous[1:]), TIME.name)
    if against == model.state:
        raise RuinlabError(f"a map is drawn over {model.state} and one further state or t; name that one.")
    across, up = sliced(solution, None, upto, None, t, given), sliced(solution, against, None, None, t, given)
    x = np.linspace(across.grid[0], across.grid[-1], COLUMNS)
    y = up.grid if up.is_discrete else np.linspace(up.grid[0], up.grid[-1], ROWS)
    states: dict[str, float | np.ndarray] = dict(solution.states(given))
    if against != TIME.name:
        states[against] = y[:, None]
    arguments = x, y[:, None] if against == TIME.name else t, states or None
    near = solution._focused(x, t, given)
    with collected_warnings():
        quantities = {"value": near.sketch(*arguments)[0]} if of == "value" else near.policy(*arguments)
        if of == "payment" and of not in quantities:
            quantities[of] = near.payment(*arguments)
    if of not in quantities:
        raise unknown("quantity to map", of, ["value", "payment", *quantities])
    ax, shown = axis_or_new(ax), np.where(np.isfinite(quantities[of]), quantities[of], np.nan)
    mesh = ax.pcolormesh(x, y, shown, shading="nearest", rasterized=True)
    if not up.is_discrete and np.nanmax(shown) - np.nanmin(shown) > 1e-6 * np.nanmax(np.abs(shown)):
        ax.contour(x, y, shown, 8, colors="white", linewidths=0.5, linestyles="solid")
    ax.figure.colorbar(mesh, ax=ax, label=literal(solution.quantity if of == "value" else of))
    finish(ax, model.title, f"surplus {model.state}", "time t" if against == TIME.name else against).grid(visible=False)
    return ax


def save_maps(
    solution: "Solution", path: Path, against: str | None, upto: float | None, t: float, given: "Given"
) -> None:
    names = ["value", *(control.name for control in solution.model.facts().structure.controls)][:MOST_MAPS]
    figure = Figure(figsize=(6.4, 1.2 + 3.4 * len(names)), layout="constrained", dpi=150)
    for ax, name in zip(figure.subplots(len(names), squeeze=False)[:, 0], names, strict=True):
        plot_map(solution, ax, name, against, upto, t, given)
        if name != "value":
            ax.set_title("")
    save(figure, path)
