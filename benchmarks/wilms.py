"""Auxiliaries against raking, in a real two-phase study: python benchmarks/wilms.py

Needs SVYEFF_VALIDATION_DATA. R's errors come from tests/reference/make_two_phase.R.
"""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from cases import outside_data
from common import arguments, publish

from svyeff import SurveyDesign, svyglm_eff

FORMULA = "rel ~ unfav + C(stage) + I(age / 12)"
R_VALUES = Path(__file__).parents[1] / "tests" / "reference" / "r_two_phase.json"


def ours(cohort: pd.DataFrame, sampled: np.ndarray) -> Any:
    known = cohort.assign(unfav=cohort["unfav"].where(sampled))
    design = SurveyDesign.two_phase(known, sampled, strata="rel")
    return svyglm_eff(FORMULA, design, "binomial", method="census", auxiliaries="~ instit")


def logistic(y: np.ndarray, x: np.ndarray, w: np.ndarray | None = None) -> Any:
    return sm.GLM(y, x, sm.families.Binomial(), var_weights=w).fit()


def raked(cohort: pd.DataFrame, sampled: np.ndarray) -> np.ndarray:
    """The estimator of the R script."""
    y, unfav = cohort["rel"].to_numpy(), cohort["unfav"].to_numpy()
    stages = pd.get_dummies(cohort["stage"], dtype=float, drop_first=True)
    x = np.column_stack([np.ones(len(y)), unfav, stages, cohort["age"] / 12])
    w = np.where(y == 1, 1, (y == 0).sum() / (sampled & (y == 0)).sum())[sampled]
    z, filled = np.column_stack([np.delete(x, 1, axis=1), cohort["instit"], y]), x.copy()
    filled[:, 1] = logistic(unfav[sampled], z[sampled], w).predict(z)
    margins = np.column_stack([y, 1 - y, filled * logistic(y, filled).resid_response[:, None]])
    seen = margins[sampled]
    for _ in range(10):
        w = w * np.exp(seen @ np.linalg.solve((seen.T * w) @ seen, margins.sum(axis=0) - w @ seen))
    return logistic(y[sampled], x[sampled], w).params


def main() -> None:
    given = arguments(__doc__, ["wilms"])
    if (cohort := outside_data("nwtco_cohort")) is None:
        sys.exit("Set SVYEFF_VALIDATION_DATA; docs/validation.md says what it holds.")
    cohort["unfav"] = cohort.pop("histol") - 1
    relapsed, rng = cohort["rel"].to_numpy() == 1, np.random.default_rng(0)
    subcohort = cohort["in.subcohort"].to_numpy()
    fit, r = ours(cohort, relapsed | subcohort), json.loads(R_VALUES.read_text())["wilms"]
    whole = svyglm_eff(FORMULA, SurveyDesign(cohort, np.ones(len(cohort))), "binomial", method="ht")
    draws = (relapsed | rng.permutation(subcohort) for _ in range(given.draws))
    found = np.array([[raked(cohort, each), ours(cohort, each).params] for each in draws])
    spread = np.sqrt(((found - whole.params.to_numpy()) ** 2).mean(axis=0))
    columns = {
        "R, weighted": r["weighted"]["se"],
        "R, raked": r["raked"]["se"],
        "census": fit.bse.to_numpy(),
        "redrawn: raked": spread[0],
        "redrawn: census": spread[1],
    }
    rows = [
        {"term": f"`{term}`"} | {name: f"{values[j]:.4f}" for name, values in columns.items()}
        for j, term in enumerate(fit.params.index)
    ]
    publish("wilms", rows, given.write)


if __name__ == "__main__":
    main()
