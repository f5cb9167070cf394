"""Gold labels beside a machine's predictions, against PPI++: python benchmarks/predictions.py

Needs the 'bench' extra, and SVYEFF_VALIDATION_DATA; docs/validation.md says what it holds.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import ppi_py
import statsmodels.api as sm
from common import arguments, each_draw, publish
from judged import MACHINE, read
from scipy import stats

from svyeff import SurveyDesign, SvyeffError, svyglm_eff, svymean_eff, svyquantile_eff

ITEMS = 5_000  # in each draw, with replacement, so that the file is the superpopulation
LABELS = 50, 200, 1_000
ALPHA = 0.05


CASES = [
    *((name, "mean") for name in MACHINE),
    *((name, "median") for name in ("expression", "hanna coherence untied")),
    *((name, "linear") for name in ("expression", "hanna coherence", "hanna engagement")),
    *((name, "logistic") for name in ("politeness", "forest")),
]
Answer = tuple[float, float, float]  # an estimate, and its interval


def last_answer(fit: Any) -> Answer:
    return fit.params.iloc[-1], *fit.conf_int().iloc[-1]


def ours(kind: str, study: SurveyDesign, auxiliaries: str) -> Answer:
    if kind in ("mean", "median"):
        verb = svymean_eff if kind == "mean" else svyquantile_eff
        fit = verb("~ y", study, auxiliaries=auxiliaries)
    else:
        family = "binomial" if kind == "logistic" else "gaussian"
        fit = svyglm_eff("y ~ x", study, family, method="census", auxiliaries=auxiliaries)
    return last_answer(fit)


def labels_alone(kind: str, data: pd.DataFrame) -> Answer:
    """Student's interval, one from order statistics, or a regression's with robust errors."""
    y, n = data["y"].to_numpy(), len(data)
    if kind == "mean":
        return y.mean(), *stats.t.interval(1 - ALPHA, n - 1, y.mean(), stats.sem(y) + 1e-300)
    if kind == "median":
        y, below = np.sort(y), int(stats.binom.ppf(ALPHA / 2, n, 0.5))
        return y[(n - 1) // 2], y[below - 1], y[n - below]
    x = np.column_stack([np.ones(n), data["x"]])
    model = sm.GLM(y, x, sm.families.Binomial()) if kind == "logistic" else sm.OLS(y, x)
    fit = model.fit(cov_type="HC1", use_t=True)
    return fit.params[1], *fit.conf_int(ALPHA)[1]


def ppi(kind: str, own: pd.DataFrame, rest: pd.DataFrame) -> Answer:
    y, yhat, others = own["y"].to_numpy(), own["yhat"].to_numpy(), rest["yhat"].to_numpy()
    if kind == "mean":
        low, high = ppi_py.ppi_mean_ci(y, yhat, others, ALPHA)
    elif kind == "median":  # ppi_py tunes no weight for a quantile
        low, high = ppi_py.ppi_quantile_ci(y, yhat, others, 0.5, ALPHA)
        return float(ppi_py.ppi_quantile_pointestimate(y, yhat, others, 0.5)), low, high
    else:
        x, x_rest = (np.column_stack([np.ones(len(d)), d["x"]]) for d in (own, rest))
        interval = ppi_py.ppi_logistic_ci if kind == "logistic" else ppi_py.ppi_ols_ci
        low, high = interval(x, y, yhat, x_rest, others, ALPHA, coord=1)
    return (low[-1] + high[-1]) / 2, low[-1], high[-1]


def attempt(fit: Callable[[], Answer]) -> Answer:
    """A failure counts as an interval that misses."""
    try:
        return fit()
    except (SvyeffError, ValueError, IndexError, np.linalg.LinAlgError):
        return np.nan, np.nan, np.nan


def labelled(items: pd.DataFrame, sampled: Any, **keywords: Any) -> SurveyDesign:
    return SurveyDesign.two_phase(items.assign(y=items["y"].where(sampled)), sampled, **keywords)


def one_draw(name: str, kind: str, labels: int, seed: int) -> dict[str, Answer]:
    items = read(name).sample(ITEMS, replace=True, random_state=seed, ignore_index=True)
    study, own = labelled(items, items.index < labels), items[:labels]
    machine = MACHINE[name.removesuffix(" untied")]
    found = {
        "labels alone": attempt(partial(labels_alone, kind, own)),
        "PPI++": attempt(partial(ppi, kind, own, items[labels:])),
        "ours": attempt(partial(ours, kind, study, machine)),
    }
    if machine != "~ yhat":
        return found | {"ours, one prediction": attempt(partial(ours, kind, study, "~ yhat"))}
    return found | {"ours, one prediction": found["ours"]}


def measured(work: Callable[[int], Any], truth: Any, given: Any) -> pd.DataFrame:
    """A row for each method. An answer may be one of several estimates, along its first axis."""
    draws, rows = each_draw(work, given), {}
    for method in draws[0]:
        estimate, low, high = np.moveaxis(np.array([draw[method] for draw in draws], float), -1, 0)
        rows[method] = {
            "mse": np.nanmean((estimate - truth) ** 2),
            "width": np.nanmean(high - low),
            "coverage": np.mean((low - 1e-9 <= truth) & (truth <= high + 1e-9)),
            "failed": np.isnan(estimate + low + high).sum(),
        }
    return pd.DataFrame(rows).T


def beside(found: pd.DataFrame, method: str, other: str) -> str:
    own, theirs = found.loc[method], found.loc[other]
    failed = f" ({own['failed']:.0f} failed)" * bool(own["failed"])
    ratios = f"{own['mse'] / theirs['mse']:.2f}, {own['width'] / theirs['width']:.2f}"
    return f"{ratios}, {own['coverage']:.3f}{failed}"


def peers(given: Any) -> list[dict[str, str]]:
    """MSE and width over those of the labels alone, and coverage."""
    rows, methods = [], ("PPI++", "ours, one prediction", "ours")
    for labels in LABELS:
        each = []
        for name, kind in CASES:
            truth = labels_alone(kind, read(name))[0]
            each.append(found := measured(partial(one_draw, name, kind, labels), truth, given))
            cells = {method: beside(found, method, "labels alone") for method in methods}
            alone = f"{found.loc['labels alone', 'coverage']:.3f}"
            rows.append(
                {"labels": f"{labels:,}", "estimate": f"{name}, {kind}", "alone": alone} | cells
            )
        mean = np.exp(sum(np.log(found[["mse", "width"]]) for found in each) / len(each))
        mean["coverage"] = sum(found["coverage"] for found in each) / len(each)
        mean["failed"] = sum(found["failed"] for found in each)
        cells = {method: beside(mean, method, "labels alone") for method in methods}
        alone = f"{mean.loc['labels alone', 'coverage']:.3f}"
        rows.append(
            {"labels": f"{labels:,}", "estimate": "**geometric mean**", "alone": alone} | cells
        )
    return rows


GROUPS = {"arena": "model_a", "hanna coherence": "system", "hanna engagement": "system"}


def one_grouped_draw(name: str, seed: int) -> dict[str, Any]:
    by = GROUPS[name]
    items = read(name).groupby(by).sample(400, replace=True, random_state=seed)
    items = items.reset_index(drop=True)
    sampled = items.groupby(by).cumcount() < 20
    fit = svymean_eff("~ y", labelled(items, sampled, strata=by), auxiliaries=MACHINE[name], by=by)
    parts = [(part[:20], part[20:]) for _, part in items.groupby(by)]
    return {
        "labels alone": [labels_alone("mean", own) for own, _ in parts],
        "PPI++": [attempt(partial(ppi, "mean", own, rest)) for own, rest in parts],
        "ours": np.column_stack([fit.params, fit.conf_int()]),
    }


def groups(given: Any) -> list[dict[str, str]]:
    """Each group's mean, from 20 labels among its 400 items."""
    rows = []
    for name, by in GROUPS.items():
        truth = read(name).groupby(by)["y"].mean().to_numpy()
        found = measured(partial(one_grouped_draw, name), truth, given)
        cells = {method: beside(found, method, "labels alone") for method in ("PPI++", "ours")}
        alone = f"{found.loc['labels alone', 'coverage']:.3f}"
        rows.append({"means": f"{name}, by {by}", "alone": alone} | cells)
    return rows


@dataclass(frozen=True)
class Clusters:
    """Simulated clusters of 10 items. A cluster shifts its items, and the judge's error too."""

    count: int
    labels: int  # rows; or clusters, if they are labelled whole
    whole: bool

    def draw(self, seed: int) -> dict[str, Any]:
        rng = np.random.default_rng(seed)
        cluster = np.arange(10 * self.count) // 10
        level, x, bias = rng.normal(size=(3, self.count))[:, cluster]
        y = 0.5 * x + level + rng.normal(size=len(cluster))
        judge = y + 0.5 * bias + 0.7 * rng.normal(size=len(y))
        items = pd.DataFrame({"cluster": cluster, "x": x, "y": y, "judge": judge})
        order = rng.permutation(self.count)[cluster] if self.whole else rng.permutation(len(y))
        sampled = order < self.labels
        clustered = labelled(items, sampled, psu="cluster", whole_psus=self.whole)
        slope = partial(svyglm_eff, "y ~ x", clustered, auxiliaries="~ judge")
        fits = {
            "mean, no psu": (partial(svymean_eff, "y ~ judge", labelled(items, sampled)), 0),
            "mean": (partial(svymean_eff, "y ~ judge", clustered), 0),
            "mean, HT": (partial(svymean_eff, "~ y", clustered, method="ht"), 0),
            "share": (partial(svymean_eff, "I(y > 0) ~ judge", clustered), 0.5),
            "median": (partial(svyquantile_eff, "y ~ judge", clustered), 0),
            "slope, census": (partial(slope, method="census"), 0.5),
            "slope, efficient": (slope, 0.5),
        }
        return {
            name: np.subtract(attempt(lambda fit=fit: last_answer(fit())), truth)
            for name, (fit, truth) in fits.items()
        }


def clusters(given: Any) -> list[dict[str, str]]:
    """Coverage."""
    rows = []
    for each in (
        *(Clusters(count, labels, False) for count, labels in ((20, 100), (50, 100), (300, 200))),
        *(Clusters(count, labels, True) for count, labels in ((40, 20), (300, 20), (300, 60))),
    ):
        found = measured(each.draw, 0, given)
        how = f"{each.labels} {'whole clusters' if each.whole else 'rows'}"
        rows.append(
            {"clusters": str(each.count), "labelled": how}
            | found["coverage"].map("{:.3f}".format).to_dict()
        )
    return rows


if __name__ == "__main__":
    parts = {"peers": peers, "groups": groups, "clusters": clusters}
    given = arguments(__doc__, list(parts))
    for part in given.parts:
        publish(f"predictions-{part}", parts[part](given), given.write)
