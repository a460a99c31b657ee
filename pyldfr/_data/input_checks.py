"""What in the frame of a fit is probably not what the user meant. Nothing here alters the data."""

import re
from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.special import softmax, xlogy

from pyldfr._data.curve_names import grid_warnings
from pyldfr._data.curve_table import CurveTable
from pyldfr._data.outliers import bulk, outlying_curves, outlying_numbers, row_extremes
from pyldfr._data.schema import Schema, Visits
from pyldfr._families import FAMILIES
from pyldfr._families.links import LOG
from pyldfr._numerics.arrays import Floats, Ints
from pyldfr._support.messages import listing, name_rows
from pyldfr.errors import DataError

_DATE_IN_DIGITS = re.compile(r"(19|20)\d\d([0-5]\d|[0-3]\d\d|[01]\d[0-3]\d(\d\d){0,2})")
_STRAY_TIMES = 0.2  # of the rows, at most
_FAR_TIME = 3  # spans of the other times, which then fill under a quarter of the splines in time
_EPOCHS = {"1970-01-01", "1969-12-31", "1900-01-01", "1899-12-30", "1899-12-31", "1904-01-01", "1960-01-01"}
_FAR_EPOCH = 0.25  # spans: day 0 of some program is suspect sooner
_WORSE_DEVIANCE = 1.5  # times that with the offset's logarithm
_LARGE_WEIGHT = 5  # on average
_WIDEST_OFFSET = 30  # on the log scale: exposures that differ by a factor of 1e13


def input_warnings(
    schema: Schema, visits: Visits, tables: Sequence[CurveTable], labels: pd.Index
) -> Iterator[str]:
    """A message for each likely mistake in what `learn` returned. `labels` names each visit's row."""
    yield from _outlying_times(schema, visits, labels)
    yield from _calendar_digits(schema, visits)
    extremes = [row_extremes(table) for table in tables]
    for layout, table, ends in zip(schema.curves, tables, extremes, strict=True):
        yield from grid_warnings(layout.columns, layout.grid)
        yield from outlying_curves(table, ends)
    if schema.response is not None:
        family = FAMILIES[schema.response.family]
        if not family.has_classes:  # Successes are checked against their trials.
            yield from outlying_numbers(visits.response, labels, schema.response.name)
        if schema.has("offset") and family.link is LOG:
            yield from _unlogged_offset(schema, visits.take(visits.usable))
    for variable, values in zip(schema.variables, visits.variables.T, strict=True):
        if variable.role == "weights":
            yield from _large_weights(schema, variable.name, values)
        elif variable.levels is None and variable.role != "variance_by":
            yield from outlying_numbers(values, labels, variable.name)

    # A subject's rows stand together, in the order of time.
    follows = (np.diff(visits.subject) == 0) & (np.diff(visits.time) == 0)
    if follows.any():
        tied = np.flatnonzero(np.r_[follows, False] | np.r_[False, follows])
        occasion = np.cumsum(np.r_[True, ~follows])[tied]
        has_curve = np.any([ends[tied, 0] < ends[tied, 1] for ends in extremes], axis=0)
        marks = _fingerprints(tables, tied) if tables else pd.factorize(visits.response[tied])[0]
        rows = pd.DataFrame({"occasion": occasion, "curve": marks}, tied)
        # Without curves, only a response with decimals tells a copy from a second trial.
        yield from _repeated_rows(
            visits, rows[has_curve if tables else visits.response[tied] % 1 > 0], labels
        )
        yield from _shared_ids(schema, visits, rows)


def _large_weights(schema: Schema, name: Hashable, weights: Floats) -> Iterator[str]:
    """Precisions count only by their ratios."""
    assert schema.response is not None
    if (
        not FAMILIES[schema.response.family].weights_are_precisions
        and (usual := np.nanmean(weights)) > _LARGE_WEIGHT
    ):
        yield (
            f"The weights in {name!r} average {usual:,.1f}. They are taken as frequencies, so each row "
            "counts as that many observations of its visit. If they are survey weights, divide them by their "
            "mean, or the fit will follow noise and its intervals will be too narrow."
        )


def _outlying_times(schema: Schema, visits: Visits, labels: pd.Index) -> Iterator[str]:
    first = schema.clock.ends[0]
    epoch = isinstance(first, pd.Timestamp) and str(first.date()) in _EPOCHS
    ordered = np.sort(visits.time)
    low, high = bulk(ordered, _STRAY_TIMES, _FAR_TIME)
    bad = (visits.time < low) | (visits.time > high)
    if epoch and (second := ordered[ordered > 0][0]) > _FAR_EPOCH * (1 - second):
        bad |= visits.time == 0
    # A time at which most subjects were seen is part of the design.
    if bad.any() and 2 * len(np.unique(visits.subject[bad])) < len(schema.subjects):
        rest = schema.clock.restore(np.array([visits.time[~bad].min(), visits.time[~bad].max()]))
        yield (
            f"Column {schema.time!r} has {listing(schema.clock.restore(np.unique(visits.time[bad])))} in "
            f"{name_rows(labels[bad], 10)}, far from all other times, which run from {rest[0]} to {rest[1]}. "
            "That squeezes the rest of the study into a corner. Correct such times, or leave their rows out."
        )


def _calendar_digits(schema: Schema, visits: Visits) -> Iterator[str]:
    """As numbers, 202412 and 202501 are 89 apart."""
    if schema.clock.kind in ("integer", "number"):
        times = schema.clock.restore(np.unique(visits.time))
        if all(_DATE_IN_DIGITS.fullmatch(f"{time:.12g}") for time in times):
            yield (
                f"Column {schema.time!r} holds numbers such as {times[0]:.0f}, which look like dates, months "
                "or weeks. They were taken as plain numbers, which leap at the end of each year. Write them "
                "as 2024-01-31, 2024-01 or 2024-W05."
            )


def _unlogged_offset(schema: Schema, visits: Visits) -> Iterator[str]:
    offset = schema.role(visits, "offset", 0)
    y, exposure = visits.response[offset > 0], offset[offset > 0]
    if offset.min() < 0 or not y.any() or np.ptp(exposure) < 1:
        return

    def deviance(log_exposure: Floats) -> float:
        """Poisson's, of a common rate."""
        mean = np.maximum(y.sum() * softmax(log_exposure), np.finfo(float).tiny)
        return float(2 * np.sum(xlogy(y, y) - xlogy(y, mean)))

    name = next(variable.name for variable in schema.variables if variable.role == "offset")
    message = (
        f"The offset {name!r} runs from {offset.min():g} to {offset.max():g}, and looks like an exposure "
        "that was not logged. An offset is added to the log of the mean: pass the exposure's logarithm."
    )
    if np.ptp(exposure) > _WIDEST_OFFSET:
        raise DataError(message)
    if deviance(exposure) > _WORSE_DEVIANCE * deviance(np.log(exposure)):
        yield message


def _fingerprints(tables: Sequence[CurveTable], rows: Ints) -> Ints:
    """A number for each row, the same where all curves are."""
    each = [
        [hash(curve.tobytes()) for _, block in table.take(rows).blocks("repeats") for curve in block]
        for table in tables
    ]
    return np.array([hash(hashes) for hashes in zip(*each, strict=True)], dtype=np.int64)


def _repeated_rows(visits: Visits, rows: pd.DataFrame, labels: pd.Index) -> Iterator[str]:
    rows = rows[rows.duplicated(keep=False)]
    if rows.empty:
        return
    values = pd.DataFrame(np.c_[visits.response, visits.variables][rows.index], rows.index)
    whole = pd.concat([rows, values], axis=1)
    # Where trials often share one curve and differ otherwise, some of them agree by chance.
    versions = whole.drop_duplicates().groupby(["occasion", "curve"]).size()
    again = whole.duplicated()
    if again.any() and (versions > 1).mean() < 1 / 4:
        yield (
            f"The same subject, time, response and curve stand more than once in "
            f"{name_rows(labels[whole.index[whole.duplicated(keep=False)]], 10)}. Each copy counts as new "
            f"evidence ({again.sum():,} in all). If they are not separate measurements, drop the copies."
        )


def _shared_ids(schema: Schema, visits: Visits, rows: pd.DataFrame) -> Iterator[str]:
    """Ids that are under two levels of a factor at once, each with a curve of its own."""
    rows = rows.drop_duplicates()
    for variable, codes in zip(schema.variables, visits.variables.T, strict=True):
        if variable.levels is None or variable.role in ("crossed", "curves_by", "variance_by"):
            continue
        levels = pd.Series(codes[rows.index], rows.index).dropna()
        occasions = levels.groupby(rows["occasion"])
        several = occasions.transform("size") > 1
        apart = several & (occasions.transform("nunique") == occasions.transform("size"))
        shared = np.unique(visits.subject[levels.index[apart]])
        n_mixed = (pd.Series(codes).groupby(visits.subject).nunique() > 1).sum()
        # Trials at one time also repeat a level, and in a crossover few ids have two levels at once.
        if apart.sum() > 0.9 * several.sum() and 4 * len(shared) > n_mixed:
            yield (
                f"Subject {listing(schema.subjects[shared].sort_values(key=lambda ids: ids.map(str)))} of "
                f"{schema.subject!r} is under several levels of {variable.name!r} at the same time. "
                "If subjects are numbered within each level, different ones were taken for one: "
                "give each an id of its own."
            )
