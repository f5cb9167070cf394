"""Runs estimators on repeated samples."""

import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from svyeff._api.regression import svyglm_eff
from svyeff._api.survey_design import SurveyDesign
from svyeff._base import SvyeffError, quoted, require_count, tidy, warn
from svyeff._base.caller import caller_variables, lending
from svyeff._base.errors import SvyeffWarning
from svyeff._base.facade import record_of
from svyeff._base.parallel import run_tasks
from svyeff._design.drawing import About
from svyeff._expressions.evaluate import columns_in
from svyeff._formula.parse import parse
from svyeff.simulate.outcome import Study
from svyeff.simulate.rules import Rule
from svyeff.simulate.scenarios import Scenario

_FORMULA_KEYWORDS = ("formula", "variance", "scale", "auxiliaries")


@dataclass(frozen=True)
class _Plan:
    population: pd.DataFrame | Callable[[np.random.Generator], pd.DataFrame]
    rule: Rule
    formula: str
    estimators: dict[str, dict[str, Any]]
    seed: int
    variables: dict[str, Any]  # the caller's, which the formulas name

    def fit(self, name: str, sample: pd.DataFrame, population: pd.DataFrame) -> Any:
        keywords = dict(self.estimators[name])
        function, setting = keywords.pop("fit"), keywords.pop("setting")
        if setting not in (None, 1, 2):
            raise SvyeffError(f"setting={setting!r} must be 1, 2 or None.")
        frame = _without(population, keywords.pop("frame_lacks"), keywords, self.formula)
        known = {1: {"population": frame}, 2: {"N": len(population)}, None: {}}[setting]
        about = {} if (word := keywords.pop("about")) is None else {"about": word}
        design = SurveyDesign(sample, "w", **sample.attrs.get("design", {}) | about, **known)
        return function(
            keywords.pop("formula", self.formula), design, **{"progress": False, **keywords}
        )

    def one_draw(self, draw: int) -> list[dict[str, Any]]:
        rng = np.random.default_rng([self.seed, draw])
        population = self.population(rng) if callable(self.population) else self.population
        sample, records = self.rule(population, rng), []
        for name in self.estimators:
            record = {"draw": draw, "estimator": name}
            try:
                with warnings.catch_warnings(), lending(self.variables):
                    warnings.simplefilter("ignore", SvyeffWarning)
                    fit = self.fit(name, sample, population)
            except SvyeffError as error:
                records.append({**record, "error": str(error)})
                continue
            check = getattr(fit, "check", None)
            record["check_p"] = np.nan if check is None else check.pvalue
            columns = ("term", "estimate", "std_error", "conf_low", "conf_high")
            found = record_of(fit).parameters
            for row in zip(
                found.names, found.values, found.errors, *found.limits(0.05), strict=True
            ):
                records.append({**record, **dict(zip(columns, row, strict=True))})
        return records

    def census(self, population: pd.DataFrame) -> dict[str, pd.Series]:
        """Each estimator's target: its HT fit to the whole population."""
        everyone, targets = population.assign(w=1.0), {}
        everyone.attrs = {}
        for name, keywords in self.estimators.items():
            plain = {**keywords, "method": "ht", "setting": None, "cov_type": None, "about": None}
            plan = replace(self, estimators={name: plain})
            with warnings.catch_warnings():  # HT has no use for the estimator's own keywords
                warnings.filterwarnings("ignore", ".* (does not use|not used)", SvyeffWarning)
                targets[name] = plan.fit(name, everyone, population).params
        return targets


def _without(population: pd.DataFrame, lacks: Any, keywords: Any, formula: str) -> pd.DataFrame:
    """The frame that a fit sees."""
    if lacks is None:
        if keywords.get("auxiliaries") is None and keywords.get("auxiliary_model") is None:
            return population
        left = parse(keywords.get("formula", formula), population.columns).left
        lacks = [] if left is None else columns_in(left, population.columns)
    names = [lacks] if isinstance(lacks, str) else list(lacks)
    if absent := [name for name in names if name not in population]:
        raise SvyeffError(f"frame_lacks names {quoted(absent)}, which the population lacks too.")
    return population.drop(columns=names)


def run_study(
    population: Any,
    rule: Rule | None = None,
    formula: str | None = None,
    estimators: Sequence[str] | Mapping[str, Mapping[str, Any]] = (
        "efficient",
        "guarded",
        "unweighted",
    ),
    *,
    fit: Callable[..., Any] = svyglm_eff,
    setting: int | None = None,
    frame_lacks: str | Sequence[str] | None = None,
    about: About | None = None,
    draws: int = 200,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **keywords: Any,
) -> Study:
    """Draw many samples, and measure each estimator's bias, MSE and coverage.

    Parameters
    ----------
    population : DataFrame or Scenario
        For a DataFrame the target is the census coefficient: the fit to all of it. A
        scenario generates a new population for each draw, and knows its own truth.
    rule : callable, optional
        `poisson`, `pps`, `stratified`, `two_stage`, or your own
        ``rule(population, rng)``. It returns the sampled rows with weights in a column
        ``w``, and may put further `SurveyDesign` arguments in ``attrs["design"]``.
    formula : str, optional
        Needed, like `rule`, unless `population` is a scenario.
    estimators : sequence of str, or dict, default ("efficient", "guarded", "unweighted")
        Methods; or names, each with its keywords for the fit, which may include
        ``fit``, ``setting``, ``frame_lacks``, ``about`` and ``formula``. One named ``"ht"`` is
        always added.
    fit : callable, default svyglm_eff
        `svyglm_eff`, `svymle_eff`, `svymean_eff`, `svytotal_eff` or `svyquantile_eff`.
    setting : int, optional
        1 gives each fit the whole frame, and 2 gives it N. By default it has the sample alone.
    frame_lacks : str or list, optional
        Columns to hide from the frame. With ``auxiliaries=`` the default is those of the
        response, since a frame that held them would give the answer away.
    about : {None, "population", "superpopulation"}
        What the intervals are for, as in `SurveyDesign`. A DataFrame is one fixed population, so
        only ``"population"`` can cover exactly.
    draws : int, default 200
        How many samples to draw.
    seed : int, default 0
        Seeds them.
    n_jobs : int, optional
        Processes, through joblib. It does not change the answer.
    progress : bool, optional
        Show progress bars. By default they appear once the work has proved slow.
    **keywords : Any
        Passed to every fit, such as ``family="binomial"``.

    Returns
    -------
    Study

    Examples
    --------
    >>> from svyeff.simulate import run_study, scenario
    >>> study = run_study(scenario("S2"), draws=30)
    >>> bool(study.table.loc[("efficient", "x"), "mse_ratio"] < 1)
    True
    """
    require_count("draws", draws, 2)
    truth = None
    if isinstance(population, Scenario):
        rule, formula = rule or population.rule, formula or population.formula
        truth, population = pd.Series(population.truth), population.population
    else:
        population = tidy.as_pandas(population, "population")
    if not callable(rule) or formula is None:
        raise SvyeffError(
            "A study of a DataFrame needs a rule, such as poisson('size', n=300), and a formula."
        )
    if not isinstance(estimators, Mapping):
        estimators = {
            name: {"method": name}
            for name in ([estimators] if isinstance(estimators, str) else estimators)
        }
    shared = {
        "fit": fit,
        "setting": setting,
        "frame_lacks": frame_lacks,
        "about": about,
        **keywords,
    }
    every = {
        name: {**shared, **entry} for name, entry in {"ht": {"method": "ht"}, **estimators}.items()
    }
    texts = [str(entry.get(key)) for entry in every.values() for key in _FORMULA_KEYWORDS]
    words = set(re.findall(r"\w+", " ".join([formula, *texts])))
    variables = {name: value for name, value in caller_variables().items() if name in words}
    plan = _Plan(population, rule, formula, every, seed, variables)
    targets = plan.census(population) if truth is None else dict.fromkeys(every, truth)
    results = run_tasks(plan.one_draw, range(draws), "draws", n_jobs, progress)
    study = Study(pd.DataFrame([record for entry in results for record in entry]), targets)
    for text in study.warnings:
        warn(text)
    return study
