"""The efficient frontier of a mean-variance model, traced by solving it at other aversions."""

from typing import TYPE_CHECKING

import numpy as np

from derive.algebra.exact import is_number
from derive.errors import RuinlabError
from derive.language.unparse import unparse
from numeric.table import Table

if TYPE_CHECKING:
    from ruinlab.solution import Given, Solution

# Multiples of the model's aversion.
FACTORS = (1 / 4, 1 / 3, 1 / 2, 2 / 3, 1, 2, 4, 16)


def frontier_table(solution: "Solution", x: float, t: float, given: "Given") -> Table:
    structure = solution.model.facts().structure
    if solution.model.players or structure.objective.aversion is None:
        raise RuinlabError("a frontier belongs to a mean-variance model without players.")
    if not is_number(x):
        raise RuinlabError(f"x must be one surplus, not {x!r}.")
    # An override would change a parameter of this name, and not the objective's key.
    aversion = solution.model.parameters.get(
        "aversion", structure.definitions.get("aversion", structure.objective.aversion)
    )
    rows, notes = [], []
    for factor in FACTORS:
        try:
            other = solution if factor == 1 else solution.changed(aversion=f"{factor:.6g}*({unparse(aversion)})")
            rows.append((factor, other.mean(x, t, given), other.variance(x, t, given)))
        except RuinlabError as reason:
            notes.append(f"at {factor:.3g} times the aversion: {reason}")
    factors, means, variances = np.array(rows).T
    columns = {"aversion_factor": factors, "mean": means, "variance": variances}
    return Table(columns, f"the efficient frontier from {solution.model.state} = {x:g}", notes)
