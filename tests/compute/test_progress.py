"""Every call moves its progress bar as it works, and not only at the end."""

import numpy as np
import pytest
from samples import clustered

from pdhet.compute.workers import Progress


@pytest.mark.filterwarnings("ignore::pdhet.HetWarning")
@pytest.mark.parametrize(
    ("call", "options"),
    [
        ("decompose", {"cluster": "c"}),
        ("effects", {"inference": "asymptotic"}),
        ("effects", {}),
        ("moderators", {}),
        ("moderators", {"inference": "asymptotic"}),
        ("sorted_groups", {}),
    ],
)
def test_a_call_reports_its_progress_in_steps(call, options, monkeypatch):
    amounts = []
    monkeypatch.setattr(Progress, "advance", lambda _, amount: amounts.append(amount))
    getattr(clustered(120).het, call)("y ~ D | x1 + g", rng=1, **options)
    # The last amount fills whatever is left of the bar.
    steps = np.array(amounts[:-1])
    assert 0.5 < steps.sum() < 1 + 1e-9 and steps.max() <= 0.25
