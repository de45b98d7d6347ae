"""Confidence limits kept within what the outcome allows."""

from typing import Any

import numpy as np


def within_range(lower: Any, upper: Any, estimate: Any, outcome_range: float) -> tuple[Any, Any]:
    """No effect is larger than the outcome's range. The limits still hold the estimate."""
    reach = np.maximum(outcome_range, np.abs(estimate))
    return np.maximum(lower, -reach), np.minimum(upper, reach)
