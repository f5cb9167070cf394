"""How much of each unit's influence the frame cannot predict.

A unit's influence on a GLM is u = A^-1 x k (y - mu), of shape (p,), where k is the mean's
derivative over its variance. Given what the frame holds, z, it has the mean E(u | z) and the
variance s^2 = Var(u | z). With auxiliaries, a sample's variance is sum (1 / prob - 1) s^2. See
docs/mathematics.md#planning.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from svyeff._base import Array, SvyeffError, TooFewRows, quoted, tuning
from svyeff._base.arrays import gram, rows_of_groups, whitener
from svyeff._base.solver import Evaluation, NoRoot, solve
from svyeff._planning import cox
from svyeff._planning.laws import CostlyLaw, PossibleRows
from svyeff._planning.model import CodedModel

_BATCH_ROWS = 50_000


@dataclass(frozen=True)
class Influence:
    """Each array is (frame's rows, p). A row has its influence on its own domain's parameters."""

    names: list[str]
    mean: Array
    variance: Array
    direction: Array  # the sign of its change with the costly variable
    own: Array | None  # a stand-in's, less the mean; NaN where it has none
    correlation: float | None


def _parts(model: CodedModel, rows: Array, x: Array, theta: Array) -> tuple[Array, Array, Array]:
    """mu, k, and the information k mu'."""
    eta, family = x @ theta + model.offset[rows], model.family
    if family.is_linear:
        return eta, np.ones(len(eta)), np.ones(len(eta))
    mu, slope = family.link.inverse(eta), family.link.inverse_deriv(eta)
    k = slope / np.maximum(family.variance(mu), 1e-300)
    return mu, k, k * slope


def _coefficients(model: CodedModel, rows: Array, cases: list[PossibleRows]) -> Array:
    """The root of the frame's expected score, which is steadier than a fit to the pilot."""
    square = sum(gram(case.x, case.prob * np.ones(len(rows))) for case in cases) / len(rows)
    root = whitener(np.asarray(square), 1e-12)
    level = np.mean(sum(case.prob * case.y for case in cases))

    def evaluate(beta: Array) -> Evaluation:
        total, slope = -1e-3 * beta, 1e-3 * np.eye(len(beta))  # a trace of ridge, for separation
        for x, y, _, prob, _ in cases:
            mu, k, information = _parts(model, rows, x, root @ beta)
            total = total + (prob * k * (y - mu)) @ x @ root
            slope = slope + root.T @ gram(x, prob * information) @ root
        return Evaluation(total, slope)

    with np.errstate(all="ignore"):
        constant = (
            model.family.link(level) - special.logsumexp(model.offset[rows]) + np.log(len(rows))
        )
    start = root.T @ sum((case.prob * np.ones(len(rows))) @ case.x for case in cases) / len(rows)
    if model.family.is_linear:
        first = evaluate(0 * start)
        return root @ np.linalg.solve(first.slope, first.total)
    try:
        return root @ solve(evaluate, start * constant, tolerance=1e-5)[0]
    except NoRoot as failure:
        raise TooFewRows(f"The model could not be fitted: {failure}.") from None


def _corrected(model: CodedModel, theta: Array, law: CostlyLaw) -> Array:
    """One Newton step on what the law misses of the pilot's score.

    A ridge shrinks the law, and with it a costly covariate's coefficient, on which errors depend.
    """
    assert model.pilot is not None
    w, slope = model.pilot.w, np.zeros((len(theta),) * 2)
    rows, missed = model.size + np.arange(len(w)), np.zeros(len(theta))
    for x, y, _, prob, _ in (
        PossibleRows(model.matrix(rows, {}), model.y[rows], 0, -1),
        *law(rows),
    ):
        mu, k, information = _parts(model, rows, x, theta)
        missed -= (w * prob * k * (y - mu)) @ x
        slope += gram(x, w * np.maximum(prob, 0) * information)
    root = whitener(slope, 1e-12)
    return theta + root @ (missed @ root)


def _bread(slope: Array, names: list[str], where: str) -> Array:
    """The named columns of A^-1. Any others are strata, whose first is left to the intercept."""
    count = len(names)
    kept = np.append(np.arange(count), count + np.flatnonzero(np.diag(slope)[count:])[1:])
    bread, slope = np.zeros((len(slope), count)), slope[np.ix_(kept, kept)]
    if (root := whitener(slope, 1e-12)).shape[1] < len(slope):
        scale = np.sqrt(np.diag(slope)) + 1e-300
        lost = np.abs(np.linalg.eigh(slope / np.outer(scale, scale))[1][:count, 0]) > 0.1
        raise SvyeffError(
            f"No sample can estimate {quoted(np.array(names)[lost])}{where}, since those columns "
            "are constant or collinear in the frame. Remove terms, or merge levels."
        )
    bread[kept] = root @ root[:count].T
    return bread


def influence_of(model: CodedModel, domain: Array, labels: list[str], folds: Array) -> Influence:
    """A row of the frame is planned without the pilot's rows in its own fold.

    Its probability then does not depend on its own measurement, which would bias the analysis.
    """
    pilot, size, names = model.pilot, model.size, model.terms.names
    laws: list[Any] = [lambda rows: [PossibleRows(model.matrix(rows, {}), model.y[rows], 0.0, 1.0)]]
    if pilot is not None:
        laws = [CostlyLaw(model, np.ones(len(pilot.w), dtype=bool))]
    correlation = laws[0].correlation if pilot else None
    some = np.sort(np.random.default_rng(0).permutation(size)[: tuning.WORKING_ROWS])
    is_blind = pilot is None and model.lacks_response
    width = model.matrix(some[:1], {}).shape[1]
    theta = np.zeros(width) if is_blind else _coefficients(model, some, list(laws[0](some)))
    if model.unknowns:
        theta = _corrected(model, theta, laws[0])
    if pilot is None or pilot.rows is None:
        folds = 0 * folds
    else:
        laws = [CostlyLaw(model, folds[pilot.rows] != k) for k in range(folds.max() + 1)]
    batches = [
        (law, part)
        for law, rows in zip(laws, rows_of_groups(folds, np.arange(len(laws))), strict=True)
        for part in np.array_split(rows, 1 + len(rows) // _BATCH_ROWS)
    ]

    def scores(rows: Array, case: PossibleRows) -> tuple[Array, Array, Array]:
        """k (y - mu), the standard deviation of that, and the information."""
        if is_blind:
            return np.zeros(len(rows)), np.ones(len(rows)), np.ones(len(rows))
        mu, k, information = _parts(model, rows, case.x, theta)
        # A martingale residual's variance is mu: the event's mu (1 - mu), and mu^2 from the time.
        variance = case.variance + mu**2 * (model.is_cox and model.lacks_response)
        return k * (case.y - mu), np.abs(k) * np.sqrt(variance), information

    # A needs a pass of its own. In a large frame, part of each domain will do for it.
    slopes = np.zeros((len(labels), width, width))
    counts = np.bincount(domain + 1, minlength=len(labels) + 1)
    kept = np.minimum(5 * tuning.WORKING_ROWS / np.maximum(counts, 1), 1)[domain + 1]
    is_kept = (np.random.default_rng(0).random(size) < kept) & (domain >= 0)
    for law, rows in ((law, rows[is_kept[rows]]) for law, rows in batches):
        for case in law(rows) if len(rows) else ():
            weight = case.prob * scores(rows, case)[2] / kept[rows]
            for slope, at in zip(slopes, _by_domain(domain[rows], len(labels)), strict=True):
                slope += gram(case.x[at], weight[at])
    breads = [
        _bread(each, names, label and f" in {label}")
        for each, label in zip(slopes, labels, strict=True)
    ]

    def times_bread(rows: Array, x: Array) -> Array:
        found = np.zeros((len(x), len(names)), order="F")
        for bread, at in zip(breads, _by_domain(domain[rows], len(labels)), strict=True):
            found[at] = x[at] @ bread
        return found

    mean, square, direction = np.zeros((3, size, len(names)))
    own = None if pilot is None or pilot.stand_ins is None else np.zeros_like(mean)
    for law, rows in batches:
        sums, middle = np.zeros((3, len(rows), len(names))), np.zeros(len(rows))
        for case in law(rows):
            (residual, spread, _), g = scores(rows, case), times_bread(rows, case.x)
            sums[0] += g * (case.prob * residual)[:, None]
            sums[1] += g**2 * (case.prob * (residual**2 + spread**2))[:, None]
            sums[2] += g * (case.prob * (spread + case.node * residual))[:, None]
            middle += case.prob * case.node
        mean[rows], square[rows], direction[rows] = (
            sums[0],
            sums[1],
            sums[2] - middle[:, None] * sums[0],
        )
        if own is not None:
            case = PossibleRows(model.matrix(rows, {}), model.y[rows], 0.0, 1.0)
            own[rows] = times_bread(rows, case.x) * scores(rows, case)[0][:, None] - sums[0]
    if own is not None and pilot is not None and pilot.stand_ins is not None:
        own[pilot.stand_ins.isna().any(axis=1).to_numpy()] = np.nan
    variance = np.maximum(square - mean**2, 0)
    if pilot is None:
        return _assumed(model, theta, domain, variance, direction)
    if model.is_cox:
        of_mean, of_rest = _to_cox(model, theta, square, breads, domain)
        mean, variance = mean * of_mean, variance * of_rest**2
        own = None if own is None else own * of_rest
    return Influence(names, mean, variance, np.sign(direction), own, correlation)


def _to_cox(
    model: CodedModel, theta: Array, square: Array, breads: list[Array], domain: Array
) -> tuple[Array, Array]:
    """Factors from Poisson's influence to Cox's: for its predicted part, and for the rest.

    With a costly outcome, they make its squares sum to Cox's variance. A costly covariate's noise
    in the score does not shrink with the information, so its influence grows as A^-1 does.
    """
    assert model.pilot is not None
    rows, count = model.size + np.arange(len(model.pilot.w)), square.shape[1]
    ratios = cox.variance_ratios(
        model.spells.take(rows),
        model.matrix(rows, {}),
        count,
        model.pilot.w,
        model.offset[rows],
        theta,
    )
    if not model.lacks_response:
        return np.sqrt(ratios), ratios
    factor = np.ones_like(square)
    for bread, at in zip(breads, _by_domain(domain, len(breads)), strict=True):
        factor[at] = np.sqrt(ratios * np.diag(bread) / square[at].sum(axis=0))
    return factor, factor


def _by_domain(codes: Array, count: int) -> list[Any]:
    return (
        [slice(None)]
        if count == 1 and codes.min() == 0
        else rows_of_groups(codes, np.arange(count))
    )


def _assumed(
    model: CodedModel, theta: Array, domain: Array, variance: Array, direction: Array
) -> Influence:
    """With no pilot: one spread for every unit, and costly covariates unrelated to the rest."""
    rows, counts = np.arange(model.size), np.bincount(domain + 1)[domain + 1]
    residual = np.ones(model.size)
    if not model.lacks_response:  # a costly covariate's score is then its noise times the residual
        mu, k, _ = _parts(model, rows, model.matrix(rows, {}), theta)
        residual = k * (model.y - mu)
    # Those residuals hold the costly covariate's effect too, so they are only half believed.
    own = ((residual**2 + np.mean(residual**2)) / counts**2 * (domain >= 0))[:, None]
    if not model.lacks_response:
        variance, direction = own + 0 * variance, residual[:, None] + 0 * direction
    terms = [":".join(node.text for node in term) for term in model.left_out]
    variance = np.hstack([variance, *[own] * len(terms)])
    direction = np.hstack([direction, *[residual[:, None]] * len(terms)])
    return Influence(
        model.terms.names + terms, 0 * variance, variance, np.sign(direction), None, None
    )
