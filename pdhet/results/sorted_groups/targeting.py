"""The gain from treating only the top groups, over the better of treating all and treating none."""

import numpy as np
import pandas as pd

from pdhet.arrays import Floats


def targeting_frame(net_effects: Floats, margins: Floats | None) -> pd.DataFrame:
    """A row for each number of top groups. `net_effects` are net of the cost, lowest group first.

    `margins` is (2, rules), for the gains over treating nobody and over treating everybody. A
    result that was stored without them has no limits.
    """
    n_groups = len(net_effects)
    n_top = np.arange(1, n_groups)
    over_nobody = np.cumsum(net_effects[::-1])[:-1] / n_groups
    over_everybody = -np.cumsum(net_effects)[:-1][::-1] / n_groups
    gains = np.array([over_nobody, over_everybody])
    limits = gains - (np.nan if margins is None else margins)
    columns = {
        "share": n_top / n_groups,
        "gain": gains.min(axis=0),
        "gain_lower": limits.min(axis=0),
    }
    return pd.DataFrame(columns, pd.Index(n_top, name="top_groups"))
