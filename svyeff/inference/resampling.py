"""Covariance by refitting everything, weight model included, on each replicate."""

from functools import partial

import numpy as np

from svyeff.arrays import Array
from svyeff.design.replicates import Replicates
from svyeff.errors import ConvergenceError, Messages
from svyeff.inference.procedure import Procedure
from svyeff.parallel import run_tasks
from svyeff.sample import Sample

_MOST_FAILURES = 0.25
_TRACE = 1e-6  # a weight that decides only what no other row speaks to


def _one(
    procedure: Procedure,
    sample: Sample,
    start: Array,
    scheme: Replicates,
    rows: Array | None,
    least: float,
    replicate: int,
) -> Array:
    freq = scheme.multipliers(replicate)
    freq = freq if rows is None else freq[rows]
    if not freq.any():
        return np.full(2 * len(start), procedure.model.of_no_rows(procedure.options.method))
    return procedure.replicate(sample, start, np.where(freq == 0, least, freq) if least else freq)


def replicate_deviations(
    procedure: Procedure,
    sample: Sample,
    thetas: tuple[Array, Array],
    scheme: Replicates,
    rows: Array | None,
    messages: Messages,
) -> Array:
    """Scaled deviations of HT's theta and the method's, one row for each replicate."""
    options, count = procedure.options, len(scheme)

    def fit(tasks: Array, least: float) -> Array:
        work = partial(_one, procedure, sample, thetas[0], scheme, rows, least)
        return np.array(
            list(run_tasks(work, tasks.tolist(), "replicates", options.n_jobs, options.progress))
        )

    values = fit(np.arange(count), 0.0)
    failed = np.flatnonzero(np.isnan(values).any(axis=1))
    if len(failed) > _MOST_FAILURES * count and procedure.model.coefficients:
        messages.warn(
            f"{len(failed)} of {count} replicates leave some coefficient without data, as when a "
            "level lies in very few PSUs. The rows that they omit settled it, so its standard "
            "error is unreliable. Merge rare levels.",
            "thin replicates",
        )
        values[failed] = fit(failed, _TRACE)
        failed = np.flatnonzero(np.isnan(values).any(axis=1))
    text = f"{len(failed)} of {count} replicates could not be fitted"
    if len(failed) > _MOST_FAILURES * count:
        text += ", as when a level or a domain lies in very few PSUs"
        if procedure.model.coefficients:
            raise ConvergenceError(
                f"{text}. Simplify the model, merge rare levels, or use cov_type='adjusted'."
            )
        messages.warn(f"{text}, so the standard errors are NaN.", "no replicates")
        return values * np.nan
    if len(failed):
        messages.warn(
            f"{text}. The others were scaled up, so standard errors may be low.",
            "failed replicates",
        )
    return scheme.deviations(values, np.concatenate(thetas))
