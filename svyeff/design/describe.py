"""Designs and settings, in words."""

from svyeff.design.variance import Sampling
from svyeff.errors import counted


def describe_sampling(sampling: Sampling, domain: tuple[str, ...]) -> str:
    first = sampling.stages[0]
    parts = [counted(len(sampling.w), "row")]
    if domain:
        parts[0] += f" in the domain {' and '.join(domain)}"
    if sampling.rows is not None:
        parts[0] += f" (of {len(sampling.weights):,})"
    if len(first.size) > 1:
        parts.append(f"{len(first.size):,} strata")
    if first.unit is not None:
        parts.append(counted(len(first.stratum), "PSU"))
    if len(sampling.stages) > 1:
        parts.append(f"{len(sampling.stages)} stages")
    if sampling.finite:
        parts.append("with fpc")
    if sampling.replicates is not None:
        parts.append(f"{len(sampling.replicates):,} {sampling.replicates.kind} replicates")
    if lonely := int(first.lonely().sum()):
        parts.append(f"{counted(lonely, 'lonely PSU')} ({sampling.lonely_psu})")
    return ", ".join(parts)


def describe_setting(setting: int | None, size: float | None, method: str = "") -> str:
    if size is not None and setting is None and method:
        return "this method uses nothing beyond the sample"
    known = "" if size is None else f" (N = {size:,.0f})"
    return {
        1: f"Setting 1: covariates are known for the whole population{known}",
        2: f"Setting 2: the population size is known{known}",
        None: "N unknown: nothing beyond the sample is used",
    }[setting]
