"""P-values for "does the effect vary?" and its two parts, which cannot contradict each other.

An effect is constant exactly when it varies neither with the covariates nor beyond them. By the
closure principle (Marcus, Peritz and Gabriel 1976), a part is rejected only if the whole is too.
"""

import numpy as np

from pdhet.arrays import Floats


def simes(first: Floats, second: Floats) -> Floats:
    """min(2 × the smaller, the larger), for the null that both hold (Simes 1986).

    Where one p-value is NaN, it is the other.
    """
    smaller = np.fmin(first, second)
    larger = np.fmax(first, second)
    return np.minimum(2 * smaller, larger)


def closed_family(parts: Floats) -> tuple[Floats, Floats]:
    """Adjusted p-values of each comparison's whole, and of its two `parts` as (comparisons, 2).

    Each of the K comparisons tests its whole and its parts at the level α / K. As in Holm's
    procedure it then hands its share to the others, but only once both of its parts are rejected:
    until then it could still make an error with it. So the chance of any false rejection, of a
    whole or a part, is at most α. A NaN is a part that was not tested.
    """
    whole = simes(*parts.T)
    claims = np.column_stack([whole, np.maximum(parts, whole[:, None])])
    tested = np.flatnonzero(~np.isnan(whole))
    all_rejected_at = np.fmax.reduce(claims[tested], axis=1)
    adjusted = np.where(np.isnan(claims), np.nan, 1.0)
    # The least α at which the comparisons so far have all handed their shares on.
    handed_on_at = 0.0
    waiting = tested[np.argsort(all_rejected_at, kind="stable")]
    for n_done, pvalue in enumerate(np.sort(all_rejected_at)):
        left = waiting[n_done:]
        at_this_step = np.maximum(len(left) * claims[left], handed_on_at)
        adjusted[left] = np.minimum(adjusted[left], at_this_step)
        handed_on_at = max(handed_on_at, len(left) * pvalue)
    return adjusted[:, 0], adjusted[:, 1:]
