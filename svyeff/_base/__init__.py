"""What every layer uses: errors, arrays, users' columns, reports and the solver."""

from svyeff._base.errors import (
    ConvergenceError,
    Messages,
    SvyeffError,
    TooFewRows,
    counted,
    quoted,
    require_choice,
    require_count,
    suggestion,
    unknown_column,
    warn,
)
from svyeff._base.pieces import Array
from svyeff._base.report import Reportable, Summary
from svyeff._base.sample import Rows, Sample
