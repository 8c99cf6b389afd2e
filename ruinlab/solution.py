"""The public solution: the numbers of a solve, with its plots and the solves that follow from it."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from derive.algebra.exact import is_number
from derive.calls import entry_points
from derive.equations.method import Feature
from derive.equations.problem import features_of
from derive.errors import RuinlabError, unknown
from derive.language.unparse import unparse
from derive.model.model import Model
from numeric.solvers.options import Options
from numeric.solvers.solve import solve
from numeric.table import Table
from ruinlab.drawing import draw_map, draw_policy, draw_treaty, draw_value, sliced
from ruinlab.evaluation import SolvedModel
from ruinlab.inputs import Given, as_numbers, one_each
from ruinlab.plots.axes import Axes
from ruinlab.plots.values import plot_frontier

# The efficient frontier is traced at these multiples of the model's aversion.
AVERSION_FACTORS = (1 / 4, 1 / 3, 1 / 2, 2 / 3, 1, 2, 4, 16)


@entry_points
class Solution(SolvedModel):
    """The value of the objective and the policy, as functions of the surplus. It is made by `solve`.

    Where there are further states, `given` maps their names to values. Those that it leaves out are at their starts.

    Attributes
    ----------
    model : Model
        What was solved.
    method, status, tol, notes
        How it was solved, whether the value is exact or a bound, its tolerance, and what a reader should know.
    verification, verified
        How each of the five conditions of the verification theorem is settled, and whether none is open.

    Examples
    --------
    >>> solution = ruinlab.solve(ruinlab.load("schmidli"))
    >>> solution.value([0, 5]).round(3).tolist(), float(solution.policy(0)["b"])
    ([0.651, 0.257], 1.0)
    """

    def __reduce__(self) -> tuple[Any, ...]:
        """It holds compiled functions, so it travels as its model, and is solved again."""
        return solved, (self.model, self._options, self._player)

    def player(self, name: str) -> "Solution":
        """The solution of a game, with this player's value. The whole solution has the first player's."""
        if not self.model.players:
            raise RuinlabError("the model has no players.")
        if name not in self.model.players:
            raise unknown("player", str(name), self.model.players)
        return Solution(self.model, self._function, self._options, name)

    def changed(self, **overrides: Any) -> "Solution":
        """The solution of the model with some overrides, by the same method and for the same player."""
        return solved(self.model.replace(**overrides), self._options, self._player)

    def causes(self) -> dict[str, "Solution"]:
        """The value in two parts: from ruin by "oscillation", which leaves no deficit, and from ruin by a "claim"."""
        objective = self.model.facts().structure.objective
        if self.model.facts().structure.step is not None or Feature.RUIN not in features_of(self.model.facts()):
            raise RuinlabError("only ruin in continuous time has causes.")
        penalty = "1" if objective.penalty is None else unparse(objective.penalty)
        return {
            cause: solved(
                self.model.replace(penalty=f"({penalty}) if deficit {test} 0 else 0"), Options(self._options.tol)
            )
            for cause, test in (("oscillation", "<="), ("claim", ">"))
        }

    def frontier(self, x: float, t: float = 0, given: Given = None) -> Table:
        """The mean and the variance at several multiples of the aversion."""
        given = one_each(given)
        structure = self.model.facts().structure
        if self.model.players or structure.objective.aversion is None:
            raise RuinlabError("a frontier belongs to a mean-variance model without players.")
        if not is_number(x):
            raise RuinlabError(f"x must be one surplus, not {x!r}.")
        # An override would change a parameter of this name, and not the objective's key.
        aversion = self.model.parameters.get(
            "aversion", structure.definitions.get("aversion", structure.objective.aversion)
        )
        rows, notes = [], []
        for factor in AVERSION_FACTORS:
            try:
                other = self if factor == 1 else self.changed(aversion=f"{factor:.6g}*({unparse(aversion)})")
                rows.append((factor, other.mean(x, t, given), other.variance(x, t, given)))
            except RuinlabError as reason:
                notes.append(f"at {factor:.3g} times the aversion: {reason}")
        factors, means, variances = np.array(rows).T
        columns = {"aversion_factor": factors, "mean": means, "variance": variances}
        return Table(columns, f"the efficient frontier from {self.model.state} = {x:g}", notes)

    def plot_frontier(self, x: float, ax: "Axes | None" = None, *, t: float = 0, given: Given = None) -> "Axes":
        """Draw the mean against the standard deviation, with the model's own aversion marked."""
        table = self.frontier(x, t, given)
        return plot_frontier(ax, self.model.title, table["mean"], table["variance"], table["aversion_factor"] == 1)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        upto: float | None = None,
        log: bool = False,
        t: float = 0,
        given: Given = None,
        against: str | None = None,
        x: float | None = None,
    ) -> "Axes":
        """Draw the value up to `upto`, with the exponential bound where there is one.

        It is drawn against the surplus, or `against` a further state or "t" with the surplus at `x`.
        """
        return draw_value(self, ax, sliced(self, against, upto, x, t, given), log)

    def plot_policy(
        self,
        ax: "Axes | None" = None,
        *,
        upto: float | None = None,
        t: float = 0,
        given: Given = None,
        against: str | None = None,
        x: float | None = None,
    ) -> "Axes":
        """Draw each control as `plot` draws the value, with the surplus levels at which the policy switches."""
        return draw_policy(self, ax, sliced(self, against, upto, x, t, given))

    def plot_treaty(
        self, x: ArrayLike, ax: "Axes | None" = None, *, upto: float | None = None, t: float = 0, given: Given = None
    ) -> "Axes":
        """Draw the retained loss against the claim, at each of some surplus levels."""
        return draw_treaty(self, ax, as_numbers(x, "the surplus").ravel(), upto, t, one_each(given))

    def plot_map(
        self,
        of: str = "value",
        ax: "Axes | None" = None,
        *,
        against: str | None = None,
        upto: float | None = None,
        t: float = 0,
        given: Given = None,
    ) -> "Axes":
        """Draw a heat map `of` the value, a control or the "payment", over the surplus and a further state or "t"."""
        return draw_map(self, ax, of, against, upto, t, given)

    def __repr__(self) -> str:
        remarks = [note.rstrip(".") for note in self.notes]
        caution = "" if self.verified else f"{remarks.pop(0)}; "
        notes = "".join(f"; {remark}" for remark in remarks)
        return f"<Solution: {caution}{self.quantity}, {self.status}, by {self.method}, tol {self.tol:g}{notes}>"


def solved(model: Model, options: Options, player: str = "") -> Solution:
    return Solution(model, solve(model, options), options, player)
