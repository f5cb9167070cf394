"""Every method on samples from real populations: python benchmarks/populations.py

Needs SVYEFF_VALIDATION_DATA; docs/validation.md says what it holds.
"""

import os
import sys
from typing import NamedTuple

import cases
import numpy as np
import pandas as pd
from common import arguments, publish
from scipy.stats import gmean

ASSISTED = "census, with auxiliaries"
FINITE = "the same, about this population"
EFFICIENT = "efficient, N unknown"
FITS = {
    "census, with the frame": {"method": "census", "setting": 1},
    "guarded, with the frame": {"method": "guarded", "setting": 1},
    "guarded, N unknown": {"method": "guarded"},
    EFFICIENT: {},
}
GROUPS = {"listed": cases.listed_populations, "held-back": cases.held_back_cases}


class Slopes(NamedTuple):
    """One fit in one case, with a value for each slope."""

    mse: pd.Series  # over HT's
    width: pd.Series  # the median interval's, over that of HT with adjusted errors
    coverage: pd.Series
    unwarned: pd.Series  # the share of samples where it misses and the check is quiet
    rejected: float
    failed: int


def measured(case: cases.Case, draws: int, jobs: int) -> dict[str, Slopes]:
    fits = {"ht": {"method": "ht", "cov_type": "adjusted"}, **FITS}
    if case.auxiliaries:
        helpers = {"auxiliaries": case.auxiliaries, "frame_lacks": case.frame_lacks}
        fits[ASSISTED] = {"method": "census", "setting": 1, **helpers}
        fits[FINITE] = fits[ASSISTED] | {"about": "population"}
    every = (
        case.study(fits, draws, n_jobs=jobs)
        .draws.query("term != 'Intercept'")
        .dropna(subset=["estimate", "target"])
    )
    every = every.assign(
        square=(every["estimate"] - every["target"]) ** 2,
        width=every["conf_high"] - every["conf_low"],
        covered=every["target"].between(every["conf_low"], every["conf_high"]),
    ).set_index(["estimator", "draw", "term"])
    found = {}
    for name in fits:
        own, ht = every.loc[name].align(every.loc["ht"], join="inner", axis=0)
        ours, hts = own.groupby("term"), ht.groupby("term")
        rejected = own["check_p"] < 0.05
        found[name] = Slopes(
            ours["square"].mean() / hts["square"].mean(),
            ours["width"].median() / hts["width"].median(),
            ours["covered"].mean(),
            (~own["covered"] & ~rejected).groupby("term").mean(),
            rejected.mean(),
            draws - own.index.unique("draw").size,
        )
    return found


def overall(name: str, found: list[Slopes]) -> dict[str, str]:
    return {
        "fit": "HT, adjusted errors" if name == "ht" else name,
        "cases": str(len(found)),
        "MSE": f"{gmean([gmean(each.mse) for each in found]):.3f}",
        "worst slope": f"{max(each.mse.max() for each in found):.2f}",
        "width": f"{gmean([gmean(each.width) for each in found]):.2f}",
        "mean coverage": f"{np.mean([each.coverage.mean() for each in found]):.3f}",
        "worst coverage": f"{min(each.coverage.min() for each in found):.3f}",
    }


def by_case(name: str, found: dict[str, Slopes]) -> dict[str, str]:
    row = {"case": name, "HT covers": f"{found['ht'].coverage.min():.2f}"}
    for fit in (ASSISTED, *list(FITS)[1:]):
        own = found.get(fit)
        row[fit] = "" if own is None else f"{gmean(own.mse):.2f}, {own.coverage.min():.2f}"
    return row | {
        "check rejects": f"{found[EFFICIENT].rejected:.2f}",
        "misses unwarned": f"{found[EFFICIENT].unwarned.max():.2f}",
        "refused": str(max(own.failed for own in found.values())),
    }


def main() -> None:
    given = arguments(__doc__, list(GROUPS))
    if not os.environ.get("SVYEFF_VALIDATION_DATA"):
        sys.exit("Set SVYEFF_VALIDATION_DATA; docs/validation.md says what it holds.")
    for part in given.parts:
        results = {}
        for name, case in GROUPS[part]().items():
            results[name] = measured(case, given.draws, given.jobs)
            print(*by_case(name, results[name]).values(), sep=" | ", file=sys.stderr)
        rows = [
            overall(fit, [found[fit] for found in results.values() if fit in found])
            for fit in (ASSISTED, FINITE, *FITS, "ht")
        ]
        publish(f"populations {part}", rows, given.write)
        rows = [by_case(*result) for result in results.items()]
        unwarned = np.mean([found[EFFICIENT].unwarned.max() for found in results.values()])
        rows.append({"case": "mean", "misses unwarned": f"{unwarned:.3f}"})
        publish(f"populations {part} by case", rows, given.write)


if __name__ == "__main__":
    main()
