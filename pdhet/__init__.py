"""Was the treatment's effect the same for everyone? Importing pdhet registers `df.het`."""

from pdhet import accessor, simulate
from pdhet.api.combine import combine
from pdhet.api.decompose import decompose
from pdhet.api.effects import effects
from pdhet.api.heterogeneity_test import heterogeneity_test
from pdhet.api.joint_test import joint_test
from pdhet.api.moderators import moderators
from pdhet.api.placebo import placebo
from pdhet.api.power import power
from pdhet.api.report import report
from pdhet.api.sorted_groups import sorted_groups
from pdhet.errors import HetError, HetWarning
from pdhet.results.collection import Collection
from pdhet.results.decomposition import Decomposition
from pdhet.results.diagnostics import PlaceboResult, PowerResult
from pdhet.results.effects import Effects
from pdhet.results.moderators import Moderators
from pdhet.results.report import Report
from pdhet.results.result import HetResult
from pdhet.results.results import HetResults
from pdhet.results.sorted_groups import SortedGroups
from pdhet.version import VERSION

__version__ = VERSION

__all__ = [
    "Collection",
    "Decomposition",
    "Effects",
    "HetError",
    "HetResult",
    "HetResults",
    "HetWarning",
    "Moderators",
    "PlaceboResult",
    "PowerResult",
    "Report",
    "SortedGroups",
    "combine",
    "decompose",
    "effects",
    "heterogeneity_test",
    "joint_test",
    "moderators",
    "placebo",
    "power",
    "report",
    "simulate",
    "sorted_groups",
]

accessor.register()
