"""What a user may ask of a solve."""

from dataclasses import dataclass

from derive.algebra.exact import is_number
from derive.errors import RuinlabError, unknown

METHODS = ("auto", "closed-form", "adaptive", "grid", "block-by-block")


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
