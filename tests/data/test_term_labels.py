"""A sample knows what its columns and its strata stand for."""

import numpy as np
import pandas as pd
import pytest

from pdhet.pipeline.call import check_call
from pdhet.pipeline.driver import only_case


def terms_of(formula, **options):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(120, 3)), columns=["y", "x", "z"]).assign(
        D=np.arange(120) % 2,
        g=np.tile(["b", "a", "c"], 40),
        k=np.tile([7, 8, 9], 40),
        site=np.repeat(["north", "east", "south"], 40),
    )
    frame.loc[frame.site == "east", "y"] = np.nan
    return only_case(frame, check_call(formula, frame, options), "test").sample.terms


@pytest.mark.parametrize(
    ("term", "levels"),
    [
        ("g", ("a", "b", "c")),
        ("C(k)", ("7", "8", "9")),
        ("C(g, contr.treatment('c'))", ("c", "a", "b")),
        ("C(g, contr.sum)", None),
        ("x", None),
    ],
)
def test_a_category_lists_its_reference_level_first(term, levels):
    (only,) = terms_of(f"y ~ D | {term}").columns
    assert only.levels == levels


def test_a_control_that_is_a_covariate_counts_once():
    terms = terms_of("y ~ D | x", controls="z + x").columns
    assert [term[:3] for term in terms] == [("x", False, (0,)), ("z", True, (0,))]


def test_only_the_strata_in_the_sample_are_labelled():
    terms = terms_of("y ~ D", strata="site")
    assert terms.strata_name == "site"
    assert sorted(terms.strata_labels) == ["north", "south"]
