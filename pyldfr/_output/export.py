"""A folder with the data and an R script that repeats a fit under plain Rscript.

No text of the user's enters the script. Columns get fixed names, and subjects and levels get
numbers; key.csv says what they stand for.
"""

import shutil
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyldfr._designs.regressors import Regressor, Trajectories
from pyldfr._files.write import write_csv
from pyldfr._fpca import refund
from pyldfr._fpca.options import FPCAOptions
from pyldfr._mixed.design import Design
from pyldfr._mixed.r_engines import STEADIED_LIMIT, r_limit, variances_for_r
from pyldfr._mixed.variances import spans
from pyldfr._model import Model
from pyldfr._output import r_script
from pyldfr._prediction.fitted_rows import design_of, fitted_frame, fitted_visits
from pyldfr._prediction.predict import fitted_predictor
from pyldfr._r.installation import scripts_folder
from pyldfr._visits.schema import Visits
from pyldfr.errors import OptionError


def export(model: Model, options: FPCAOptions | None, frame: pd.DataFrame, folder: Path) -> Path:
    """With the `options` of its step 1, R builds the paper's design from the curves."""
    frame = fitted_frame(model, frame)
    visits = fitted_visits(model, frame)
    design, files = design_of(model, visits), {"visits.csv": _visits(model, visits), "key.csv": _key(model)}
    if design.distribution.spread_columns is not None:
        files["spread.csv"] = pd.DataFrame(design.distribution.spread_columns).add_prefix("b")
    limit = STEADIED_LIMIT if model.fit.is_steadied else r_limit("mgcv", design)
    if "nlme" not in design.distribution.r_engines and limit:
        raise OptionError(f"{limit}, so no R script can repeat this fit.")
    if options is not None and model.formula.curves_by is None:
        steps = [_step_one(model, p, options, frame, visits, files) for p in range(len(model.predictors))]
        body = [*steps, r_script.published_design(model)]
    else:
        files["design.csv"] = _columns(design)
        body = [r_script.given_design(design)]
    text = r_script.whole(model, design, body, variances_for_r(design, model.fit.variances))
    script = folder / "fit.R"
    if not script.exists() and any((folder / name).exists() for name in files):
        raise OptionError(f"{folder} holds files that the export would overwrite. Name a new folder.")
    try:
        (folder / "r_scripts").mkdir(parents=True, exist_ok=True)
        for name in ("fpca.R", "design.R", "lme.R", "gam.R"):
            shutil.copyfile(scripts_folder() / name, folder / "r_scripts" / name)
        for name, table in files.items():
            write_csv(table, folder / name)
        script.write_text(text, encoding="utf-8")
    except OSError as error:
        raise OptionError(f"Cannot write to {folder}: {error.strerror}.") from error
    return script


def _visits(model: Model, visits: Visits) -> pd.DataFrame:
    schema = model.schema
    columns = {"subject": visits.subject + 1, "time": visits.time, "response": visits.response}
    columns |= {"group": visits.group + 1} if schema.groups is not None else {}
    for j, variable in enumerate(schema.variables):
        values = visits.variables[:, j]
        if variable.clock is not None:
            values = np.where(np.isnan(values), np.nan, np.searchsorted(variable.times, values))
        columns[f"x{j + 1}"] = values + (variable.levels is not None)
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
    columns += [(f"curves_{p + 1}", layout.name, None, 0) for p, layout in enumerate(schema.curves)]
    rows = [
        (column, str(name), code, str(label))
        for column, name, labels, first in columns
        for code, label in ([("", "")] if labels is None else enumerate(labels, first))
    ]
    return pd.DataFrame(rows, columns=["column", "name", "code", "label"])


def _step_one(
    model: Model,
    p: int,
    options: FPCAOptions,
    frame: pd.DataFrame,
    visits: Visits,
    files: dict[str, Any],
) -> str:
    """The script's step 1 for predictor p. Its data go to `files`."""
    predictor, layout = model.predictors[p], model.schema.curves[p]
    fpca, seen = predictor.fpca, ~np.isnan(visits.projections[p][:, 0])
    lags = sorted(
        regressor.lag
        for regressor in model.formula.widths
        if (regressor.kind, regressor.index) == ("trajectory", p)
    )
    trajectories = Trajectories.of(model.predictors, visits, len(model.schema.subjects))
    scores = [
        trajectories.values(Regressor("trajectory", p, lag), visits, predictor.n_components) for lag in lags
    ]
    files[f"scores_{p + 1}.csv"] = pd.DataFrame(np.hstack(scores)).add_prefix("xi")
    table = layout.read(frame)
    assert table is not None
    curves = np.vstack([block for _, block in fpca.gap_model.filled(table, visits.time, "export")])
    files[f"curves_{p + 1}.csv"] = pd.DataFrame(curves, columns=layout.grid)

    limit = refund.curve_limit(options, layout.unit_grid) or refund.dynamics_limit(
        options, fpca.dynamics.kind
    )
    if not limit and len(np.unique(visits.subject[seen])) < len(model.schema.subjects):
        limit = "refund cannot score a subject that has no curve"
    if limit:
        return r_script.given_scores(p, len(lags), limit)
    settings = {"dynamics": refund.METHODS[fpca.dynamics.kind], "n_times": len(fpca.dynamics.grid)}
    settings |= refund.settings(options, visits.time[seen], len(layout.grid), predictor.n_components)
    return r_script.refund_scores(p, lags, settings, refund.far_level(curves, fpca.marginal))


def _columns(design: Design) -> pd.DataFrame:
    """Named by their block, as the script expects."""
    parts = {"fixed": design.fixed}
    for j, block in enumerate(design.blocks, 1):
        parts[f"penalised{j}"] = design.columns[:, design.spans[block.name]]
    for j, span in enumerate(spans(design.subject_blocks), 1):
        parts[f"effects{j}"] = design.subject_columns[:, span]
    return pd.concat([pd.DataFrame(part).add_prefix(f"{name}_") for name, part in parts.items()], axis=1)
