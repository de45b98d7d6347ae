"""The user's own re-randomizations."""

from typing import Any

import numpy as np

from pdhet.arrays import Bools, Floats, Ints
from pdhet.errors import HetError, UntestableError
from pdhet.notes import Note, warning


def read_assignments(assignments: Any, kept: Bools, cluster: Ints | None) -> Bools:
    """Check the argument `assignments=`, and return it as (draws, kept rows)."""
    try:
        array = np.asarray(assignments)
    except ValueError:
        array = np.empty(0)
    if array.ndim != 2 or array.shape[1] != len(kept) or len(array) == 0:
        raise HetError(
            f"assignments= must have one row a draw and one column for each of the frame's "
            f"{len(kept):,} rows, but its shape is {array.shape}."
        )
    array = array[:, kept]
    draws = np.asarray(array == 1)
    if not (draws | (array == 0)).all():
        odd = array[~(draws | (array == 0))][:1].tolist()[0]
        raise HetError(f"assignments= must hold only 0 and 1, but it has {odd!r}.")
    if cluster is not None:
        first = np.unique(cluster, return_index=True)[1]
        split = np.flatnonzero((draws != draws[:, first[cluster]]).any(axis=1))
        if len(split):
            raise HetError(f"Draw {split[0]} of assignments= splits a cluster between the arms.")
    return draws


def check_draws(draws: Bools, treated: Bools) -> list[Note]:
    """Refuse draws that cannot be used on these units, and return cautions about the rest."""
    counts = draws.sum(axis=1)
    n_treated = int(treated.sum())
    thin = np.flatnonzero(np.minimum(counts, len(treated) - counts) < 2)
    if len(thin):
        raise UntestableError(f"draw {thin[0]} of assignments= leaves an arm with under two units")
    margin = 2 * counts.std() + 0.02 * len(treated)
    if counts.min() - margin <= n_treated <= counts.max() + margin:
        return []
    return [
        warning(
            "foreign_assignments",
            "The experiment treated {units} units but the given assignments treat {span}.¶ They "
            "must come from the same design, with 1 for treated.",
            units=n_treated,
            span=f"{counts.min()} to {counts.max()}",
        )
    ]


def uneven_chances(draws: Bools, treated: Bools) -> Floats | None:
    """Each unit's share of the draws, if the shares differ by more than chance explains."""
    n_draws = len(draws) + 1
    shares = (draws.sum(axis=0) + treated) / n_draws
    mean = shares.mean()
    squares = (shares - mean) ** 2 * n_draws / (mean * (1 - mean))
    if squares.mean() < 4 and (squares.max() < 50 or n_draws < 100):
        return None
    if shares.min() == 0 or shares.max() == 1:
        raise UntestableError(
            "some units have the same arm in every draw of assignments=, so they were not "
            "randomized; drop those rows, or pass more draws"
        )
    return shares
