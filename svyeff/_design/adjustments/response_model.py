"""Reads a response model, fits it, and says where it cannot be trusted."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from svyeff._base import Array, Messages, SvyeffError, counted, quoted, tidy
from svyeff._base.arrays import whitener
from svyeff._base.sizes import MAX_COLUMNS
from svyeff._design.adjustments.balance import BalanceColumns, TotalsNotMet, cells_of
from svyeff._design.adjustments.nonresponse import Nonresponse
from svyeff._design.columns import groupings
from svyeff._expressions.variables import Variables
from svyeff._formula.matrix import Terms
from svyeff._formula.parse import parse

_NO_CHANCE = 1e-6  # where the fit is on its way to zero
# A chance is tiny if it multiplies a weight by ten, and by five times the usual factor.
_TINY, _TINY_SHARE = 0.1, 0.2
_MUST_BE_KNOWN = (
    "A response model may use only what is known of respondents and nonrespondents alike. "
    "Remove it, fill it in, or make missing a level of its own, with addNA()."
)

ResponseModel = tuple[
    BalanceColumns, str, tuple[str, ...], list[pd.Series]
]  # and its factors, for messages


def _from_formula(
    text: str, source: tidy.Source, eligible: Array, scope: Mapping[str, Any], messages: Messages
) -> ResponseModel:
    formula, rows = parse(text, source.data.columns), np.flatnonzero(eligible)
    if formula.left is not None or formula.side.offsets or not formula.side.intercept:
        raise SvyeffError(f"The response model {text!r} must list terms, as '~ age + region' does.")
    variables = Variables(source, scope, messages)
    named = variables.add(formula.side.factors, "in the response model")
    for name, gaps in variables.gaps(rows).items():
        raise SvyeffError(
            f"{name!r} is missing in {counted(int(gaps.sum()), 'row')}. {_MUST_BE_KNOWN}"
        )
    table, terms = variables.table(rows), Terms(formula.side, variables.namespace)
    centred = terms.fit(table)[:, 1:]
    centred -= centred[0]  # so that a constant column vanishes exactly
    centred -= centred.mean(axis=0)
    white = centred @ whitener(centred.T @ centred / len(rows))
    z = np.zeros((len(eligible), 1 + white.shape[1]), order="F")
    z[rows, 0], z[rows, 1:] = 1, white
    factors = [
        pd.Series(np.array(f.levels, dtype=object)[f.coded(table, "the sample")], name=f.name)
        for f in terms.factors
        if f.levels
    ]
    return BalanceColumns(z), f"logistic model ~ {formula.right.text}", tuple(named), factors


def _from_classes(
    spec: Any, source: tidy.Source, eligible: Array, messages: Messages
) -> ResponseModel:
    groups = groupings(spec, source, np.flatnonzero(eligible), messages, "classes")
    if not groups:
        raise SvyeffError("classes names no column. Give one or more, or the model '~ 1'.")
    for name, values, _ in groups:
        if gaps := int((values.isna() & eligible).sum()):
            raise SvyeffError(f"{name!r} is missing in {counted(gaps, 'row')}. {_MUST_BE_KNOWN}")
    codes = [np.where(eligible, group.values.codes, -1) for group in groups]
    cell, example = cells_of(codes, [len(group.values.categories) for group in groups])
    names = [group.name for group in groups]
    if (count := int(eligible[example].sum())) > MAX_COLUMNS:
        raise SvyeffError(
            f"{quoted(names)} make {count:,} classes, and the limit is {MAX_COLUMNS:,}. Merge "
            "levels, or give a formula such as '~ age + region'."
        )
    words = [", ".join(str(group.values[row]) for group in groups) for row in example]
    classes = pd.Series(np.array(words, dtype=object)[cell[eligible]], name=", ".join(names))
    z = sparse.eye_array(len(example), format="csr")[:, np.flatnonzero(eligible[example])]
    named = tuple(name for group in groups if group.rule for name in group.rule.template)
    return BalanceColumns(z, cell), f"{count:,} classes of {quoted(names)}", named, [classes]


def adjusted_for_nonresponse(
    weights: Array,
    source: tidy.Source,
    eligible: Array,
    responded: Array,
    model: Any,
    classes: Any,
    scope: Mapping[str, Any],
    messages: Messages,
) -> Nonresponse:
    if (model is None) == (classes is None):
        raise SvyeffError(
            "adjust_nonresponse() needs a response model or classes, and not both. Give a formula "
            "such as '~ age + region', or classes=['region', 'sex']."
        )
    if isinstance(model, str) and ("~" in model or model not in source.data.columns):
        columns, words, named, factors = _from_formula(model, source, eligible, scope, messages)
    else:
        given = model if classes is None else classes
        columns, words, named, factors = _from_classes(given, source, eligible, messages)
    for levels in factors:
        answers = pd.Series(responded[eligible]).groupby(levels.to_numpy(), sort=False).any()
        if not answers.all():
            raise SvyeffError(
                f"Nobody responded where {levels.name} is {quoted(answers.index[~answers])}, so "
                "nobody can stand for those rows. Merge it with a similar class; a number "
                "belongs in a formula, such as '~ age'."
            )
    unsolved = Nonresponse(
        columns, words, named, eligible, responded | ~eligible, weights, weights, weights
    )
    try:
        step = unsolved.on(weights)
    except TotalsNotMet:
        raise SvyeffError("The response model did not converge. Remove terms.") from None
    _check_probs(step, source.data.index, messages)
    return step


def _check_probs(step: Nonresponse, index: pd.Index, messages: Messages) -> None:
    if (hopeless := step.probs < _NO_CHANCE).any():
        raise SvyeffError(
            f"The response model gives {counted(int(hopeless.sum()), 'row')} (index "
            f"{quoted(index[hopeless][:3])}) no chance of responding, so nobody can stand for "
            "them. Merge levels, and remove any term that is filled in for respondents only."
        )
    limit = min(_TINY, _TINY_SHARE * step.responded[step.eligible].mean())
    if (tiny := step.probs < limit).any():
        share = step.before[tiny].sum() / step.before[step.eligible].sum()
        messages.warn(
            f"The chance of responding is under {limit:.2g} for {counted(int(tiny.sum()), 'row')} "
            f"({share:.1%} of the weight), and as low as {step.probs.min():.2g}. "
            f"Of those, {int((tiny & step.responded).sum()):,} responded, so estimates are "
            "unstable and intervals may be too short. Simplify the response model, merge "
            "classes, or trim()."
        )
