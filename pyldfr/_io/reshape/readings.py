"""From files and frames to one table of readings, each with its owner, its place and its numbers."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyldfr._data.columns import plain
from pyldfr._data.outliers import is_outlier
from pyldfr._io.files.cells import to_numbers
from pyldfr._io.files.codes import ValueCodes
from pyldfr._io.files.dates import Timestamps
from pyldfr._io.files.names import NamePatterns
from pyldfr._io.files.numbers import is_number
from pyldfr._io.files.options import Options
from pyldfr._io.reshape.ids import with_ids
from pyldfr._io.reshape.sources import Source, StackedTable, find_files, read_source
from pyldfr._io.reshape.times import UTC_OFFSET, offsets_of, stamps_of_all, time_numbers, with_visit_times
from pyldfr._support.messages import either, gathered, listing, option, warn
from pyldfr.errors import DataError, DataWarning, OptionError

ALL = "(all)"  # the column of ids where there is only one logger, or one subject
_DAY_IN_NAME = re.compile(r"(?i)day|doy")
_MOST_DAYS = 30_000  # Larger numbers are a spreadsheet's dates.
_MOMENT = "(moment)"  # a reading's time in UTC if that is known, so that the repeated hour of autumn differs


@dataclass(frozen=True)
class ReadingColumns:
    """The columns of the readings that the user named."""

    owner: Hashable  # whose readings they are: the subject, or what the subjects share
    time: Hashable
    values: list[Hashable]
    stamps: list[Hashable]
    position: Hashable = None
    counts_days: bool = False  # whether the stamps were such numbers, and are held as days since 1970

    def __post_init__(self) -> None:
        if bool(self.stamps) == (self.position is not None):
            raise OptionError(
                "Give either timestamp, for a logger's readings, or position, for a long table."
            )
        names = [self.owner, *self.stamps, *self.values]
        names += [self.time, self.position] if not self.stamps else [self.time] * (self.time == self.owner)
        if not self.values or not all(isinstance(x, Hashable) for x in names) or len(set(names)) < len(names):
            raise OptionError(f"Each role needs a column of its own, but they name {listing(names, 8)}.")

    @property
    def place(self) -> list[Hashable]:
        """The columns that tell an owner's readings apart."""
        return self.stamps or [self.time, self.position]


@dataclass(frozen=True)
class FileOptions:
    """The caller's options about files."""

    dayfirst: bool | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    header: int | None = None
    codes: Any = None
    id_pattern: str | None = None
    strict: bool = False  # A row without an id or a time is then refused, and not passed over.

    @property
    def options(self) -> Options:
        return Options(self.dayfirst, self.date_order, self.decimal, codes=ValueCodes(self.codes))

    def pick(self, *names: str) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names}


def read_readings(
    given: Any, roles: ReadingColumns, settings: FileOptions, outcomes: StackedTable | None, notes: list[str]
) -> tuple[StackedTable, ReadingColumns]:
    """The roles come back with one column of stamps, and with names in place of patterns."""
    files, options = find_files(given), settings.options
    if outcomes is not None:
        own = Path(outcomes.sources[0].name).resolve()  # A pattern such as *.csv finds the outcomes too.
        files = [file for file in files if not isinstance(file, Path) or file.resolve() != own] or files
    text = [roles.owner, roles.time, *roles.stamps]
    told = settings.pick("decimal", "encoding", "header", "codes") | {
        "text": text,
        "values": NamePatterns(roles.values),
        "stamp": NamePatterns(roles.stamps[:1]),
        "fallback": settings.pick("dayfirst", "date_order", "sheet"),
    }
    if settings.header is None and all(str(name).isdecimal() for name in [*roles.place, *roles.values]):
        told["header"] = 0
    sources = []
    with gathered() as about:
        for number, file in enumerate(files, 1):
            about(str(file) if isinstance(file, Path) else f"Frame {number}")
            source = read_source(
                file, f"Frame {number}", list(dict.fromkeys([*text, *roles.place, *roles.values])), **told
            )
            source.require([*roles.place, *roles.values])
            for name in roles.values:
                source = source.assign(name, _numbers(source, name, options))
            sources.append(source)
    if roles.owner == ALL:
        sources = [source.assign(ALL, 1) for source in sources]
    sources = with_ids(sources, roles.owner, outcomes, settings.id_pattern, notes)
    if counted := _as_day_counts(sources, roles.stamps, options):
        sources, roles = counted, replace(roles, counts_days=True)
    if roles.stamps:
        rows = _with_stamps(sources, roles.stamps, settings, notes).complete_in(
            [roles.owner], strict=settings.strict
        )
        _check_values(rows, roles.values)
    else:
        sources = [with_visit_times(one, roles.time, options, as_given=settings.strict) for one in sources]
        rows = StackedTable.of(sources).complete_in([roles.owner, *roles.place], strict=settings.strict)
    matched = {name for source in sources for name in source.headers}
    names = {
        name: re.sub(r"[*?]", "", str(name)).strip(" ,_(") or name if name in matched else name
        for name in roles.values
    }
    roles = replace(roles, stamps=roles.stamps[:1], values=list(names.values()))
    return replace(rows, frame=rows.frame.rename(columns=names)), roles


def without_repeats(rows: StackedTable, roles: ReadingColumns, combine: str) -> pd.DataFrame:
    """A reading that two downloads both hold counts once. Two values for one moment are told of."""
    keys = [roles.owner, _MOMENT] if roles.stamps else [roles.owner, *roles.place]
    if roles.stamps:
        rows = rows.assign(_MOMENT, Timestamps(rows.frame[roles.stamps[0]], rows.frame[UTC_OFFSET]).utc)
    if _is_ordered(rows.frame, keys) or not (again := rows.frame.duplicated(keys).to_numpy()).any():
        return rows.frame.drop(columns=_MOMENT, errors="ignore")
    source = pd.Series(rows.source_of_row, rows.frame.index)

    def in_an_earlier_source(columns: list[Hashable]) -> np.ndarray:
        groups = source.groupby(
            [rows.frame[name] for name in columns], dropna=False, observed=True, sort=False
        )
        return np.asarray(source != groups.transform("first"))

    overlap, copies = in_an_earlier_source(keys), in_an_earlier_source([*keys, *roles.values])
    done = "averaged" if combine == "mean" else "summed"
    if (differ := overlap & ~copies).any():
        warn(
            f"Readings that an earlier file has with another value were {done} with it: {differ.sum():,}, "
            f"such as {rows.place(differ)}. Check that the files belong to the same subject.",
            DataWarning,
        )
    twice = again & ~overlap
    if combine == "mean":
        # A row that only fills another column's gap is no second value.
        twice &= np.any([_differs(rows.frame, keys, name) for name in roles.values], axis=0)
    if roles.stamps and twice.any():
        warn(
            f"Readings at a moment that their file has already were {done} with the first: {twice.sum():,}, "
            f"such as {rows.place(twice)}. Look for two sensors or subjects in one file, for a clock that "
            "was set back, and for times without their seconds or their AM and PM.",
            DataWarning,
        )
    return rows.without(copies, "repeat a reading of an earlier file").frame.drop(
        columns=_MOMENT, errors="ignore"
    )


def _differs(frame: pd.DataFrame, keys: list[Hashable], name: Hashable) -> pd.Series:
    return frame[name].notna() & (frame[name] != frame.groupby(keys, observed=True)[name].transform("first"))


def _is_ordered(frame: pd.DataFrame, keys: list[Hashable]) -> bool:
    """Whether each owner's readings come in one run and strictly in time, as they mostly do."""
    if keys[-1] != _MOMENT:
        return False
    owner = np.diff(pd.factorize(frame[keys[0]])[0])
    return bool(
        ((owner > 0) | ((owner == 0) & (np.diff(frame[_MOMENT].to_numpy()) > np.timedelta64(0, "s")))).all()
    )


def _numbers(source: Source, name: Hashable, options: Options) -> pd.Series:
    values = given = plain(source.frame[name])
    if pd.api.types.infer_dtype(values) == "boolean":
        values = values.astype(float)
    if values.dtype.kind not in "biufmMc":
        column = source.column(name)
        if (parsed := to_numbers(column, options)) is None:
            rest = options.codes.split(column, is_measured=True)[0].values
            words = [cell for cell in rest if not is_number(cell)] or rest
            example = either(f"{{{words[0]!r}: None}}", f"{words[0]}=")
            raise DataError(
                f"Column {name!r} is not a number in every row: it holds {listing(words)} among its "
                f"numbers, first in {source.place(column.cells.index(words[0]).as_py())}. Correct such "
                f"cells, or give them a number or a gap in {option('codes')}, as in {example}."
            )
        values = parsed
    if not source.is_file or values is not given:  # The reader has applied the codes to its numbers.
        values = options.codes.decode(values.to_frame("value"))["value"]
    if values.dtype.kind == "f" and (infinite := np.isinf(values.to_numpy(float, na_value=np.nan))).any():
        raise DataError(
            f"Column {name!r} is infinite in {source.place(infinite.argmax())}. Correct it, or empty it."
        )
    return values


def _check_values(rows: StackedTable, names: Sequence[Hashable]) -> None:
    """Before they are averaged into a step, where no later check could tell them."""
    for name in [name for name in names if rows.frame[name].dtype.kind in "iuf"]:
        values = rows.frame[name].to_numpy(float, na_value=np.nan)
        if (odd := is_outlier(values)).any():
            shown = [f"{value:.7g}" for value in np.unique(values[odd])[:5]]
            example = either(f"{{{shown[0]}: None}}", f"{shown[0]}=")
            warn(
                f"Column {name!r} has values unlike all its others ({', '.join(shown)}): {odd.sum():,}, "
                f"first in {rows.place(odd)}. They were used as given. If they are not measurements, make "
                f"them gaps with {option('codes')}, as in {example}.",
                DataWarning,
            )


def _as_day_counts(sources: Sequence[Source], names: list[Hashable], options: Options) -> list[Source]:
    """The sources with dates for their numbers, if the column's name says that they count days."""
    if (
        len(names) != 1
        or not _DAY_IN_NAME.search(str(names[0]))
        or any(x.frame[names[0]].dtype.kind == "M" for x in sources)
    ):
        return []
    counts = [time_numbers(source, names[0], options) for source in sources]
    days = [x for x in counts if x is not None and x.abs().max() < _MOST_DAYS]
    if len(days) < len(sources):
        return []
    return [source.assign(names[0], as_dates(x)) for source, x in zip(sources, days, strict=True)]


def as_dates(days: pd.Series) -> pd.Series:
    return pd.to_datetime(days.astype(float), unit="D").dt.round("s").dt.as_unit("us")


def as_day_counts(dates: pd.Series) -> pd.Series:
    days = (dates - pd.Timestamp(0)) / pd.Timedelta(days=1)
    return days.astype(int) if (days % 1 == 0).all() else days


def _with_stamps(
    sources: Sequence[Source], names: list[Hashable], settings: FileOptions, notes: list[str]
) -> StackedTable:
    """The first of the columns becomes the whole timestamp, and the others go."""
    with gathered(named=False) as about:
        stamps = stamps_of_all(sources, names, settings.options, notes, about)
    for source, (clock, *_) in zip(sources, stamps, strict=True):
        unread = (clock.isna() & source.frame[names].notna().all(axis=1)).to_numpy()
        if unread.sum() > (0 if settings.strict else clock.count()):
            example = " ".join(map(str, source.frame[names].iloc[unread.argmax()]))
            raise DataError(
                f"{example!r} in {source.place(unread.argmax())} is not a date and a time, such as "
                "2024-01-31 14:05. If the date and the time have a column each, name both in "
                f"{option('timestamp')}."
            )
        if not clock.count():
            raise DataError(f"{source.name} has no date and time in {listing(names, 8)}.")
    timed = [
        replace(source, frame=source.frame.drop(columns=names[1:])).assign(names[0], own.clock)
        for source, own in zip(sources, stamps, strict=True)
    ]
    rows = StackedTable.of(timed).assign(UTC_OFFSET, offsets_of(sources, stamps, notes))
    if settings.strict:
        rows.complete_in(names[:1], strict=True)
    gone = [f"{source.name}, {source.unit} {line}" for source in sources for line in source.timeless]
    return rows.without(rows.frame[names[0]].isna().to_numpy(), "have no time", gone)
