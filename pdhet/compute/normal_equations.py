"""Normal equations whose weights may span many orders of magnitude."""

import numpy as np

from pdhet.arrays import Floats


def solve_normal_equations(gram: Floats, moments: Floats) -> Floats:
    """The coefficients b with `gram` b = `moments`, or the shortest such b if `gram` is singular.

    Rows that are fitted exactly can outweigh the rest, until rounding leaves `gram` singular.
    """
    try:
        return np.linalg.solve(gram, moments)
    except np.linalg.LinAlgError:
        return np.linalg.lstsq(gram, moments, rcond=None)[0]
