"""A user's regressor: its weights, its clusters, its earlier fits, its threads and its errors."""

import pickle
import threading
import warnings

import numpy as np
import pytest
import sklearn
from samples import experiment
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.ensemble import (
    AdaBoostRegressor,
    RandomForestRegressor,
    StackingRegressor,
    VotingRegressor,
)
from sklearn.linear_model import LassoCV, LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

from pdhet import HetError, HetWarning

TERMS = "y ~ D | x1 + x2"
ONCE = {"rng": 1, "n_repeats": 1}
CALLS = {"sorted_groups": ONCE, "test": {"rng": 1, "n_resamples": 99}}
each_call = pytest.mark.parametrize("call", CALLS)
needs_routing = pytest.mark.skipif(
    tuple(map(int, sklearn.__version__.split(".")[:2])) < (1, 6),
    reason="stacks route metadata from scikit-learn 1.6",
)


def run(call, learner, df=None, **options):
    df = experiment(200, share=0.5) if df is None else df
    return getattr(df.het, call)(TERMS, learner=learner, **CALLS[call], **options)


def reversed_by_weights():
    """The effect rises with x1 in the weighted population, and falls with it in the sample."""
    df = experiment(600, share=0.5)
    is_heavy = np.arange(600) % 4 == 0
    gain = 2 * df.x1 * np.where(is_heavy, 1, -1)
    return df.assign(y=df.y + df.D * gain, w=np.where(is_heavy, 20.0, 1.0))


def scaled(model):
    return make_pipeline(StandardScaler(), model)


def searched(model, grid=None, cv=2, **options):
    return GridSearchCV(model, grid or {}, cv=cv, **options)


def stacked(model, cv=2):
    return StackingRegressor([("member", model)], cv=cv)


class Wrapper:
    def __init__(self, model):
        self.model = model

    def fit(self, x, y):
        self.model.fit(x, y)

    def predict(self, x):
        return self.model.predict(x)


class Forwards(Wrapper):
    def fit(self, x, y, **keywords):
        self.model.fit(x, y, **keywords)


class Swallows(Wrapper):
    def fit(self, x, y, **keywords):
        self.model.fit(x, y)


class NeverFits(Wrapper):
    def fit(self, x, y):
        pass


OLS = LinearRegression()
WRAPPED = {
    "pipeline": scaled(OLS),
    "pipeline in a pipeline": scaled(scaled(OLS)),
    "search": searched(OLS),
    "search by a named score": searched(scaled(OLS), scoring="neg_mean_squared_error"),
    "search by two scores": searched(OLS, scoring=["r2", "explained_variance"], refit="r2"),
    "search in a pipeline": scaled(searched(OLS)),
    "search over steps": searched(Pipeline([("model", Ridge())]), {"model": [OLS]}),
    "transformed target": TransformedTargetRegressor(scaled(OLS), transformer=StandardScaler()),
    "vote": VotingRegressor([("a", OLS), ("b", OLS)]),
    "vote of pipelines": pytest.param(VotingRegressor([("a", scaled(OLS))]), marks=needs_routing),
    "the user's wrapper": Forwards(scaled(OLS)),
}


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("learner", WRAPPED.values(), ids=list(WRAPPED))
def test_wrapping_least_squares_changes_no_weighted_estimate(learner, routing):
    df, before = reversed_by_weights(), pickle.dumps(learner)
    bare = run("sorted_groups", OLS, df, weights="w")
    with sklearn.config_context(enable_metadata_routing=routing):
        wrapped = run("sorted_groups", learner, df, weights="w")
    assert bare.gap > 2
    assert (wrapped.slope, wrapped.gap) == pytest.approx((bare.slope, bare.gap))
    assert wrapped.notes == bare.notes
    assert pickle.dumps(learner) == before


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    "learner",
    [
        stacked(OLS),
        scaled(AdaBoostRegressor(OLS, n_estimators=2)),
        pytest.param(stacked(searched(scaled(OLS))), marks=needs_routing),
    ],
)
def test_weights_reach_stacks_and_estimators_without_routing(learner, routing):
    with sklearn.config_context(enable_metadata_routing=routing):
        result = run("sorted_groups", learner, reversed_by_weights(), weights="w")
    assert result.fit_options["weighted_learner"]
    assert result.characteristics.difference["x1"] > 1


class Line(RegressorMixin, BaseEstimator):
    def __init__(self, slope=1):
        self.slope = slope

    def fit(self, X, y, sample_weight=None):
        self.level_ = np.average(y, weights=sample_weight)
        return self

    def predict(self, X):
        return self.level_ + self.slope * X[:, 0]


@pytest.mark.parametrize("scoring", [None, "neg_mean_squared_error"])
def test_a_search_scores_its_candidates_with_the_weights(scoring):
    search = searched(scaled(Line()), {"line__slope": [-1, 1]}, scoring=scoring)
    result = run("sorted_groups", search, reversed_by_weights(), weights="w")
    assert result.characteristics.difference["x1"] > 1


@pytest.mark.parametrize(
    "learner",
    [
        KNeighborsRegressor(),
        scaled(KNeighborsRegressor()),
        VotingRegressor([("a", OLS), ("b", KNeighborsRegressor())]),
        searched(Pipeline([("model", OLS)]), {"model": [OLS, KNeighborsRegressor()]}),
        Wrapper(OLS),
        Swallows(OLS),
    ],
)
def test_every_table_says_when_the_weights_could_not_be_passed(learner):
    result = run("sorted_groups", learner, weights="w")
    assert "could not be given the weights" in result.to_text()
    assert result.fit_options["weighted_learner"] is False
    assert not any("weights" in note for note in run("sorted_groups", learner).notes)


def in_schools():
    """x2 is the school, so that a learner can tell whose rows it has."""
    school = np.arange(400) // 10
    return experiment(400).assign(school=school, D=school % 2, x2=school)


class KeepsSchoolsApart(RegressorMixin, BaseEstimator):
    def fit(self, X, y, sample_weight=None):
        self.schools_ = X[:, 1]
        self.model_ = LinearRegression().fit(X, y, sample_weight)
        return self

    def predict(self, X):
        if np.isin(X[:, 1], self.schools_).any():
            raise AssertionError("A school is on both sides of a fold.")
        return self.model_.predict(X)


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    "learner",
    [
        searched(KeepsSchoolsApart(), cv=GroupKFold(2), error_score="raise"),
        make_pipeline(searched(KeepsSchoolsApart(), cv=GroupKFold(2), error_score="raise")),
        stacked(KeepsSchoolsApart(), cv=GroupKFold(2)),
        LassoCV(cv=GroupKFold(2)),
        searched(searched(KeepsSchoolsApart(), cv=GroupKFold(2)), cv=GroupKFold(2)),
    ],
)
def test_grouped_folds_keep_the_clusters_whole(learner, weights, routing):
    with sklearn.config_context(enable_metadata_routing=routing):
        result = run("sorted_groups", learner, in_schools(), cluster="school", weights=weights)
    assert result.fit_options.get("weighted_learner") is not False
    assert np.isfinite(result.gap)


@each_call
def test_grouped_folds_without_clusters_are_refused(call):
    with pytest.raises(HetError, match="from cluster="):
        run(call, searched(OLS, cv=GroupKFold(2)))


def test_grouped_folds_that_the_clusters_cannot_reach_are_refused():
    learner = stacked(searched(OLS, cv=GroupKFold(2)))
    with pytest.raises(HetError, match="clusters may not reach grouped folds"):
        run("sorted_groups", learner, in_schools(), cluster="school")


@each_call
def test_a_stack_is_a_regressor(call):
    assert 0 < run(call, stacked(OLS)).pvalue <= 1


def trained(model):
    df = experiment(200, share=0.5)
    return model.fit(df[["x1", "x2"]].to_numpy(), (2 * df.D - 1) * df.y)


class Continues(Wrapper):
    def fit(self, x, y):
        self.model.partial_fit(x, y)


@each_call
@pytest.mark.parametrize(
    "wrap", [Wrapper, lambda model: Wrapper(scaled(model)), lambda model: model]
)
def test_a_warm_start_is_reset(call, wrap):
    used = wrap(trained(RandomForestRegressor(3, warm_start=True, random_state=0)))
    before = pickle.dumps(used)
    result = run(call, used)
    fresh = run(call, wrap(RandomForestRegressor(3, random_state=0)))
    assert (result.pvalue, result.notes) == (fresh.pvalue, fresh.notes)
    assert pickle.dumps(used) == before


@each_call
def test_an_online_learner_starts_again(call):
    used = MLPRegressor(hidden_layer_sizes=4, random_state=0).partial_fit(np.eye(2), [5, -5])
    result = run(call, Continues(used))
    fresh = run(call, Continues(MLPRegressor(hidden_layer_sizes=4, random_state=0)))
    assert result.pvalue == fresh.pvalue
    # A network's random start is no knowledge of the rows.
    assert not any("The learner Continues" in note for note in result.notes)


@each_call
@pytest.mark.parametrize(
    "wrap", [NeverFits, lambda model: StackingRegressor([("old", model)], OLS, cv="prefit")]
)
def test_a_fit_that_cannot_be_reset_is_warned_of(call, wrap):
    with pytest.warns(HetWarning, match="keeps an earlier fit"):
        run(call, wrap(trained(DecisionTreeRegressor(max_depth=2))))


@needs_routing
def test_placebo_repeats_the_warning_of_a_frozen_member():
    from sklearn.frozen import FrozenEstimator

    frozen = FrozenEstimator(trained(Ridge()))
    vote = VotingRegressor([("old", frozen), ("new", OLS)])
    result = experiment(200).het.placebo(TERMS, learner=vote, n_simulations=2, rng=1)
    assert any("keeps an earlier fit" in note for note in result.notes)


class Accumulates:
    """Least squares on every row that it has ever seen."""

    def __init__(self):
        self.gram = np.eye(2)
        self.moments = np.zeros(2)

    def fit(self, x, y):
        self.gram += x.T @ x
        self.moments += x.T @ y
        return self

    def predict(self, x):
        return x @ np.linalg.solve(self.gram, self.moments)


class IgnoresItsTarget:
    def fit(self, x, y):
        self.column = 0

    def predict(self, x):
        return x[:, self.column]


@each_call
@pytest.mark.parametrize(
    ("learner", "is_noted"),
    [(trained(Accumulates()), True), (IgnoresItsTarget(), True), (Accumulates(), False)],
)
def test_knowledge_from_outside_the_training_rows_gets_a_caveat(call, learner, is_noted):
    notes = run(call, learner).notes
    assert any("something other than the rows" in note for note in notes) is is_noted


@each_call
def test_two_jobs_fit_side_by_side_and_leave_the_warning_filters_alone(call):
    meeting, met = threading.Barrier(2), threading.Event()

    class Meets(Wrapper):
        def fit(self, x, y):
            with warnings.catch_warnings(action="ignore"):
                if not met.is_set():
                    meeting.wait(30)
                    met.set()
            self.model.fit(x, y)

    filters = list(warnings.filters)
    together = run(call, Meets(OLS), n_jobs=2)
    assert met.is_set()
    assert warnings.filters == filters
    assert together.pvalue == run(call, Wrapper(OLS), n_jobs=1).pvalue


def test_one_fit_cannot_empty_the_filters_that_another_reads():
    class Resets(Wrapper):
        def fit(self, x, y):
            with warnings.catch_warnings():
                warnings.resetwarnings()
                assert warnings.filters
            self.model.fit(x, y)

    run("sorted_groups", Resets(OLS), n_jobs=2)
    assert type(warnings.filters) is list


@pytest.mark.parametrize(
    ("call", "options"), [*CALLS.items(), ("placebo", {"rng": 1, "n_simulations": 2})]
)
def test_threads_have_the_callers_configuration(call, options):
    seen = set()

    class Looks(Wrapper):
        def fit(self, x, y):
            seen.add(sklearn.get_config()["working_memory"])
            self.model.fit(x, y)

    with sklearn.config_context(working_memory=77):
        getattr(experiment(200).het, call)(TERMS, learner=Looks(OLS), n_jobs=2, **options)
    assert seen == {77}


@each_call
@pytest.mark.parametrize(
    "learner",
    [
        LogisticRegression(),
        searched(LogisticRegression()),
        make_pipeline(ColumnTransformer([("scale", StandardScaler(), ["x1"])]), OLS),
    ],
)
def test_a_failure_says_in_a_few_lines_what_the_learner_was_given(call, learner):
    with pytest.raises(HetError, match=r"(?s)NumPy array.*Its target is.*a regressor") as caught:
        run(call, learner)
    assert str(caught.value).count("\n") == 2
    assert len(str(caught.value)) < 600
