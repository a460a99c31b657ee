"""Labels and column names that are the same but for their spelling: 007 and 7, w.1 and W_1."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Iterable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pyldfr._numerics.arrays import Ints
from pyldfr._support.messages import listing, warn
from pyldfr.errors import DataError, DataWarning

# A mark that only joins two parts. A sign before or after them is a part itself, as in -7 and A+.
_JOINT = re.compile(r"(?<=[^\W_])(?:[-/:,]| - )(?=[^\W_])|(?<=[^\W\d])\.|[#()]")
_PART = re.compile(r"\d+(?:\.\d+)*|[^\W\d_]+|[^\s_]")
_WHOLE = re.compile(r"0*(\d+?)(?:\.0+)?")


def find_labels(values: pd.Series, levels: pd.Index, *, quiet: bool = False) -> Ints:
    """The position of each value in `levels`, or -1.

    The id 7 is found as 7, 7.0 or "7". Another spelling, such as "007", is found with a warning, unless it
    could stand for two levels or `values` has both spellings.
    """
    codes, distinct = pd.factorize(values)
    numbers = distinct.dtype.kind in "iuf" and levels.dtype.kind in "iuf"
    distinct = pd.Index(distinct).astype(object)
    found = levels.astype(object).get_indexer(distinct)
    if (found < 0).any():
        by_text = {_text(level): position for position, level in enumerate(levels)}
        found[found < 0] = [by_text.get(_text(value), -1) for value in distinct[found < 0]]
    if (found < 0).any() and not numbers:
        for message in _find_respelt(distinct, levels, found):
            if not quiet:
                warn(f"Column {values.name!r} spells labels otherwise than the fit: {message}", DataWarning)
    return np.r_[found, -1][codes]


def refuse_respelt_columns(curve: str, columns: tuple[Hashable, ...], present: Iterable[Hashable]) -> None:
    """Raise if most of a curve's absent columns have look-alikes, lest the rows pass as having no curve."""
    alike = {_column_key(name): name for name in present}
    if 2 * len(alike) <= len(columns):
        return
    pairs = [(alike[key], name) for name in columns if (key := _column_key(name)) in alike]
    if 2 * len(pairs) > len(columns):
        raise DataError(
            f"The columns of the curve {curve!r} are spelt otherwise than in the fit: {pairs[0][0]!r} for "
            f"{pairs[0][1]!r}. Rename them, or drop them to go without the curves."
        )


def _find_respelt(distinct: pd.Index, levels: pd.Index, found: Ints) -> list[str]:
    """Fill in `found`, and say what was done."""
    alike = defaultdict(list)
    as_numbers = not all(isinstance(label, str) for label in (distinct[found < 0][0], *levels[:1]))
    for position, level in enumerate(levels):
        alike[label_key(level, as_numbers)].append(position)
    exact, same, apart = set(found), [], []
    for j in np.flatnonzero(found < 0):
        positions = alike.get(label_key(distinct[j], as_numbers), [])
        if len(positions) == 1 and positions[0] not in exact:
            found[j] = positions[0]
            same.append(j)
        elif positions:
            apart.append((distinct[j], levels[positions[0]]))
    messages = []
    if same:
        messages.append(
            f"{listing(distinct[same])} were taken for {listing(levels[found[same]])}. "
            "If they are others, give them labels that differ more."
        )
    if apart:
        given, fitted = zip(*apart, strict=True)
        messages.append(
            f"{listing(given)} look like {listing(fitted)}, but were taken as new. "
            "If they are the same, spell them as in the fit."
        )
    return messages


def label_key(label: Any, as_numbers: bool = False) -> tuple[str, ...]:
    """The words and numbers of a label. As text "1.10" is not "1.1", but it is the number 1.1."""
    text = _text(label).strip().casefold()
    if as_numbers and re.fullmatch(r"\d+\.\d+", text):
        text = text.rstrip("0") + "0"
    parts = _PART.findall(_JOINT.sub(" ", text))
    return tuple(whole[1] if (whole := _WHOLE.fullmatch(part)) else part for part in parts)


def lookalike_key(label: str) -> str:
    """The same for labels that a reader would hardly tell apart, such as "male" and "Male."."""
    return unicodedata.normalize("NFKC", label).casefold().rstrip(".")


def _column_key(name: Hashable) -> tuple[str, ...]:
    # R puts an X before a name that starts with a digit, and a dot for a colon or a bracket.
    text = re.sub(r"^X(?=\d)", "", str(name)).replace(":", ".")
    parts = [part for part in label_key(text) if part == "-" or part[0].isalnum()]
    return tuple(str(float(part)) if re.fullmatch(r"\d+\.\d+", part) else part for part in parts)


def as_text(values: pd.Series) -> pd.Series:
    """With 7.0 as "7", since a gap turns whole numbers into floats. What is missing stays so."""
    if isinstance(values.dtype, pd.StringDtype):
        return values
    codes, distinct = pd.factorize(values)
    text = pd.array([_text(label).strip() for label in distinct.astype(object)], dtype="string")
    return pd.Series(text.take(codes, allow_fill=True), values.index, name=values.name)


def _text(label: Any) -> str:
    whole = isinstance(label, Real) and not isinstance(label, bool) and float(label).is_integer()
    return str(int(label)) if whole else str(label)
