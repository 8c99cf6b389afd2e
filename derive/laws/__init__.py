"""The laws and counting processes that a model may declare."""

import sympy as sp

from derive.errors import unknown
from derive.language.parser import Call
from derive.laws.base import Counter, Law, Poisson
from derive.laws.built import Mixture, Renewal, Truncated
from derive.laws.continuous import Exponential, Lomax, Pareto, Uniform
from derive.laws.custom import OWN, Custom
from derive.laws.discrete import Composite, Constant, Discrete, MarkovChain
from derive.laws.numerical import Empirical, SciPy
from derive.laws.phase_type import PhaseType
from derive.laws.size_biased import Burr, Gamma, Lognormal, Weibull
from derive.laws.unspecified import Any

__all__ = [
    "DECLARABLE",
    "OWN",
    "Any",
    "Composite",
    "Counter",
    "Empirical",
    "Law",
    "MarkovChain",
    "Poisson",
    "Renewal",
    "construct",
]

_ALL: tuple[type[Law | Counter], ...] = (
    *(Exponential, Gamma, Lomax, Pareto, Lognormal, Weibull, Burr, Uniform, PhaseType),
    *(Constant, Discrete, MarkovChain, Mixture, Truncated, Custom, Empirical, SciPy, Any, Poisson, Renewal),
)
DECLARABLE = {kind.__name__: kind for kind in _ALL}


def construct(variable: sp.Symbol, call: Call) -> Law | Counter:
    if call.name not in DECLARABLE:
        raise unknown("law", call.name, DECLARABLE)
    return DECLARABLE[call.name](variable, call.arguments)
