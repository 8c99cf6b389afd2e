"""Where dividends are paid, where the surplus is left alone, and where capital is injected."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Region:
    """A range of the surplus and what is done there. A payment or an injection takes the surplus to `target`."""

    action: Literal["inject", "wait", "pay"]
    low: float
    high: float
    target: float | None = None

    def __str__(self) -> str:
        if self.action == "inject":
            return "inject any deficit" if self.low == -float("inf") else f"inject a deficit of up to {-self.low:.6g}"
        where = f"above {self.low:.6g}" if self.high == float("inf") else f"from {self.low:.6g} to {self.high:.6g}"
        if self.action == "wait":
            return f"wait {where}"
        return f"pay the excess {where}" if self.target == self.low else f"{where}, pay down to {self.target:.6g}"
