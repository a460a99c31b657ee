"""Outliers: values that are not measurements, and whole curves on which an effect may rest alone.

A value is a missing-value code, or lies far from all the others. It is judged by the gap between it and the
rest, and never by standard deviations, of which a real spike may have hundreds. A curve is judged by the
leverage of its scores.
"""

import re

import numpy as np
import pandas as pd

from pyldfr._data.curve_table import CurveTable
from pyldfr._numerics.arrays import Flags, Floats, Ints, chunks, descending_eigen, group_sum
from pyldfr._support.messages import listing, name_rows

# Runs of nines, surveys' "refused" and "not asked", and the ends of 16-bit integers.
_CODE = re.compile(r"-9|-?(99+(\.9+)?|9+\.99+|9+[78]|888+|777+|3276[78]|65535)")
_LONG_CODE = 777  # a real value may well be 99; one of these hardly is, again and again
_FEW = 0.05  # of the values: more than this, however far off, are a part of the data
_FAR = 3  # times the range of the rest
_LEAST_DISTINCT = 5  # fewer values, such as doses, have no range to speak of
_REMEDY = "If they are not measurements, set them to NaN. They were used as given."
_RIDGE = 0.3  # of the largest eigenvalue, so that only the ways in which curves vary much can count
_GAP, _BEYOND = 3.5, 10.0  # times the distance of the next curve, and times that of the furthest tenth
_LEAST = 0.05  # of a direction's sum of squares, for a curve to move an effect
_MOST_SHARE, _FEWEST_CURVES = 0.02, 20


def outlying_numbers(values: Floats, labels: pd.Index, name: object) -> list[str]:
    """A message if a column holds values that are not measurements. `labels` names its rows."""
    bad = is_outlier(values)
    return [_message(f"Column {name!r}", values[bad], labels[bad])] if bad.any() else []


def outlying_curves(table: CurveTable, extremes: Floats | None = None) -> list[str]:
    """A message if curves hold values that are not measurements. One pass, unless given `row_extremes`."""
    ends = row_extremes(table) if extremes is None else extremes
    seen = np.sort(ends[~np.isnan(ends)])
    codes = np.concatenate([_outer_codes(seen), _outer_codes(seen[::-1])])
    if len(codes):
        # A sensor may really reach 99. The other points of such rows then come close to it.
        rows = table.rows[np.isin(ends, codes).any(axis=1)]
        inner = table.fetch(rows[next(chunks(len(rows), table.n_points))])
        codes = _codes(seen, inner[~(np.isnan(inner) | np.isin(inner, codes))])
    bad = np.isin(ends, codes)
    flat = ends[:, 0] == ends[:, 1]
    levels = [x for x in np.unique(ends[flat, 0]) if (x < -9 or x >= _LONG_CODE) and _is_code(x)]
    bad |= flat[:, None] & np.isin(ends, levels)
    bad |= _far(ends, seen[~np.isin(seen, codes)])
    if not bad.any():
        return []
    labels = table.labels[np.sort(table.rows[bad.any(axis=1)])]
    return [_message(f"The curve {table.name!r}", ends[bad], labels)]


def high_leverage(scores: Floats, subject: Ints) -> Ints:
    """The rows that stand apart among all the scores, or else within their subjects."""
    subject = np.unique(subject, return_inverse=True)[1]
    own = group_sum(scores, subject, subject.max() + 1) / np.bincount(subject)[:, None]
    among_all = _apart(scores - scores.mean(axis=0))
    repeated = np.flatnonzero(np.bincount(subject)[subject] > 1)
    return among_all if len(among_all) else repeated[_apart((scores - own[subject])[repeated])]


def is_outlier(values: Floats) -> Flags:
    seen = np.sort(values[~np.isnan(values)])
    codes = _codes(seen)
    return np.isin(values, codes) | _far(values, seen[~np.isin(seen, codes)])


def row_extremes(table: CurveTable) -> Floats:
    """Each curve's least and greatest value, (N, 2); NaN for a visit without a curve."""
    ends, order = np.empty((len(table.rows), 2)), np.argsort(table.rows, kind="stable")
    for span, block in table.take(order).blocks("checking"):  # in the frame's order, which is the faster
        if block.flags.c_contiguous:  # reduceat is the faster over short rows
            starts = np.arange(len(block)) * table.n_points
            ends[order[span]] = np.transpose([f.reduceat(block.ravel(), starts) for f in (np.fmin, np.fmax)])
        else:
            ends[order[span]] = np.transpose([f.reduce(block, axis=1) for f in (np.fmin, np.fmax)])
    return np.where(np.isinf(ends), np.nan, ends)  # Infinite values have an error of their own.


def bulk(ordered: Floats, share: float, factor: float) -> tuple[float, float]:
    """The ends of sorted values, less up to `share` on each side that lie `factor` ranges beyond the rest."""
    k, gaps = max(1, int(share * len(ordered))), np.diff(ordered)
    first, last = k, len(ordered) - 1 - k
    while first < last and ordered[first] < ordered[last]:
        reach = factor * (ordered[last] - ordered[first])
        below, above = np.flatnonzero(gaps[:first] > reach), np.flatnonzero(gaps[last:] > reach)
        grown = below[-1] + 1 if len(below) else 0, last + above[0] if len(above) else len(gaps)
        if grown == (first, last):
            return ordered[first], ordered[last]
        first, last = grown
    return -np.inf, np.inf


def _message(what: str, values: Floats, labels: pd.Index) -> str:
    shown = listing([float(f"{x:.7g}") for x in np.unique(values)], 5)
    return f"{what} has values unlike all its others ({shown}) in {name_rows(labels, 10)}. {_REMEDY}"


def _is_code(value: float) -> bool:
    return _CODE.fullmatch(f"{value:.7g}") is not None  # 7 digits, as float32 keeps


def _outer_codes(ordered: Floats) -> Floats:
    """The distinct values at the start that are spelt like codes."""
    found = []
    while len(ordered) and _is_code(ordered[0]):
        found.append(ordered[0])
        ordered = ordered[ordered != ordered[0]]
    return np.array(found)


def _codes(ordered: Floats, others: Floats | None = None) -> Floats:
    """The outermost values that are spelt like codes, and stand apart from the rest and from `others`."""
    codes = np.union1d(_outer_codes(ordered), _outer_codes(ordered[::-1]))
    if not len(codes):
        return codes
    rest = ordered[~np.isin(ordered, codes)]
    rest = rest if others is None else np.r_[rest, others]
    if not len(rest) or rest.min() == rest.max():  # With two values, 0 and 99 say, either may be real.
        return codes[codes < -9]
    low, high = rest.min(), rest.max()
    gap = np.maximum(low - codes, codes - high) / (high - low)
    repeated = np.array([np.count_nonzero(ordered == code) > 2 for code in codes])
    wrong_sign = (codes < 0) & (low >= 0)
    return codes[(gap > 1) | wrong_sign | ((gap > 1 / 4) & repeated & (np.abs(codes) >= _LONG_CODE))]


def _far(values: Floats, ordered: Floats) -> Flags:
    """Which values lie far from the bulk of `ordered`. The longer its own tails, the farther they must."""
    low, high = bulk(ordered, _FEW, 1)
    if np.isinf(low) or (low, high) == (ordered[0], ordered[-1]):
        return np.zeros(values.shape, dtype=bool)
    rest = np.unique(ordered[(ordered >= low) & (ordered <= high)])
    if len(rest) < _LEAST_DISTINCT:
        return np.zeros(values.shape, dtype=bool)
    tails = (high - low) / np.ptp(np.quantile(rest, [0.1, 0.9]))  # about 2 for normal values
    low, high = bulk(ordered, _FEW, _FAR * tails)
    # A zero for "not measured" needs no such distance.
    return np.asarray((values < low) | (values > high) | ((values == 0) & (rest[0] > 2 * np.ptp(rest))))


def _apart(x: Floats) -> Ints:
    """A row's distance from the other rows is h / (1 - h), for its leverage h = x' (X'X + ridge)^-1 x."""
    if len(x) < _FEWEST_CURVES or not x.any():
        return np.zeros(0, dtype=np.int64)
    values, vectors = descending_eigen(x.T @ x)
    leverage = (x @ vectors) ** 2 @ (1 / (values + _RIDGE * values[0]))
    distances, most = leverage / (1 - leverage) + 1e-300, max(int(_MOST_SHARE * len(x)), 2)
    order = np.argpartition(-distances, most)[: most + 1]
    order = order[np.argsort(-distances[order])]
    gaps = distances[order[:-1]] / distances[order[1:]]
    gaps[distances[order[:-1]] < max(_LEAST, _BEYOND * np.quantile(distances, 0.9))] = 0
    return np.sort(order[: (gaps.argmax() + 1) * (gaps.max() > _GAP)])
