"""A fitted model as text, HTML, a file, or an R script.

A folder with the data and an R script that repeats a fit under plain Rscript.

R builds a published fit from its curves (r_analysis), and an adaptive one from step 1's results (r_adaptive).
Any other model is handed over as its design, with fixed names for the columns. Subjects and levels are
numbered, and key.csv says what they stand for.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd

from pyldfr._data.schema import Visits
from pyldfr._export.r_adaptive import adaptive_files
from pyldfr._export.r_analysis import published_files
from pyldfr._export.r_columns import codes_of
from pyldfr._export.r_script import Files, design_script
from pyldfr._io.files.write import write_csv
from pyldfr._mixed.design import Design
from pyldfr._mixed.fit import R_ENGINES
from pyldfr._mixed.mgcv import POSITIVE_WEIGHTS_LIMIT
from pyldfr._mixed.variances import spans
from pyldfr._r.installation import scripts_folder
from pyldfr._results.fitted_rows import design_of, fitted_frame, fitted_visits
from pyldfr._results.inference.bootstrap import Bootstrap
from pyldfr._results.inference.sandwich import Sandwich
from pyldfr._results.model import Model
from pyldfr._results.prediction.predict import fitted_predictor
from pyldfr.errors import OptionError

MOST_DENSE_ROWS = 5000  # R holds about ten matrices with a row and a column for each response
_TABLES: tuple[str, ...] = (
    "results",
    "coefficients",
    "variances",
    "tests",
    "effect",
    "gamma",
    "optimum",
    "agreement",
)
_TABLES += ("effect_of_one_visit", "exposure_response", "simultaneous")
_WRITTEN_BY_R = ("fit.rds", "session.txt", "remarks.txt", *(f"{name}.csv" for name in _TABLES))


def is_stated_adaptive(model: Model) -> bool:
    """Whether it has the terms of today's adaptive method. One from an older file has others."""
    return model.formula.specification is not None and model.formula.averages


def export(source: Bootstrap | Sandwich, frame: pd.DataFrame, folder: Path, *, of_by: bool) -> Path:
    """`of_by` is False where `by` only came with `curves_by`."""
    model = source.model
    frame = fitted_frame(model, frame)
    visits = fitted_visits(model, frame)
    if isinstance(source, Sandwich) and is_stated_adaptive(model) and visits.usable.sum() <= MOST_DENSE_ROWS:
        return _write(adaptive_files(source, visits, of_by=of_by), folder)
    design = design_of(model, visits)
    limit = POSITIVE_WEIGHTS_LIMIT if model.fit.has_positive_weights else R_ENGINES["mgcv"].limit(design)
    if "nlme" not in design.distribution.r_engines and limit:
        raise OptionError(f"{limit}, so no R script can repeat this fit.")
    if isinstance(source, Bootstrap):
        return _write(published_files(source, frame, visits, design, of_by=of_by), folder)
    return _write(_design_files(model, visits, design), folder)


def _write(files: Files, folder: Path) -> Path:
    script = folder / "fit.R"
    if not script.exists() and any((folder / name).exists() for name in (*files, *_WRITTEN_BY_R)):
        raise OptionError(f"{folder} holds files that the export would overwrite. Name a new folder.")
    scripts = [path for path in scripts_folder().glob("*.R") if path.name != "guard.R"]
    try:
        (folder / "r_scripts").mkdir(parents=True, exist_ok=True)
        for path in scripts:
            shutil.copyfile(path, folder / "r_scripts" / path.name)
        for stale in folder.glob("step1/*/scores/lag*.csv"):  # R would read an earlier export's too.
            stale.unlink()
        for name, content in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            if isinstance(content, str):
                (folder / name).write_text(content, encoding="utf-8")
            else:
                write_csv(content, folder / name)
    except OSError as error:
        raise OptionError(f"Cannot write to {folder}: {error.strerror}.") from error
    return script


def _design_files(model: Model, visits: Visits, design: Design) -> Files:
    files: Files = {"visits.csv": _visits(model, visits), "key.csv": _key(model)}
    if design.distribution.spread_columns is not None:
        files["spread.csv"] = pd.DataFrame(design.distribution.spread_columns).add_prefix("b")
    return files | {"design.csv": _columns(design, model), "fit.R": design_script(model, design)}


def _visits(model: Model, visits: Visits) -> pd.DataFrame:
    schema = model.schema
    columns = {"subject": visits.subject + 1, "time": visits.time, "response": visits.response}
    columns |= {"group": visits.group + 1} if schema.groups is not None else {}
    for j, variable in enumerate(schema.variables):
        columns[f"x{j + 1}"] = codes_of(variable, visits.variables[:, j]) + (variable.levels is not None)
    return pd.DataFrame(columns | {"pyldfr": fitted_predictor(model, visits)})


def _key(model: Model) -> pd.DataFrame:
    schema = model.schema
    assert schema.response is not None
    columns = [("subject", schema.subject, schema.subjects, 1), ("time", schema.time, schema.clock.ends, 0)]
    columns += [("response", schema.response.name, schema.response.levels, 0)]
    columns += [("group", schema.group, schema.groups, 1)] if schema.groups is not None else []
    columns += [
        (f"x{j + 1}", variable.name, variable.levels, 1) for j, variable in enumerate(schema.variables)
    ]
    rows = [
        (column, str(name), code, str(label))
        for column, name, labels, first in columns
        for code, label in ([("", "")] if labels is None else enumerate(labels, first))
    ]
    return pd.DataFrame(rows, columns=["column", "name", "code", "label"])


def _columns(design: Design, model: Model) -> pd.DataFrame:
    """Named by their block, as the script expects."""
    parts, scaled = {"fixed": design.fixed}, design.columns * np.sqrt(design.shares(model.fit.variances))
    parts |= {f"crossed{j}": levels + 1 for j, levels in enumerate(design.crossed_levels, 1)}
    for j, block in enumerate(design.blocks, 1):
        parts[f"penalised{j}"] = scaled[:, design.spans[block.name]]
    for j, span in enumerate(spans(design.subject_blocks), 1):
        parts[f"effects{j}"] = design.subject_columns[:, span]
    return pd.concat([pd.DataFrame(part).add_prefix(f"{name}_") for name, part in parts.items()], axis=1)
