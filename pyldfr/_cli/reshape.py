"""`pyldfr reshape`: from a logger's files, or long ones, to a file that `pyldfr fit` takes."""

import os
import shlex
import subprocess
import sys
from pathlib import Path
from typing import Annotated, cast

import pandas as pd
import typer

from pyldfr._cli.flags import (
    CodesText,
    CsvOutput,
    DateOrderText,
    DayFirst,
    Decimal,
    Encoding,
    Header,
    Sheet,
    check_csv_output,
    in_panel,
    reading_options,
    split,
)
from pyldfr._data.curve_names import match_pattern, number_in
from pyldfr._io import reshape as _reshape
from pyldfr._io.files.write import write_csv
from pyldfr._io.reshape.sources import find_files
from pyldfr._support.options import Combine, Empty


def reshape(
    files: Annotated[
        list[str], typer.Argument(help="Readings, one a row: files, or patterns such as *.csv.")
    ],
    value: Annotated[list[str], in_panel("Columns", "What was measured. Repeat for several curves.")],
    subject: Annotated[
        str | None, in_panel("Columns", "The subject ids. A file without them takes its id from its name.")
    ] = None,
    timestamp: Annotated[
        list[str] | None,
        in_panel("Columns", "A logger's date and time. Repeat, or use commas, as in Date,Time."),
    ] = None,
    position: Annotated[
        str | None, in_panel("Columns", "Instead, a long file's positions on the curve.")
    ] = None,
    outcomes: Annotated[Path | None, typer.Option(help="A table with one row a subject and day.")] = None,
    time: Annotated[
        str, in_panel("Columns", "The outcomes' dates. With --position, the visits in both.")
    ] = "date",
    output: CsvOutput = None,
    shared: Annotated[
        str | None,
        in_panel(
            "Logger", "'all' if one logger serves all subjects, or a column of the outcomes, such as pen."
        ),
    ] = None,
    lags: Annotated[
        str | None, in_panel("Logger", "Take the time before each visit as its curve, such as 20D.")
    ] = None,
    lags_from: Annotated[
        str | None, in_panel("Logger", "Count the lags back from this day of each year, such as 05-15.")
    ] = None,
    combine: Annotated[str, in_panel("Logger", "mean or sum, of the readings within a step.")] = "mean",
    empty: Annotated[
        str | None, in_panel("Logger", "zero or gap: the sum of a step without a reading.")
    ] = None,
    day_starts: Annotated[
        str,
        in_panel("Logger", "The hour at which a day begins, as 14 or 14:00; -6 is 18:00 on the day before."),
    ] = "0",
    every: Annotated[
        str | None, in_panel("Logger", "The step, such as 30min. By default the logger's.")
    ] = None,
    id_pattern: Annotated[
        str | None, in_panel("Logger", "Where a file's name holds the id, as in 'sow_{id}_*'.")
    ] = None,
    dayfirst: DayFirst = None,
    date_order: DateOrderText = None,
    codes: CodesText = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    header: Header = None,
) -> None:
    """Turn logger files or long files, and their outcomes, into one row a visit, as CSV."""
    if bool(timestamp) == (position is not None):
        raise typer.BadParameter("Give either --timestamp, for a logger, or --position, for a long file.")
    paths, values = find_files(files), _names(value)
    check_csv_output(output, *paths, outcomes)
    visits = _reshape.reshape(
        paths,
        subject=subject,
        value=values,
        timestamp=_names(timestamp) or None,
        position=position,
        outcomes=outcomes,
        time=time,
        shared=True if shared == "all" else shared or False,
        day_starts=day_starts
        if ":" in day_starts or pd.isna(number_in(day_starts))
        else number_in(day_starts),
        every=every,
        lags=lags,
        lags_from=lags_from,
        combine=cast(Combine, combine),
        empty=cast(Empty | None, empty),
        id_pattern=id_pattern,
        **reading_options(dayfirst, date_order, decimal, encoding, sheet, header, codes=codes),
    )
    write_csv(visits, output)
    lines = list(visits.attrs["notes"])
    if output is not None:
        whose = "" if subject is None else f" of {visits[subject].nunique():,} subjects"
        lines.append(f"Wrote {len(visits):,} visits{whose} to {output}.")
        lines.append(f"Next:\n  {_fit_command(visits, output, subject, time)}")
    print(*lines, sep="\n", file=sys.stdout if output else sys.stderr)


def _names(given: list[str] | None) -> list[str]:
    """Commas part names, but not one such as "Temp, °C" or "Date Time, GMT+01:00", which has a space too."""
    return [name for text in given or [] for name in ([text] if ", " in text else split([text]))]


def _fit_command(visits: pd.DataFrame, file: Path, subject: str | None, time: str) -> str:
    """The response is filled in if only one column could be it."""
    names, patterns, taken = list(visits.columns), [], {subject, time}
    for value in visits.attrs["curves"]:
        ends = {name: str(name).removeprefix(f"{value}_") for name in match_pattern(f"{value}_*", names)}
        curve = [name for name, end in ends.items() if pd.notna(number_in(end))]
        # A column such as temp_max is no point of the curve.
        choices = [f"{value}_{end}" for end in ("*", "??:??", "??:??:??", "[-0-9]*")]
        patterns.append(next((one for one in choices if match_pattern(one, names) == curve), choices[0]))
        taken.update(map(str, curve))
    numeric = [str(name) for name in names if name not in taken and visits[name].dtype.kind in "biuf"]
    response = numeric[0] if len(numeric) == 1 else "RESPONSE"
    words = ["pyldfr", "fit", str(file), *(["--subject", subject] if subject else [])]
    words += [
        "--time",
        time if time in visits else str(visits.columns[bool(subject)]),
        "--response",
        response,
    ]
    words += [word for pattern in patterns for word in ("--curves", pattern)]
    words += [word for name in visits.attrs.get("crossed", ()) for word in ("--crossed", name)]
    if subject is None or "crossed" in visits.attrs:
        words += ["--method", "adaptive"]  # Its intervals are far shorter in such studies.
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)
