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


def _one(
    procedure: Procedure,
    sample: Sample,
    start: Array,
    scheme: Replicates,
    rows: Array | None,
    replicate: int,
) -> Array:
    freq = scheme.multipliers(replicate)
    freq = freq if rows is None else freq[rows]
    if not freq.any():
        return np.full(2 * len(start), np.nan)
    return procedure.replicate(sample, start, freq)


def replicate_deviations(
    procedure: Procedure,
    sample: Sample,
    thetas: tuple[Array, Array],
    scheme: Replicates,
    rows: Array | None,
    messages: Messages,
) -> Array:
    """Scaled deviations of HT's theta and the method's, one row for each replicate."""
    options = procedure.options
    work = partial(_one, procedure, sample, thetas[0], scheme, rows)
    tasks = range(len(scheme))
    values = np.array(list(run_tasks(work, tasks, "replicates", options.n_jobs, options.progress)))
    if failed := int(np.isnan(values).any(axis=1).sum()):
        text = f"{failed} of {len(scheme)} replicates could not be fitted"
        if failed > _MOST_FAILURES * len(scheme):
            raise ConvergenceError(
                f"{text}, as when a level or a domain lies in very few PSUs. Simplify "
                "the model, merge rare levels, or use cov_type='adjusted'."
            )
        messages.warn(f"{text}. The others were scaled up, so standard errors may be low.")
    return scheme.deviations(values, np.concatenate(thetas))
