"""A user's regressor, as `sorted_groups` and `test` fit it: afresh, seeded and weighted."""

import copy
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdhet.arrays import Floats, Ints
from pdhet.caller import restoring_warning_filters, warn
from pdhet.compute.seeding import global_state
from pdhet.errors import HetError
from pdhet.estimation import scikit_learn
from pdhet.estimation.scikit_learn import Route
from pdhet.notes import Note, caveat, warning

#: A learner's own error is cut to this many characters. A search's holds whole tracebacks.
_ERROR_LENGTH = 240
#: Predictions that differ by less than this share of the target's range are the same.
_ROUNDING = 1e-6

_UNWEIGHTED = (
    "The learner {learner} could not be given the weights, so it was fitted without them and may "
    "sort the weighted population badly¶. The estimates are still weighted. Every regressor in it "
    "needs a fit that takes sample_weight."
)
_KEEPS_A_FIT = (
    "The learner {learner} keeps an earlier fit. If that was trained on any of these rows, the "
    "predictions are not out of fold and the results are not valid¶. Pass an unfitted learner."
)
_KNOWS_BEFOREHAND = (
    "The learner {learner} predicts from something other than the rows that it is fitted to. The "
    "results hold only if that was settled without these rows' outcomes."
)
_NO_GROUPS = "Its folds need groups, which only sorted_groups gives, from cluster=."
_NESTED_GROUPS = "The clusters may not reach grouped folds that lie inside other folds."


@dataclass(frozen=True, eq=False)
class Task:
    """What a learner is to learn, on all rows."""

    x: Floats
    y: Floats
    #: What `y` is, for the error of a learner that fails.
    target: str
    weights: Floats | None = None
    clusters: Ints | None = None


@dataclass(frozen=True, eq=False)
class Regressor:
    """Each fit is of a new copy, so fits can run side by side and the user's is untouched."""

    learner: Any
    task: Task
    route: Route
    #: Whether the fitted parts that the learner came with are reset in each copy.
    erases_fits: bool

    @classmethod
    def adapted(cls, learner: Any, task: Task, seed: int) -> "Regressor":
        """The learner, reset if it can be and with the best route for the weights that works."""
        routes = scikit_learn.possible_routes(
            learner, task.weights is not None, task.clusters is not None
        )
        # A frozen part cannot predict once it is reset, and is then kept as it came.
        resets = [True, False] if scikit_learn.holds_a_fit(learner) else [False]
        candidates = [cls(learner, task, route, reset) for reset in resets for route in routes]
        if len(candidates) == 1:
            return candidates[0]
        # A search with some settings that fail, whatever the route, gets a second chance.
        for is_strict in (True, False):
            for candidate in candidates:
                if candidate._works(seed, is_strict):
                    return candidate
        # Where none works, the real fits fail too, and the simplest call has the clearest error.
        return cls(learner, task, Route(), False)

    @property
    def name(self) -> str:
        return type(self.learner).__name__

    @property
    def is_weighted(self) -> bool:
        return self.route.weights_keyword is not None

    def predictions(self, train: Ints, test: Ints, seed: int) -> Floats:
        """For the `test` rows, from a fit to the `train` rows."""
        try:
            with restoring_warning_filters:
                predicted = self._fit_and_predict(self._copy(seed), train, test)
        except Exception as error:
            raise HetError(self._failure(error)) from error
        if len(predicted) != len(test) or not np.isfinite(predicted).all():
            raise HetError(f"The learner {self.name} must predict one finite number for each row.")
        return predicted

    def notes(self, seed: int) -> list[Note]:
        """What a reader must know of how the learner was fitted. This takes a fit or two."""
        notes = []
        if self.task.weights is not None and not self.is_weighted:
            notes.append(caveat("unweighted_learner", _UNWEIGHTED, learner=self.name))
        if scikit_learn.holds_a_fit(self.learner) and not self.erases_fits:
            notes.append(warning("earlier_fit", _KEEPS_A_FIT, learner=self.name))
        elif self._knows_beforehand(seed):
            notes.append(caveat("prior_knowledge", _KNOWS_BEFOREHAND, learner=self.name))
        return notes

    def _copy(self, seed: int) -> Any:
        model = copy.deepcopy(self.learner)
        if self.erases_fits:
            scikit_learn.erase_fits(model, self.learner)
        scikit_learn.seed_and_cool(model, seed % 2**32)
        return model

    def _fit_and_predict(self, model: Any, train: Ints, test: Ints) -> Floats:
        task = self.task
        route = self.route
        x = task.x[train]
        y = task.y[train]
        keywords: dict[str, Any] = {}
        if task.weights is not None and route.weights_keyword is not None:
            keywords[route.weights_keyword] = task.weights[train]
        if task.clusters is not None and route.passes_groups:
            keywords["groups"] = task.clusters[train]
        elif task.clusters is not None:
            scikit_learn.draw_grouped_folds(model, x, y, task.clusters[train])
        with scikit_learn.routing_as(route.routing):
            if route.routing and self.is_weighted:
                scikit_learn.request_weights(model)
            model.fit(x, y, **keywords)
            return _predict(model, task.x[test])

    def _failure(self, error: Exception) -> str:
        said = " ".join(str(error).split()) or type(error).__name__
        if len(said) > _ERROR_LENGTH:
            said = f"{said[: _ERROR_LENGTH // 2]} ... {said[-_ERROR_LENGTH // 2 :]}"
        lines = [
            f"The learner {self.name} failed: {said}",
            f"It gets a NumPy array of the terms' {self.task.x.shape[1]} column(s), without names "
            "and with categories as dummies.",
            f"Its target is {self.task.target}, so it must be a regressor and not a classifier.",
        ]
        if scikit_learn.with_grouped_folds(self.learner):
            lines.append(_NO_GROUPS if self.task.clusters is None else _NESTED_GROUPS)
        return "\n".join(lines)

    def _trial_rows(self) -> tuple[Ints, Ints]:
        """Four units in five to train on, as in a real fit, and the others to predict."""
        task = self.task
        unit = np.arange(len(task.y)) if task.clusters is None else task.clusters
        return np.flatnonzero(unit % 5 > 0), np.flatnonzero(unit % 5 == 0)

    def _trial(self, seed: int, is_strict: bool = False) -> Floats | None:
        """The predictions of one fit that is no part of the result, or None if it fails."""
        with _trying():
            model = self._copy(seed)
            if is_strict:
                scikit_learn.raise_inner_errors(model)
            return self._fit_and_predict(model, *self._trial_rows())
        return None

    def _works(self, seed: int, is_strict: bool) -> bool:
        predicted = self._trial(seed, is_strict)
        if predicted is None:
            return False
        if self.is_weighted and scikit_learn.may_drop_keywords(self.learner):
            unweighted = replace(self, task=replace(self.task, weights=None))._trial(seed)
            return unweighted is None or not np.array_equal(predicted, unweighted)
        return True

    def _knows_beforehand(self, seed: int) -> bool:
        """Fitted to a target of zeros, a learner that knows nothing else predicts a constant.

        A network's random start also leaves a trace. So the trace counts only if the learner can
        predict before any fit, or if the real target makes no difference to it.
        """
        task = self.task
        tolerance = _ROUNDING * np.ptp(task.y)
        trace = replace(self, task=replace(task, y=np.zeros(len(task.y))))._trial(seed)
        if trace is None or not np.ptp(trace) > tolerance:
            return False
        with _trying():
            if np.ptp(_predict(self._copy(seed), task.x[self._trial_rows()[1]])) > tolerance:
                return True
        predicted = self._trial(seed)
        return predicted is not None and bool(np.ptp(predicted - trace) <= tolerance)


def _predict(model: Any, x: Floats) -> Floats:
    return np.asarray(model.predict(x), dtype=float).reshape(-1)


@contextmanager
def _trying() -> Iterator[None]:
    """A trial's errors and warnings are not the user's concern: the real fits raise their own."""
    with restoring_warning_filters, warnings.catch_warnings(action="ignore"), suppress(Exception):
        yield


@contextmanager
def watching_global_generator(learner: Any) -> Iterator[None]:
    before = global_state()
    yield
    if global_state() != before:
        warn(
            f"The learner {type(learner).__name__} drew from NumPy's global generator, so rng= "
            "cannot reproduce this result. Give it a random_state."
        )
