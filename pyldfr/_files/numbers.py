"""Numbers as they are written with a decimal point or a decimal comma."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

_MINUS = "\N{MINUS SIGN}\N{EN DASH}\N{FULLWIDTH HYPHEN-MINUS}"
_SPACERS = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_POINT = ".\N{FULLWIDTH FULL STOP}"
# For each decimal mark, the ways to type it and the ways to group thousands beside it.
_SIGNS = {".": (_POINT, "," + _SPACERS), ",": (",", _POINT + _SPACERS)}

_NUMBER = {
    mark: re.compile(
        rf"[-+{_MINUS}]?(?:"
        rf"(?:\d+(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"
        rf"|[1-9]\d{{0,2}}(?:[{grouping}]\d{{3}})+(?:[{decimal}]\d*)?"
        r"|[iI]nf(?:inity)?|INF)"
    )
    for mark, (decimal, grouping) in _SIGNS.items()
}
_TO_PYTHON = {
    mark: str.maketrans(_MINUS + decimal, "-" * len(_MINUS) + "." * len(decimal), grouping)
    for mark, (decimal, grouping) in _SIGNS.items()
}
_NOT_WHOLE = re.compile(r"[.eEiI]")
_ZERO_PADDED = re.compile(r"^0\d", re.MULTILINE)


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def possible_marks(values: Sequence[str]) -> list[str]:
    """The decimal marks under which every value is a number: both for 12 and 1,234, one for 1,5."""
    if "".join(values).isdecimal():  # Wide files are often all counts, and this is far quicker.
        return list(_NUMBER)
    return [mark for mark, pattern in _NUMBER.items() if all(map(pattern.fullmatch, values))]


def parse_numbers(cells: Sequence[str], values: Sequence[str], mark: str) -> NDArray[Any] | None:
    """The cells as numbers, NaN where not among the distinct `values`. None if they are labels."""
    lines = "\n".join(values).translate(_TO_PYTHON[mark])
    plain = lines.splitlines()
    if plain and not _NOT_WHOLE.search(lines):
        gaps = len(set(cells)) > len(values)
        exact_digits = 15 if gaps else 18  # of float64 and of int64
        if _ZERO_PADDED.search(lines) or max(map(len, plain)) > exact_digits:
            return None
        if not gaps:
            whole = dict(zip(values, map(int, plain), strict=True))
            return np.fromiter(map(whole.get, cells), np.int64, len(cells))
    real = dict(zip(values, map(float, plain), strict=True))
    return np.array([real.get(cell, np.nan) for cell in cells])
