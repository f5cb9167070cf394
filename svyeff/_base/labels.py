"""Labels as Stata, SAS, SPSS and spreadsheets bring them, made plain."""

import datetime
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base.errors import Messages, SvyeffError, quoted
from svyeff._base.pieces import Array

_TEXT = "text"  # names the levels of plain text, which have no order of their own
_INVISIBLE = "\x00\u200b\ufeff"
_DOT_CODE = re.compile(r"\.[a-zA-Z_]?")  # how Stata and SAS write their missing values
_NUMBER = re.compile(r"[-+\u2212(]?[$€£]?\s*[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*[%)$€£]?")
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d?/\d\d?/\d{4}")
_MISSING_WORDS = {"-", "?", "na", "n/a", "n.a.", "nan", "null", "missing"}
_MAX_DIGIT_LABELS = 12

_DATES = datetime.date | datetime.time | datetime.timedelta | np.datetime64 | np.timedelta64
_DATES |= pd.Period
_BIN = re.compile(r"([(\[])([-+.\deIinf]+), ?([-+.\deIinf]+)([)\]])")

SAS_ZERO = 16.0**-65  # pandas.read_sas gives 5.4e-79 for the zero of a transport file
STATA_MISSING = 2.0**1023  # and above; SPSS's is the most negative float
STATA_SINGLE_MISSING = 2.0**127


def is_number(label: Any) -> bool:
    return isinstance(label, Real | Decimal) and not isinstance(label, bool)


def is_long_integer(label: Any) -> bool:
    """Whether a float could not hold it exactly."""
    return isinstance(label, int | np.integer) and abs(int(label)) >= 2**53


def is_stata_missing(label: Any) -> bool:
    return type(label).__name__ == "StataMissingValue"


def native(label: Any) -> Any:
    """The label as Python's own type, with a whole code as an int."""
    if type(label) is str:
        return label
    if isinstance(label, _DATES):
        return _dated(label)
    label = label.item() if isinstance(label, np.number | np.bool_ | np.str_) else label
    if isinstance(label, Decimal):
        label = int(label) if label.is_finite() and label == int(label) else float(label)
    whole = isinstance(label, float) and label.is_integer() and abs(label) < 2**63
    return int(label) if whole else label


def _dated(label: Any) -> Any:
    """A date as pandas' Timestamp, and a duration or a time of day as its Timedelta."""
    if isinstance(label, datetime.time):
        return pd.Timedelta(label.replace(tzinfo=None).isoformat())
    if isinstance(label, datetime.timedelta | np.timedelta64):
        return pd.Timedelta(label)
    return label.to_timestamp() if isinstance(label, pd.Period) else pd.Timestamp(label)


def key(label: Any) -> str:
    """What labels that are one level share. As in R, numbers count to 15 digits."""
    return str(native(float(f"{label:.15g}")) if isinstance(label, float) else label)


def cleaned(label: Any) -> Any:
    """The label as it was meant, or None if it stands for a missing value."""
    if type(label) is str and label.isascii() and label.isalnum():
        return label
    if isinstance(label, bytes):
        try:
            label = label.decode()
        except UnicodeDecodeError:  # what SAS and SPSS write on Windows
            label = label.decode("cp1252", errors="backslashreplace")
    if isinstance(label, str):
        text = unicodedata.normalize("NFC", label.strip().strip(_INVISIBLE).strip())
        return None if not text or _DOT_CODE.fullmatch(text) else text
    if label is None or label is pd.NA or label != label:
        return None
    if isinstance(label, float) and STATA_MISSING <= abs(label) < np.inf:
        return None
    return 0 if isinstance(label, float) and abs(label) == SAS_ZERO else native(label)


def in_order(levels: Iterable[Any]) -> list[Any]:
    levels = list(levels)
    try:
        return sorted(levels)
    except TypeError:
        return sorted(levels, key=str)


def categorical(
    codes: Array, levels: Sequence[Any], text: bool = False, ordered: bool = False
) -> pd.Categorical:
    index = pd.Index(levels, dtype=object, name=_TEXT if text else None, tupleize_cols=False)
    return pd.Categorical.from_codes(codes, dtype=pd.CategoricalDtype(index, ordered))


def is_text(values: Any) -> bool:
    """Whether labels came as plain text, not as a categorical column."""
    return isinstance(values, pd.Categorical) and values.categories.name == _TEXT


def relabelled(
    codes: Array, names: Sequence[Any], text: bool = False, ordered: bool = False
) -> pd.Categorical:
    """Labels from a name for each code. Names that read alike merge; None is missing."""
    keys = [None if name is None else key(name) for name in names]
    distinct: dict[Any, Any] = {}
    for each, name in zip(keys, names, strict=True):
        if name is not None and _is_plainer(name, distinct.setdefault(each, name)):
            distinct[each] = name
    levels = in_order(distinct.values()) if text else list(distinct.values())
    place = {key(level): j for j, level in enumerate(levels)}
    moves = np.array([-1 if each is None else place[each] for each in [*keys, None]])
    return categorical(moves[codes], levels, text, ordered)


def _is_plainer(name: Any, other: Any) -> bool:
    """Of two names of one level, a number comes before its text, and 0.3 before 0.30...04."""
    if name is other or not isinstance(name, int | float):
        return False
    return isinstance(other, str) or len(str(name)) < len(str(other))


def missing_as(name: str, values: pd.Categorical) -> pd.Categorical:
    """The labels, with a last level of this name for the missing ones."""
    codes = np.where(values.codes < 0, np.intp(len(values.categories)), values.codes)
    return relabelled(codes, [*values.categories, name])


def occurring(values: pd.Categorical) -> list[Any]:
    """The levels that some row has, in their order."""
    counts = np.bincount(values.codes.astype(np.intp) + 1, minlength=len(values.categories) + 1)
    return list(values.categories[counts[1:] > 0])


def positions(wanted: Iterable[Any], levels: Iterable[Any]) -> Array:
    """Where each wanted label stands among the levels, or -1. The code 2 matches "2"."""
    place = {key(level): j for j, level in enumerate(levels)}
    keys = [key(native(label)) for label in wanted]
    if any(each not in place and is_bin(each) for each in keys):
        place = {as_r_writes(each): j for each, j in place.items()} | place
    return np.array([place.get(each, -1) for each in keys], dtype=np.intp)


def is_bin(label: Any) -> bool:
    return isinstance(label, str) and bool(_BIN.fullmatch(label))


def has_order(values: pd.Categorical) -> bool:
    """Declared, or plain because its levels are the bins of cut()."""
    return bool(values.ordered) or all(map(is_bin, values.categories))


def as_r_writes(text: str) -> str:
    """With the ends of any bin to three digits, as R's cut() gives them."""

    def shortened(found: re.Match[str]) -> str:
        try:
            low, high = (f"{float(end):.3g}".replace("inf", "Inf") for end in found.group(2, 3))
        except ValueError:
            return found[0]
        return found[0] if low == high else f"{found[1]}{low},{high}{found[4]}"

    return _BIN.sub(shortened, text)


def codes_among(values: pd.Categorical, levels: Iterable[Any]) -> Array:
    """Each row's position among other levels; -1 if it is missing or not among them."""
    return np.append(positions(values.categories, levels), -1)[values.codes]


def report(found: Sequence[Any], names: Sequence[Any], subject: str, messages: Messages) -> None:
    """Say what cleaning `found` into `names` changed, and what looks like a mistake."""
    folded = {name.casefold() for name in names if isinstance(name, str)}
    if len(folded) == len(names):
        return
    spellings: dict[Any, list[Any]] = defaultdict(list)
    cases: dict[str, dict[str, None]] = defaultdict(dict)
    for label, name in zip(found, names, strict=True):
        spellings[name].append(label)
        if isinstance(name, str):
            cases[name.casefold()][name] = None
    if gaps := spellings.pop(None, None):
        messages.note(f"{subject} holds {quoted(gaps)}, read as missing.")
    if merged := [label for group in spellings.values() if len(group) > 1 for label in group]:
        messages.note(
            f"{subject} has labels that differ only by surrounding space or by encoding, "
            f"which were read as one: {quoted(merged, 8)}."
        )
    if alike := [name for group in cases.values() if len(group) > 1 for name in group]:
        messages.warn(
            f"{subject} has labels that differ only by case: {quoted(alike, 8)}. They are "
            "kept apart. If they mean the same, merge them, with .str.lower() say."
        )
    numbers = {str(name): name for name in spellings if is_number(name)}
    words = [name for name in spellings if isinstance(name, str) and name not in numbers]
    if numbers and words:
        messages.warn(
            f"{subject} holds numbers that are partly labelled: {quoted(words)} beside "
            f"{quoted(numbers.values())}. Every value is treated as a label. For the numbers, "
            "read the file with convert_categoricals=False, and recode any missing codes."
        )


def are_dates_as_text(values: Any) -> bool:
    levels = values.categories[:20] if is_text(values) else []
    return len(levels) > 1 and all(_DATE.match(str(level)) for level in levels)


def refuse_numbers_as_text(values: Any, name: str) -> bool:
    """Raise if text is really numbers. Return True for a few digit-only labels."""
    if not is_text(values):
        return False
    texts = [str(level) for level in occurring(values)]
    numeric = [text for text in texts if _NUMBER.fullmatch(text)]
    gaps = [text for text in texts if text.lower() in _MISSING_WORDS]
    if not numeric or 2 * len(numeric) <= len(texts) - len(gaps):
        return False
    whole = all(text.isdigit() for text in numeric)
    if whole and not gaps and len(texts) <= _MAX_DIGIT_LABELS:
        return True
    odd = [text for text in texts if np.isnan(pd.to_numeric(text, errors="coerce"))]
    raise SvyeffError(
        f"Column {name!r} holds numbers as text, such as {quoted(odd or numeric, 3)}. "
        "Convert it with pandas.to_numeric, or read it with decimal=, thousands= and "
        "na_values=. If these are labels, convert it with .astype('category')."
    )
