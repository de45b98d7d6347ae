"""The even grid that an outcome's values lie on."""

import numpy as np
import pytest

from pdhet.estimation.alignment import lattice_of


@pytest.mark.parametrize(("last_gap", "step"), [(3, 1), (1.5, 0.5), (np.pi, None)])
def test_every_gap_decides_the_grid_however_many_there_are(last_gap, step):
    values = np.arange(40_000.0)
    lattice = lattice_of([values, np.r_[values, values[-1] + last_gap]])
    assert (lattice and lattice.step) == pytest.approx(step)
