"""The visits as arrays, and the schema that reads any frame as the fitted one was read."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pyldfr._data.clock import ONE_TIME, Clock
from pyldfr._data.columns import complete, get_column, has_column, sorted_levels, subject_ids, to_numbers
from pyldfr._data.curve_table import CurveTable
from pyldfr._data.curves import CurveLayout, find_curves
from pyldfr._data.spelling import find_labels, refuse_respelt_columns
from pyldfr._data.variables import FACTORS, DispersionModel, Response, Variable, is_calendar
from pyldfr._families import FAMILIES, Distribution
from pyldfr._numerics.arrays import Flags, Floats, Ints
from pyldfr._support.messages import listing, quoted, setting, table_word
from pyldfr.errors import DataError, OptionError

UNKNOWN_GROUP, UNSTATED_GROUP = -1, -2
_FEWEST_COPIES = 10  # of subjects' responses; fewer could be equal by chance
OF_VARIANCES = ("weights", "variance_by")  # the roles that a prediction of the mean can do without


@dataclass(frozen=True)
class Visits:
    """One entry a visit. NaN marks what is missing."""

    subject: Ints
    time: Floats  # on [0, 1] in the fit
    response: Floats
    variables: Floats  # (N, len(schema.variables))
    group: Ints
    projections: tuple[Floats, ...] = ()  # for each predictor, what step 1 reads off the visit's own curve

    def __len__(self) -> int:
        return len(self.time)

    def take(self, rows: Ints | Flags | slice) -> "Visits":
        return Visits(
            self.subject[rows],
            self.time[rows],
            self.response[rows],
            self.variables[rows],
            self.group[rows],
            tuple(projections[rows] for projections in self.projections),
        )

    def values(self, variable: int | None) -> Floats:
        """Of a variable, or else of the time."""
        return self.time if variable is None else self.variables[:, variable]

    def then(self, other: "Visits") -> "Visits":
        return Visits(
            np.r_[self.subject, other.subject],
            np.r_[self.time, other.time],
            np.r_[self.response, other.response],
            np.r_[self.variables, other.variables],
            np.r_[self.group, other.group],
            tuple(np.r_[a, b] for a, b in zip(self.projections, other.projections, strict=True)),
        )

    @property
    def usable(self) -> Flags:
        """The rows that can enter the mixed model."""
        return ~np.isnan(self.response + self.variables.sum(axis=1))


@dataclass(frozen=True)
class Schema:
    subject: Hashable
    time: Hashable
    clock: Clock
    subjects: pd.Index  # the id of each subject code
    curves: tuple[CurveLayout, ...]
    response: Response | None = None
    variables: tuple[Variable, ...] = ()
    group: Hashable = None
    groups: pd.Index | None = None  # those with a response
    spreads: tuple[DispersionModel, ...] = ()

    def role(self, visits: Visits, role: str, default: float) -> Floats:
        """The column of the offset, the trials or the weights, or `default` if the model has none."""
        for j, variable in enumerate(self.variables):
            if variable.role == role:
                return visits.variables[:, j]
        return np.full(len(visits), default)

    def distribution(self, visits: Visits) -> Distribution:
        """Of the responses at these visits, before its parameters are given."""
        assert self.response is not None
        columns = [spread.columns(visits.values(spread.variable)) for spread in self.spreads]
        return FAMILIES[self.response.family](
            trials=self.role(visits, "trials", 1.0),
            weights=self.role(visits, "weights", 1.0),
            spread_columns=np.hstack(columns) if columns else None,
        )

    def levels(self, role: str) -> pd.Index:
        """Of the factor with this role; empty if there is none."""
        return next(
            (v.levels for v in self.variables if v.role == role and v.levels is not None), pd.Index([])
        )

    def has(self, role: str) -> bool:
        return any(variable.role == role for variable in self.variables)

    @property
    def has_time(self) -> bool:
        """Without a column of times, each subject has one row, and all are at the time 0."""
        return self.time is not None

    @property
    def rows_are_subjects(self) -> bool:
        """No column tells a subject, and so the rows of any other frame are new subjects."""
        return self.subject is None and not self.has_time

    def ids(self, frame: pd.DataFrame) -> pd.Series:
        """Rows that are subjects have the last of the subjects' numbers."""
        if self.rows_are_subjects:
            return pd.Series(np.arange(-len(frame), 0) + len(self.subjects), frame.index)
        return subject_ids(frame, self.subject)

    def times(self, frame: pd.DataFrame) -> Floats:
        return (
            self.clock.scale(get_column(frame, self.time, "time")) if self.has_time else np.zeros(len(frame))
        )

    def with_subjects_of(self, frame: pd.DataFrame) -> "Schema":
        """The schema with codes for the frame's new subjects too."""
        if self.rows_are_subjects:
            return replace(
                self, subjects=self.subjects.append(pd.RangeIndex(len(frame)) + len(self.subjects))
            )
        ids = complete(self.ids(frame))
        new = ids[find_labels(ids, self.subjects) < 0].unique()
        return replace(self, subjects=self.subjects.append(pd.Index(new))) if len(new) else self

    def read(self, frame: pd.DataFrame, *, responses: bool, strict: bool = True) -> Visits:
        self._check_curve_names(frame)
        variables = [
            np.full(len(frame), np.nan)
            if v.role in OF_VARIANCES and not has_column(frame, v.name)
            else v.read(get_column(frame, v.name, v.role), strict=strict)
            for v in self.variables
        ]
        group = np.full(len(frame), UNSTATED_GROUP)
        if self.groups is not None and has_column(frame, self.group):
            labels = get_column(frame, self.group, "group")
            group = np.where(labels.isna(), UNSTATED_GROUP, find_labels(labels, self.groups))
        visits = Visits(
            subject=find_labels(self.ids(frame), self.subjects, quiet=True),
            time=self.times(frame),
            response=np.full(len(frame), np.nan),
            variables=np.reshape(variables, (len(variables), len(frame))).T,
            group=group,
        )
        if responses and self.response is not None:
            values = get_column(frame, self.response.name, "response")
            return replace(visits, response=self.response.read(values, self.role(visits, "trials", 1)))
        return visits

    def _check_curve_names(self, frame: pd.DataFrame) -> None:
        for layout in self.curves:
            if not any(name in frame.columns for name in layout.columns):
                taken = {self.subject, self.time, self.group, self.response and self.response.name}
                taken.update((v.name for v in self.variables), *(curve.columns for curve in self.curves))
                free = [name for name in frame.columns if name not in taken]
                refuse_respelt_columns(layout.name, layout.columns, free)

    def observed(self, frame: pd.DataFrame) -> Floats:
        """The responses on the scale of predictions: for the binomial family, shares of successes."""
        visits = self.read(frame, responses=True, strict=False)
        return visits.response / self.role(visits, "trials", 1.0)

    def subject_order(self) -> Ints:
        """The subject codes in the order of their ids."""
        return self.subjects.get_indexer(sorted_levels(self.subjects.to_series()))


@dataclass(frozen=True)
class ColumnRoles:
    """The columns that the user named."""

    subject: Hashable
    time: Hashable
    curves: Any
    response: Hashable = None
    family: str = "gaussian"
    variables: Sequence[tuple[Hashable, str]] = ()  # each with its role
    group: Hashable = None
    variance_by: Sequence[Hashable] = ()  # those but the time are among the variables too


def learn(frame: pd.DataFrame, roles: ColumnRoles) -> tuple[Schema, Visits, list[CurveTable], Ints]:
    """Read the frame of a fit. Visits come in an order that row order and ids do not affect, given last."""
    if frame.empty:
        raise DataError(f"The {table_word()} is empty. It needs one row for each visit.")
    is_numbered = roles.subject is None and roles.time is None
    ids = pd.RangeIndex(len(frame)) if is_numbered else complete(subject_ids(frame, roles.subject))
    taken = [roles.subject, roles.time, roles.response, roles.group, *(name for name, _ in roles.variables)]
    clock = ONE_TIME if roles.time is None else Clock.learn(get_column(frame, roles.time, "time"))
    without_curves = roles.curves is None and roles.response is not None
    layouts = () if without_curves else find_curves(frame, roles.curves, taken)
    schema = Schema(roles.subject, roles.time, clock, pd.Index(ids.unique()), layouts)
    _check_visits(schema, frame)
    if roles.response is not None:
        schema = _learn_regression(frame, roles, schema)
    visits = schema.read(frame, responses=True, strict=False)
    if roles.response is not None:
        _refuse_one_outcome(roles.response, visits.take(visits.usable))
    tables = [table for layout in schema.curves if (table := layout.read(frame)) is not None]

    order, subjects = _canonical_order(visits, tables)
    visits = replace(visits.take(order), subject=np.argsort(subjects)[visits.subject[order]])
    schema = replace(schema, subjects=schema.subjects[subjects])
    if schema.groups is not None:
        groups = pd.unique(visits.group[visits.group >= 0])
        schema = replace(schema, groups=schema.groups[groups])
        visits = replace(visits, group=np.r_[np.argsort(groups), UNKNOWN_GROUP][visits.group])
    if roles.variance_by:
        schema = replace(
            schema,
            spreads=tuple(_spread(name, schema, visits.take(visits.usable)) for name in roles.variance_by),
        )
    return schema, visits, [table.take(order) for table in tables], order


def _check_visits(schema: Schema, frame: pd.DataFrame) -> None:
    """A column of times is for repeated visits, and only for those."""
    if not schema.has_time and (again := schema.ids(frame).duplicated()).any():
        raise DataError(
            f"Subject {listing(schema.ids(frame)[again].unique())} of {schema.subject!r} has several rows. "
            f"Name the column that tells its visits apart as {quoted('time')}, or keep one row for each "
            "subject."
        )
    if schema.has_time and len(schema.subjects) == len(frame):
        raise DataError(
            f"Every subject in {schema.subject!r} has one visit. Leave out {quoted('time')}, for an ordinary "
            f"scalar-on-function regression. {schema.time!r} can then be a covariate."
        )
    if len(schema.subjects) == 1 and (twice := pd.Series(schema.times(frame)).duplicated()).any():
        who = (
            f"Without {quoted('subject')} there is"
            if schema.subject is None
            else f"Column {schema.subject!r} holds"
        )
        raise DataError(
            f"{who} one subject, but {twice.sum():,} rows repeat a time in {schema.time!r}. One series has a "
            "row for each time. If these are several subjects, name the column of their ids as "
            f"{quoted('subject')}."
        )


def _refuse_one_outcome(name: Hashable, rows: Visits) -> None:
    """The subjects' own effects would fit such responses exactly, and leave nothing for the curves."""
    distinct = pd.Series(rows.response).groupby(rows.subject).nunique()
    if distinct.max() == 1 and len(rows) >= len(distinct) + _FEWEST_COPIES:
        raise DataError(
            f"Each subject has the same response {name!r} on every one of its rows, so it has one "
            "outcome and not many. Make one row for each subject, such as its mean curve, and leave out "
            f"{quoted('time')}. Or keep the response on each subject's last row alone, and use "
            f"{setting('random', 'none')}."
        )


def _learn_regression(frame: pd.DataFrame, roles: ColumnRoles, schema: Schema) -> Schema:
    response = get_column(frame, roles.response, "response")
    columns = [(get_column(frame, name, role), role) for name, role in roles.variables]
    if any(name == roles.response for name, _ in roles.variables):
        raise OptionError(f"The response {roles.response!r} cannot also be a covariate.")
    usable = np.logical_and.reduce([values.notna().to_numpy() for values, _ in [(response, ""), *columns]])
    for values, role in columns:
        if role == "weights":
            usable &= to_numbers(values) != 0
    for name, role in roles.variables:
        if role == "crossed" and name in (roles.subject, roles.group):
            raise OptionError(
                f"{name!r} has a random intercept already, and cannot be {quoted('crossed')} too."
            )
    if not usable.any():
        needed = listing([roles.response, *(name for name, _ in roles.variables)], 8)
        raise DataError(f"No row has a value in each of {needed}.")
    if (response[usable] == response.iloc[usable.argmax()]).all():
        raise DataError(f"The response {roles.response!r} is constant, so there is nothing to explain.")

    labels = {roles.subject, roles.group, *(name for name, role in roles.variables if role in FACTORS)}

    def learnt(values: pd.Series, role: str) -> Variable:
        if role == "variance_by" and values.name in labels:
            values = values.astype("category")
        variable = Variable.learn(values[usable], role)
        if role != "crossed":
            return variable
        subject, time = pd.factorize(schema.ids(frame))[0][usable], schema.times(frame)[usable]
        is_dated = variable.name == roles.time or is_calendar(values[usable], subject, time)
        return variable.as_times() if is_dated else variable

    return replace(
        schema,
        response=Response.learn(response, roles.family),
        variables=tuple(learnt(values, role) for values, role in columns),
        group=roles.group,
        groups=None if roles.group is None else _learn_groups(frame, roles, schema.ids(frame), usable),
    )


def _spread(name: Hashable, schema: Schema, rows: Visits) -> DispersionModel:
    for j, variable in enumerate(schema.variables):
        if (variable.name, variable.role) == (name, "variance_by"):
            flat = pd.Series(rows.response).groupby(rows.values(j)).nunique().to_numpy() == 1
            spread = DispersionModel.learn(name, j, rows.values(j), variable.levels)
            if variable.levels is not None and flat.any():
                raise DataError(
                    f"The response is constant at level {listing(variable.levels[flat])} of {name!r}, so its "
                    "variance there is 0. Join that level with another, or leave its rows out."
                )
            return spread
    return DispersionModel.learn(name, None, rows.time, None)


def _learn_groups(frame: pd.DataFrame, roles: ColumnRoles, subjects: pd.Series, usable: Flags) -> pd.Index:
    groups = complete(get_column(frame, roles.group, "group"))
    codes, ids = pd.factorize(subjects)
    counts = groups.groupby(codes).nunique()
    if counts.max() > 1:
        culprit = int(counts.idxmax())
        raise DataError(
            f"Subject {listing([ids[culprit]])} is in more than one group of {roles.group!r}: "
            f"{listing(groups[codes == culprit].unique())}. Give each subject an id of its own, or if "
            f"subjects do move between groups, use {setting('crossed', roles.group)} in place of "
            f"{quoted('group')}."
        )
    levels = pd.Index(groups[usable].unique())
    if not 1 < len(levels) < len(np.unique(codes[usable])):
        raise DataError(
            f"Column {roles.group!r} must hold at least two groups, and fewer groups than subjects."
        )
    return levels


def _canonical_order(visits: Visits, tables: list[CurveTable]) -> tuple[Ints, Ints]:
    """An order of the rows and of the subjects, set by their values alone, so that sums round alike."""
    key = visits.response
    if not tables:
        key = np.nan_to_num(key)
    elif np.isnan(key).any() or len(np.unique(key)) < 0.99 * len(key):
        ramp = np.linspace(1, 2, tables[0].n_points)
        sums = [np.nansum(block * ramp, axis=1) for _, block in tables[0].blocks("ordering")]
        key = np.nan_to_num(key) + np.concatenate(sums).astype(np.float32)
    # Complex numbers sort by their real parts first, and in one sweep if the frame is already in order.
    order = np.argsort(visits.subject + visits.time / 2 + 1j * key, kind="stable")
    counts = np.bincount(visits.subject)
    starts = np.cumsum(counts) - counts
    subjects = np.lexsort((key[order[starts]], visits.time[order[starts]]))
    moves = starts[subjects] - (np.cumsum(counts[subjects]) - counts[subjects])
    return order[np.arange(len(order)) + np.repeat(moves, counts[subjects])], subjects
