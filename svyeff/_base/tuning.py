"""The constants that move estimates or their errors. No theory fixes them.

Each group names the script in benchmarks/ by which to judge a change. Tolerances, limits on size
and thresholds for warnings stay beside their code.
"""

# Slopes on a frame's totals, for means and the like: designs.py.
# Useless controls add some share to the variance. Below the first figure the slopes are used whole,
# so that the estimate is linear in y. From the second on, held-out units decide.
HARMLESS_NOISE, HARMFUL_NOISE = 0.03, 0.08
TOO_FEW_DF, ENOUGH_DF = 4, 10  # for each slope; under the first, held-out units cannot judge it
UNSEEN_ERRORS = 2.0  # misclassified units presumed when none is seen, so that it still covers

# A prediction that a cohort's domains share: predictions.py.
POOLED_RIDGES = 0.1, 1.0, 3.0, 10.0, 30.0, 100.0, 1000.0  # to choose from, in rows' worth
MAX_PREDICTED = 30  # columns; each of more cells has too few rows, and is a learner's work again
ROWS_FOR_OWN_AUXILIARY = 50  # in a regression's domain, where one more slope then costs 2%

# The census estimator: populations.py.
ROWS_PER_TERM = 6  # effective rows that a regression with weights w (w - 1) must rest on
COST_PER_TERM = 2  # in effective rows; the noise that fitting one coefficient adds
SHARE_ALLOWANCE = 1.5  # the best share is noisy, so it overrules only when clearly lower
BULK = 0.01, 0.99  # no fitted curve or dispersion is continued past these quantiles

# Predictions from auxiliaries, for regressions: populations.py and wilms.py.
RIDGES = 0.01, 1.0, 10.0, 100.0  # to choose from, in rows' worth; they keep weak columns harmless
PLENTY_OF_ROWS = 200  # for each column, with which the least ridge on offer will do
LOG_HEADROOM = 3.0  # above the sample's largest prediction, so that one unit cannot swamp a total
RANGES_BEYOND = 2  # the same for an auxiliary, which is clipped this far outside the sample's range
ROWS_PER_LEVEL = 10  # a rarer level would mostly predict who was sampled, and that is bias
MAX_COMBINATIONS = 12  # of predicted levels to enumerate; further factors enter as shares
LEARNER_FOLDS = 5  # each fit then sees most of the sample
SAVING_ERROR = 2.0  # an estimated saving of variance errs by this over the root of the units
UNSEEN_PENALTY = 2.0  # and by more, where much of the variance is from units that were not seen
# How many of HT's standard errors the units beyond the sample may pull a fit, before T is held.
PULL = 3.0  # more than chance explains; real extreme units often pull by one or two
PULL_OF_PREDICTED_SLOPE = 1.0  # a predicted covariate also makes their leverage a guess

# Planning a sample: planning.py.
PLAN_FLOOR = 0.25  # of the mean size, so that no weight is much over four times a simple sample's
STRATUM_FLOOR = 0.1  # the same for a stratum, whose spread is an average and so is better known
PLAN_FOLDS = 5  # a unit is planned without its own fold's measurements, and so with most others
POOLED_SPREAD_ROWS = 20  # rows' worth of belief that every unit has the same spread
UNSEEN_LABELS = 2.0  # rows' worth of each level, so that no label is ever taken as certain
STAND_IN_SHARE = 0.7  # of a unit's variance; the rest is for what has changed since
ASSUMED_CORRELATION = 0.1  # within clusters, where nothing shows it; no error is then promised
MIN_PILOT_EVENTS = 10  # of a flag's rarer value; with fewer, its variance errs by over a third
MIN_PILOT_ROWS = 20  # with fewer, a spread errs by over a sixth even if it is constant

# The guard, in standard errors of the difference between two fits: trust.py, part "tuning".
GUARD_LIMIT = 0.45  # the worst MSE is about 1 + this squared, times the anchor's
GUARD_BONUS, GUARD_FEW_DF = 0.3, 15  # where a few rows dominate, most samples understate the error
GUARD_FULL_ROWS, GUARD_TAPER = 300, 0.5  # a smaller sample gets a shorter limit, by this power
GUARD_WARY_LIMIT, GUARD_WARY_P = 0.3, 0.02  # missed structure is evidence against the model
GUARD_RETREAT = 8.0  # at a difference this large, the move has halved on its way to nothing

# The check of a model: trust.py.
TWO_TESTS_FACTOR = 2.5  # Bonferroni's is 2, but both tests reject too often on skewed scores
# Shares of the two fits' variances that are added to that of their difference, for second-order
# terms that influence values do not show. Estimating both C and a scale makes those terms larger.
CHECK_SLACK, CHECK_WIDER_SLACK = (0.01, 0.0), (0.01, 0.05)

# Working models of the weights and the dispersion: right_model.py and paper.py.
NEGLIGIBLE_LOSS = 0.02  # of the information: a smaller loss ends the search, and half is a saving
CLEAR_ERRORS, CERTAIN_ERRORS = 2, 4  # standard errors, to win; and to rule out constant weights
BETA_BELOW = 5  # a beta law's mean differs from a log-linear one only below this weight
ROWS_PER_COVARIATE = 50  # with fewer, covariates may cost a weight model more than they explain
LOG_ROOM_BELOW, LOG_ROOM_ABOVE = 0.3, 3.0  # how far a predicted weight may pass the sample's
CLASS_RIDGE = 0.002  # just enough to keep the logits of separated strata finite
DISPERSION_EVIDENCE = 1.5  # times log n: what a form of one term must score to be chosen
DISPERSION_RIDGE = 2  # rows' worth, so that a few large residuals cannot set a slope
# Their error is of second order, so this many rows, and effective rows, are enough: speed.py.
WORKING_ROWS, EFFECTIVE_WORKING_ROWS = 10_000, 2_500

# Balancing the respondents after nonresponse: adjustments.py.
BALANCE_BOUNDS, BALANCE_RIDGE = (0.1, 10.0), 0.1  # so that the smallest domain has a solution
RESPONDENTS_PER_COLUMN = 8  # with fewer, a balance adds more noise than it is worth
RESPONSE_NODES = 4  # values that stand for the spread of a response about its prediction

# Small-sample errors: right_model.py, and proportions.py for the last.
MAX_LEVERAGE = 0.8  # a unit that alone fixes a parameter would have an infinite correction
MAX_WORKING_LEVERAGE = 0.9  # the same, in a working regression
NEGLIGIBLE_LEVERAGE, NEGLIGIBLE_WORKING_LEVERAGE = 0.002, 0.005  # not worth correcting
VARIANCE_KEPT = 0.25  # however much the frame's noisy correction would take away
ENOUGH_EVENTS = 5  # among the rows that carry the weight, for a share's variance to be half used

# A statistic of the user's own: everyday.py.
JACKKNIFE_AGREEMENT = 4.0  # of the bootstrap's Monte Carlo errors, so that chance seldom parts them
