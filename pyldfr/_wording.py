"""The library's messages in the command line's words: flags in place of Python's arguments."""

import re
from dataclasses import fields

from pyldfr._estimators.ldfr import LDFR

_READING = ("dayfirst", "decimal", "encoding", "sheet", "header", "text")
_ASKING = "change window times curve part lag average versus_time versus_by ratio from_curve"
_PREDICTING = "level kind scale history"
_RESHAPING = "timestamp position value outcomes every day_starts"
_ARGUMENTS = "|".join(
    [*(field.name for field in fields(LDFR)), *_READING, *f"{_ASKING} {_PREDICTING} {_RESHAPING}".split()]
)

_PHRASES = {
    "curves=None": "--no-curves",
    "dayfirst=True": "--dayfirst",
    "dayfirst=False": "--monthfirst",
    "Set the option dayfirst to True or False": "Give --dayfirst or --monthfirst",
    "make the column categorical": "name it in --factors",
    "make it categorical": "name it in --factors",
    ", as in (dates - start) / pd.Timedelta(days=1)": "",
    ", or give the columns and their grid with Curve(columns, grid)": "",
    "; read_visits() understands other spellings than 2024-12-31": "",
    " For local days and hours, use its .dt.tz_convert(zone).": "",
    "checks()": "`pyldfr tests`",
    "effect()": "`pyldfr effect`",
    "verify()": "`pyldfr verify`",
    "the frame": "the file",
    "The frame": "The file",
    "same frame": "same file",
}
_PYTHON = re.compile(
    rf"(?P<phrase>{'|'.join(map(re.escape, _PHRASES))})"
    rf"|\b(?P<argument>{_ARGUMENTS})=(?P<value>'[^']*'|-?\w+(?:\.\d+)?)"
    rf"|`(?P<quoted>{_ARGUMENTS})`"
    rf"|\b[Tt]he option (?P<option>{_ARGUMENTS})\b"
    r"|\b(?P<bare>n_components|visit_effect)\b"
    r"|(?<!\w)'[^'\n]*'(?!\w)"  # the user's own text, which stays as it is
)
_QUOTED_WORD = re.compile(r"'\w+'")  # needs no quotes in a shell


def with_flags(message: object) -> str:
    return _PYTHON.sub(_replacement, str(message))


def _replacement(found: re.Match[str]) -> str:
    if found["phrase"]:
        return _PHRASES[found["phrase"]]
    name, value = found["argument"] or found["quoted"] or found["option"] or found["bare"], found["value"]
    if name is None:
        return found[0]
    flag = "--" + name.replace("_", "-")
    if value in (None, "True"):
        return flag
    return f"{flag} {value[1:-1] if _QUOTED_WORD.fullmatch(value) else value}"
