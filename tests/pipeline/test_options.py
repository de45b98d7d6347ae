"""Every combination of options works or is refused with what would."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import KINDS, experiment, outcome, shuffles
from sklearn.linear_model import Ridge

import pdhet
from pdhet.inference.methods import METHODS

pytestmark = pytest.mark.slow

DF = experiment(120).assign(c=lambda d: d.index // 2 * 2 + d.D, T=lambda d: d.D * (d.w > 1))
ASKING = {
    None: {},
    "covariates": {"formula": "y ~ D | x1"},
    "controls": {"controls": "x2"},
    "strata": {"strata": "x2"},
    "cluster": {"cluster": "c"},
    "weights": {"weights": "w"},
    "assignments": {"assignments": shuffles(DF.D, 19)},
    "bandwidth": {"bandwidth": 0.7},
    "theta": {"theta": 1.3},
    "kernel": {"learner": "kernel", "formula": "y ~ D | x1"},
    "regressor": {"learner": Ridge(), "formula": "y ~ D | x1"},
    "paper": {"recipe": "paper"},
    "takeup": {"takeup": "T"},
    "proportional": {"effect": "proportional", "formula": "y2 ~ D"},
}


@pytest.mark.filterwarnings("ignore::pdhet.HetWarning")
@pytest.mark.parametrize(
    "inference", ["permutation", "bootstrap", "ci", "asymptotic", "subsampling"]
)
@pytest.mark.parametrize("method", METHODS)
def test_the_table_is_the_truth(method, inference):
    supported, seen = METHODS[method].supports.get(inference), set()
    for feature, options in ASKING.items():
        call = {
            "formula": "y ~ D",
            "method": method,
            "inference": inference,
            "n_resamples": 19,
            "rng": 0,
        }
        if supported is None or (feature is not None and feature not in supported):
            with pytest.raises(pdhet.HetError, match="What works for this call: method="):
                pdhet.heterogeneity_test(data=DF, **call | options)
            continue
        call |= options
        if method == "conditional" and "|" not in call["formula"]:
            call["formula"] += " | g"
        result = pdhet.heterogeneity_test(data=DF, **call)
        assert (result.method, result.inference) == (method, inference)
        assert 0 < result.pvalue <= 1
        draws = () if result.null_distribution is None else tuple(result.null_distribution)
        # An option that changed nothing, and gave no caveat, was ignored. Two comparators have only
        # one recipe.
        found = result.statistic, result.pvalue, draws, result.caveats
        assert found not in seen or feature == "paper"
        seen.add(found)


@pytest.mark.parametrize(
    ("formula", "options", "ran"),
    [
        ("y ~ D", {}, ("adaptive", "permutation")),
        ("y ~ D", {"recipe": "paper"}, ("L", "permutation")),
        ("y ~ D | x1", {"recipe": "paper"}, ("D", "permutation")),
        ("y ~ D", {"method": "frt"}, ("frt", "ci")),
    ],
)
def test_defaults(formula, options, ran):
    result = DF.het.test(formula, n_resamples=19, **options)
    assert (result.method, result.inference) == ran


@pytest.mark.parametrize(
    "options",
    [
        {"method": "l"},
        {"recipe": None},
        {"inference": "exact"},
        {"theta": 0},
        {"theta": 2.1},
        {"bandwidth": -1},
        {"bandwidth": np.nan},
        {"bandwidth": "1"},
        {"learner": "forest"},
        {"learner": Ridge},
        {"learner": "kernel"},
        {"n_resamples": 0},
        {"n_resamples": 9.5},
        {"rng": "a"},
        {"rng": -1},
        {"adjust": "best"},
        {"n_jobs": 0},
        {"progress": "yes"},
        {"context": 1},
        {"grid_size": 5},
        {"outcomes": ["y2"]},
    ],
)
def test_bad_values_name_their_argument(options):
    with pytest.raises(pdhet.HetError, match=next(iter(options))):
        DF.het.test("y ~ D", **options)


def test_a_joint_test_sees_a_change_in_dependence_alone():
    df = experiment(200).assign(y2=lambda d: d.y * (1 - 2 * d.D) + 0.3 * d.x1)
    options = {"rng": 0, "n_resamples": 199}
    assert df.het.joint_test("y + y2 ~ D", **options).pvalue < 0.05
    assert df.het.test("y + y2 ~ D", **options).pvalues.min() > 0.05
    with pytest.raises(pdhet.HetError, match="several outcomes"):
        df.het.joint_test("y ~ D")


ODDITIES = {
    "none": lambda s: s,
    "missing": lambda s: s.mask(np.arange(len(s)) % 3 == 0),
    "text": lambda s: s.astype(str),
    "category": lambda s: s.astype("category"),
    "nullable": lambda s: s.convert_dtypes(),
    "object": lambda s: s.astype(object).mask(s.index == 0, None),
    "constant": lambda s: s * 0,
    "boolean": lambda s: s > s.median(),
    "huge": lambda s: s.astype(float).mask(s.index == 1, 1e12),
    "tiny": lambda s: s * 1e-30,
    "infinite": lambda s: s.astype(float).mask(s.index == 1, np.inf),
    "dates": lambda s: pd.to_datetime(s.clip(0, 9), unit="D"),
    "complex": lambda s: s * 1j,
}
TERMS = [
    "x",
    "z",
    "C(z)",
    "x:z",
    "scale(x)",
    "np.log(x)",
    "bs(x, df=4)",
    "poly(x, 2)",
    "I(x > z)",
    ".",
    "y",
    "nope",
]
DESIGNS = [
    {},
    {},
    {"strata": "z"},
    {"cluster": "c"},
    {"weights": "w"},
    {"controls": "w"},
    {"recipe": "paper"},
    {"theta": 1},
]
CALLS = [(m, i) for m in METHODS for i in METHODS[m].supports] + [("adaptive", "auto")] * 9


def is_answered(n, kind, odd, left, terms, design, call, seed):
    """Whether the call gives a p-value. If not, it must refuse cleanly."""
    rng, rows = np.random.default_rng(seed), np.arange(n)
    columns = {
        "y": outcome(kind, n, rng),
        "v": rng.normal(size=n),
        "D": rows // 2 % 2,
        "c": rows // 2,
    }
    df = pd.DataFrame(columns | {"x": rng.random(n), "z": rows // 4 % 3, "w": 1 + rng.random(n)})
    df = df.assign(**{name: ODDITIES[change](df[name]) for name, change in odd.items() if n})
    before, formula = df.copy(), f"{left} ~ D | {' + '.join(terms) or 1}"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pdhet.HetWarning)
        try:
            result = df.het.test(
                formula, method=call[0], inference=call[1], n_resamples=19, rng=seed, **design
            )
        except pdhet.HetError as error:
            result = None
            assert not re.search(r"_column_[0-9a-f]|\x1b", str(error))
        else:
            for row in result.tidy().itertuples():
                assert 0 <= row.pvalue <= 1 or row.note.startswith("Not tested")
            assert str(result.summary()) and result.to_latex()
    pd.testing.assert_frame_equal(df, before)
    return result is not None and result.tidy().pvalue.notna().any()


def test_any_frame_gives_a_result_or_a_het_error():
    answers = []

    @settings(max_examples=600, derandomize=True, deadline=None, database=None)
    @given(
        n=st.sampled_from([0, 3, 5, 8, 20, 60, 60, 60]),
        kind=st.sampled_from([*KINDS, "binary", "currency"]),
        odd=st.dictionaries(
            st.sampled_from(list("yDxzcw")), st.sampled_from(list(ODDITIES)), max_size=2
        ),
        left=st.sampled_from(["y", "y", "y + v", "np.sqrt(y)", "I(y > 0)"]),
        terms=st.lists(st.sampled_from(TERMS), max_size=2),
        design=st.sampled_from(DESIGNS),
        call=st.sampled_from(CALLS),
        seed=st.integers(0, 99),
    )
    def sweep(**case):
        answers.append(is_answered(**case))

    sweep()
    # Refusing everything would pass every other check.
    assert np.mean(answers) > 0.25


@pytest.mark.parametrize(
    ("call", "design"),
    [(call, {}) for call in dict.fromkeys(CALLS)] + [(("L", "auto"), d) for d in DESIGNS if d],
)
def test_a_sound_frame_is_answered_under_each_option_of_the_sweep(call, design):
    terms = ["x"] if call[0] == "conditional" else []
    assert is_answered(60, "continuous", {}, "y", terms, design, call, 0)
