"""A folder with the data and an R script that repeats a fit under plain Rscript.

R builds a published fit from its curves: see r_analysis. Any other model is handed over as its design, with
fixed names for the columns. Subjects and levels are numbered, and key.csv says what they stand for.
"""

import shutil
from pathlib import Path

import pandas as pd

from pyldfr._files.write import write_csv
from pyldfr._inference.bootstrap import Bootstrap
from pyldfr._mixed.design import Design
from pyldfr._mixed.r_engines import STEADIED_LIMIT, r_limit
from pyldfr._mixed.variances import spans
from pyldfr._model import Model
from pyldfr._output.r_analysis import published_files
from pyldfr._output.r_columns import codes_of
from pyldfr._output.r_script import Files, design_script
from pyldfr._prediction.fitted_rows import design_of, fitted_frame, fitted_visits
from pyldfr._prediction.predict import fitted_predictor
from pyldfr._r.installation import scripts_folder
from pyldfr._visits.schema import Visits
from pyldfr.errors import OptionError

_SCRIPTS = ("fpca.R", "design.R", "lme.R", "gam.R", "terms.R", "estimates.R", "audit.R")
_TABLES = ("results", "coefficients", "variances", "tests", "effect", "gamma")
_WRITTEN_BY_R = ("fit.rds", "session.txt", *(f"{name}.csv" for name in _TABLES))


def export(
    model: Model, bootstrap: Bootstrap | None, frame: pd.DataFrame, folder: Path, *, of_by: bool
) -> Path:
    """Only a published fit has a `bootstrap`. `of_by` is False where `by` only came with `curves_by`."""
    frame = fitted_frame(model, frame)
    visits = fitted_visits(model, frame)
    design = design_of(model, visits)
    limit = STEADIED_LIMIT if model.fit.is_steadied else r_limit("mgcv", design)
    if "nlme" not in design.distribution.r_engines and limit:
        raise OptionError(f"{limit}, so no R script can repeat this fit.")
    if bootstrap is None:
        files = _design_files(model, visits, design)
    else:
        files = published_files(bootstrap, frame, visits, design, of_by=of_by)
    script = folder / "fit.R"
    if not script.exists() and any((folder / name).exists() for name in (*files, *_WRITTEN_BY_R)):
        raise OptionError(f"{folder} holds files that the export would overwrite. Name a new folder.")
    try:
        (folder / "r_scripts").mkdir(parents=True, exist_ok=True)
        for name in _SCRIPTS:
            shutil.copyfile(scripts_folder() / name, folder / "r_scripts" / name)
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
    return files | {"design.csv": _columns(design), "fit.R": design_script(model, design)}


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


def _columns(design: Design) -> pd.DataFrame:
    """Named by their block, as the script expects."""
    parts = {"fixed": design.fixed}
    for j, block in enumerate(design.blocks, 1):
        parts[f"penalised{j}"] = design.columns[:, design.spans[block.name]]
    for j, span in enumerate(spans(design.subject_blocks), 1):
        parts[f"effects{j}"] = design.subject_columns[:, span]
    return pd.concat([pd.DataFrame(part).add_prefix(f"{name}_") for name, part in parts.items()], axis=1)
