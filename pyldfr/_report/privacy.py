"""What a report that is passed on should not give away: folders and, if asked, subject ids."""

import re
import shlex
import sys
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from pyldfr._models.internals import model_of, with_model
from pyldfr._models.ldfr import LDFR

HIDDEN = "(hidden)"
_ITEM = r"""(?:'[^']*'|"[^"]*"|[^\s,]+)"""
_NAMED_SUBJECTS = re.compile(rf"\b(Subject) {_ITEM}(?:, {_ITEM})*")
_QUOTED = re.compile(r"""(?<!\w)(['"])(.*?)\1(?!\w)""")
# Unquoted in a sentence, these are counts, rows and words, whatever the ids are.
_COMMONPLACE = re.compile(r"[\d.]{0,4}|[^\W\d]{1,2}")


def command_line(arguments: Sequence[str], paths: Iterable[Path | None]) -> str:
    """The command as typed, with each of `paths` cut down to its name."""
    known, words = set(paths), ["pyldfr"]
    for word in arguments:
        flag = found[0] if (found := re.match(r"--[\w-]+=|-o", word)) else ""
        path = Path(word.removeprefix(flag))
        words.append(flag + path.name if path in known else word)
    return shlex.join(words)


def without_ids_as_levels(model: LDFR) -> LDFR:
    """The subject's column, or a copy, may also be a factor, whose levels would label tables and plots."""
    fitted, schema = model_of(model), model_of(model).schema
    ids = set(schema.subjects.astype(str))
    variables = tuple(
        replace(v, levels=pd.Index([f"hidden-{k + 1}" for k in range(len(v.levels))], name=v.levels.name))
        if v.levels is not None and (v.name == schema.subject or set(v.levels.astype(str)) == ids)
        else v
        for v in schema.variables
    )
    return with_model(model, replace(fitted, schema=replace(schema, variables=variables)))


class Redactor:
    """Takes ids, and the folder that a remedy names, out of text that the report did not write itself."""

    def __init__(self, ids: Iterable[object]) -> None:
        self._ids = {str(one).strip().casefold() for one in ids}
        self._telling = {one for one in self._ids if not _COMMONPLACE.fullmatch(one)}

    def message(self, text: str) -> str:
        text = text.replace(sys.prefix, "ENVIRONMENT") if len(sys.prefix) > len("/usr") else text
        if not self._ids:
            return text
        text = _NAMED_SUBJECTS.sub(rf"\1 {HIDDEN}", text)
        text = _QUOTED.sub(lambda q: HIDDEN if q[2].strip().casefold() in self._ids else q[0], text)
        return _hide(text, self._telling)

    def file_name(self, name: str) -> str:
        """Here even a short id tells."""
        return _hide(name, self._ids)


def _hide(text: str, ids: set[str]) -> str:
    folded = text.casefold()
    for one in sorted((one for one in ids if one and one in folded), key=len, reverse=True):
        text = re.sub(rf"(?<![^\W_]){re.escape(one)}(?![^\W_])", HIDDEN, text, flags=re.IGNORECASE)
    return text
