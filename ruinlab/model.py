"""The public model."""

from pathlib import Path
from typing import Any

import derive.model.model
import numeric.laws.scipy_laws  # noqa: F401  (declares the law SciPy)
from ruinlab.io.attach import attached


class Model(derive.model.model.Model):
    """A surplus process and an objective. A model never changes: `replace` returns a new one.

    The arguments are the keys of the model file. Expressions may be strings, numbers or SymPy objects.

    Parameters
    ----------
    state : str
        The name of the surplus.
    dynamics, step : str
        Its differential or, in discrete time, its next value. Give one of the two.
    objective : mapping
        The question asked: its `kind`, and that kind's keys.
    parameters, definitions, random : mapping, optional
        Numbers, named formulas, and the laws of the random variables and counting processes.
    correlations, controls, vectors : mapping, optional
        The correlations of Brownian motions, the bounds of the controls, and the lengths of vectors.
    states, trial, adversary, players : mapping, optional
        Further states, a trial solution, the bounds of an adversary's controls, and the players of a game.
    assume : sequence of str, optional
        Inequalities on the parameters, which derivations may use.
    latex : mapping, optional
        The LaTeX for some symbols, which reports use.
    title : str, optional
        Free text.

    Examples
    --------
    >>> model = ruinlab.Model(state="x", dynamics="mu*dt + dW", parameters={"mu": 0.5}, objective={"kind": "ruin"})
    >>> model.replace(mu=2).parameters["mu"]
    2
    """

    @staticmethod
    def _attached(law: Any) -> Any:
        return attached(law, Path())

    def _repr_markdown_(self) -> str:
        from ruinlab.reports.display import as_markdown

        return as_markdown(self)
