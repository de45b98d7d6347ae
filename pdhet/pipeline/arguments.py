"""The arguments that the public calls share: each one's type, default and meaning."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Annotated, Any, Literal, TypeAlias, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from pdhet.keywords import Keyword
from pdhet.options import DEFAULT_RESAMPLES

MethodName: TypeAlias = Literal[
    "adaptive",
    "L",
    "HKZ",
    "D",
    "ranks",
    "conditional",
    "modulus",
    "frt",
    "martingale",
    "subsampling",
    "variance_ratio",
]
InferenceName: TypeAlias = Literal[
    "auto", "permutation", "bootstrap", "ci", "asymptotic", "subsampling"
]


class DesignArguments(TypedDict, total=False):
    controls: Annotated[
        str | Iterable[Hashable] | None,
        Keyword(
            None,
            """str or list, optional
            Terms that absorb noise but that the effect may not vary with.""",
        ),
    ]
    baseline: Annotated[
        str | Mapping[Any, Any] | None,
        Keyword(
            None,
            """mapping or str, optional
            Each outcome's own control, beside `controls`: a mapping from outcomes to terms, or a
            template such as "{}_0", in which {} is the outcome's name. After `|`, the word
            `baseline` then stands for it.""",
        ),
    ]
    control: Annotated[
        Any,
        Keyword(
            None,
            """optional
            The level of the treatment that is the control arm.""",
        ),
    ]
    strata: Annotated[
        Hashable | Iterable[Hashable] | None,
        Keyword(
            None,
            """column name or list, optional
            The blocks or pairs within which treatment was randomized.""",
        ),
    ]
    cluster: Annotated[
        Hashable | None,
        Keyword(
            None,
            """column name, optional
            The groups that were assigned together.""",
        ),
    ]
    weights: Annotated[
        Hashable | None,
        Keyword(
            None,
            """column name, optional
            Sampling weights.""",
        ),
    ]
    missing: Annotated[
        Literal["drop", "indicator"],
        Keyword(
            "drop",
            """{"drop", "indicator"}
            "indicator" keeps a row that lacks a covariate or a control: the gap is filled, and a
            dummy marks it.""",
        ),
    ]
    context: Annotated[
        Mapping[str, Any] | None,
        Keyword(
            None,
            """mapping, optional
            Names for the formula. By default, the caller's.""",
        ),
    ]


class OutcomeArguments(TypedDict, total=False):
    outcomes: Annotated[
        Iterable[Hashable] | None,
        Keyword(
            None,
            """list, optional
            Column names or expressions, in place of the formula's left side.""",
        ),
    ]


class TakeupArguments(TypedDict, total=False):
    takeup: Annotated[
        Hashable | None,
        Keyword(
            None,
            """column name, optional
            The treatment received, as 0/1 or a dose. The formula's treatment is then the random
            offer, and effects are those of the people whom it moved: the compliers.""",
            refused_by=("joint_test",),
        ),
    ]


class NullArguments(TakeupArguments, total=False):
    effect: Annotated[
        Literal["additive", "proportional"],
        Keyword(
            "additive",
            """{"additive", "proportional"}
            "proportional" is the null that every outcome is multiplied by one factor. Zeros are
            allowed, and negative values are not.""",
            refused_by=("joint_test",),
        ),
    ]
    bounds: Annotated[
        tuple[float | None, float | None] | Literal["observed"] | None,
        Keyword(
            None,
            """(lower, upper) or "observed", optional
            The outcome is recorded only between these, and the effect is that before the cut.
            Either may be None. "observed" is each outcome's smallest and largest value.""",
            refused_by=("joint_test",),
        ),
    ]


class MethodArguments(TypedDict, total=False):
    method: Annotated[
        MethodName | None,
        Keyword(
            None,
            """str, optional
            "adaptive" (the default), "L", "HKZ", "D", "ranks", "conditional", "modulus", "frt",
            "martingale", "subsampling" or "variance_ratio". Under `recipe="paper"` the default is
            "L", or "D" with covariates.""",
        ),
    ]
    recipe: Annotated[
        Literal["robust", "paper"],
        Keyword(
            "robust",
            """{"robust", "paper"}
            "paper" is the published procedure, for replication. It depends on the units.""",
        ),
    ]
    inference: Annotated[
        InferenceName,
        Keyword(
            "auto",
            """{"auto", "permutation", "bootstrap", "ci", "asymptotic"}
            "auto" is the method's default, or the asymptotic test on large, regular samples.""",
        ),
    ]
    bandwidth: Annotated[
        float | None,
        Keyword(
            None,
            """float, optional
            In the outcome's units. By default from the data, or 1 under `recipe="paper"`.""",
        ),
    ]
    theta: Annotated[
        float,
        Keyword(
            2.0,
            """float
            The exponent of the kernel exp(-|u / bandwidth|^theta), in (0, 2].""",
        ),
    ]
    learner: Annotated[
        Any,
        Keyword(
            "ols",
            """{"ols", "kernel"} or regressor
            How each arm's conditional mean is fitted. A regressor has `fit` and `predict`.""",
            refused_by=("joint_test",),
        ),
    ]
    grid_size: Annotated[
        int | None,
        Keyword(
            None,
            """int, optional
            Candidate effects for `inference="ci"`: 21 by default, or 151 for "frt".""",
            refused_by=("joint_test",),
        ),
    ]


class SeedArguments(TypedDict, total=False):
    rng: Annotated[
        int | np.random.Generator | None,
        Keyword(
            None,
            """int or numpy.random.Generator, optional
            NumPy's global state is never touched.""",
        ),
    ]
    n_jobs: Annotated[
        int | None,
        Keyword(
            None,
            """int, optional
            Threads, as in joblib. Results do not depend on it.""",
        ),
    ]
    progress: Annotated[
        bool | None,
        Keyword(
            None,
            """bool, optional
            By default a bar appears after two seconds, on a terminal or in a notebook.""",
        ),
    ]


class RandomizationArguments(SeedArguments, total=False):
    assignments: Annotated[
        ArrayLike | None,
        Keyword(
            None,
            """array, optional
            Draws by rows, 1 for treated: re-randomizations of any other design.""",
        ),
    ]


class SimulatedArguments(
    OutcomeArguments, NullArguments, MethodArguments, DesignArguments, RandomizationArguments
):
    """The test that `placebo` and `power` repeat, which set their own number of draws."""


class CountArguments(TypedDict, total=False):
    n_resamples: Annotated[
        int,
        Keyword(
            DEFAULT_RESAMPLES,
            """int
            The number of draws. A design with no more assignments than this is enumerated.
            Passing any number keeps `inference="auto"` from choosing the asymptotic test.""",
        ),
    ]


class SubgroupArguments(TypedDict, total=False):
    by: Annotated[
        Hashable | Iterable[Hashable] | None,
        Keyword(
            None,
            """column name or list, optional
            One result in each subgroup. Their p-values are adjusted together.""",
        ),
    ]


class FamilyArguments(SimulatedArguments, CountArguments, SubgroupArguments, total=False):
    adjust: Annotated[
        str | None,
        Keyword(
            "auto",
            """str or None
            For several tests: "westfall-young", a method of statsmodels' `multipletests`, or None.
            "auto" is Westfall-Young where the draws are shared, and Holm otherwise.""",
        ),
    ]


class EstimateArguments(
    OutcomeArguments,
    DesignArguments,
    SubgroupArguments,
    CountArguments,
    RandomizationArguments,
    total=False,
):
    """What `effects` takes."""

    inference: Annotated[
        Literal["auto", "permutation", "asymptotic"],
        Keyword(
            "auto",
            """{"auto", "permutation", "asymptotic"}
            "asymptotic" takes each draw from the statistics' joint normal law, at no cost in rows.
            "auto" does so from 50,000 rows, where that law is safe.""",
        ),
    ]


class ModeratorArguments(EstimateArguments, NullArguments):
    """What `moderators` takes."""


class ReportArguments(
    OutcomeArguments, NullArguments, DesignArguments, RandomizationArguments, total=False
):
    n_resamples: Annotated[
        int,
        Keyword(
            DEFAULT_RESAMPLES,
            """int
            The number of draws. Unless it is passed, a large family gets as many more as its
            verdicts need, and a large sample takes each call's faster way.""",
        ),
    ]


_IGNORED = "\nIgnored, as nothing is drawn. One set of options can then serve every call."


class DecomposeArguments(
    OutcomeArguments, TakeupArguments, DesignArguments, SubgroupArguments, total=False
):
    n_resamples: Annotated[int, Keyword(DEFAULT_RESAMPLES, "int" + _IGNORED)]
    rng: Annotated[
        int | np.random.Generator | None,
        Keyword(None, "int or numpy.random.Generator, optional" + _IGNORED),
    ]
    n_jobs: Annotated[int | None, Keyword(None, "int, optional\nThreads, as in joblib.")]
    progress: Annotated[bool | None, Keyword(None, "bool, optional\nWhether to show a bar.")]


class SortingArguments(
    OutcomeArguments, DesignArguments, SubgroupArguments, SeedArguments, total=False
):
    n_resamples: Annotated[int, Keyword(DEFAULT_RESAMPLES, "int" + _IGNORED)]
