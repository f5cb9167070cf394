"""What a result remembers about its data."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from svyeff.arrays import Array
from svyeff.design.variance import Sampling
from svyeff.errors import warn
from svyeff.inference.estimate import Model
from svyeff.models.layout import Layout
from svyeff.sample import Sample
from svyeff.version import __version__

NEW_DATA = "the new data"


class Portable:
    """Pickles through cloudpickle, since formulas may hold lambdas and modules."""

    def __getstate__(self) -> tuple[str, bytes]:
        import cloudpickle

        return __version__, cloudpickle.dumps(self.__dict__)

    def __setstate__(self, state: tuple[str, bytes]) -> None:
        import cloudpickle

        if state[0] != __version__:
            warn(
                f"This result was pickled by svyeff {state[0]}, not {__version__}, and "
                "may not work. Fit it again; to keep results, save fit.tidy()."
            )
        self.__dict__.update(cloudpickle.loads(state[1]))


@dataclass(frozen=True)
class EveryRow:
    """The complete rows, with any that a regression fits perfectly and so sets aside."""

    y: Array
    w: Array
    index: pd.Index
    separated: Array


@dataclass
class Context(Portable):
    title: str
    model: Model
    layout: Layout
    sample: Sample
    sampling: Sampling
    index: pd.Index  # the user's labels for the rows
    every_row: EveryRow
    sample_words: str
    setting: int | None
    size: float | None
    link: Any = None
    response: str = ""
    event: str = ""  # what a response of two labels counts as 1
    working_variance: str = ""
    offset_columns: dict[str, str | None] = field(default_factory=dict)
