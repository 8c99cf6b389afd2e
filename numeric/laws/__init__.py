"""Laws in numbers: quantiles, SciPy's distributions, blurred samples and fits."""
