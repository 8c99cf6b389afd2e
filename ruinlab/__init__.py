"""ruinlab: derive, solve and cross-check models of ruin theory. Only the names in `__all__` are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ruinlab.shadowing import refuse_shadowed_packages

if TYPE_CHECKING:
    from derive.errors import AccuracyWarning, RuinlabError
    from derive.language.model import Model
    from numeric.optimize import Optimum
    from ruinlab.api import check, derive, diff, optimize, solve
    from ruinlab.derivation import Derivation
    from ruinlab.difference import Difference
    from ruinlab.files import load
    from ruinlab.solution import Solution
    from verify.check import Check

__all__ = [
    "AccuracyWarning",
    "Check",
    "Derivation",
    "Difference",
    "Model",
    "Optimum",
    "RuinlabError",
    "Solution",
    "check",
    "derive",
    "diff",
    "load",
    "optimize",
    "solve",
]

# Names are imported on first use, so that `ruinlab --help` does not wait for SymPy.
_HOMES = {
    "derive.errors": ("AccuracyWarning", "RuinlabError"),
    "derive.language.model": ("Model",),
    "numeric.optimize": ("Optimum",),
    "ruinlab.api": ("check", "derive", "diff", "optimize", "solve"),
    "ruinlab.derivation": ("Derivation",),
    "ruinlab.difference": ("Difference",),
    "ruinlab.files": ("load",),
    "ruinlab.solution": ("Solution",),
    "verify.check": ("Check",),
}

refuse_shadowed_packages()


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(home), name)
    raise AttributeError(f"module 'ruinlab' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
