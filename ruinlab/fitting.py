"""Fit laws to a sample of claims, and compare them."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit, logit

from derive.algebra.exact import is_number
from derive.calls import entry_point, entry_points
from derive.errors import RuinlabError, unknown
from derive.laws.sources import Sample
from derive.model.model import Model, require_model
from numeric.compile.lambdify import Array
from numeric.laws.fit import FAMILIES, Fit, fit_family
from numeric.progress import showing_progress
from numeric.table import Table, Tabular, aligned, sentence
from ruinlab.api import solve
from ruinlab.drawing import draw_value, sliced
from ruinlab.io.claims import checked_claims, read_claims_file
from ruinlab.plots.axes import Axes, axis_or_new
from ruinlab.plots.studies import plot_fitted, plot_quantiles
from ruinlab.solution import Solution

FEWEST_CLAIMS, MOST_DOTS = 5, 3000


@entry_points
class Fits(Tabular):
    """The fits in the order of their AIC, with the doubtful ones last. `fits["Lognormal"]` picks one.

    Attributes
    ----------
    notes : tuple of str
        What was read, and what was left out.

    Examples
    --------
    >>> fits = ruinlab.fit(list(range(1, 40)), laws=["Exponential", "Gamma"])
    >>> [one.name for one in fits]
    ['Gamma', 'Exponential']
    """

    def __init__(self, sample: Sample, fits: Sequence[Fit], notes: Sequence[str] = ()) -> None:
        self.claims, self.notes = sample.claims, tuple(notes) or (sample.summary, *sample.notes)
        self._fits = {fit.name: fit for fit in sorted(fits, key=lambda fit: (bool(fit.remark), fit.aic))}
        self.best = next(iter(self._fits.values()))

    def __getitem__(self, name: str) -> Fit:
        if name not in self._fits:
            raise unknown("fitted law", name, self._fits)
        return self._fits[name]

    def __iter__(self) -> Iterator[Fit]:
        return iter(self._fits.values())

    def _table(self) -> Table:
        keys = ("name", "log_likelihood", "aic", "distance", "remark", "law")
        return Table({key: [getattr(fit, key) for fit in self] for key in keys}, "fitted laws, best first", self.notes)

    def __repr__(self) -> str:
        rows = [
            (fit.name, f"{fit.log_likelihood:.2f}", f"{fit.aic:.2f}", f"{fit.distance:.4f}", _estimates(fit))
            for fit in self
        ]
        remarks = [f"{fit.name}: {fit.remark}." for fit in self if fit.remark]
        shown = aligned(("law", "log-likelihood", "AIC", "KS distance", "estimates ± standard errors"), rows)
        return "\n".join([*map(sentence, self.notes), "", shown, "", *remarks, f"Best: {self.best.law}"])

    def plot(
        self, model: Model, ax: "Axes | None" = None, *, law: str | None = None, upto: float | None = None
    ) -> "Axes":
        """The model's ruin probability under the claims themselves, and under the best fit or the one named.

        The band is the fit's 95% confidence band at each surplus, by the delta method on the logit scale.
        """
        require_model(model)
        laws = model.facts().structure.laws
        wholes = (*laws.values(), *model.facts().structure.counters.values())
        variables = laws.keys() - {part.variable for whole in wholes for part in whole.parts()}
        if len(variables) != 1:
            raise RuinlabError("the model must have one random claim size for the fitted law to replace.")
        name, chosen = str(*variables), self.best if law is None else self[law]
        empirical, fitted = (solve(model.replace(**{name: claims})) for claims in (self.claims, chosen.law))
        along = sliced(empirical, None, upto, None, 0, None)
        x, band = along.grid, None
        value = fitted.sketch(x)[0]
        if chosen.neighbours and not _is_certain(fitted) and fitted._boundary.is_probability:
            band = _band(value, [[_curve(model, name, law, x) for law in pair] for pair in chosen.neighbours])
        labels = _label("empirical", empirical), _label(f"fitted {chosen.name}", fitted)
        ax = axis_or_new(ax)
        first = len(ax.lines)
        return plot_fitted(draw_value(empirical, ax, along), first, labels, x, value, band)

    def plot_quantiles(self, ax: "Axes | None" = None, *, law: str | None = None) -> "Axes":
        """The claims above zero against the quantiles of the best fit or the one named, on logarithmic scales."""
        chosen, claims = self.best if law is None else self[law], self.claims[self.claims > 0]
        # Of a large sample, all the largest claims and a share of the others.
        ranks = np.unique(claims.size - np.geomspace(1, claims.size, MOST_DOTS).round().astype(int))
        ranks = np.arange(claims.size) if claims.size <= MOST_DOTS else ranks
        return plot_quantiles(ax, chosen.name, chosen.quantiles(1 - (ranks + 0.5) / claims.size), claims[ranks])


def _estimates(fit: Fit) -> str:
    errors = {name: f" ± {error:.2g}" for name, error in fit.standard_errors.items()}
    return ", ".join(f"{name} = {value:.4g}{errors.get(name, '')}" for name, value in fit.parameters.items())


def _curve(model: Model, name: str, law: str, x: Array) -> Array:
    """A law that the model cannot take, as one with no mean, counts as certain ruin."""
    try:
        return solve(model.replace(**{name: law})).sketch(x)[0]
    except RuinlabError:
        return np.ones(x.shape)


def _band(value: Array, pairs: Sequence[Sequence[Array]]) -> tuple[Array, Array]:
    """Each side takes the moves toward it, as the curve is far from linear in a tail's index."""
    centre, moved = (logit(np.clip(curves, 1e-300, 1 - 1e-12)) for curves in (value, np.array(pairs)))
    down, up = (np.linalg.norm(np.maximum(side * (moved - centre), 0).max(axis=1), axis=0) for side in (-1, 1))
    return expit(centre - 1.96 * down), expit(centre + 1.96 * up)


def _is_certain(solution: Solution) -> bool:
    return solution.method == "derivation" and bool(solution.value(1) == 1)


def _label(name: str, solution: Solution) -> str:
    return f"{name}: ruin is certain" if _is_certain(solution) else name


@entry_point
def fit(
    claims: Any, column: str | None = None, *, threshold: float = 0, laws: Sequence[str] | None = None, **reading: str
) -> Fits:
    """Fit laws to claims by maximum likelihood.

    Parameters
    ----------
    claims : array_like or path
        The claims, or a CSV, TSV or xlsx file that holds them.
    column : str, optional
        The file's column of claim sizes.
    threshold : float
        Claims are reported from this size on. Smaller ones are left out, and counted.
    laws : sequence of str, optional
        The families to try. By default, all.
    **reading
        `decimal`, `sheet` and `encoding`, as for the law Empirical.

    Returns
    -------
    Fits
        The fits, the best first.

    Examples
    --------
    >>> ruinlab.fit(list(range(1, 40)), laws=["Exponential"])["Exponential"].name
    'Exponential'
    """
    for key in reading.keys() - {"decimal", "sheet", "encoding"}:
        raise unknown("argument", key, ("column", "threshold", "laws", "decimal", "sheet", "encoding"))
    if isinstance(claims, str | os.PathLike):
        values, notes = read_claims_file(Path(claims), column, **reading)
        sample = Sample(values, str(claims), notes)
    else:
        sample = Sample(checked_claims(claims), "an array")
    if not (is_number(threshold) and 0 <= threshold < np.inf):
        raise RuinlabError("the threshold must be a number, finite and not negative.")
    reported = sample.claims[sample.claims >= threshold]
    positive, notes = reported[reported > 0], (sample.summary, *sample.notes)
    if left_out := sample.claims.size - reported.size:
        notes += (f"{left_out:,} of the claims lie below the threshold {threshold:.10g}, and were left out.",)
    if nils := reported.size - positive.size:
        notes += (
            f"{nils:,} of the claims {'is' if nils == 1 else 'are'} nil. Each law has that share as a mass at zero.",
        )
    if np.unique(positive).size < FEWEST_CLAIMS:
        raise RuinlabError(
            f"a fit needs at least {FEWEST_CLAIMS} different claims above zero and from the threshold on."
        )
    fits = []
    with showing_progress("Fitting") as progress:
        for name in [laws] if isinstance(laws, str) else laws or FAMILIES:
            if name not in FAMILIES:
                raise unknown("law to fit", name, FAMILIES)
            progress(name)
            fits.append(fit_family(name, positive, float(threshold), nils))
    return Fits(Sample(reported, ""), fits, notes)
