"""Data-generating processes, and how often a test rejects on them."""

from pdhet.simulate.processes import DISTRIBUTIONS, covariate_design, scale, shift
from pdhet.simulate.runner import rejection_rates, replications, summarize

__all__ = [
    "DISTRIBUTIONS",
    "covariate_design",
    "rejection_rates",
    "replications",
    "scale",
    "shift",
    "summarize",
]
