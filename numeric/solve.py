"""Choose the solver for a model."""

from dataclasses import dataclass

import numpy as np

from derive.errors import RuinlabError, located, unknown
from derive.exact import is_number
from derive.fixed.long_run import Fate, long_run
from derive.language.model import Model
from derive.process import unspecified_laws
from numeric.fixed.adaptive import Adaptive
from numeric.value import DEFAULT_TOLERANCE, Constant, ValueFunction

METHODS = ("auto", "adaptive", "block-by-block")
TIGHTEST_TOLERANCE = 1e-14


@dataclass(frozen=True)
class Options:
    tol: float | None = None
    method: str = "auto"
    step: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise unknown("method", str(self.method), METHODS)
        for name in ("tol", "step", "upper"):
            value = getattr(self, name)
            if value is not None and not (is_number(value) and 0 < value < float("inf")):
                raise RuinlabError(f"{name} must be a positive number, not {value!r}.")
        if self.tol is not None and not TIGHTEST_TOLERANCE <= self.tol < 1:
            raise RuinlabError(f"tol must be below 1 and at least {TIGHTEST_TOLERANCE:g}, not {self.tol:g}.")
        if (self.step or self.upper) and self.method != "block-by-block":
            raise RuinlabError("step and upper belong to the method block-by-block; the others choose their own grid.")


def solve(model: Model, options: Options) -> ValueFunction:
    with located(model.source):
        facts, tolerance = model.facts(), float(options.tol or DEFAULT_TOLERANCE)
        if names := unspecified_laws(facts):
            raise RuinlabError(
                f"random.{names[0]}: Any() serves derivations only; give a law such as Exponential(mean=1)."
            )
        verdict = long_run(facts).verdict
        if verdict.fate in (Fate.CERTAIN, Fate.IMPOSSIBLE):
            return Constant(float(verdict.fate is Fate.CERTAIN), str(verdict), tolerance)
        if options.method == "block-by-block":
            from numeric.fixed.block_by_block import BlockByBlock

            return BlockByBlock(facts, tolerance, options.step, options.upper)
        return Adaptive(facts, tolerance)


def starting_values(model: Model) -> tuple[float, float]:
    """phi(0) and phi'(0), which the Volterra equation's forcing leaves open."""
    function = solve(model, Options())
    if isinstance(function, Adaptive):
        return function.starting_values()
    return 1 - float(function.evaluate(np.zeros(1))[0][0]), 0.0
