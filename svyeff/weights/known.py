"""A weight model that the user supplies."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Array, Rows, Sample, SvyeffError, quoted, tidy
from svyeff._expressions import tree
from svyeff.weights.base import FittedWeights, WeightModel


class KnownWeights(WeightModel):
    """E(W | x, y) as a function that you write.

    Parameters
    ----------
    fn : callable
        ``fn(data, y)`` takes a DataFrame of covariates and as many values of the
        response as modelled, and returns a positive number for each. It is called at
        values of y that were not observed, so `data` does not hold the response. It
        may jump in y. For an ordinal or multinomial model, y holds the categories' labels.

    Examples
    --------
    >>> import numpy as np
    >>> from svyeff import SurveyDesign, svyglm_eff
    >>> from svyeff.simulate import scenario
    >>> from svyeff.weights import KnownWeights
    >>> sample, _ = scenario("S2").draw(seed=1)
    >>> model = KnownWeights(lambda data, y: 1 + np.exp(3.6 - 0.75 * data["x"] - y / 2))
    >>> fit = svyglm_eff("y ~ x", SurveyDesign(sample, "w"), weight_model=model)
    >>> fit.weight_model.name
    'known'
    """

    def __init__(self, fn: Callable[[pd.DataFrame, Array], Any]) -> None:
        if not callable(fn):
            raise SvyeffError(f"KnownWeights needs a function fn(data, y), not {fn!r}.")
        self.fn = fn

    def needed_variables(self, data: pd.DataFrame, modelled: Collection[str]) -> list[tree.Node]:
        """The columns outside the model that the function cannot do without."""

        def needs_more(columns: list[str]) -> bool:
            try:
                with np.errstate(all="ignore"):
                    self.fn(data[columns].head(3), np.ones(len(data.head(3))))
            except (KeyError, AttributeError, NameError) as error:
                return error.args[:1] != (1.0,)  # which is a y that a dict of labels lacks
            except Exception:  # raised again, with its traceback, on the real values
                return False
            return False

        columns = list(data.columns)
        if not needs_more([name for name in columns if name in modelled]):
            return []
        others = [name for name in columns if name not in modelled]
        return [tree.column(n) for n in others if needs_more([c for c in columns if c != n])]

    def fit_sample(self, sample: Sample) -> FittedWeights:
        return _FittedKnown(self, sample)


class _FittedKnown(FittedWeights):
    name = "known"
    description = "known (the user's function)"

    def __init__(self, model: KnownWeights, sample: Sample) -> None:
        super().__init__(model)
        self._fn, self._levels = model.fn, pd.Index(list(sample.levels)).to_numpy()
        observed = self._call(sample.rows, sample.y[:, None])[:, 0]
        if len(bad := np.flatnonzero(~((observed > 0) & np.isfinite(observed)))):
            raise SvyeffError(
                f"The KnownWeights function returned {observed[bad[0]]:.4g} at the observed "
                f"y = {sample.y[bad[0]]:.4g}. It must be positive and finite, so bound it."
            )
        self._stand_in = 20 * observed.max()

    def expected(self, rows: Rows, y: Array) -> Array:
        values = self._call(rows, y)
        if not (valid := values > 0).all():
            self.messages.warn(
                "The KnownWeights function is not positive at some values of y that the model "
                "allows, so a large weight stands in there. The fit stays valid."
            )
        return np.where(valid, np.minimum(values, 1e100), self._stand_in)

    def _call(self, rows: Rows, y: Array) -> Array:
        shape = len(rows), y.shape[1]
        data = tidy.for_users(rows.data).take(np.repeat(np.arange(shape[0]), shape[1]))
        y = np.broadcast_to(y, shape).flatten()
        y = self._levels[y.astype(np.intp)] if len(self._levels) else y
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self._fn(data.reset_index(drop=True), y), dtype=float)
        except KeyError as error:
            raise SvyeffError(
                f"The KnownWeights function asks for {error}, but its data has the "
                f"columns {quoted(data.columns, 12)}. The response is its argument y."
            ) from error
        if values.size not in (1, len(y)):
            raise SvyeffError(
                f"The KnownWeights function returned {values.size} values for {len(y)} "
                "rows. It must return one for each."
            )
        return np.broadcast_to(values.ravel(), y.shape).reshape(shape)
