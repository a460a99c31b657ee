"""R's spelling of values and of calls.

Only numbers, our own words and the names that columns.py has made safe are put into R code.
"""

import re
import textwrap
from typing import Any

import numpy as np

_WIDTH = 90


def literal(value: Any, indent: int = 0) -> str:
    """R's spelling of numbers, flags, arrays, lists and our own words."""
    if isinstance(value, str):
        assert not re.search(r'["\\\n]', value)
        return f'"{value}"'
    if isinstance(value, dict):
        given = {name: item for name, item in value.items() if item is not None}
        return call(
            "list", [f"{_name(name)} = {literal(item, indent + 2)}" for name, item in given.items()], indent
        )
    if isinstance(value, list):
        return call("list", [literal(item, indent + 2) for item in value], indent)
    array = np.asarray(value)
    if array.ndim == 2:
        return f"matrix({literal(array.ravel(order='F'))}, {len(array)}, {array.shape[1]})"
    if array.dtype.kind == "U":
        items = list(map(literal, array.tolist()))
    elif array.dtype == bool:
        items = [str(x).upper() for x in array.ravel()]
    else:
        items = [f"{x:.15g}".replace("inf", "Inf").replace("nan", "NaN") for x in array.ravel().tolist()]
    if array.dtype.kind == "i" and len(items) > 2 and (np.diff(array) == 1).all():
        return f"{items[0]}:{items[-1]}"
    if not items:
        return "character()" if array.dtype.kind == "U" else "numeric()"
    return items[0] if len(items) == 1 else f"c({', '.join(items)})"


def call(function: str, arguments: list[str], indent: int) -> str:
    """On one line if it is short, and else with a line for each argument."""
    if len(short := f"{function}({', '.join(arguments)})") + indent < _WIDTH - 20 and "\n" not in short:
        return short
    margin = "\n" + " " * indent
    return f"{function}({','.join(f'{margin}  {argument}' for argument in arguments)}{margin})"


def summed(terms: list[str]) -> str:
    """The right side of a formula, broken only after a plus."""
    words = " ".join(f"{term} +".replace(" ", "\0") for term in terms)[:-2]
    return "\n      ".join(textwrap.wrap(words, _WIDTH - 20, break_long_words=False)).replace("\0", " ")


def _name(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z][\w.]*", name) else literal(name)
