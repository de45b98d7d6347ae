"""Was the treatment's effect the same for everyone? Importing pdhet registers `df.het`."""

from pdhet import accessor, simulate
from pdhet.api.decomposition import decompose
from pdhet.api.testing import heterogeneity_test, joint_test
from pdhet.errors import HetError, HetWarning
from pdhet.results.decomposition import Decomposition
from pdhet.results.diagnostics import PlaceboResult, PowerResult
from pdhet.results.result import HetResult
from pdhet.results.results import HetResults, combine
from pdhet.simulate.own_data import placebo, power
from pdhet.version import VERSION

__version__ = VERSION

__all__ = [
    "Decomposition",
    "HetError",
    "HetResult",
    "HetResults",
    "HetWarning",
    "PlaceboResult",
    "PowerResult",
    "combine",
    "decompose",
    "heterogeneity_test",
    "joint_test",
    "placebo",
    "power",
    "simulate",
]

accessor.register()
