"""Confidence limits kept within what the outcome allows."""

from typing import Any

import numpy as np


def within_range(lower: Any, upper: Any, estimate: Any, outcome_range: float) -> tuple[Any, Any]:
    """Cut an effect's limits to ± the outcome's range, but never so far as to exclude the estimate.

    The limits and the estimate may be numbers, or arrays of one shape.
    """
    reach = np.maximum(outcome_range, np.abs(estimate))
    return np.maximum(lower, -reach), np.minimum(upper, reach)
