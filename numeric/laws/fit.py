"""Maximum likelihood for claims that are reported only from a threshold on."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from scipy.optimize import minimize

from numeric.compile.lambdify import Array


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

    @property
    def law(self) -> str:
        """The law of a reported claim, as text for a model."""
        whole = f"{self.name}({', '.join(f'{name}={value:.10g}' for name, value in self.parameters.items())})"
        return (
            whole if self.threshold == 0 or self.name == "Pareto" else f"Truncated(law={whole}, min={self.threshold!r})"
        )


def fit_family(name: str, claims: Array, threshold: float) -> Fit:
    """`claims` are sorted, positive and not below the threshold."""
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
    parameters = {
        key: float(log if key == "mu" else np.exp(log)) for key, log in zip(family.names, found.x, strict=True)
    }
    likelihood = -float(found.fun) * claims.size
    count = start.size + (name == "Pareto" and not threshold)
    if not remark and family.limit and fit_family(family.limit, claims, threshold).log_likelihood > likelihood + 0.01:
        remark = f"this is only a local maximum, as the family's limit, {family.limit}, fits better"
    return Fit(
        name=name,
        parameters=parameters | ({"min": least} if name == "Pareto" else {}),
        threshold=threshold,
        log_likelihood=likelihood,
        aic=2 * count - 2 * likelihood,
        distance=float(max(np.max(ranks[1:] - below), np.max(below - ranks[:-1]))),
        remark=remark or ("the search did not converge" if not found.success else ""),
    )
