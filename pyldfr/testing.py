"""For tests that hold a fitted model to R."""

import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from pyldfr._data.columns import as_frame
from pyldfr._export.answers import unwarned
from pyldfr._models.internals import model_of
from pyldfr._models.regression import Regression
from pyldfr._r.installation import find_installation
from pyldfr._r.rscript import run_script
from pyldfr._results.fitted_rows import fitted_frame
from pyldfr._support.options import Table
from pyldfr._verify import verify
from pyldfr.errors import BackendError, OptionError

__all__ = ["assert_matches_r"]

_TABLES = ("fitted", "coefficients", "variances", "effect", "gamma")
_NUMBERS = ("fitted", "estimate", "se", "lower", "upper", "p_value", "variance")


def assert_matches_r(
    model: Regression, data: Table, *, script: str | os.PathLike[str] | None = None, rtol: float = 5e-3
) -> None:
    """Raise an AssertionError that shows the differences, unless R gives the model's results.

    Without a `script` this is a strict `verify`, with its own tolerances.

    A script of your own runs in an empty folder, where `visits.csv` is `data`, with its own names and order
    of rows. Each of these files that it writes is compared. It must write at least one, and no other CSV:

    - `fitted.csv`, with a column `fitted` and a row for each row of the data: `predict(data)`;
    - `coefficients.csv`, with `term` and any of `estimate`, `se`, `lower`, `upper` and `p_value`;
    - `variances.csv`, with `term` and `variance`;
    - `effect.csv` and `gamma.csv`, with the columns of `effect(1)` and `gamma_interval()`, at any times.

    Args:
        model: A fitted regression.
        data: The frame that it was fitted to.
        script: The path of an R script.
        rtol: The largest difference allowed. It is a share of the fitted values' standard deviation, of each
            coefficient's size plus its standard error, of that standard error itself, and otherwise of a
            column's largest value.
    """
    __tracebackhide__ = True  # pytest then points at the caller's line.
    if script is None:
        if not (report := verify(model, data, strict=True)).passed:
            raise AssertionError(str(report))
        return
    if not Path(script).is_file():
        raise OptionError(f"There is no R script at {script}.")
    if "R" not in (installed := find_installation()).versions:
        raise BackendError(str(installed.obstacle))
    frame = fitted_frame(model_of(model), as_frame(data))
    with tempfile.TemporaryDirectory() as name, unwarned():
        frame.to_csv(Path(name, "visits.csv"), index=False)
        if (run := run_script(Path(script), "running your script", Path(name))).returncode:
            raise AssertionError(f"The script {script} stopped:\n{run.stderr}")
        paths = [path for table in _TABLES if (path := Path(name, f"{table}.csv")).exists()]
        known = ", ".join(f"{table}.csv" for table in _TABLES)
        if not paths:
            raise AssertionError(f"The script {script} wrote none of {known}.")
        if others := sorted({*Path(name).glob("*.csv")} - {*paths, Path(name, "visits.csv")}):
            raise AssertionError(f"The script {script} wrote {others[0].name}. Only {known} can be compared.")
        problems = [f"{path.name}: {text}" for path in paths for text in _problems(model, frame, path, rtol)]
    if problems:
        raise AssertionError("\n".join([f"pyldfr differs from {script}.", *problems]))


def _problems(model: Regression, frame: pd.DataFrame, path: Path, rtol: float) -> Iterator[str]:
    theirs = pd.read_csv(path, dtype={"term": str, "curve": str}, skip_blank_lines=False)
    ours, keys = _ours(model, frame, path.stem, theirs)
    columns = [name for name in _NUMBERS if name in theirs and name in ours]
    if lacking := [key for key in keys if key not in theirs and ours[key].nunique() > 1]:
        yield f"it lacks the column {lacking[0]!r}."
    elif not columns or not len(theirs):
        yield f"it has no numbers under any of the names {[name for name in _NUMBERS if name in ours]}."
    elif not keys and len(theirs) != len(ours):
        yield f"it has {len(theirs):,} rows, and the data have {len(ours):,}."
    else:
        keys = [key for key in keys if key in theirs]
        if keys == ["term"] and (unknown := [x for x in theirs["term"] if x not in set(ours["term"])]):
            yield f"pyldfr has no term {unknown[0]!r}. Its terms are {ours['term'].tolist()}."
            theirs = theirs[~theirs["term"].isin(unknown)].reset_index(drop=True)
        yield from _differences(_paired(ours, theirs, keys) if keys else ours, theirs, keys, columns, rtol)


def _ours(
    model: Regression, frame: pd.DataFrame, name: str, theirs: pd.DataFrame
) -> tuple[pd.DataFrame, list[str]]:
    """pyldfr's table, and the columns that label its rows."""
    schema = model_of(model).schema
    if name == "fitted":
        # R has no fitted value for a row without a response.
        is_fitted = ~np.isnan(schema.observed(frame))
        if "fitted" in theirs and len(theirs) == len(frame):
            is_fitted |= theirs["fitted"].notna().to_numpy()
        return pd.DataFrame({"fitted": np.where(is_fitted, model.predict(frame), np.nan)}), []
    if name in ("coefficients", "variances"):
        table = model.coefficients_ if name == "coefficients" else model.variances_
        return table.rename(index=str).rename_axis("term").reset_index(), ["term"]
    times = theirs[time].unique() if (time := str(schema.time)) in theirs else None
    tables = [
        (
            model.effect(1, times, curve=x.name)
            if name == "effect"
            else model.gamma_interval(times, curve=x.name)
        )
        .rename(columns=str)
        .assign(curve=x.name)
        for x in schema.curves
    ]
    table = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()
    return table, [column for column in table if column not in _NUMBERS]


def _paired(ours: pd.DataFrame, theirs: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """pyldfr's row for each of R's, or NaN if it has none. Labels are compared as R prints them."""

    def labels(table: pd.DataFrame) -> pd.MultiIndex:
        spelt = (
            x.map("{:.9g}".format) if x.dtype.kind in "iuf" else x.astype(str) for _, x in table[keys].items()
        )
        return pd.MultiIndex.from_arrays(list(spelt))

    return ours.set_axis(labels(ours)).reindex(labels(theirs)).reset_index(drop=True)


def _differences(
    ours: pd.DataFrame, theirs: pd.DataFrame, keys: list[str], columns: list[str], rtol: float
) -> Iterator[str]:
    for column in columns:
        mine, yours = ours[column], pd.to_numeric(theirs[column], errors="coerce")
        if column in ("fitted", "p_value"):
            size = mine.std() if column == "fitted" else 1.0
        elif "p_value" in ours:  # The coefficients each have their own unit.
            size = ours["se"] + ours["estimate"].abs() * (column != "se")
        else:
            size = mine.abs().max()
        agrees = ((mine - yours).abs() <= rtol * size) | (mine.isna() & yours.isna() & (not keys))
        if not agrees.all():
            shown = theirs[keys].assign(pyldfr=mine, R=yours, difference=mine - yours)[~agrees]
            worst = shown.sort_values("difference", key=abs, ascending=False, na_position="first").head(5)
            yield f"{column!r} differs in {len(shown):,} of {len(agrees):,} rows, and most in these:\n{worst}"
