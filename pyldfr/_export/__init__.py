"""A fit as a folder for R: the data, and a script that repeats the analysis and compares it with pyldfr's.

`verify` runs that same script. R gets the raw curves and the stated model, and works out the tables that the
public methods return. What it cannot work out it is *given*, and it lists that.

Modules
    script      fit.R, and the files beside it
    columns     the visits, under names that are safe in R
    step_one    the curves, and how refund is to be called
    terms       the model's terms as R code
    engines     the call of lme or gam
    answers     pyldfr's own tables, and the one table of tolerances
    r_code      R's spelling of values
    folder      writing the files without harm to others
"""

from collections.abc import Callable
from pathlib import Path

import pandas as pd

from pyldfr._export.answers import TOLERANCES, Fit, unwarned
from pyldfr._export.columns import Columns
from pyldfr._export.folder import Files, write_folder
from pyldfr._export.script import TESTED_IN, Script
from pyldfr._export.terms import Terms
from pyldfr._numerics.arrays import Ints
from pyldfr._r.rscript import scripts_folder
from pyldfr._results.fitted_rows import fitted_frame, visit_of_rows
from pyldfr._results.model import Model
from pyldfr.errors import DataError

__all__ = ["TOLERANCES", "Fit", "export", "fixed_effects"]


def export(fit: Fit, tested: Callable[[], Fit] | None, frame: pd.DataFrame, folder: Path) -> Path:
    """Returns the script's path. `tested` gives the fit that makes the tests; without it, R only fits."""
    frame = fitted_frame(fit.model, frame)
    places = visit_of_rows(fit.model, frame)
    scripts = (path for path in scripts_folder().glob("*.R") if path.name != "guard.R")
    files: Files = {f"r_scripts/{path.name}": path for path in scripts}
    with unwarned():
        script = Script(fit, frame, fit.model.visits.take(places))
        if tested is not None:
            script.add_answers()
            files |= _add_tests(script, tested, places)
        files |= script.files() | {"pyldfr/tolerances.csv": TOLERANCES.reset_index()}
    for curve in script.curves.values():
        files[f"curves_{curve.p + 1}.csv"] = pd.DataFrame(curve.values, columns=curve.layout.grid)
    write_folder(files, folder)
    return folder / "fit.R"


def _add_tests(script: Script, tested: Callable[[], Fit], places: Ints) -> Files:
    """Returns the files of another model, if the tests are that one's."""
    try:
        other, table = tested(), script.fit.estimator.tests()
    except DataError:
        script.tables["tests"] = pd.DataFrame(columns=["term", "hypothesis", "p_value"])
        script.about["untested"] = "The model that gives the tests cannot be fitted to these data"
        return {}
    table = table.assign(model=table.attrs["model"])
    if other.model is script.model:
        script.add_tests(table)
        return {}
    script.tables["tests"] = table
    if script.curves and not script.model.keeps_expansions:
        script.about["untested"] = "This model is from an older file, which keeps too little of its curves"
    if not len(table) or "untested" in script.about:
        return {}
    second = Script(other, script.frame, other.model.visits.take(places), home="..")
    second.add_tests(table)
    script.about["tested_in"] = TESTED_IN
    return {f"{TESTED_IN}/{name}": content for name, content in second.files().items()}


def fixed_effects(model: Model, *, stated: bool) -> pd.Series:
    return Terms(
        model, model.visits, Columns(model, model.visits), stated=stated, for_lme=False
    ).fixed_effects()
