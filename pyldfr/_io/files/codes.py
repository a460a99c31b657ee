"""Cells that stand for a number or for a gap, such as High or -9999."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from pyldfr._io.files.names import NamePatterns, fold
from pyldfr._io.files.numbers import is_number
from pyldfr._io.files.text import Column, among
from pyldfr._support.messages import quoted
from pyldfr.errors import OptionError


class ValueCodes:
    """Words match in any case. Text such as "-9999" counts as that number."""

    def __init__(self, codes: object = None) -> None:
        codes = {} if codes is None else codes
        if not isinstance(codes, Mapping) or not all(isinstance(x, Real | None) for x in codes.values()):
            raise OptionError(
                f"{quoted('codes')} must give a number or None for each code, such as High, not {codes!r}."
            )
        self._words: dict[str, float] = {}
        self._numbers: dict[float, float] = {}
        for code, meaning in codes.items():
            number = pd.to_numeric(str(code), errors="coerce")
            meaning = np.nan if meaning is None else float(meaning)
            if pd.isna(number):
                self._words[fold(code)] = meaning
            else:
                self._numbers[float(number)] = meaning

    def split(self, column: Column, *, is_measured: bool = False) -> tuple[Column, pd.Series | None]:
        """The column without its coded words, and their meanings. Among labels, High is one more label."""
        found = (
            {cell: self._words[fold(cell)] for cell in column.values if fold(cell) in self._words}
            if self._words
            else {}
        )
        if not found:
            return column, None
        rest = [cell for cell in column.values if cell not in found]
        if not (is_measured or any(map(is_number, rest))):
            return column, None
        cells = pc.if_else(among(column.cells, list(found)), "", column.cells).cast(column.cells.type)
        return replace(column, cells=cells), column.spread(found, float)

    def decode(self, frame: pd.DataFrame, only: NamePatterns | None = None) -> pd.DataFrame:
        """With the coded numbers replaced, in every column of numbers or `only` in some."""
        if self._numbers:
            numeric = frame.select_dtypes("number", exclude="timedelta")
            for name in numeric.columns[numeric.isin(list(self._numbers)).any()]:
                if only is None or name in only:
                    frame[name] = frame[name].astype(float).replace(self._numbers)
        return frame
