"""ruinlab timed beside its peers. Run `python -m benchmarks` from a clone."""
