"""The rows at which a result is wanted: a frame's own, or every subject at some times."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyldfr._data.columns import as_frame, has_column
from pyldfr._data.schema import UNSTATED_GROUP, Schema, Visits
from pyldfr._fpca.dynamics import time_grid
from pyldfr._numerics.arrays import Floats, Ints
from pyldfr._results.model import CurveModel
from pyldfr._results.prediction.strange_rows import check_curves, check_range, check_responses
from pyldfr._support.memory import require_memory
from pyldfr._support.messages import listing, quoted, warn
from pyldfr.errors import DataError, DataWarning, ExtrapolationWarning, OptionError


@dataclass(frozen=True)
class Query:
    schema: Schema  # with codes for the new subjects
    rows: Visits
    additions: tuple[Visits, ...]  # what the caller's frames add to the fit
    labels: pd.DataFrame  # the index of the answer, and its first columns
    lacks: Hashable = None  # the column of weights, if the rows came without it


def at_rows(model: CurveModel, rows: Any, history: Any = None) -> Query:
    frame = as_frame(rows)
    schema, additions = _read(model, frame, history)
    lacks = next(
        (v.name for v in schema.variables if v.role == "weights" and not has_column(frame, v.name)), None
    )
    return _checked(model, Query(schema, additions[-1], additions, pd.DataFrame(index=frame.index), lacks))


def along_times(
    model: CurveModel, times: Any, rows: Any = None, history: Any = None, subjects: Ints | None = None
) -> Query:
    """The `subjects`, or else those of `rows`, or else all, at each time. Covariates are carried forward."""
    frame = None if rows is None else as_frame(rows)
    schema, additions = _read(model, frame, history)
    scaled, given = resolve_times(model, times)
    if subjects is None:
        subjects = model.schema.subject_order() if frame is None else pd.unique(additions[-1].subject)
    n = len(subjects) * len(scaled)
    require_memory(200 * n, f"A table of {n:,} rows", "Ask for fewer times, or pass some subjects as `rows`.")
    subject, time = np.repeat(subjects, len(scaled)), np.tile(scaled, len(subjects))

    known = model.visits
    for addition in additions:
        known = known.then(addition)
    query = Visits(
        subject,
        time,
        np.full(n, np.nan),
        _between_visits(schema, known, subject, time),
        np.full(n, UNSTATED_GROUP),
        tuple(predictor.read(None, time) for predictor in model.predictors),
    )
    labels = {} if schema.subject is None else {schema.subject: schema.subjects[subject]}
    if schema.has_time:
        labels[schema.time] = given[np.tile(np.arange(len(given)), len(subjects))]
    return _checked(model, Query(schema, query, additions, pd.DataFrame(labels, pd.RangeIndex(n))))


def resolve_times(model: CurveModel, times: Any) -> tuple[Floats, pd.Index]:
    """The times on [0, 1] and in the user's units; by default the grid of step 1, where it has visits."""
    if times is None:
        grid = model.predictors[0].fpca.dynamics.grid if model.predictors else time_grid(model.visits.time)
        grid = np.unique(model.to_seen(grid))
        return grid, model.schema.clock.restore(grid)
    given = pd.Series(times if pd.api.types.is_list_like(times) else [times], name=model.schema.time)
    if given.empty:
        raise DataError(f"{quoted('times')} is empty. Leave it out for the fit's own grid.")
    if not model.schema.has_time and (given != 0).any():
        raise OptionError(f"This model has no {quoted('time')}, so it has one answer for all times.")
    return model.schema.clock.scale(given), pd.Index(given)


def scaled_times(model: CurveModel, times: Any) -> tuple[Floats, pd.Index]:
    """The same, named as the time column, and with a warning for times at which nobody was seen."""
    scaled, given = resolve_times(model, times)
    model.check_times(scaled)
    if (unseen := (model.to_seen(scaled) != scaled) & (np.abs(scaled - 0.5) < 0.5)).any():
        warn(
            f"Nobody was seen at or near {model.schema.time} {listing(given[unseen])}. The answer there "
            "rests on the smoothness of the model alone.",
            ExtrapolationWarning,
        )
    return scaled, given.rename(model.schema.time)


def _read(model: CurveModel, frame: pd.DataFrame | None, history: Any) -> tuple[Schema, tuple[Visits, ...]]:
    frames = [(as_frame(history), True)] if history is not None else []
    frames += [(frame, False)] if frame is not None else []
    schema = model.schema
    if history is not None and not schema.has_time:
        raise OptionError(
            f"{quoted('history')} is for earlier visits, and this model has no {quoted('time')}."
        )
    for table, _ in frames:
        schema = schema.with_subjects_of(table)
    additions = tuple(model.read(table, schema, responses=responses) for table, responses in frames)
    for (table, _), addition in zip(frames, additions, strict=True):
        check_curves(model, table, addition)
        check_responses(model, table, addition)
    return schema, additions


def _between_visits(schema: Schema, known: Visits, subject: Ints, time: Floats) -> Floats:
    """Variables are carried forward. A crossed level is not, unless subject, time or both decide it."""
    values = _carried(known, subject, time)
    wanted = pd.DataFrame({"subject": subject, "time": time.round(9)})
    for j, variable in enumerate(schema.variables):
        if variable.role != "crossed":
            continue
        seen = pd.DataFrame(
            {"subject": known.subject, "time": known.time.round(9), "level": known.variables[:, j]}
        )
        seen = seen[seen["level"] >= 0 if variable.clock is None else np.isfinite(seen["level"])]
        deciding = [
            keys for keys in (["subject"], ["time"]) if seen.groupby(keys)["level"].nunique().max() == 1
        ]
        keys = deciding[0] if deciding else ["subject", "time"]
        levels = wanted.merge(seen.drop_duplicates(keys), "left", keys)["level"]
        if variable.clock is not None:
            levels = levels.fillna(_in_step(seen, wanted)).fillna(np.inf)
        values[:, j] = levels.fillna(-1)
    return values


def _in_step(seen: pd.DataFrame, wanted: pd.DataFrame) -> pd.Series:
    """Dates that advance evenly with the time, from each subject's start, are known between visits too."""
    within = seen - seen.groupby("subject").transform("mean")
    pace = (within["level"] @ within["time"]) / ((within["time"] @ within["time"]) or 1.0)
    starts = (seen["level"] - pace * seen["time"]).groupby(seen["subject"])
    is_even = starts.max() - starts.min() < 1e-7
    return wanted["subject"].map(starts.mean()[is_even]) + pace * wanted["time"]


def _carried(known: Visits, subject: Ints, time: Floats) -> Floats:
    """Each variable at the subject's latest visit up to then, or else at its first."""
    values = np.full((len(time), known.variables.shape[1]), np.nan)
    for j, column in enumerate(known.variables.T):
        seen = np.flatnonzero(~np.isnan(column))
        # Times are clipped to within 1/2 of [0, 1], so that this key sorts by subject first.
        keys = 4 * known.subject[seen] + np.clip(known.time[seen], -0.5, 1.5)
        seen, keys = seen[np.argsort(keys, kind="stable")], np.sort(keys)
        latest = np.searchsorted(keys, 4 * subject + np.clip(time, -0.5, 1.5) + 1e-9) - 1
        rows = seen[np.clip(np.maximum(latest, np.searchsorted(keys, 4 * subject - 1)), 0, len(seen) - 1)]
        values[:, j] = np.where(known.subject[rows] == subject, column[rows], np.nan)
    return values


def _checked(model: CurveModel, query: Query) -> Query:
    rows, schema = query.rows, query.schema
    model.check_times(np.concatenate([rows.time, *(addition.time for addition in query.additions)]))
    fitted = model.visits.variables[model.visits.usable]
    for variable, values, seen in zip(schema.variables, rows.variables.T, fitted.T, strict=True):
        if np.isnan(values).any() and variable.role != "trials":
            warn(
                f"{np.isnan(values).sum():,} rows lack {variable.name!r}, and their results are NaN.",
                DataWarning,
            )
        if variable.role == "smooth":
            check_range(variable.name, values, seen)

    blank = np.unique(rows.subject[rows.subject >= len(model.schema.subjects)])
    for new in query.additions:
        for projections in new.projections:
            blank = np.setdiff1d(blank, new.subject[~np.isnan(projections[:, 0])])
    if len(blank) and model.predictors:
        who = f"Subject {listing(schema.subjects[blank])} is not in the fit and has no curve"
        said = f"{who}, so it gets the population's scores. Check the ids, or add its curves."
        bare = f"{len(blank):,} rows have no curve, and get the population's scores."
        warn(bare if schema.rows_are_subjects else said, DataWarning)
    for history in query.additions:
        if (lost := np.count_nonzero(~np.isnan(history.response) & ~history.usable)) > 0:
            warn(
                f"{lost:,} responses in {quoted('history')} lack a covariate, and were not used.", DataWarning
            )
    return query
