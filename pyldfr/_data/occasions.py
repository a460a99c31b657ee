"""Occasions on which different subjects have the same curve, as the animals in one barn have on one date."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from pyldfr._data.schema import Schema, Visits
from pyldfr._numerics.arrays import Floats, Ints, group_sum, row_dot

_ALIKE = 0.8  # the correlation of two subjects' curves on one occasion
_AS_ALIKE = 0.02  # a column that comes this close to the best grouping is named
_FEWEST_PAIRS = 20
_DIGITS = 9  # to which two curves agree if they are the same

Groupings: TypeAlias = list[tuple[Hashable, Ints]]  # columns, with each visit's level


@dataclass(frozen=True)
class Occasions:
    column: Hashable  # whose levels they are; None if the frame has no such column
    codes: Ints  # (N,), from 0; -1 for a visit on none

    def among(self, rows: Ints, n: int) -> "Occasions":
        """For n visits, of which these were those rows."""
        codes = np.full(n, -1)
        codes[rows] = self.codes
        return Occasions(self.column, codes)


def agreement(values: Floats, codes: Ints, subject: Ints) -> tuple[float, int]:
    """The correlation between different subjects' rows of `values` on one occasion, and the number of pairs.

    It is 1 less the pairs' mean squared difference over that of any two rows. Over all pairs in a set of n
    rows, the squared differences sum to n sum x^2 - (sum x)^2.
    """
    if codes.min() < 0:
        values, subject, codes = values[codes >= 0], subject[codes >= 0], codes[codes >= 0]
    if np.bincount(codes).max(initial=0) < 2:
        return np.nan, 0
    values = values - values.mean(axis=0)
    squares = row_dot(values, values)

    def over_pairs(sets: Ints) -> Floats:
        counts = np.bincount(sets)
        differences = counts @ np.bincount(sets, squares) - np.sum(group_sum(values, sets, len(counts)) ** 2)
        return np.array([differences, counts @ (counts - 1) / 2])

    own, distinct = pd.factorize(codes * (subject.max() + 1) + subject)
    differences, n_pairs = over_pairs(codes) - (over_pairs(own) if len(distinct) < len(own) else 0)
    if n_pairs < _FEWEST_PAIRS or not squares.any():
        return np.nan, 0
    return float(1 - differences / n_pairs / (2 * squares.mean())), int(n_pairs)


def find_occasions(groupings: Groupings, subject: Ints, readings: Floats) -> Occasions | None:
    """The grouping under which subjects' curves are most alike, if they are. `readings` stand for those."""
    found = []
    same = pd.factorize(np.round(readings.sum(axis=1) / readings.std(), _DIGITS))[0]
    for column, codes in [*groupings, (None, same)]:
        # One common curve, such as a day without steps, is no weather. So the largest occasion has no vote.
        others = np.where(codes == np.bincount(codes + 1, minlength=2)[1:].argmax(), -1, codes)
        if column is None and _are_by_chance(others, subject):
            continue
        if (alike := agreement(readings, others, subject)[0]) > _ALIKE:
            found.append((alike - _AS_ALIKE * (column is None), Occasions(column, codes)))
    return max(found, key=lambda pair: pair[0])[1] if found else None


def _are_by_chance(codes: Ints, subject: Ints) -> bool:
    """Whether one subject's curves are equal about as often as two subjects' are, as coarse scores are."""

    def n_pairs(*keys: Ints) -> int:
        counts = pd.DataFrame(np.transpose(keys)).value_counts().to_numpy()
        return int(counts @ (counts - 1))

    codes, subject = codes[codes >= 0], subject[codes >= 0]
    within, equal_within = n_pairs(subject), n_pairs(subject, codes)
    between, equal_between = n_pairs(0 * subject) - within, n_pairs(codes) - equal_within
    return 2 * equal_within * between > equal_between * within


def named_groupings(schema: Schema, visits: Visits) -> Groupings:
    """The time, each crossed column, and the time within a group. Only these may shape a fit."""
    time = pd.factorize(visits.time)[0]
    found: Groupings = [(schema.time, time)]
    for variable, values in zip(schema.variables, visits.variables.T, strict=True):
        found += [(variable.name, pd.factorize(values)[0])] if variable.role == "crossed" else []
    if schema.groups is not None:
        found.append((schema.group, pd.factorize(visits.group * len(time) + time)[0]))
    return found


def label_columns(
    frame: pd.DataFrame, order: Ints, schema: Schema, response: Floats
) -> Iterator[tuple[Hashable, Ints]]:
    """The time, and each column that could be a label. A measurement of the weather is none.

    Nor is a column that settles the response, as the date of an event settles its day of the year.
    """
    used = {schema.subject, *(name for one in schema.curves for name in one.columns)}
    used |= {schema.response.name} if schema.response else set()
    for j, name in enumerate(frame.columns):
        if name in used:
            continue
        column = frame.iloc[:, j]
        if name != schema.time and column.dtype.kind == "f" and (column % 1 > 0).any():
            continue
        if pd.api.types.is_hashable(column.iloc[0]):  # An unused column may hold arrays.
            codes = pd.factorize(column.astype(str) if column.dtype == object else column)[0][order]
            if name == schema.time or pd.Series(response).groupby(codes).nunique().max() > 1:
                yield name, codes
