"""ruinlab: derive, solve and cross-check models of ruin theory. Only the names in `__all__` are public."""

from importlib import import_module
from typing import Any

from ruinlab.shadowing import refuse_shadowed_packages

# Names are imported on first use, so that `ruinlab --help` does not wait for SymPy.
_HOMES = {
    "derive.errors": ("AccuracyWarning", "RuinlabError"),
    "ruinlab.model": ("Model",),
    "numeric.laws.fit": ("Fit",),
    "numeric.search.optimize": ("Optimum",),
    "numeric.table": ("Table",),
    "numeric.search.treaty": ("Agreement",),
    "ruinlab.api": ("check", "derive", "diff", "optimize", "solve"),
    "ruinlab.auditing": ("audit",),
    "ruinlab.derivation": ("Derivation",),
    "ruinlab.difference": ("Difference",),
    "ruinlab.io.files": ("load",),
    "ruinlab.fitting": ("Fits", "fit"),
    "ruinlab.reports.verdicts": ("Audit",),
    "ruinlab.simulating": ("Simulation", "simulate"),
    "ruinlab.solution": ("Solution",),
    "ruinlab.sweeping": ("Sweep", "sweep"),
    "ruinlab.treaties": ("Treaty",),
    "verify.audit.finding": ("Finding",),
    "verify.checks.result": ("Check",),
}
__all__ = sorted(name for names in _HOMES.values() for name in names)

refuse_shadowed_packages()


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(home), name)
    raise AttributeError(f"module 'ruinlab' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
