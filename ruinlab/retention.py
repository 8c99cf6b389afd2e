"""The part of each claim that is kept under a treaty of free form."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from derive.control.treaty import shape_of
from derive.model.facts import Facts
from numeric.compile.lambdify import Array
from numeric.operators.grid.formula import Formula

# Stands in for an index that is infinite, as for no cap at all.
HUGE = 1e100


def retained(facts: Facts, place: Mapping[str, ArrayLike]) -> dict[str, Array]:
    """For each treaty whose claim is in `place`, beside the states, the time and the other controls."""
    known = {name: np.asarray(part, float) for name, part in place.items()}
    found: dict[str, Array] = {}
    for view in facts.regimes():
        tests = [known[state.name] == float(value) for state, value in view.structure.regime.items()]
        for control, treaty in view.structure.treaties.items():
            if treaty.claim.name in known:
                shape = Formula(view, shape_of(view, treaty))
                kept = shape({variable: np.minimum(known[variable.name], HUGE) for variable in shape.variables})
                kept = kept + np.zeros(np.broadcast_shapes(*(np.shape(part) for part in known.values())))
                found[control.name] = np.where(np.all(tests, axis=0), kept, found.get(control.name, np.nan))
    return found
