"""Tests the model behind an efficient regression, and bounds the bias of each estimate."""

from dataclasses import replace

import numpy as np
import pandas as pd

from svyeff._base import quoted, tuning
from svyeff._base.report import p_relation
from svyeff._inference import covariance, score_tests
from svyeff._inference.check import Check, Difference
from svyeff._inference.joint import JointFit
from svyeff._inference.parameters import critical_values
from svyeff._inference.solution import Solution, in_listed_order

_MEND = "Mend the model, or use method='guarded'."


def check_model(joint: JointFit, solution: Solution) -> Check | None:
    """The comparison with the anchor, and the test for missed structure, as one test."""
    if not joint.model.coefficients or joint.estimate is joint.anchor:
        return None
    assert solution.anchor is not None
    label = "the fit that needs no model" if joint.sampling.steps else solution.anchor.method.label
    parts = [_comparison(joint, f"A gap from {label}")]
    if not solution.equals(solution.anchor):  # or nothing rests on the model
        missed = score_tests.missed(joint.model, joint.sample, joint.sampling, joint.estimate.theta)
        parts += [missed] if missed else []
    pvalues = np.array([part.pvalue for part in parts]) * (
        tuning.TWO_TESTS_FACTOR if parts[1:] else 1
    )
    j = int(np.argmin(np.nan_to_num(pvalues, nan=np.inf)))
    check = replace(parts[j], pvalue=float(np.minimum(pvalues[j], 1)), parts=tuple(parts))
    return replace(check, table=_biases(joint, solution, check.rejected))


def _comparison(joint: JointFit, title: str) -> Check:
    ht, anchor, estimate, model = joint.ht, joint.anchor, joint.estimate, joint.model
    both = joint.covariance(anchor, estimate, safeguarded=anchor is ht)
    if anchor is ht and joint.has_leverage:
        # HT fits its heaviest rows closely, which hides their variance. If the model
        # is right, the efficient fit's residuals are the better ones.
        influence = model.unit_influence(joint.sample, ht, estimate.theta)
        influence *= joint.sample.mass[:, None]
        if joint.sampling.sample_size != "fixed":  # their sum is the gap itself, and no noise
            influence = influence - influence.mean(axis=0)
        pair = [replace(ht, influence=influence), estimate]
        design = np.sum(covariance.linearized(pair, joint.sampling), axis=0)
        both = covariance.complete(design, pair, joint.sampling)[0]
    # HT's estimate of a scale is too skewed for a Wald test to hold its level.
    difference = Difference.of(anchor.theta, estimate.theta, both).leading(model.coefficients)
    simple = estimate.augmentation is None or len(ht.theta) == model.coefficients
    return difference.test(
        title,
        joint.sampling.df,
        tuning.CHECK_SLACK if simple else tuning.CHECK_WIDER_SLACK,
        model.unit,
    )


def _biases(joint: JointFit, solution: Solution, rejected: bool) -> pd.DataFrame:
    """The difference from the anchor estimates the bias, and its interval bounds it."""
    anchor, estimate, mapping = joint.anchor, joint.estimate, solution.mapping
    assert solution.anchor is not None
    both = joint.covariance(anchor, estimate, safeguarded=anchor is joint.ht)
    spread = Difference.of(anchor.theta, estimate.theta, both).variance, joint.covariance(estimate)
    error, own = (
        in_listed_order(
            np.sqrt(np.maximum(np.diag(mapping @ each @ mapping.T), 0)), solution.places
        )
        for each in spread
    )
    free = solution.anchor.reported
    error = np.maximum(error, free.errors - own)  # the triangle inequality, despite safeguards
    difference = (
        in_listed_order(joint.model.report(estimate.theta)[0], solution.places) - free.values
    )
    margin = error * critical_values(np.where(free.df > 0, free.df, joint.sampling.df), 0.05)
    bound, is_clear = np.abs(difference) + margin, rejected & (np.abs(difference) > margin)
    matters = np.select([np.isnan(bound), bound <= own, is_clear], ["", "no", "yes"], "maybe")
    columns = {"difference": difference, "std_error": error, "bias_bound": bound}
    return pd.DataFrame(columns | {"matters": matters}, free.names)


def evidence(check: Check) -> str:
    found = check.title[0].lower() + check.title[1:]
    p = p_relation(check.pvalue)
    return f"The outcome model is probably wrong: the check finds {found} (p {p})."


def where_it_matters(check: Check) -> str:
    assert check.table is not None
    yes, maybe = (check.table.index[check.table["matters"] == word] for word in ("yes", "maybe"))
    if len(yes):
        more = f", and may bias {quoted(maybe)}" if len(maybe) else ""
        return f"That biases the estimate of {quoted(yes)}{more}. {_MEND}"
    if len(maybe):
        return f"That may bias the estimate of {quoted(maybe)}. {_MEND}"
    return "It moves no estimate by as much as a standard error."
