"""Which groups' first stages are too weak for their effects to be trusted."""

from pdhet.arrays import Bools, Floats
from pdhet.thresholds import WEAK_F


def is_weak_group(first_stage_f: Floats) -> Bools:
    """Whether each group's F statistic is under `WEAK_F`. One that is NaN counts as weak too."""
    return ~(first_stage_f >= WEAK_F)
