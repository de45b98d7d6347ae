"""The constants that let the data steer an analysis, in the order in which they are consulted.

A change to one changes users' numbers. `tests/thresholds/` holds data on either side of each
threshold, and `tests/test_pinned.py` seeded results that rest on the other constants.

Three kinds stay beside their code: limits on size, tolerances and grids that set only a method's
numerical accuracy, and the figures inside one function's definition, such as what counts as a mode.
"""

# ---- Which inference runs

#: From this many rows, draws may be counted, and `inference="auto"` may be asymptotic.
MANY_ROWS = 50_000
#: In each arm, what the asymptotic test needs in order to run without a warning.
MIN_ROWS_PER_ARM = 250
MIN_EFFECTIVE_ROWS = 125
MIN_CLUSTERS_PER_ARM = 100
MIN_ROWS_PER_COLUMN = 50
MIN_ROWS_OFF_MODE = 100
#: With columns to fit, the largest share of an arm that may be at one value.
MAX_MODAL_SHARE = 0.65
#: The largest share of an arm's variance that one row may hold. Past it there is also a caveat.
MAX_ROW_SHARE_OF_VARIANCE = 0.5
#: The most variance that the slopes' errors may add at second order, over the first-order variance.
MAX_SECOND_ORDER_RATIO = 1.0
#: Under take-up or bounds, the most variance of the mean effect, in squared bandwidths. Its error
#: moves some rows of an arm past the others, and on a skewed outcome goes together with L's own.
MAX_SHIFT_VARIANCE = 0.005
#: `inference="auto"` asks for this many times each minimum above, and each maximum but the modal
#: share over this.
AUTO_MARGIN = 5
#: Past this share at one value, the asymptotic variance gets no second-order correction, and a
#: constant alone no pairwise-difference fit.
HEAVY_TIE = 0.25
#: The largest share of the variance that this correction may remove.
MAX_VARIANCE_CORRECTION = 0.3
#: From this many rows, and up to this many columns, the asymptotic test sums over a fine grid.
MIN_GRID_ROWS = 50_000
MAX_GRID_COLUMNS = 30
#: Counting draws pays from this many rows in a comparison, and this many for each cell drawn.
MIN_COUNTED_ROWS = 5000
MIN_ROWS_PER_CELL = 8
#: With fewer units than this in the strata's smaller arms, the assignments may be few enough to
#: enumerate, so draws are not counted.
MIN_COUNTED_PER_ARM = 64
#: Up to this many distinct values, counted draws keep them all apart, in this many bins a
#: bandwidth.
MAX_EXACT_VALUES = 1000
EXACT_BINS = 2**24
#: With more, this many bins a bandwidth change a statistic by parts in ten thousand.
FINE_BINS = 64
#: Past this many rows, none are drawn.
MAX_RESAMPLED_ROWS = 2_000_000
#: In a test by sums, an effect rounded to a grid counts as known if a step is this many errors.
KNOWN_ON_LATTICE = 10
#: The normal law of `moderators` needs each group's variance, in each arm, to rest on this many
#: units in effect,
MIN_UNITS_PER_SUM = 5
#: and its effect to have at most this skewness.
MAX_SKEWNESS = 0.1
#: Under that law, `effects` keeps to least squares while its errors move a quantile by at most this
#: share of a mean's standard error, on normal outcomes of the same robust sd.
MAX_SLOPE_ERROR = 0.5
#: Past this many rows, the adaptive joint test sums over fixed frequencies in place of all pairs.
MAX_EXACT_JOINT_ROWS = 500

# ---- An atom: a value that many rows of each arm share

#: The least share of each arm, and the fewest rows, that make an atom.
ATOM_SHARE = 0.15
ATOM_ROWS = 5
#: Away from a floor or ceiling, how many times as common as any other value an atom must be,
ATOM_DOMINANCE = 3
#: and the level at which the arms' rows there must not differ in a covariate's mean.
ATOM_BALANCE_LEVEL = 0.01

# ---- The effect under the null, and the refit of each draw

#: Sampling weights are left out of the alignment if Kish's effective sample size is below this
#: share of the rows.
MIN_EFFECTIVE_SHARE = 0.5
#: In robust sds, where residuals are clipped to judge their tails, or to fit them loosely.
LOOSE_CLIP = 2.0
#: The least clip of a refit after a pairwise-difference alignment, which is more precise.
TIGHT_CLIP = 1.2
#: A refit's clip is at least this over the root of the smaller arm's rows for each coefficient.
SMALL_ARM_CLIP = 9
#: Tails are heavy when least squares has this many times the variance of the clipped fit.
HEAVY_TAILS = 1.4
#: Pairwise-difference regression needs this many rows for each coefficient, or it would fit noise,
PAIRWISE_ROWS_PER_COEFFICIENT = 10
#: and must divide the estimate's variance by this much. A refit must do so by its square.
PAIRWISE_GAIN = 2.0
#: Its kernel's widths at each step, as shares of the last one.
PAIRWISE_SHRINK_FACTORS = (1 / 2, 1 / 4, 1 / 8, 1 / 16)
#: In robust sds, the width at which that narrowing stops.
NARROWEST_PAIRWISE_WIDTH = 1 / 32
#: The share of the variance of the residuals' size that covariates must explain for the tails to
#: count as theirs, which rules clipping out,
EXPLAINED_SIZE = 0.1
#: and for the alignment to weight rows by their precision.
EXPLAINED_SIZE_TO_WEIGHT = 0.2
#: Refits take those weights too if they divide the variance of some slope by this much.
PRECISION_GAIN = 5.0
#: In robust sds, the least sd that a row is taken to have, so that no weight is unbounded.
MIN_ROW_SD = 0.3
#: Residuals are bimodal if a split into two sizeable groups explains this share of their variance.
BIMODAL_SHARE = 0.8
#: With bounds, the effect may come from an edge if Huber's has an error of this many robust sds.
MAX_CENTRE_ERROR = 0.125
#: The ranks that make up each edge.
EDGE_WINDOWS = ((0.02, 0.2), (0.8, 0.98))
#: An edge is used if it divides the effect's standard error by this much.
EDGE_GAIN = 1.3

# ---- Take-up

#: The usual rule of thumb for the first stage's F statistic.
WEAK_F = 10
#: In standard errors, how far the arms' shares at the takers' and the others' atoms may differ.
MAX_ATOM_IMBALANCE = 3.3
#: In standard errors, the evidence that compliers are at an atom, which then needs no more checks.
COMPLIERS_AT_ATOM = 2.5
#: One effect aligns the arms clearly better than another if the largest gap between their
#: distribution functions is smaller by this many standard errors.
CLEARLY_BETTER = 0.5

# ---- The statistic

#: The adaptive test's bandwidths for L, as multiples of the one for D.
SPREAD_SCALES = (1.0, 0.25, 4.0)
#: With bounds, the bandwidth is this many times as wide. A wider arm has larger piles at them,
#: which a narrow kernel takes for less spread.
BOUNDED_BANDWIDTH = 2.0
#: With a larger share of tied outcomes, `inference="ci"` does not interpolate between effects.
MAX_TIES_TO_INTERPOLATE = 0.1
#: The share of the significance level that the adaptive test spends on spread; the rest is shape.
SPREAD_WEIGHT = 0.85
#: The share that the proportional null spends on the zeros, where there are any.
ZEROS_WEIGHT = 0.4
#: Values count as zeros there if they are within this many roundings of the upper quartile, and
#: every other value is this many times their size.
RESIDUE_ROUNDINGS = 100
RESIDUE_GAP = 1000

# ---- The rank test

#: The statistic joins the chi-squares of this many polynomials in the ranks,
RANK_DEGREES = (4, 8, 16, 32)
#: each but the first only if the smaller arm has this many rows a polynomial.
ROWS_PER_RANK_DEGREE = 6
#: The degree times the largest heap's share must not pass this, or the heap would be resolved.
HEAP_DEGREE = 0.3
#: A smaller share is no heap, since a summary of many distinct values lumps that much together.
MIN_HEAP = 0.002
#: Normal scores are divided by this, which gives the tails more of the polynomials' waves.
RANK_TAIL_STRETCH = 1.3
#: Ranks are taken within strata if these have this many rows on average.
MIN_ROWS_PER_RANKED_STRATUM = 20
#: Residuals are smoothed by this many robust sds, times √(covariates / rows in the smaller arm).
SLOPE_SMOOTHING = 1.5
#: In steps, the sd of the noise that rounding may add to one arm and not to the other.
ROUNDING_ERROR = 0.2
#: Smoothing is doubled while that noise, or least squares' errors, could add this to a chi-square.
VISIBLE_BLUR = 1.0

# ---- The conditional test

#: The strata are a term if there are at most this many, with this many units each on average.
MAX_TERM_STRATA = 30
MIN_UNITS_PER_TERM_STRATUM = 40
#: The level is not tested along a feature if the covariates' explain more of its variance.
MAX_OVERLAP_WITH_COVARIATES = 0.9
#: In robust sds: the sd of the kernel that measures spread, and where the level flattens out.
CONDITIONAL_KERNEL_SD = 1.0
LEVEL_CLIP = 1.5
#: A row's fitted size is within this factor of a typical row's.
MAX_SIZE_RATIO = 10
#: Without an atom, the smaller arm needs this many rows, and this many units, for each covariate.
MIN_ROWS_PER_CONDITIONAL_SLOPE = 20
MIN_UNITS_PER_CONDITIONAL_SLOPE = 5
#: By sums, the functions are fitted on about this many rows of each arm,
PILOT_ROWS = 5000
#: and the effect is improved until its error could move a z by no more than about this.
MAX_SECOND_ORDER_SHIFT = 0.25
#: The figures that say how the arms differ along a term clip this share of each tail.
FIGURE_TRIM = 0.01

# ---- The default's safety net

#: A rank or a conditional test's p-value of at most this, times this factor, replaces a larger one.
NET_LEVEL = 0.005
NET_FACTOR = 10
#: With fewer units in an arm for each covariate, fitted slopes make it fire too often.
MIN_UNITS_PER_NET_SLOPE = 50
#: A rejection gets a caveat if a heap's share times √(rows in the smaller arm) is this much,
VISIBLE_HEAP = 2.5
#: or if that of the commonest value on a grid is this much and the rank test does not reject.
VISIBLE_ROUNDING = 8

# ---- Moderators

#: In robust sds, where the outcome's fit on the terms clips residuals: Huber's usual constant.
HUBER_CLIP = 1.345
#: A term enters that fit when its score is this many standard errors from zero,
ENTRY_SCORE = 1.5
#: with at most one column for this many rows, and this many columns, in each of two rounds.
ROWS_PER_ENTRY = 16
MAX_ENTRIES = 30
#: Quantiles to clip the residuals at. The most precise pair is used, whatever the assignment.
CLIP_WINDOWS = ((0.01, 0.99), (0.09, 0.91), (0.2, 0.8), (0.02, 0.7), (0.3, 0.98))
#: Beside an atom, this share of the other values is clipped at each end.
CLIP_BESIDE_ATOM = 0.05
#: In standard errors, the difference in spread between the arms past which nothing is clipped.
UNEQUAL_ARM_VARIANCE = 2.5
#: A numeric term's normal scores are clipped here, and its polynomials weighted so, by degree.
MAX_NORMAL_SCORE = 2.5
DEGREE_WEIGHTS = (1.0, 0.5, 0.1)
#: The omnibus test's weights on the terms one by one, on all features, and on the linear ones.
OMNIBUS_WEIGHTS = (0.23, 0.04, 0.73)
#: A group's variance is raised as if it had this many more units with the whole sample's, since a
#: few rows that happen to be alike, such as all zero, say little of those not seen.
BORROWED_UNITS = 2.0
#: A group's interval allows for this many times the skewness that the sample shows.
SKEWNESS_ALLOWANCE = 1.5

# ---- Sorted groups

SORTING_FOLDS = 5
#: Each arm needs this many units for each group, or for each fold if those are more.
MIN_UNITS_PER_GROUP = 3
#: In sds, where the default learner clips a column, so that no product is ruled by a few rows.
LEARNER_CLIP = 3.0
#: It takes the squares and products of at most this many columns,
MAX_PRODUCT_COLUMNS = 30
#: and multiplies their penalty by this, as effects are more often near a line than not.
PRODUCT_PENALTY = 2.0
#: The share of rows, split between groups by chance as their predictions tie, that gets a caveat.
MAX_SPLIT_TIES = 0.25

# ---- Limits on individual effects

#: The sd's limit ignores one of these shares of each tail: the one that would best bound a change
#: of scale by this much.
SD_TRIMS = (0.0, 0.01, 0.05, 0.15)
PLANNED_SCALE_CHANGE = 0.5
#: Added to a share's variance u(1 - u), so that the far tails do not set the critical value.
SHARE_VARIANCE_FLOOR = 0.005
#: With under this share of rows above the floor, quantile effects are shown for the top alone.
RARE_SHARE = 0.1

# ---- Caveats and warnings

#: The gap between the arms' missing shares past which a result carries a caveat.
MAX_ATTRITION_GAP = 0.05
#: A smaller gap gets one at this p-value, which the columns other than the outcome share.
ATTRITION_LEVEL = 0.01
#: The share of zeros from which an outcome with no negative value has a floor.
FLOOR_SHARE = 0.05
#: The share of rows at a floor or ceiling that makes a pile: a little under what winsorizing at 1%
#: leaves. It also needs `ATOM_ROWS`.
PILE_SHARE = 0.009
#: Any other pile must stand out from this many values on each side, at this level over all the
#: values that are tied. It also needs `ATOM_ROWS`, `ATOM_DOMINANCE` and `MIN_HEAP`.
PILE_NEIGHBOURS = 10
PILE_LEVEL = 0.001
#: In standard errors, the effect's slope from which a covariate with filled gaps moderates.
MODERATING_SLOPE = 2.5
#: Rows that are alike count as one person's if they share their arm beyond chance at this level,
SAME_ARM_LEVEL = 1e-5
#: by this part of the way from chance to always, and for this many people in each arm.
MIN_SAME_ARM_EXCESS = 0.5
MIN_REPEATED_PER_ARM = 5
#: In standard errors, how far each count of equal rows may be off before they count as copies.
COPIES_MARGIN = 3
#: Whole numbers look like blocks if their treated shares are more alike than chance at this level.
BLOCK_LEVEL = 1e-4
#: With fewer rows in an arm, one of them often holds half of its variance by chance.
MIN_ROWS_FOR_DOMINANCE = 30
#: In standard errors, the difference between the arms in a term that chance cannot explain.
UNBALANCED_MODERATOR = 5
#: A slope that rests on fewer units than this has no trustworthy standard error.
MIN_UNITS_PER_SLOPE = 10
#: The share of tied outcomes past which learners and "frt" warn,
MAX_TIES = 0.25
#: and past which "subsampling" warns and "martingale" refuses, as both need a smooth density.
MAX_TIES_FOR_DENSITY = 0.15
#: The variance-ratio test warns past this kurtosis, or below this many rows in an arm.
MAX_KURTOSIS = 4
MIN_VARIANCE_RATIO_ROWS = 100
