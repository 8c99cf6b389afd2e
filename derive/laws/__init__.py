"""The laws and counting processes that a model may declare."""

from derive.laws.base import Counter, Law, Poisson, construct, declare
from derive.laws.built import Mixture, Renewal, Truncated
from derive.laws.compound import Compound, Geometric
from derive.laws.continuous import Exponential, Lomax, Normal, Pareto, Uniform
from derive.laws.custom import OWN, Custom
from derive.laws.discrete import Composite, Constant, Discrete, MarkovChain
from derive.laws.phase_type import PhaseType
from derive.laws.size_biased import Burr, Erlang, Gamma, Lognormal, Weibull
from derive.laws.tabulated import Empirical
from derive.laws.unspecified import Any

__all__ = [
    "OWN",
    "Any",
    "Composite",
    "Compound",
    "Counter",
    "Empirical",
    "Law",
    "MarkovChain",
    "Poisson",
    "Renewal",
    "construct",
]

declare(
    *(Exponential, Gamma, Lomax, Pareto, Lognormal, Weibull, Burr, Uniform, Normal, PhaseType, Erlang),
    *(Compound, Geometric),
    *(Constant, Discrete, MarkovChain, Mixture, Truncated, Custom, Empirical, Any, Poisson, Renewal),
)
