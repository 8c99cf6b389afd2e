"""Maximum likelihood for claims that are reported only from a threshold on."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import stats
from scipy.optimize import minimize

from numeric.compile.lambdify import Array

# Of the second differences, in the logarithms of the parameters.
STEP = 1e-3


@dataclass(frozen=True)
class Family:
    """`start` gives a first guess from the claims. All parameters are positive but `mu`."""

    names: tuple[str, ...]
    distribution: Callable[..., Any]
    start: Callable[[Array], tuple[float, ...]]
    # How far the search may go from its start, in natural logarithms.
    reach: float = 12
    # A family that this one tends to, along a ridge that the search may not find.
    limit: str | None = None


FAMILIES = {
    "Exponential": Family(("rate",), lambda rate: stats.expon(scale=1 / rate), lambda y: (1 / y.mean(),)),
    "Gamma": Family(("shape", "rate"), lambda a, rate: stats.gamma(a, scale=1 / rate), lambda y: (1, 1 / y.mean())),
    "Lomax": Family(("shape", "scale"), lambda a, scale: stats.lomax(a, scale=scale), lambda y: (2, np.median(y))),
    "Pareto": Family(("shape",), stats.pareto, lambda y: (1.5,)),
    "Lognormal": Family(
        ("mu", "sigma"), lambda m, s: stats.lognorm(s, scale=m), lambda y: (np.median(y), np.log(y).std())
    ),
    "Weibull": Family(
        ("shape", "scale"), lambda k, scale: stats.weibull_min(k, scale=scale), lambda y: (1, y.mean()), reach=40
    ),
    "Burr": Family(
        ("shape1", "shape2", "scale"),
        lambda a, g, s: stats.burr12(g, a, scale=s),
        lambda y: (1, 2, np.median(y)),
        limit="Pareto",
    ),
}


@dataclass(frozen=True)
class Fit:
    """One law, fitted by maximum likelihood.

    Attributes
    ----------
    name, parameters
        The family, and its fitted arguments.
    log_likelihood, aic, distance : float
        The measures of fit. `distance` is the Kolmogorov-Smirnov statistic.
    remark : str
        Why the fit is not to be trusted, if it is not.
    standard_errors : dict of str to float
        From the observed information. A doubtful fit has none.
    nil_share : float
        The share of claims of zero. It is the law's mass there, and the family is fitted to the others.

    Examples
    --------
    >>> ruinlab.fit(list(range(1, 40)), laws=["Gamma"])["Gamma"].law.startswith("Gamma(shape=")
    True
    """

    name: str
    parameters: dict[str, float]
    threshold: float
    log_likelihood: float
    aic: float
    distance: float
    remark: str
    standard_errors: dict[str, float] = field(default_factory=dict)
    nil_share: float = 0.0
    # The laws one standard error away on either side, along each principal axis of the estimate's covariance.
    neighbours: tuple[tuple[str, str], ...] = field(default=(), repr=False)

    @property
    def law(self) -> str:
        """The law of a reported claim, as text for a model."""
        law = f"{self.name}({', '.join(f'{name}={value:.10g}' for name, value in self.parameters.items())})"
        if self.threshold and self.name != "Pareto":
            law = f"Truncated(law={law}, min={self.threshold!r})"
        if self.nil_share:
            law = (
                f"Mixture(laws=[Constant(value=0), {law}], weights=[{self.nil_share:.10g}, 1 - {self.nil_share:.10g}])"
            )
        return law

    def quantiles(self, tails: Array) -> Array:
        """Of a claim that is not nil: the sizes that are exceeded with these probabilities."""
        family = FAMILIES[self.name]
        values = [np.exp(self.parameters[key]) if key == "mu" else self.parameters[key] for key in family.names]
        law = family.distribution(*values, **({"scale": self.parameters["min"]} if self.name == "Pareto" else {}))
        return law.isf(tails * law.sf(self.threshold))


def _covariance(cost: Callable[[Array], float], best: Array, count: int) -> Array | None:
    """Of the logarithms of the parameters: the inverse of the observed information, if that is positive definite."""
    steps = STEP * np.eye(best.size)
    with warnings.catch_warnings(action="ignore"):
        sums = [
            [cost(best + a + b) - cost(best + a - b) - cost(best - a + b) + cost(best - a - b) for a in steps]
            for b in steps
        ]
    information = count * np.array(sums) / (2 * STEP) ** 2
    return (
        np.linalg.inv(information)
        if np.isfinite(information).all() and np.linalg.eigvalsh(information)[0] > 0
        else None
    )


def _parameters(family: Family, logs: Array) -> dict[str, float]:
    return {key: float(log if key == "mu" else np.exp(log)) for key, log in zip(family.names, logs, strict=True)}


def _with_uncertainty(fit: Fit, best: Array, covariance: Array | None, count: int) -> Fit:
    if covariance is None or fit.remark:
        return fit
    family, spreads = FAMILIES[fit.name], np.sqrt(np.diag(covariance))
    errors = {k: float(s if k == "mu" else s * fit.parameters[k]) for k, s in zip(family.names, spreads, strict=True)}
    variances, axes = np.linalg.eigh(covariance)
    pairs = [
        [replace(fit, parameters=fit.parameters | _parameters(family, best + side * axis)) for side in (-1, 1)]
        for axis in (axes * np.sqrt(variances)).T
    ]
    if share := fit.nil_share:
        errors["nil_share"] = float(np.sqrt(share * (1 - share) / count))
        pairs.append([replace(fit, nil_share=share + side * errors["nil_share"]) for side in (-1, 1)])
    return replace(fit, standard_errors=errors, neighbours=tuple((low.law, high.law) for low, high in pairs))


def fit_family(name: str, claims: Array, threshold: float, nils: int = 0) -> Fit:
    """`claims` are sorted, positive and not below the threshold. There were also `nils` claims of zero."""
    family = FAMILIES[name]
    # A Pareto law starts at the threshold or, without one, at the least claim, which is then a parameter too.
    least = threshold or float(claims[0])

    def distribution(logs: Array) -> Any:
        return family.distribution(*np.exp(logs), **({"scale": least} if name == "Pareto" else {}))

    def cost(logs: Array) -> float:
        law = distribution(logs)
        value = law.logsf(threshold) - law.logpdf(claims).mean()
        return float(value) if np.isfinite(value) else np.inf

    start = np.log(family.start(claims))
    with warnings.catch_warnings(action="ignore"):
        simplex = start + np.vstack([np.zeros(start.size), np.eye(start.size) / 2])
        options = {"initial_simplex": simplex, "xatol": 1e-7, "fatol": 1e-12, "maxfev": 1500}
        found = minimize(
            cost, start, method="Nelder-Mead", bounds=np.c_[start - family.reach, start + family.reach], options=options
        )
        law = distribution(found.x)
        below = -np.expm1(law.logsf(claims) - law.logsf(threshold))
        ranks = np.arange(claims.size + 1) / claims.size
    remark = (
        "the likelihood has no maximum inside this family"
        if np.any(np.abs(found.x - start) > family.reach - 0.5)
        else ""
    )
    parameters, share = _parameters(family, found.x), nils / (nils + claims.size)
    likelihood = -float(found.fun) * claims.size
    count = start.size + (name == "Pareto" and not threshold)
    if not remark and family.limit and fit_family(family.limit, claims, threshold).log_likelihood > likelihood + 0.01:
        remark = f"this is only a local maximum, as the family's limit, {family.limit}, fits better"
    if nils:
        likelihood, count = likelihood + nils * math.log(share) + claims.size * math.log1p(-share), count + 1
    fit = Fit(
        name=name,
        parameters=parameters | ({"min": least} if name == "Pareto" else {}),
        threshold=threshold,
        log_likelihood=likelihood,
        aic=2 * count - 2 * likelihood,
        distance=float(max(np.max(ranks[1:] - below), np.max(below - ranks[:-1]))),
        remark=remark or ("the search did not converge" if not found.success else ""),
    )

    return _with_uncertainty(
        replace(fit, nil_share=share), found.x, _covariance(cost, found.x, claims.size), nils + claims.size
    )
