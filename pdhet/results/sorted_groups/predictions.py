"""Each row's predicted effect and group, kept in values that a result can store."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pdhet.arrays import Floats, Ints


def prediction_fields(
    index: pd.Index, places: Ints, effects: Floats, groups: Ints
) -> dict[str, Any]:
    """The result's fields, for the rows at these `places` of the frame. Groups count from zero."""
    predictions = np.full((len(index), 2), np.nan)
    predictions[places] = np.column_stack([effects, groups + 1])
    labels: Sequence[Any]
    if isinstance(index, pd.RangeIndex):
        labels = range(index.start, index.stop, index.step)
    else:
        labels = tuple(index.tolist())
    return {"_predictions": predictions, "_index": labels, "_index_names": tuple(index.names)}


def prediction_frame(
    predictions: Floats, labels: Sequence[Any], names: tuple[Any, ...]
) -> pd.DataFrame:
    if len(names) > 1:
        index = pd.MultiIndex.from_tuples(labels, names=names)
    else:
        index = pd.Index(labels, name=names[0], tupleize_cols=False)
    frame = pd.DataFrame(predictions, index, ["effect", "group"], copy=True)
    return frame.astype({"group": "Int64"})
