"""Numbers as they are written with a decimal point or a decimal comma."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

_MINUS = "\N{MINUS SIGN}\N{EN DASH}"
_SPACERS = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_OTHER_MARK = {".": ",", ",": "."}

_NUMBER = {
    mark: re.compile(
        rf"[-+{_MINUS}]?(?:"
        rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
        rf"|[1-9]\d{{0,2}}(?:[{other}{_SPACERS}]\d{{3}})+(?:[{mark}]\d*)?"
        r"|[iI]nf(?:inity)?|INF)"
    )
    for mark, other in _OTHER_MARK.items()
}
_TO_PYTHON = {
    mark: str.maketrans(_MINUS + mark, "--.", other + _SPACERS) for mark, other in _OTHER_MARK.items()
}
_WHOLE = re.compile(r"[-+]?\d+")
_ZERO_PADDED = re.compile(r"0\d+")


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def possible_marks(values: Sequence[str]) -> list[str]:
    """The decimal marks under which every value is a number: both for 12 and 1,234, one for 1,5."""
    return [mark for mark, pattern in _NUMBER.items() if all(map(pattern.fullmatch, values))]


def parse_numbers(cells: Sequence[str], values: Sequence[str], mark: str) -> NDArray[Any] | None:
    """The cells as numbers, NaN where not among the distinct `values`. None if they are labels."""
    plain = "\n".join(values).translate(_TO_PYTHON[mark]).splitlines()
    if plain and all(map(_WHOLE.fullmatch, plain)):
        gaps = len(set(cells)) > len(values)
        exact_digits = 15 if gaps else 18  # of float64 and of int64
        if any(map(_ZERO_PADDED.fullmatch, plain)) or max(map(len, plain)) > exact_digits:
            return None
        if not gaps:
            whole = dict(zip(values, map(int, plain), strict=True))
            return np.array([whole[cell] for cell in cells], dtype=np.int64)
    real = dict(zip(values, map(float, plain), strict=True))
    return np.array([real.get(cell, np.nan) for cell in cells])
