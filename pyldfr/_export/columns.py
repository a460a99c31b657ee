"""The visits as R will read them: under the user's names, as far as those are safe to write in R code."""

import re
import unicodedata
from collections.abc import Hashable

import numpy as np
import pandas as pd

from pyldfr._data.clock import Clock
from pyldfr._data.schema import Visits
from pyldfr._data.variables import Variable
from pyldfr._numerics.arrays import Floats
from pyldfr._results.model import Model

# R's reserved words, the names that nlme takes for constants, and two of our own.
_RESERVED = re.compile(
    r"if|else|repeat|while|function|for|in|next|break|TRUE|FALSE|NULL|Inf|NaN|NA|NA_[a-z]+_|pi|T|F"
    r"|pyldfr|Intercept"
)
_LONGEST = 40


class Columns:
    """The names in R of a model's columns, with their values and the key to both."""

    def __init__(self, model: Model, visits: Visits) -> None:
        schema = model.schema
        self.values: dict[str, Floats | pd.Index] = {}
        self._key: list[tuple[str, str, int | str, str]] = []
        self._taken: set[str] = set()
        self._known: dict[tuple[str, bytes, str], str] = {}

        subject = "subject" if schema.subject is None else schema.subject
        self.subject = self._add(subject, visits.subject, schema.subjects, shared=False)
        self.time = self.new(schema.time if schema.has_time else "time")
        self.values[self.time] = _times(schema.clock, visits.time)
        self._key.append((self.time, str(schema.time), "", _unit(schema.clock, self.values[self.time])))
        self.response = self._add(model.response.name, visits.response, None)
        if model.response.levels is not None:  # It stays a number, and so the key's codes are empty.
            self._key[-1] = (*self._key[-1][:3], f"1 is {model.response.levels[1]}")
        self.group = None
        if schema.groups is not None:
            codes = np.where(visits.group < 0, np.nan, visits.group)
            self.group = self._add(schema.group, codes, schema.groups, shared=False)
        self.variables = [
            self._add(variable.name, codes_of(variable, values), variable.levels)
            for variable, values in zip(schema.variables, visits.variables.T, strict=True)
        ]
        self.roles = {v.role: name for v, name in zip(schema.variables, self.variables, strict=True)}
        self.curves = [self.new(layout.name) for layout in schema.curves]
        self._key += [(own, c.name, "", "") for own, c in zip(self.curves, schema.curves, strict=True)]

        self.t, self.all, self.spread = self.new("t"), self.new("all"), []
        if (spread := schema.distribution(visits).spread_columns) is not None:
            self.spread = [self.new(f"spread_{j}") for j in range(1, spread.shape[1] + 1)]
            self.values |= dict(zip(self.spread, spread.T, strict=True))

        self._shared_terms(model, visits)

    def _shared_terms(self, model: Model, visits: Visits) -> None:
        """The levels of each crossed effect, and the times and paths of each process."""
        self.crossed: dict[str, str] = {}
        self.processes: dict[str, tuple[str, str | None]] = {}
        for factor in model.formula.crossed:
            codes = factor.codes(visits)
            if factor.variable is None:
                name = self._add(
                    "time_effect", np.where(codes < 0, np.nan, codes), pd.RangeIndex(factor.size)
                )
            self.crossed[factor.name] = name = (
                name if factor.variable is None else self.variables[factor.variable]
            )
            if factor.steps is not None:
                begins = np.isinf(factor.steps)
                time, path = np.cumsum(np.where(begins, 0, factor.steps))[codes], np.cumsum(begins)[codes]
                is_own = factor.variable is None and not factor.pooled
                self.processes[factor.name] = (
                    self.t if is_own else self._add(f"{name}_time", time, None),
                    self._add(f"{name}_path", path, None) if begins[1:].any() else None,
                )

    def scaling(self) -> str:
        """The code that puts the time on the scale from 0 to 1."""
        time = f"visits${self.time}"
        if self.values[self.time].min() == self.values[self.time].max():
            return f"visits${self.t} <- 0 # Each subject has one row."
        time = f"as.numeric(as.Date({time}))" if isinstance(self.values[self.time], pd.Index) else time
        return f"time <- {time}\nvisits${self.t} <- (time - min(time)) / diff(range(time))"

    @property
    def key(self) -> pd.DataFrame:
        return pd.DataFrame(self._key, columns=["column", "name", "code", "label"])

    def new(self, wanted: Hashable) -> str:
        """A name that is free, and of letters, digits, dots and underscores only."""
        plain = unicodedata.normalize("NFKD", str(wanted)).encode("ascii", "ignore").decode()
        name = re.sub(r"[^A-Za-z0-9.]+", "_", plain)[:_LONGEST].strip("_")
        name = name if name[:1].isalpha() else f"x{name}"
        while name in self._taken or _RESERVED.fullmatch(name):
            name += "_"
        self._taken.add(name)
        return name

    def _add(self, name: Hashable, values: Floats, levels: pd.Index | None, *, shared: bool = True) -> str:
        """A column with several roles is written once, but for those that a resample numbers anew."""
        identity = str(name), values.tobytes(), str(levels)
        if shared and identity in self._known:
            return self._known[identity]
        column = self.new(name)
        self.values[column] = values if levels is None else pd.Index(values + 1).astype("Int64")
        labels = [("", "")] if levels is None else enumerate(levels, 1)
        self._key += [(column, str(name), code, str(label)) for code, label in labels]
        if shared:
            self._known[identity] = column
        return column


def codes_of(variable: Variable, values: Floats) -> Floats:
    """A crossed column of dates is held as times, and R is to have its levels."""
    if variable.clock is None:
        return values
    return np.where(np.isnan(values), np.nan, np.searchsorted(variable.times, values))


def _times(clock: Clock, time: Floats) -> Floats | pd.Index:
    """The user's numbers or dates. Other times are in days since the first."""
    if clock.kind in ("integer", "number"):
        values, span = np.asarray(clock.restore(time), dtype=float), clock.span
    else:
        stamps = pd.Index(clock.restore(time))
        if clock.kind != "timedelta" and (dates := pd.DatetimeIndex(stamps)).is_normalized and not dates.tz:
            return dates.strftime("%Y-%m-%d")
        span = clock.span / pd.Timedelta(days=1)
        values = time * span
    return np.where(np.abs(values.round(6) - values) <= 1e-12 * span, values.round(6), values)


def _unit(clock: Clock, times: Floats | pd.Index) -> str:
    is_own = clock.kind in ("integer", "number") or isinstance(times, pd.Index)
    return "" if is_own else f"days since {clock.ends[0]}"
