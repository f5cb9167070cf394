"""Average marginal effects."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from svyeff import tidy
from svyeff.arrays import Array
from svyeff.models.regression_model import RegressionModel
from svyeff.results.context import Context


def marginal_effects(
    context: Context, model: RegressionModel, theta: Array, dummy: bool
) -> Iterator[tuple[str, Array]]:
    """Each effect's name, and its value followed by its derivative in theta."""
    table, layout = context.sample.rows.data, context.layout
    share = context.sample.w / context.sample.w.sum()

    def fitted(name: str, values: Any) -> Array:
        changed = table.assign(**{name: values})
        changed = layout.conformed(changed, layout.columns, "marginal effects")
        return np.column_stack(model.fitted(theta, layout.rows(changed, "marginal effects")))

    assert layout.terms[0] is not None
    uses = layout.terms[0].side.uses
    for name in (name for name in uses.values if name in table):
        column = table[name]
        binary = column.dtype == bool or (dummy and column.isin([0, 1]).all())
        if binary or tidy.is_labels(column) or name in uses.categories:
            baseline, *others = tidy.levels_of(column)
            base = fitted(name, baseline)
            for level in others:
                yield (
                    name if binary else f"{name}[T.{level}]",
                    share @ (fitted(name, level) - base),
                )
        else:
            values = column.to_numpy(dtype=float)
            step = 1e-5 * np.minimum(values.std(), values if values.min() > 0 else np.inf)
            up, down = values + step, values - step
            yield name, (share / (up - down)) @ (fitted(name, up) - fitted(name, down))
