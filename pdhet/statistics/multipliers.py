"""A multiplier bootstrap whose multipliers are the design's own re-randomizations."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from pdhet.arrays import Floats, Ints
from pdhet.compute.groups import membership
from pdhet.data.design import Design
from pdhet.data.draws import Batch

#: From a sparse (sums, units) matrix to its product with each draw's multipliers, (sums, draws).
Multiply: TypeAlias = Callable[[Any], Floats]


def multipliers(design: Design, batch: Batch) -> Floats:
    """(D - p) / √(p(1 - p)), as (units, draws), where p is the chance of treatment.

    They have mean zero and variance one, and sum to zero in each stratum.
    """

    def compute() -> Floats:
        chance = design.chances[:, None]
        return (np.ascontiguousarray(batch.treated.T) - chance) / np.sqrt(chance * (1 - chance))

    return batch.shared("multipliers", compute)


def by_rows(design: Design, batch: Batch) -> Multiply:
    """Multiply by the multipliers of this batch's assignments."""
    return lambda matrix: matrix @ multipliers(design, batch)


def by_normal_law(design: Design, n_draws: int, seed: int) -> Multiply:
    """Multiply by the observed multipliers, and draw `n_draws` more products from a normal law.

    A product is (sums, 1 + n_draws), and each call makes new draws. The law has the covariance that
    the design gives. For columns m_i, and strata of n_s units whose columns total t_s, it is

        Σ_s [n_s Σ_{i in s} m_i m_i′ - t_s t_s′] / (n_s - 1).
    """
    rng = np.random.default_rng(seed)
    observed = multipliers(design, Batch(design.treated[None]))
    sizes = design.counts.sum(axis=1)
    factors = sparse.diags_array((sizes / (sizes - 1))[design.stratum_codes])

    def multiply(matrix: Any) -> Floats:
        totals = matrix @ membership(design.stratum_codes).T
        squares = (matrix @ factors @ matrix.T).toarray()
        covariance = squares - (totals @ sparse.diags_array(1 / (sizes - 1)) @ totals.T).toarray()
        # Sums that the design fixes make the covariance singular, so its diagonal is raised a hair.
        root = np.linalg.cholesky(covariance + np.diag(1e-9 * np.diag(squares) + 1e-300))
        return np.hstack([matrix @ observed, root @ rng.standard_normal((len(root), n_draws))])

    return multiply


def binned(design: Design, bins: Ints, n_bins: int, values: Floats) -> Any:
    """The rows' values summed by bin and unit, as a sparse bins-by-units matrix."""
    units = design.to_rows(np.arange(design.size))
    return sparse.csc_array((values, (bins, units)), (n_bins, design.size))


def critical_value(draws: Floats, alpha: float) -> float:
    """The value that the observed one must pass for a p-value of at most `alpha`.

    Of B draws it is the ⌊α (B + 1)⌋-th largest, and it is infinite if they are too few.
    """
    rank_from_top = int(alpha * (len(draws) + 1) + 1e-9)
    return float(np.sort(draws)[-rank_from_top]) if rank_from_top else np.inf
