"""A treaty between a cedent and a reinsurer, each with a model in the same parameters."""

from collections.abc import Sequence

import numpy as np

from derive.algebra.exact import is_number
from derive.calls import entry_points
from derive.equations.problem import is_general
from derive.errors import RuinlabError, UnsupportedError
from derive.model.model import Model, require_model
from numeric.progress import showing_progress
from numeric.search.treaty import Agreement, Ranges, agree, profitable_range
from ruinlab.inputs import as_numbers
from ruinlab.plots.axes import Axes
from ruinlab.plots.studies import plot_trade_off


@entry_points
class Treaty:
    """A contract between two parties, whose models share its parameters.

    Parameters
    ----------
    cedent, reinsurer : Model
        Each party's surplus, in continuous or in discrete time.

    Examples
    --------
    >>> treaty = ruinlab.Treaty(ruinlab.load("chung-cedent"), ruinlab.load("chung-reinsurer"))
    >>> low, high = treaty.profitable({"alpha": (0, 1)})
    >>> bool(low < 0.35 < high)
    True
    """

    def __init__(self, cedent: Model, reinsurer: Model) -> None:
        require_model(cedent)
        require_model(reinsurer)
        if is_general(cedent.facts()) or is_general(reinsurer.facts()):
            raise UnsupportedError("a treaty takes two models of one state, without time, running terms or players.")
        self.models = cedent, reinsurer

    def profitable(self, over: Ranges) -> tuple[float, float]:
        """The open interval of one parameter, within its given range, that leaves both a net profit."""
        return profitable_range(self.models, over)

    def balance(self, over: Ranges, at: Sequence[float], by: str = "bound", *, tol: float | None = None) -> Agreement:
        """The parameters that minimise the larger of the two bounds, or probabilities, at the two surpluses `at`."""
        surpluses = as_numbers(at, "at")
        if surpluses.shape != (2,) or not np.all((surpluses >= 0) & np.isfinite(surpluses)):
            raise RuinlabError("at must give two surpluses: the cedent's, then the reinsurer's.")
        with showing_progress("Balancing") as progress:
            return agree(self.models, over, surpluses.tolist(), by, tol, progress)

    def within(self, target: float, over: Ranges, at: Sequence[float]) -> Agreement:
        """Parameters under which neither party's chance of ruin in the next period exceeds the target."""
        if not (is_number(target) and 0 <= target <= 1):
            raise RuinlabError(f"the target must be a probability, not {target!r}.")
        found = Treaty(*(model.replace(horizon=1) for model in self.models)).balance(over, at, "probability")
        if max(found.values) > target * (1 + 1e-12):
            raise RuinlabError(f"no treaty that was tried meets {target:g}; the best leaves {max(found.values):.6g}.")
        return found

    def plot(self, agreement: Agreement, ax: "Axes | None" = None) -> "Axes":
        """The trade-off between the two parties, over the treaties that were tried."""
        return plot_trade_off(ax, agreement.measure, agreement.tried, agreement.parameters, agreement.values)
