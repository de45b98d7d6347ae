"""Every result refuses an unknown kind of plot by its name."""

import pytest
from samples import experiment

import pdhet

pytestmark = pytest.mark.filterwarnings("ignore::pdhet.HetWarning")
FAST = {"rng": 1, "n_resamples": 39}
CALLS = [
    *(
        (call, f"{outcomes} ~ D | x1", FAST)
        for call in ("test", "moderators", "effects", "decompose", "sorted_groups")
        for outcomes in ("y", "y + y2")
    ),
    ("placebo", "y ~ D", {**FAST, "n_simulations": 2}),
    ("power", "y ~ D", {**FAST, "n_simulations": 2, "sizes": [1]}),
]


@pytest.mark.parametrize(("call", "formula", "options"), CALLS)
def test_an_unknown_kind_is_refused_by_name(call, formula, options):
    result = getattr(experiment(200).het, call)(formula, **options)
    with pytest.raises(pdhet.HetError, match="kind='pie' is not known"):
        result.plot("pie")
    with pytest.raises(pdhet.HetError, match="kind='pie' is not known"):
        result.plot(kind="pie")
