"""R's .rds and .RData files. The package rdata parses them; its converter knows no matrix columns."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import timedelta, timezone
from functools import partial
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from pyldfr._io.files.limits import check_bytes, check_cells, check_shape
from pyldfr._io.files.options import Options, Table
from pyldfr._io.files.source import failures_as_damage
from pyldfr._io.files.typed import assemble
from pyldfr._support.installers import import_extra
from pyldfr._support.messages import option, warn
from pyldfr.errors import DataError, DataWarning

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}
_LAST_NUMBER = re.compile(r"(?:(?<![^_])-)?\d+(?:[.:]\d+)*(?:e[-+]\d+)?$")
# As in "900 nm", "X900.nm" and "4000 cm-1".
_WITH_UNIT = re.compile(r"((?:(?<![^_])-)?\d+(?:\.\d+)?)([ ._]?[(\[]?[^\W\d_].*)")
_POSIX_ZONE = re.compile(r"(?:[A-Za-z]{3,}|<[^>]+>)([-+]?)([01]?\d)(?::(\d\d))?")
# The parser lacks raw vectors, some of R's own environments, and numbers in hexadecimal.
_VALID_IN_R = re.compile(r"^Type .* not implemented|^2(?:4[789]|5[02]) is not a valid|float: '-?0x")
_LATIN1, _UTF8, _S4 = 4, 8, 16  # R's flags on a string, and on an object
_PLAIN_LISTS = {"AsIs", "list", "vctrs_list_of", "vctrs_vctr"}


def read_r_data(content: bytes, options: Options) -> Table:
    parser = import_extra("rdata.parser", "files")
    check_bytes(len(content), copies=8)
    # Each string becomes some 400 bytes of Python objects. This is how most strings begin.
    check_cells(content.count(b"\0\4\0\x09"), bytes_each=500)
    is_workspace = content.startswith(b"RD")
    with failures_as_damage("R file"):
        try:
            parsed = parser.parse_data(
                content,
                extension=".rda" if is_workspace else ".rds",
                altrep_constructor_dict=_expanders(parser.DEFAULT_ALTREP_MAP),
            )
        except (NotImplementedError, ValueError) as error:
            if not _VALID_IN_R.search(str(error)):
                raise
            raise DataError(
                f"The R file holds an object that only R can read ({error}). In R, save the data frame "
                "alone, without columns of raw bytes, with saveRDS() and its default options."
            ) from None
        reader = _Reader(
            options.encoding or parsed.extra.encoding or options.fallback.get("encoding") or "utf-8", options
        )
        objects = reader.pairs(parsed.object) if is_workspace else {options.sheet or "": parsed.object}
        frames = [name for name, value in objects.items() if "data.frame" in reader.attribute(value, "class")]
        columns = list(reader.columns(frame := objects[options.choose(frames, "data frame")]))
        return assemble(columns + reader.row_names(frame, dict(columns)), options)


def _expanders(constructors: dict[bytes, Callable[[Any], Any]]) -> dict[bytes, Callable[[Any], Any]]:
    """R stores 1:1e9 in a few bytes, and the parser would write it out."""
    total = 0

    def bounded(constructor: Callable[[Any], Any]) -> Callable[[Any], Any]:
        def expand(state: Any) -> Any:
            nonlocal total
            total += abs(int(state.value[0]))
            check_cells(total, bytes_each=48)
            return constructor(state)

        return expand

    found = {
        name: bounded(make) if name.startswith(b"compact") else make for name, make in constructors.items()
    }
    return found | {b"deferred_string": partial(_numbers_as_text, constructors[b"deferred_string"])}


def _numbers_as_text(constructor: Callable[[Any], Any], state: Any) -> Any:
    """R keeps the numbers of as.character(x), and the parser would spell their NA as a word."""
    numbers = state.value[0]
    missing = np.isnan(_floats(numbers.value))
    numbers.value = np.where(missing, 0, np.ma.getdata(numbers.value))
    info, strings = constructor(state)
    for j in np.flatnonzero(missing):
        strings[j].value = None
    return info, strings


class _Reader:
    """Walks the parser's tree of R objects."""

    def __init__(self, encoding: str, options: Options) -> None:
        self.options = options
        self.encoding = encoding  # of the strings that carry no flag

    def columns(self, frame: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
        names = self.attribute(frame, "names") or range(1, len(frame.value) + 1)
        for own_name, column in zip(names, frame.value, strict=True):
            name = f"{prefix}{own_name}"
            shape = self.attribute(column, "dim")
            if "data.frame" in self.attribute(column, "class"):
                yield from self.columns(column, prefix=f"{name}_")
            elif len(shape) != 2 and not self.options.wants(name):
                yield name, range(shape[0] if shape else len(column.value))
            elif len(shape) > 2:
                raise DataError(f"Column {name!r} is an array of {len(shape)} dimensions. Make it a matrix.")
            elif len(shape) == 2 and shape[1] != 1:
                check_shape(shape[0], shape[1], bytes_each=24)
                matrix = np.asarray(self.vector(name, column)).reshape(shape, order="F")
                yield from zip(self.matrix_names(name, column, shape[1]), matrix.T, strict=True)
            else:
                yield name, self.vector(name, column)

    def row_names(self, frame: Any, columns: dict[str, Any]) -> list[tuple[str, Any]]:
        """Unless they are the rows' numbers, in this table or in a larger one. Years are no such numbers."""
        names = self.attribute(frame, "row.names")
        numbers = pd.to_numeric(pd.Series(names, dtype=object), errors="coerce")
        is_years, is_counted = numbers.between(1000, 2200).all(), (numbers.fillna(0) % 1 == 0).all()
        if (
            not names
            or names[0] is None
            or "row_name" in columns
            or (numbers.notna().all() and is_counted and not is_years)
        ):
            return []
        return [("row_name", numbers if is_years else names)]

    def matrix_names(self, name: str, matrix: Any, width: int) -> list[str]:
        """The numbers in the matrix's own column names give the grid; failing that, 1, 2, ..."""
        dimnames = self.pairs(matrix.attributes).get("dimnames")
        own = self.values(dimnames.value[1]) if dimnames is not None else []
        own = [str(label).removeprefix(name) for label in own]
        points = [match[0] for match in map(_LAST_NUMBER.search, own) if match]
        measures = [match for match in map(_WITH_UNIT.search, own) if match]
        if len(set(points)) < width and len({match[2] for match in measures}) == 1:
            points = [match[1] for match in measures]
        return [f"{name}_{point}" for point in (points if len(set(points)) == width else range(1, width + 1))]

    def vector(self, name: str, column: Any) -> Any:
        kind, classes = column.info.type.name, self.attribute(column, "class")
        if column.info.gp & _S4 or (kind == "VEC" and {*classes} - _PLAIN_LISTS):
            kind = "an object"  # It keeps a part of its value, or its grid, in slots or attributes.
        if kind == "STR":
            declared = self.attribute(column, "na_values")
            return [None if text in declared else text for text in self.values(column)]
        if kind == "VEC":
            if all(item.info.type.name in ("REAL", "INT", "NILVALUE") for item in column.value):
                return [None if item.value is None else _floats(item.value) for item in column.value]
        elif "integer64" in classes:  # bit64 keeps its integers in the bits of doubles.
            whole = column.value.view(np.int64)
            gaps = whole == np.iinfo(np.int64).min
            return pd.arrays.IntegerArray(whole, gaps) if gaps.any() else whole
        elif kind in ("REAL", "INT", "LGL"):
            return self.numbers(name, column, classes)
        raise DataError(
            f"Column {name!r} is of a kind that cannot be read ({', '.join(classes) or kind}). "
            "In R, turn it into numbers, text, a factor, a Date or a POSIXct, or leave it out."
        )

    def numbers(self, name: str, column: Any, classes: list[str]) -> Any:
        real, (low, high) = _floats(column.value), self.attribute(column, "na_range") or (np.inf, -np.inf)
        # haven keeps the codes that an SPSS file declares missing beside the values.
        real[np.isin(real, self.attribute(column, "na_values")) | ((low <= real) & (real <= high))] = np.nan
        if "factor" in classes:
            levels = self.attribute(column, "levels")
            labels = [None if np.isnan(code) else levels[int(code) - 1] for code in real]
            known = [level for level in dict.fromkeys(levels) if level is not None]
            return pd.Categorical(labels, known, ordered="ordered" in classes)
        if "Date" in classes:
            return _duration(real * _SECONDS["days"]) + np.datetime64(0, "us")
        if "POSIXct" in classes:
            times = pd.DatetimeIndex(_duration(real) + np.datetime64(0, "us"), tz="UTC")
            return _in_zone(name, times, next(iter(self.attribute(column, "tzone")), "") or "")
        if "difftime" in classes and self.attribute(column, "units"):
            return _duration(real * _SECONDS[self.attribute(column, "units")[0]])
        if column.info.type.name == "LGL" and not np.isnan(real).all():
            return pd.array(real, dtype="boolean") if np.isnan(real).any() else real.astype(bool)
        return real if column.info.type.name == "REAL" or np.isnan(real).any() else real.astype(np.int64)

    def attribute(self, value: Any, name: str) -> list[Any]:
        return self.values(self.pairs(value.attributes).get(name))

    def values(self, vector: Any) -> list[Any]:
        if vector is None or vector.value is None:
            return []
        if vector.info.type.name == "STR":
            return [self.string(item) for item in vector.value]
        return vector.value.tolist()

    def pairs(self, pairlist: Any) -> dict[str, Any]:
        found = {}
        while pairlist is not None and pairlist.info.type.name == "LIST":
            symbol = pairlist.tag.referenced_object or pairlist.tag
            found[str(self.string(symbol.value))], pairlist = pairlist.value
        return found

    def string(self, item: Any) -> str | None:
        if item.value is None:
            return None
        flags = item.info.gp
        encoding = "utf-8" if flags & _UTF8 else "latin-1" if flags & _LATIN1 else self.encoding
        try:
            return item.value.decode(encoding)
        except UnicodeError:
            raise DataError(
                f"The text {item.value[:40]!r} is not valid {encoding}. "
                f"Name its encoding with {option('encoding')}, such as 'cp1252'."
            ) from None


def _in_zone(name: str, times: pd.DatetimeIndex, zone: str) -> pd.DatetimeIndex:
    if posix := _POSIX_ZONE.fullmatch(zone):  # which counts westwards, so that UTC+2 is behind UTC
        west = int(f"{posix[1]}1") * timedelta(hours=int(posix[2]), minutes=int(posix[3] or 0))
        return times.tz_convert(timezone(-west))
    with suppress(KeyError, ValueError, OSError):
        return times.tz_convert(zone if zone == "UTC" else ZoneInfo(zone))
    if zone or not times.dropna().is_normalized:
        why = (
            f"the unknown time zone {zone!r}"
            if zone
            else "no time zone, so that R shows it in the computer's"
        )
        warn(
            f"Column {name!r} has {why}. It is given in UTC, whose days and hours may not be the study's. "
            'In R, set attr(x, "tzone") to a zone such as "Europe/Paris", and save the file again.',
            DataWarning,
        )
    return times


def _floats(values: Any) -> Any:
    real = np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
    return np.where(np.isnan(real), np.nan, real)  # R's NA is a NaN that makes numpy's arithmetic warn.


def _duration(seconds: Any) -> Any:
    return np.where(np.abs(seconds) < 9e12, seconds * 1e6, np.nan).round().astype("timedelta64[us]")
