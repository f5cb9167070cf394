"""Writes the bundled synthetic WES sample and frame: python datasets/make_wes.py"""

from pathlib import Path

import numpy as np
import pandas as pd

SEED = 1999
SIZES = {1: 3_432, 2: 10_718, 3: 72_364}
SAMPLED = {1: 93, 2: 16, 3: 33}
INTERCEPT, SLOPE, ERROR_VARIANCE = 9.745, 0.931, 0.3
SLOPE_ERROR = 0.054
# Our own choices, where no figure is published.
LOG_EMPLOYMENT = 1.6, 1.1  # mean and standard deviation
STRATIFIER_NOISE = 0.4
WOBBLE = 0.13


def population(rng: np.random.Generator) -> pd.DataFrame:
    size = sum(SIZES.values())
    employment = np.maximum(np.round(rng.lognormal(*LOG_EMPLOYMENT, size)), 1)
    log_payroll = INTERCEPT + SLOPE * np.log(employment)
    log_payroll += rng.normal(0, np.sqrt(ERROR_VARIANCE), size)
    largest_first = np.argsort(-log_payroll - rng.normal(0, STRATIFIER_NOISE, size))
    columns = {"employment": employment, "payroll": np.round(np.exp(log_payroll))}
    units = pd.DataFrame(columns).astype("int64").iloc[largest_first]
    return units.assign(strat=np.repeat(list(SIZES), list(SIZES.values())))


def sample(units: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    parts = []
    for stratum, own in units.groupby("strat"):
        chosen = own.iloc[rng.choice(len(own), SAMPLED[stratum], replace=False)]
        # Like a nonresponse adjustment, the wobble keeps each stratum's total.
        wobble = rng.lognormal(0, WOBBLE, len(chosen))
        weight = np.round(len(own) * wobble / wobble.sum(), 2)
        weight[0] = np.round(len(own) - weight[1:].sum(), 2)
        parts.append(chosen.assign(weight=weight, fpc=len(own)))
    rows = pd.concat(parts)[["weight", "employment", "payroll", "strat", "fpc"]]
    return rows.iloc[rng.permutation(len(rows))].reset_index(drop=True)


def is_typical(rows: pd.DataFrame) -> bool:
    """Whether the weighted fit is near the published one, as the mimic's should be."""
    x, y, w = np.log(rows["employment"]), np.log(rows["payroll"]), rows["weight"]
    slope, intercept = np.polyfit(x, y, 1, w=np.sqrt(w))
    variance = np.average((y - intercept - slope * x) ** 2, weights=w)
    centred = x - np.average(x, weights=w)
    error = np.linalg.norm(w * centred * (y - intercept - slope * x)) / (w @ centred**2)
    published = [INTERCEPT, SLOPE, ERROR_VARIANCE, SLOPE_ERROR]
    gaps = np.abs(np.array([intercept, slope, variance, error]) - published)
    return bool((gaps < [0.05, 0.02, 0.03, 0.005]).all())


def main(folder: Path) -> None:
    rng = np.random.default_rng(SEED)
    units = population(rng)
    rows = sample(units, rng)
    while not is_typical(rows):
        rows = sample(units, rng)
    rows.to_csv(folder / "wes_sample.csv", index=False)
    cells = units.groupby(["employment", "strat"]).size().rename("count")
    cells.to_csv(folder / "wes_frame_cells.csv")


if __name__ == "__main__":
    main(Path(__file__).resolve().parents[1] / "svyeff" / "datasets")
