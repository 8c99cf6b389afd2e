"""Logarithms of special functions, which stay finite where the functions overflow. They need only NumPy and SciPy."""

import numpy as np
from numpy.typing import NDArray
from scipy import special


def log_hh(order: float, z: NDArray) -> NDArray:
    """log Hh(order, z) for order > -1: the trapezoid rule in log t, stretched away from the integrand's peak."""
    z, power = np.asarray(z, float)[..., None], order + 1
    if power == 0:
        return -(z[..., 0] ** 2) / 2
    root = np.sqrt(z**2 + 4 * power)
    peak = np.where(z > 0, 2 * power / (root + np.abs(z)), (root - z) / 2)
    width = 1 / np.sqrt(peak**2 + power)
    v = np.arange(-np.arcsinh(45 / power / min(width.min(initial=1), 1) + 10), 3.1, 0.0625)
    u = np.minimum(width * np.sinh(v), 50)
    rise = peak * np.expm1(u)
    total = np.sum(np.exp(power * u - rise * (peak + z + rise / 2)) * np.cosh(v), axis=-1, keepdims=True)
    at_peak = power * np.log(peak) - (peak + z) ** 2 / 2
    return (at_peak + np.log(total * width * 0.0625))[..., 0] - special.gammaln(power)


def log_uppergamma(shape: float, z: NDArray) -> NDArray:
    """For a positive shape. Where the regularised function underflows, Legendre's continued fraction is quick."""
    z = np.asarray(z, float)
    regular = special.gammaincc(shape, z)
    result = np.array(np.log(np.maximum(regular, 1e-300)) + special.gammaln(shape))
    far = z[regular < 1e-280]
    fraction = np.zeros_like(far)
    for n in range(30 if far.size else 0, 0, -1):
        fraction = n * (n - shape) / (far + 2 * n + 1 - shape - fraction)
    result[regular < 1e-280] = shape * np.log(far) - far - np.log(far + 1 - shape - fraction)
    return result
