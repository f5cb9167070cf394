"""Stores a large model matrix by its factors' codes, and leaves its numbers where they are."""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import cast

import numpy as np

from svyeff._base import Array
from svyeff._base.compact import Coded, Compact
from svyeff._base.tall import Tall

# A factor's coded form, and for labels each level's values in its columns.
Part = tuple[Array, Array | None]

_MAX_CROSSED = 64  # small factors share one code, since the work grows with the pairs of codes


def stored(blocks: Sequence[Sequence[Part]], rows: int, width: int) -> Array:
    """Each block is the products of its parts' columns, the first part varying fastest."""
    constant, start = np.zeros(width), 0
    numbers: list[tuple[Array, Array]] = []
    coded: list[tuple[Coded, Array]] = []
    for parts in blocks:
        for codes, values, own in _terms(parts):
            mapping = np.pad(own, [(0, 0), (start, width - start - own.shape[1])])
            if codes is not None:
                coded.append((Coded(codes, values, len(own)), mapping))
            elif values is not None:
                numbers.append((np.ascontiguousarray(values), mapping[0]))
            else:
                constant += mapping[0]
        start += own.shape[1]
    shifts, coded = np.array([_shift(values) for values, _ in numbers]), _crossed(coded)
    constant += sum(shift * row for shift, (_, row) in zip(shifts, numbers, strict=True))
    columns = Compact(rows, [values for values, _ in numbers], shifts, [c for c, _ in coded])
    return cast(Array, Tall(columns, np.vstack([constant, *(m for _, m in (*numbers, *coded))])))


def _terms(parts: Sequence[Part]) -> Iterator[tuple[Array | None, Array | None, Array]]:
    """For each product of numeric columns: the cell of the labels, that product, and its coding."""
    codings = [np.eye(values.shape[1]) if coding is None else coding for values, coding in parts]
    whole: Array = np.ones((1, 1))
    for each in codings:
        whole = np.kron(each, whole)
    places = np.arange(len(whole)).reshape([len(coding) for coding in codings], order="F")
    numeric = [j for j, (_, coding) in enumerate(parts) if coding is None]
    places, codes = np.moveaxis(places, numeric, range(len(numeric))), None
    for values, coding in parts:
        if coding is not None:
            codes = values if codes is None else codes * len(coding) + values
    for picks in np.ndindex(places.shape[: len(numeric)]):
        columns = [parts[j][0][:, pick] for j, pick in zip(numeric, picks, strict=True)]
        yield codes, reduce(np.multiply, columns) if columns else None, whole[places[picks].ravel()]


def _shift(values: Array) -> float:
    """A column far from zero is centred, or sums of products would lose its digits."""
    some = values[:: max(len(values) // 1000, 1)]
    return float(some.mean()) if abs(some.mean()) > 10 * some.std() else 0.0


def _crossed(blocks: list[tuple[Coded, Array]]) -> list[tuple[Coded, Array]]:
    found = [each for each in blocks if each[0].values is not None]
    plain = sorted((each for each in blocks if each[0].values is None), key=lambda b: b[0].width)
    while plain:
        block, mapping = plain.pop()
        while plain and block.width * plain[0][0].width <= _MAX_CROSSED:
            other, its = plain.pop(0)
            block = Coded(block.codes * other.width + other.codes, None, block.width * other.width)
            mapping = (mapping[:, None] + its).reshape(block.width, -1)
        found.append((block, mapping))
    return found
