"""Every method on right and wrong models: python benchmarks/trust.py

Needs SVYEFF_VALIDATION_DATA, the folder of real populations.
"""

import sys
from dataclasses import replace

import cases
from common import arguments, mse_and_coverage, publish, with_error

from svyeff import svymle_eff
from svyeff.simulate import poisson, scenario

ESTIMATORS = {
    "efficient": {},
    "guarded": {"method": "guarded"},
    "census": {"method": "census", "setting": 1},
}
GROUPS = {
    "scenarios": cases.paper_scenarios,
    "tuning": lambda: cases.real_populations() | cases.tuning_cases(),
}


def first_slope(case: cases.Case, estimators: dict, draws: int, jobs: int) -> dict:
    table = case.study(estimators, draws, n_jobs=jobs).table
    term = table.loc["ht"].index[1]
    return {name: table.loc[name, term] for name in ("ht", *estimators)}


def method_rows(
    group: dict[str, cases.Case], estimators: dict, draws: int, jobs: int
) -> list[dict[str, str]]:
    rows = []
    for name, case in group.items():
        found = first_slope(case, estimators, draws, jobs)
        row = {"case": name, "HT covers": with_error(found["ht"], "coverage", 3)}
        for method in estimators:
            row[method] = mse_and_coverage(found[method])
        row["check rejects"] = with_error(found["efficient"], "rejected", 3)
        row["failed"] = f"{sum(own['failed'] for own in found.values()):.0f}"
        rows.append(row)
    return rows


def small_sample_rows(draws: int, jobs: int) -> list[dict[str, str]]:
    routes = {"svyglm_eff": {}, "svymle_eff": {"fit": svymle_eff}}
    estimators = {
        f"{name}, {label}": {**keywords, "setting": setting}
        for name, keywords in routes.items()
        for label, setting in (("N unknown", None), ("Setting 1", 1))
    }
    case = cases.Case(replace(scenario("S2"), rule=poisson("prob", 150)))
    found = first_slope(case, estimators, draws, jobs)
    return [
        {
            "fit": name,
            "MSE over HT's, coverage": mse_and_coverage(found[name]),
            "check rejects": with_error(found[name], "rejected", 3),
        }
        for name in estimators
    ]


def main() -> None:
    given = arguments(__doc__, [*GROUPS, "density", "small"])
    if cases.outside_data("apipop") is None:
        sys.exit("Set SVYEFF_VALIDATION_DATA; docs/validation.md says what it holds.")
    for part in given.parts:
        if part == "small":
            rows = small_sample_rows(given.draws, given.jobs)
        elif part == "density":
            group = {"S2": cases.paper_scenarios()["S2"]} | cases.real_populations()
            estimators = {
                name: {**own, "fit": svymle_eff}
                for name, own in ESTIMATORS.items()
                if name != "census"
            }
            rows = method_rows(group, estimators, given.draws, given.jobs)
        else:
            rows = method_rows(GROUPS[part](), ESTIMATORS, given.draws, given.jobs)
        publish(f"trust {part}", rows, given.write)


if __name__ == "__main__":
    main()
