"""The coding of the scalar columns, which is learnt from the fitted frame and then applied to any other.

A `Variable` is a covariate or a factor, and the `Response` is coded as its family needs. A `DispersionModel`
is the basis of a column in `variance_by`, along which the log of the residual variance changes.
"""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from pyldfr._data.clock import Clock
from pyldfr._data.columns import holds_numbers, plain, refuse, sorted_levels, to_numbers
from pyldfr._data.spelling import find_labels
from pyldfr._families import FAMILIES
from pyldfr._numerics.arrays import Floats, Ints
from pyldfr._numerics.splines import Spline, interpolate
from pyldfr._support.messages import either, listing, quoted, warn
from pyldfr.errors import DataError, DataWarning

FACTORS = ("by", "curves_by", "crossed")
_YES = {"yes", "y", "true", "t", "1", "success", "positive", "present", "case"}
_DATE = r"\d{4}-\d\d-\d\d"
_TIMES = {"datetime64", "datetime", "date", "timedelta64", "timedelta", "period", "time"}
_N_KNOTS = 5  # of a natural cubic spline, at quantiles of the distinct values
_N_NODES = 60  # of the broken line that holds it
_FEWEST_RESPONSES, _MOST_LEVELS = 5, 500
_MOST_NUMBERED_LEVELS = 12  # of `curves_by`; more numbers are probably measurements


@dataclass(frozen=True)
class Variable:
    """A scalar column: a number, or a factor read as the position of its level.

    A crossed column of dates or times has a `clock`, and is read as a time on [0, 1], so that a new date
    has its place too. A value that is no time at all lies at infinity.
    """

    name: Hashable
    role: str  # "covariate", or else the argument that named it
    levels: pd.Index | None = None
    clock: Clock | None = None

    @staticmethod
    def learn(values: pd.Series, role: str) -> "Variable":
        """From the rows that the mixed model will use."""
        is_factor = role in FACTORS or (role in ("covariate", "variance_by") and not holds_numbers(values))
        if role in ("covariate", "smooth") and values.nunique() < (3 if role == "smooth" else 2):
            problem = "is constant" if values.nunique() < 2 else "has only two values, too few for a smooth,"
            raise DataError(
                f"The covariate {values.name!r} {problem} in the rows with a response. Leave it out."
            )
        # Two values fit alike as numbers and as a factor.
        if role not in FACTORS and values.nunique() > 2 and _holds_times(values):
            raise DataError(
                f"Column {values.name!r} holds dates or lengths of time, which need a unit. Turn it "
                + either(
                    "into numbers, as in (dates - start) / pd.Timedelta(days=1), or make it categorical.",
                    "into numbers, or name it in --factors.",
                )
            )
        if role in ("curves_by", "crossed") and values.nunique() < 2:
            raise DataError(
                f"Column {values.name!r} needs at least two levels for {quoted(role)}. Leave it out."
            )
        if role == "curves_by" and holds_numbers(values) and values.nunique() > _MOST_NUMBERED_LEVELS:
            raise DataError(
                f"Column {values.name!r} holds {values.nunique():,} different numbers, and {quoted(role)} "
                "would give each a gamma of its own. Cut it into a few classes, or make it categorical if it "
                "is so."
            )
        is_text = values.dtype.kind in "OUT" and not isinstance(values.dtype, pd.CategoricalDtype)
        if is_factor and is_text and role != "crossed":
            _refuse_numbers_as_text(values)
        return Variable(values.name, role, sorted_levels(values) if is_factor else None)

    def as_times(self) -> "Variable":
        """With a clock, and the levels in its order, if each of them is another time."""
        assert self.levels is not None
        with suppress(DataError, TypeError):
            dated = replace(self, clock=Clock.learn(pd.Series(self.levels)))
            if np.diff(np.sort(dated.times)).all():
                return replace(dated, levels=self.levels[np.argsort(dated.times)])
        return self

    @property
    def times(self) -> Floats:
        """Of the levels."""
        assert self.clock is not None
        return self.clock.scale(pd.Series(self.levels))

    def read(self, values: pd.Series, *, strict: bool = True) -> Floats:
        if self.levels is None:
            numbers = to_numbers(values)
            if self.role == "trials":
                bad = (numbers < 1) | (numbers % 1 > 0)
                refuse(values, bad, "is not a whole number from 1", "It must give the number of trials.")
            if self.role == "weights":
                refuse(
                    values,
                    numbers < 0,
                    "is negative",
                    "A weight is a precision, or 0 to leave a response out.",
                )
                return np.where(numbers > 0, numbers, np.nan)
            return numbers
        codes = find_labels(values, self.levels)
        if self.clock is not None and not strict:
            return np.r_[self.times, np.nan][codes]
        if self.clock is not None:
            times, is_new = np.r_[self.times, np.inf][codes], (codes < 0) & values.notna().to_numpy()
            with suppress(DataError, TypeError):
                times[is_new] = self.clock.scale(values[is_new])
            return times
        if strict and self.role == "crossed":  # A level that the fit has not seen is no fault here.
            return codes.astype(float)
        if strict and self.role != "variance_by":
            remedy = f"The levels in the fit are {listing(self.levels, 8)}."
            refuse(values, (codes < 0) & values.notna().to_numpy(), "has an unseen level", remedy)
        return np.where(codes < 0, np.nan, codes)


def is_calendar(values: pd.Series, subject: Ints, time: Floats) -> bool:
    """Whether a crossed column holds dates, or numbers that grow with the time in every subject.

    Numbers that each belong to one time are labels of occasions, such as a site's trials, and tell no more.
    """
    values = plain(values)
    if not holds_numbers(values):
        return _holds_times(values) or bool(pd.Series(values.unique()).astype(str).str.match(_DATE).all())
    order, numbers = np.lexsort((time, subject)), to_numbers(values)
    follows = (np.diff(subject[order]) == 0) & (np.diff(time[order]) > 0)
    is_label = pd.Series(time).groupby(numbers).nunique().max() == 1
    return bool(follows.any() and (np.diff(numbers[order])[follows] > 0).all() and not is_label)


def _holds_times(values: pd.Series) -> bool:
    return values.dtype.kind in "mM" or pd.api.types.infer_dtype(values) in _TIMES


def _refuse_numbers_as_text(values: pd.Series) -> None:
    """One stray word turns a column of numbers into text, which would become a factor of many levels."""
    numbers = pd.to_numeric(values.astype(object), errors="coerce")
    if numbers.nunique() > 10 and numbers.notna().mean() > 0.8:
        remedy = (
            f"Correct it, or {either('make the column categorical', 'name it in --factors')} if it is a "
            "factor."
        )
        refuse(values, numbers.isna().to_numpy(), "is not a number", remedy)
        warn(f"Column {values.name!r} holds numbers as text, and is taken as a factor.", DataWarning)
    levels = pd.Series(values.unique()).astype(str)
    if len(levels) > 10 and levels.str.match(_DATE).all():
        warn(f"Column {values.name!r} holds dates as text, and is taken as a factor.", DataWarning)


@dataclass(frozen=True)
class Response:
    name: Hashable
    family: str
    levels: pd.Index | None = None  # of a binary response that is not 0 and 1; the second counts as 1

    @staticmethod
    def learn(values: pd.Series, family: str) -> "Response":
        if not FAMILIES[family].has_classes or holds_numbers(plain(values)):
            return Response(values.name, family)
        levels = sorted_levels(values)
        if len(levels) != 2:
            raise DataError(
                f"The binary response {values.name!r} needs two levels, and has {listing(levels, 5)}."
            )
        return Response(values.name, family, levels[::-1] if str(levels[0]).casefold() in _YES else levels)

    def read(self, values: pd.Series, trials: Floats) -> Floats:
        if self.levels is not None:
            return Variable(self.name, "response", self.levels).read(values)
        y = to_numbers(values)
        for impossible in FAMILIES[self.family](trials=trials).out_of_support(y):
            refuse(values, *impossible)
        return y


@dataclass(frozen=True)
class DispersionModel:
    """Functions of one column, with mean zero in the fit. They are constant beyond its range."""

    name: Hashable
    variable: int | None  # None for the time
    ends: tuple[float, float]  # of the values, or of a factor's codes
    basis: Spline

    @staticmethod
    def learn(
        name: Hashable, variable: int | None, values: Floats, levels: pd.Index | None
    ) -> "DispersionModel":
        distinct, counts = np.unique(values, return_counts=True)
        if len(distinct) < 2:
            raise DataError(f"Column {name!r} needs at least two values for {quoted('variance_by')}.")
        if levels is not None and len(levels) > _MOST_LEVELS:
            raise DataError(
                f"Column {name!r} has {len(levels):,} levels. {quoted('variance_by')} takes {_MOST_LEVELS}."
            )
        if (levels is not None or len(distinct) <= _N_KNOTS) and (few := counts < _FEWEST_RESPONSES).any():
            which = f"level {listing(levels[few])}" if levels is not None else "a value"
            raise DataError(
                f"Column {name!r} has fewer than {_FEWEST_RESPONSES} responses at {which}, too few for a "
                f"variance. Join such levels with others, or leave {quoted('variance_by')} out."
            )
        nodes = (distinct - distinct[0]) / np.ptp(distinct)
        table = np.eye(len(nodes)) if levels is not None or len(nodes) <= _N_KNOTS else None
        if table is None:  # The spline is in the ranks, so that a long tail of values cannot swing it.
            ranks = np.linspace(0, 1, min(_N_NODES, len(nodes)))
            table = CubicSpline(np.linspace(0, 1, _N_KNOTS), np.eye(_N_KNOTS), bc_type="natural")(ranks)
            nodes = np.quantile(nodes, ranks)
        centre = interpolate(nodes, table)((values - distinct[0]) / np.ptp(distinct)).mean(axis=0)
        return DispersionModel(
            name,
            variable,
            (float(distinct[0]), float(distinct[-1])),
            interpolate(nodes, (table - centre)[:, 1:]),
        )

    def columns(self, values: Floats) -> Floats:
        """An unknown value is infinite, and has the typical variance."""
        return (
            self.basis((values - self.ends[0]) / (self.ends[1] - self.ends[0])) * ~np.isinf(values)[:, None]
        )
