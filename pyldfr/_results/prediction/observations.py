"""What is known of the subjects asked about: their fitted visits and any new rows, each counted once."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pyldfr._data.clock import TIME_ROUNDING
from pyldfr._data.schema import UNKNOWN_GROUP, UNSTATED_GROUP, Schema, Visits
from pyldfr._numerics.arrays import Flags, Floats, Ints
from pyldfr._results.model import CurveModel
from pyldfr._support.messages import listing
from pyldfr._terms.regressors import Predictor
from pyldfr.errors import DataError

_ROUNDING = 1e-3  # of a standard deviation: wide enough for values that went through a file with fewer digits
# With the same curve, a time may be this far off: a share of the usual step between visits, or of the span.
_OF_STEP, _OF_SPAN = 0.25, 0.01
_TRIALS_SHARE = 0.05  # with more of its visits tied in time, a study has several trials at one time


@dataclass(frozen=True)
class Observations:
    """Each curve counts once in `curves`, and each response once in `responses`."""

    curves: Visits
    responses: Visits

    @staticmethod
    def gather(model: CurveModel, subjects: Ints, *additions: Visits) -> "Observations":
        curves = model.visits.take(np.isin(model.visits.subject, subjects))
        responses = curves.take(curves.usable)
        for addition in additions:
            asked = addition.take(np.isin(addition.subject, subjects))
            new, counted = without_repeats(model, curves, responses, asked)
            curves, responses = curves.then(new), responses.then(new.take(new.usable & ~counted))
        return Observations(curves, responses)

    def groups(self, schema: Schema) -> Ints:
        """The group of each subject code."""
        stated = self.curves.take(self.curves.group != UNSTATED_GROUP)
        groups = np.full(len(schema.subjects), UNKNOWN_GROUP)
        groups[stated.subject] = stated.group
        moved = np.unique(stated.subject[groups[stated.subject] != stated.group])
        if len(moved):
            raise DataError(
                f"Subject {listing(schema.subjects[moved])} is in more than one group of {schema.group!r}, "
                "counting its group in the fit. Give each subject an id of its own."
            )
        return groups


def by_subjects(tables: list[Visits], most_rows: int) -> Iterator[tuple[Ints, list[Ints], list[Visits]]]:
    """Split tables into batches of whole subjects: their codes, each table's rows, and those rows recoded."""
    counts = np.bincount(np.concatenate([table.subject for table in tables]))
    subjects = np.flatnonzero(counts)
    orders = [np.argsort(table.subject, kind="stable") for table in tables]
    codes = [table.subject[order] for table, order in zip(tables, orders, strict=True)]
    if not len(subjects):
        return
    batches = np.cumsum(counts[subjects]) // most_rows
    for batch in np.split(subjects, np.flatnonzero(np.diff(batches)) + 1):
        rows = [
            order[slice(*np.searchsorted(code, [batch[0], batch[-1] + 1]))]
            for order, code in zip(orders, codes, strict=True)
        ]
        parts = [table.take(some) for table, some in zip(tables, rows, strict=True)]
        yield batch, rows, [replace(part, subject=np.searchsorted(batch, part.subject)) for part in parts]


def without_repeats(
    model: CurveModel, curves: Visits, responses: Visits, new: Visits
) -> tuple[Visits, Flags]:
    """`new` with its repeated curves blanked, and which of its responses are counted already."""
    moved, is_on_time, distances = _compare(model, curves, new)
    same, other = (distances <= 1).any(axis=0), (distances > 1).any(axis=0)
    projections = []
    for predictor, given, distance in zip(model.predictors, new.projections, distances, strict=True):
        rounded = np.round(given[:, : predictor.n_components] / _tolerance(predictor), 1)
        projections.append(np.where(((distance <= 1) | _repeated(new, rounded))[:, None], np.nan, given))

    known = model.visits.response[model.visits.usable]
    rounding = _ROUNDING * known.std() if len(known) else 0.0
    distance = _distance(responses, responses.response[:, None], moved, new.response[:, None])
    counted = (distance <= rounding) & ~other & (same | is_on_time)
    # Without curves, equal counts at one time may well be separate trials.
    scores = np.nan_to_num(np.hstack([np.zeros((len(new), 0)), *new.projections]))
    telling = scores.any(axis=1) | (new.response % 1 > 0)
    whole = np.c_[new.response, np.nan_to_num(new.variables, posinf=0), scores]
    counted |= telling & _repeated(new, whole.astype(np.float32))
    return replace(new, time=np.where(same, moved.time, new.time), projections=tuple(projections)), counted


def changed_curves(model: CurveModel, new: Visits) -> Flags:
    """For each predictor, the rows at a fitted visit with another curve; none in a study of trials."""
    known = model.visits.take(np.isin(model.visits.subject, new.subject))
    _, is_on_time, distances = _compare(model, known, new)
    return (distances > 1) & is_on_time & _has_one_visit_a_time(model)


def _compare(model: CurveModel, known: Visits, new: Visits) -> tuple[Visits, Flags, Floats]:
    """`new` moved to any known time nearby, whether it was there already, and its curves' distances.

    Each predictor's distance is from the curve known at that time, in tolerances.
    """
    steps = _steps(model)
    slack = min(_OF_STEP * np.median(steps[steps > 0]), _OF_SPAN) if steps.any() else 0.0
    nearest = _nearest_time(known, new)
    off = np.abs(nearest - new.time)
    moved = replace(new, time=np.where(off <= max(slack, TIME_ROUNDING), nearest, new.time))
    distances = np.empty((len(model.predictors), len(new)))
    for p, predictor in enumerate(model.predictors):
        marginal, k = predictor.fpca.marginal, predictor.n_components
        mean = marginal.mean.combine(marginal.score_weights)
        scores = new.projections[p][:, :k] + mean(new.time) - mean(moved.time)
        distances[p] = _distance(known, known.projections[p][:, :k], moved, scores) / _tolerance(predictor)
    return moved, off <= TIME_ROUNDING, distances


def _tolerance(predictor: Predictor) -> float:
    return _ROUNDING * predictor.fpca.marginal.total_variance**0.5


def _steps(model: CurveModel) -> Floats:
    return np.diff(model.visits.time)[np.diff(model.visits.subject) == 0]


def _repeated(rows: Visits, values: Floats) -> Flags:
    """The rows that have the subject, the time and the values of an earlier row."""
    table = pd.DataFrame(np.c_[rows.subject, rows.time, values])
    return table.duplicated().to_numpy() & ~np.isnan(values[:, 0])


def _nearest_time(known: Visits, new: Visits) -> Floats:
    """For each new row, the nearest time at which its subject is known; NaN if there is none."""
    return np.r_[known.time, np.nan][_partners(known.time, new.time, subject=(known.subject, new.subject))]


def _distance(known: Visits, old: Floats, new: Visits, values: Floats) -> Floats:
    """How far each new row's values are from those of a known row of its subject and time; NaN if none."""
    moments = np.round(known.time * 1e9), np.round(new.time * 1e9)
    partners = _partners(
        old.sum(axis=1), values.sum(axis=1), subject=(known.subject, new.subject), moment=moments
    )
    return np.abs(values - np.r_[old, np.full((1, old.shape[1]), np.nan)][partners]).max(axis=1)


def _partners(known: Floats, new: Floats, **alike: tuple[Floats, Floats]) -> Ints:
    """For each new key, the position of the nearest known one among the rows that are `alike`; or -1."""

    def table(keys: Floats, side: int) -> pd.DataFrame:
        rows = np.flatnonzero(~np.isnan(keys))
        labels = {name: pair[side][rows].astype(np.int64) for name, pair in alike.items()}
        return pd.DataFrame(labels | {"key": keys[rows], f"row {side}": rows}).sort_values("key")

    partners = np.full(len(new), -1)
    if not (np.isnan(known).all() or np.isnan(new).all()):
        pairs = pd.merge_asof(table(new, 1), table(known, 0), on="key", by=list(alike), direction="nearest")
        partners[pairs["row 1"]] = pairs["row 0"].fillna(-1)
    return partners


def _has_one_visit_a_time(model: CurveModel) -> bool:
    steps = _steps(model)
    return bool(np.count_nonzero(steps == 0) < _TRIALS_SHARE * max(len(steps), 1))
