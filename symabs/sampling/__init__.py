"""Many runs at once, on any executor: parameter sweeps and Monte Carlo validation."""

from symabs.sampling.batch import Batch, sweep
from symabs.sampling.validation import Validation, monte_carlo

__all__ = ["Batch", "Validation", "monte_carlo", "sweep"]
