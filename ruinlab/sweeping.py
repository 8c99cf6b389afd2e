"""Run a grid of scenarios, and gather a tidy table."""

import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing, suppress
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from derive.accuracy import warn_of_accuracy
from derive.algebra.exact import is_number
from derive.errors import RuinlabError, located, shortened, unknown
from derive.language.document import OBJECTIVE_KEYS
from derive.language.parser import canonical_name
from derive.model.model import Model, require_model
from numeric.compile.lambdify import Array
from numeric.progress import showing_progress
from numeric.search.parallel import WORTH_PROCESSES, as_executor, completed, cores, local_processes
from numeric.solvers.options import Options
from numeric.solvers.value import quantity_of
from numeric.table import Table
from ruinlab.inputs import Given, as_numbers, one_each
from ruinlab.io.attach import attached
from ruinlab.plots.axes import Axes
from ruinlab.plots.studies import plot_sweep
from ruinlab.scenarios import Outcome, Request, Scenario, failure

MOST_ROWS = 2_000_000
# Cells that are broadcast at a time, and how often formulas may be sought in vain.
BLOCK, MOST_MISSES = 10_000, 4
# The length of one task, in seconds.
TASK = 0.5
OWN_COLUMNS = ("value", "error", "status", "note")


class Sweep(Table):
    """A table with one row for each finished scenario and surplus, made by `sweep`.

    Attributes
    ----------
    axes : dict
        The grid, with the surplus last.
    interrupted : bool
        Whether Ctrl-C cut it short.

    Examples
    --------
    >>> model = ruinlab.load("classical")
    >>> ruinlab.sweep(model, {"loading": [0.1, 0.2, 0.3]}, at=[0, 1]).grid("value").shape
    (3, 2)
    """

    def __init__(self, study: "_Study", interrupted: bool) -> None:
        self.model = study.request.model
        self.interrupted = interrupted
        self._done = study.done
        self.axes = {f"parameter.{n}" if n in OWN_COLUMNS else n: values for n, values in study.axes.items()}
        if study.request.at is not None:
            self.axes[self.model.state] = study.request.at
        kept = np.repeat(study.done, study.width)
        places = np.unravel_index(np.flatnonzero(kept), [len(values) for values in self.axes.values()])
        columns = {name: values[place] for (name, values), place in zip(self.axes.items(), places, strict=True)}
        order = sorted(study.cells, key=lambda name: (name in OWN_COLUMNS[2:], name not in OWN_COLUMNS))
        failed = np.flatnonzero(study.cells["status"][:, 0] == "failed")
        self.failures = [(study.scenario(i), study.cells["note"][i, 0]) for i in failed]
        notes = [f"{failed.size:,} failed. The first: {self.failures[0][1]}"] if failed.size else []
        remarks = [note for note in study.cells["note"][study.cells["status"][:, 0] != "failed", 0] if note]
        notes += [f"{len(remarks):,} have a note. The first: {remarks[0]}"] if remarks else []
        notes += [f"interrupted: {study.done.sum():,} of {study.done.size:,} scenarios were finished."] * interrupted
        title = f"{self.model.title or 'Sweep'}: {study.done.size:,} scenarios"
        super().__init__(columns | {name: study.cells[name].ravel()[kept] for name in order}, title, notes)

    def grid(self, name: str = "value") -> Array:
        """A column of numbers with one dimension for each of `axes`, and NaN where there is none."""
        if (column := self[name]).dtype == object:
            raise RuinlabError(f"the column {name} does not hold numbers.")
        shape = [len(values) for values in self.axes.values()]
        full = np.full(math.prod(shape), np.nan)
        full[np.repeat(self._done, full.size // self._done.size)] = column
        return full.reshape(shape)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        column: str | None = None,
        against: str | None = None,
        heat: bool | None = None,
        log: bool = False,
    ) -> "Axes":
        """A column against one axis of the grid: a line for each value of the others, or a heat map over two."""
        column = column or next(name for name in self.columns if name not in self.axes)
        values, label = self.grid(column), quantity_of(self.model.facts()) if column == "value" else column
        return plot_sweep(ax, self.model.title, self.axes, values, column, label, against=against, heat=heat, log=log)


class _Study:
    def __init__(self, request: Request, axes: dict[str, Array], progress: Callable[[str], None]) -> None:
        self.request, self.axes, self._progress = request, axes, progress
        self._shape = [len(v) for v in axes.values()]
        self.width = 1 if request.at is None else request.at.size
        self.done, self._finished = np.zeros(math.prod(self._shape), bool), 0
        self.cells: dict[str, Array] = {}
        for name in (*OWN_COLUMNS[2 * (request.at is None) :], *request.derived):
            self._column(name)

    def scenario(self, index: Any) -> Scenario:
        places = np.unravel_index(index, self._shape)
        return {name: values.item(i) for (name, values), i in zip(self.axes.items(), places, strict=True)}

    def _column(self, name: str) -> Array:
        if name not in self.cells:
            shape = self.done.size, self.width
            self.cells[name] = np.full(shape, "", object) if name in OWN_COLUMNS[2:] else np.full(shape, np.nan)
        return self.cells[name]

    def _store(self, index: Any, outcome: Outcome) -> None:
        for name, entries in outcome.items():
            self._column(name)[index] = entries
        self.done[index] = True
        self._finished += np.size(index)
        self._progress(f"{self._finished:,} of {self.done.size:,} scenarios")

    def broadcast(self) -> None:
        """Scenarios that differ only in parameters' values share formulas."""
        places = dict(zip(self.axes, np.indices(self._shape).reshape(len(self._shape), -1), strict=True))
        numeric = [n for n, values in self.axes.items() if values.dtype != object and n not in OBJECTIVE_KEYS]
        groups = np.zeros(self.done.size, int)
        for name in self.axes.keys() - numeric:
            groups = groups * len(self.axes[name]) + places[name]
        for group in np.unique(groups) if numeric and self.done.size > 4 * (groups.max() + 1) else ():
            pending = np.flatnonzero(groups == group)
            misses = 0
            generator = np.random.default_rng(0)
            while pending.size and misses < MOST_MISSES:
                block, found = pending[: BLOCK // self.width + 1], None
                # A point picked at random is unlikely to sit on a border between branches.
                with suppress(RuinlabError):
                    grid = {name: self.axes[name][places[name][block]].astype(float) for name in numeric}
                    found = self.request.by_formulas(self.scenario(generator.choice(block)), grid)
                if found is not None:
                    self._store(block[found[0]], found[1])
                misses = misses + 1 if found is None else 0
                # What a block leaves over waits behind the rest.
                pending = np.r_[pending[block.size :], block[~self.done[block]]]

    def run(self, executor: Executor | None, workers: int | None) -> None:
        """It starts here, which shows how long a scenario takes."""
        pending, times = np.flatnonzero(~self.done).tolist(), list[float]()
        while pending:
            pace = min(times[-3:], default=TASK)
            if executor is not None:
                return self._distribute(executor, pending, min(len(pending) // 50 + 1, 100))
            if times[1:] and pace * len(pending) > WORTH_PROCESSES and (count := workers or cores()) > 1:
                with local_processes(min(count, len(pending))) as pool:
                    return self._distribute(pool, pending, int(TASK / pace) + 1)
            start, index = time.perf_counter(), pending.pop(0)
            self._store(index, self.request.outcome(self.scenario(index)))
            times.append(time.perf_counter() - start)
        return None

    def _distribute(self, executor: Executor, pending: list[int], size: int) -> None:
        size = max(size, len(pending) // 2000)
        chunks = [pending[i : i + size] for i in range(0, len(pending), size)]
        tasks = [[self.scenario(index) for index in chunk] for chunk in chunks]
        with closing(completed(executor, self.request, tasks)) as results:  # type: ignore[type-var]
            for number, outcomes in results:
                for i, index in enumerate(chunks[number]):
                    self._store(index, failure(outcomes) if isinstance(outcomes, Exception) else outcomes[i])


def _named(value: Any) -> Any:
    """A frozen distribution as the text of its law, which reads well in a table."""
    with suppress(RuinlabError):
        return attached(value, Path()) if hasattr(value, "kwds") else value
    return value


def _axes(model: Model, grid: Mapping[str, Iterable[Any]], width: int) -> dict[str, Array]:
    if not isinstance(grid, Mapping) or not 0 < len(grid) <= 20:
        raise RuinlabError("give the grid as 1 to 20 names with their values, as in {'k': [0.5, 0.75, 1]}.")
    structure, axes = model.facts().structure, {}
    known = {*structure.names - {model.state, "t"}, *structure.frozen_controls, *OBJECTIVE_KEYS}
    for given, values in grid.items():
        if (name := canonical_name(str(given))) not in known:
            raise unknown("name to sweep", name, known)
        if isinstance(values, str) or not hasattr(values, "__len__") or getattr(values, "ndim", 1) == 0:
            raise RuinlabError(f"{name}: give a list of values, not {shortened(repr(values))}.")
        if not 0 < (width := width * len(values)) <= MOST_ROWS:  # type: ignore[arg-type]
            raise RuinlabError(f"{name}: a sweep has 1 to {MOST_ROWS:,} rows, and this makes {width:,}.")
        plain = all(isinstance(value, int | float | np.integer | np.floating) for value in values)
        axes[name] = np.array(list(values)) if plain else np.fromiter(map(_named, values), object)
    return axes


def sweep(
    model: Model,
    grid: Mapping[str, Iterable[Any]],
    at: ArrayLike | None = None,
    executor: Any = None,
    *,
    derived: Sequence[str] = (),
    t: float = 0,
    tol: float | None = None,
    workers: int | None = None,
    given: Given = None,
) -> Sweep:
    """Solve a model for every combination of some parameters' values.

    A failed scenario is recorded with its reason. After Ctrl-C the finished rows are returned, with a warning.

    Parameters
    ----------
    model : Model
        The model.
    grid : mapping of str to sequence
        The values of each name. They may be anything that an override takes, and a name may be a further state.
    at : array_like, optional
        The surplus levels at which the value and the policy are wanted.
    executor : concurrent.futures.Executor or Dask client, optional
        Runs the scenarios. By default a long sweep uses this machine's cores.
    derived : sequence of str
        Derived quantities, each of which gets a column.
    t, tol : float, optional
        The present time, and the tolerance of each solve.
    workers : int, optional
        The most processes to use.
    given : mapping of str to float, optional
        The further states' values. By default, their starts.

    Returns
    -------
    Sweep
        A row for each scenario and surplus.

    Examples
    --------
    >>> model = ruinlab.load("classical")
    >>> ruinlab.sweep(model, {"loading": [0.1, 0.2]}, at=[1])["value"].round(4).tolist()
    [0.8301, 0.7054]
    """
    require_model(model)
    Options(tol)
    points = None if at is None else as_numbers(at, "at").ravel()
    names = [derived] if isinstance(derived, str) else derived
    if not (len(names) if points is None else points.size):
        raise RuinlabError("give surplus values with `at`, or the names of quantities with `derived`.")
    if not is_number(t) or not (workers is None or (isinstance(workers, Integral) and workers > 0)):
        raise RuinlabError("t must be one time, and workers a positive whole number.")
    with located("grid"):
        axes = _axes(model, grid, 1 if points is None else points.size)
    states = one_each(given)
    if strangers := states.keys() - set(model.states):
        raise unknown("further state", min(strangers), model.states)
    pool, interrupted = as_executor(executor), False
    with showing_progress("Sweeping") as progress:
        study = _Study(Request(model, points, tuple(names), float(t), tol, states), axes, progress)
        try:
            study.broadcast()
            study.run(pool, workers)
        except KeyboardInterrupt:
            interrupted = True
    result = Sweep(study, interrupted)
    if interrupted:
        warn_of_accuracy(result.notes[-1])
    return result
