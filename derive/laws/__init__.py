"""The laws and counting processes that a model may declare."""

import sympy as sp

from derive.errors import unknown
from derive.language.parser import Call
from derive.laws.base import Law, Poisson
from derive.laws.continuous import Exponential, Lomax
from derive.laws.discrete import Composite, Constant, Discrete, MarkovChain
from derive.laws.unspecified import Any

__all__ = ["DECLARABLE", "Any", "Composite", "Law", "MarkovChain", "Poisson", "construct"]

_ALL: tuple[type[Law | Poisson], ...] = (Any, Constant, Discrete, Exponential, Lomax, MarkovChain, Poisson)
DECLARABLE = {kind.__name__: kind for kind in _ALL}


def construct(variable: sp.Symbol, call: Call) -> Law | Poisson:
    if call.name not in DECLARABLE:
        raise unknown("law", call.name, DECLARABLE)
    return DECLARABLE[call.name](variable, call.arguments)
