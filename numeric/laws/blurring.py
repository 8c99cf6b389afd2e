"""A sample of claims, each times a uniform factor around 1. That keeps the mean and makes the tail continuous."""

import numpy as np
from numpy.typing import ArrayLike

from derive.errors import UnsupportedError
from derive.laws.sources import LawText, Sample, Tabulation
from derive.model.model import Model
from numeric.compile.lambdify import Array


class BlurredSample(Sample):
    """Each claim times a factor that is uniform within `spread` of 1."""

    def __init__(self, sample: Sample, spread: float) -> None:
        self.claims = sample.claims
        self.origin = sample.origin
        self.notes = sample.notes
        self._spread = spread
        Tabulation.__init__(self, f"{sample.key} {spread}".encode())
        self._sums_by_order = sample._sums_by_order
        # From the top down, as the reciprocals of small claims would swamp the rest.
        self._reciprocals = np.r_[np.cumsum(1 / np.where(self.claims > 0, self.claims, np.inf)[::-1])[::-1], 0]

    def _beyond(self, order: float, level: ArrayLike) -> Array:
        low, high, sums = 1 - self._spread, 1 + self._spread, self._sums(order)
        y = np.minimum(level, 2 * self.claims[-1])
        first, last = (np.searchsorted(self.claims, y / end, "right") for end in (high, low))
        whole = high ** (order + 1) * (sums[-1] - sums[first]) - low ** (order + 1) * (sums[-1] - sums[last])
        cut = np.maximum(y, 0) ** (order + 1) * (self._reciprocals[first] - self._reciprocals[last])
        return ((whole - cut) / ((order + 1) * (high - low) * self.claims.size)).astype(float)

    def moment(self, order: float, tilt: ArrayLike, low: ArrayLike, high: ArrayLike) -> Array:
        if np.any(tilt):
            raise UnsupportedError("exponential moments of an empirical law cannot be used here; fit a law instead.")
        return self._beyond(order, low) - self._beyond(order, high)


def with_blurred_samples(model: Model, spread: float) -> Model:
    laws = {}
    for name, law in model._sampled_laws().items():
        text = str(law)
        samples = {sample.key: BlurredSample(sample, spread) for sample in law.samples}
        for key, sample in samples.items():
            text = text.replace(f"sample={key})", f"sample={sample.key})")
        laws[name] = LawText.of(text, list(samples.values()))
    return model.replace(**laws)
