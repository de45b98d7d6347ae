"""The p-values that join a report's questions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.stats.multitest import multipletests

from pdhet.inference.closure import closed_family, simes

PVALUES = st.sampled_from([np.nan, 0.001, 0.004, 0.011, 0.02, 0.03, 0.049, 0.3, 1.0])


def rejected_step_by_step(parts, alpha):
    """Each comparison's whole and parts, by testing at α over the comparisons not yet done."""
    claims = np.zeros((len(parts), 3), bool)
    left = [row for row, pair in enumerate(parts) if not np.isnan(pair).all()]
    while left:
        level = alpha / len(left)
        for row in left:
            known = parts[row][~np.isnan(parts[row])]
            whole = known.max() <= level or len(known) * known.min() <= level
            claims[row] = [whole, *(whole & (parts[row] <= level))]
        done = [row for row in left if np.nanmax(parts[row]) <= level]
        if not done:
            break
        left = [row for row in left if row not in done]
    return claims


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(PVALUES, PVALUES), min_size=1, max_size=5), st.sampled_from([0.05, 0.1]))
def test_the_adjusted_pvalues_are_the_procedures_and_never_contradict(pairs, alpha):
    parts = np.array(pairs)
    whole, adjusted = closed_family(parts)
    claims = np.column_stack([whole, adjusted]) <= alpha
    assert claims.tolist() == rejected_step_by_step(parts, alpha).tolist()
    assert claims[:, 0].tolist() == claims[:, 1:].any(axis=1).tolist()
    assert not (whole < simes(*parts.T)).any()


def test_with_one_part_it_is_holms_procedure():
    pvalues = np.array([0.04, 0.001, 0.3, 0.012])
    whole, _ = closed_family(np.column_stack([np.full(4, np.nan), pvalues]))
    assert whole == pytest.approx(multipletests(pvalues, method="holm")[1])


def test_a_comparison_keeps_its_share_while_one_part_stands():
    _, parts = closed_family(np.array([[1e-9, 0.5], [0.04, 1e-9]]))
    assert parts[1, 0] == pytest.approx(0.08)
