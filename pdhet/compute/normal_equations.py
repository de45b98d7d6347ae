"""Normal equations whose weights may span many orders of magnitude."""

import numpy as np

from pdhet.arrays import Floats


def solve_normal_equations(gram: Floats, moments: Floats) -> Floats:
    """Rows that are fitted exactly can outweigh the rest, until rounding leaves `gram` singular.

    The solution is then the shortest one.
    """
    try:
        return np.linalg.solve(gram, moments)
    except np.linalg.LinAlgError:
        return np.linalg.lstsq(gram, moments, rcond=None)[0]
