"""The export of an adaptive fit: an analysis in R that starts from step 1's results, and its files."""

from contextlib import suppress
from dataclasses import fields, replace

import numpy as np
import pandas as pd

from pyldfr._designs.formula import Term
from pyldfr._designs.regressors import Regressor, Trajectories
from pyldfr._designs.surfaces import lasting_axes
from pyldfr._estimates.freedom import covariate_freedom
from pyldfr._inference import effects, exposure, hypotheses
from pyldfr._inference.reference import Reference
from pyldfr._model import Model
from pyldfr._numerics.arrays import Floats
from pyldfr._output.r_adaptive_terms import AdaptiveTerms
from pyldfr._output.r_columns import Columns
from pyldfr._output.r_script import PREAMBLE, Files, call, literal
from pyldfr._output.r_tables import curve_table, fit_tables, unwarned
from pyldfr._prediction.predict import fitted_predictor
from pyldfr._prediction.queries import resolve_times
from pyldfr._version import __version__
from pyldfr._visits.schema import Visits
from pyldfr.errors import DataError

# The largest difference that the script allows in each of its comparisons.
TOLERANCES = {
    "predictions": 1e-3,
    "bands": 0.05,
    "optimum": 5e-3,
    "coefficients": 0.05,
    "effect": 0.05,
    "effect_of_one_visit": 0.05,
    "gamma": 0.05,
    "exposure_response": 0.05,
    "simultaneous": 0.025,
    "tests": 0.02,
}
_QUANTILES = (0, 0.01, 0.1, 0.25, 0.75, 0.9, 0.99, 1)  # of the curves' averages, against their median

_SCRIPT = """\
# The analysis of an adaptive pyldfr fit, in R. Run it with: Rscript fit.R
# key.csv has the columns' full names and the levels' labels. The functions ldfr_*()
# are in r_scripts, and what pyldfr found is in the folder pyldfr.
{preamble}
about <- dget("pyldfr/about.R")

visits <- ldfr_label(read.csv("visits.csv"), "key.csv")
{time}
used <- complete.cases(visits[{needed}])
rows <- intersect(order(visits${subject}, visits${t}), which(used))
d <- droplevels(visits[rows, ])
by <- {by}
levels <- {levels} # of curves_by
level <- levels[rows]

# Step 1's results: each curve's eigenfunctions, and its parts as scores on them.
step1 <- list()
{step_one}
# The terms, with an intercept function for each level of `by`. A surface is a Matern
# process along the curve, which may also change slowly or repeat in time.
{waves}
make_terms <- function(by, level) {{
  {terms}
}}
terms <- make_terms(by, level)
model <- {model}

# A null model and its alternatives, for each row of tests.csv.
hypotheses <- {hypotheses}

# Fit the model by mgcv at pyldfr's variances, and show that no step from them lowers the
# criterion. Write the intervals and the tests, and stop if any differs from pyldfr's.
ldfr_adaptive_audit(model, hypotheses, step1, rows, d$pyldfr, about)
"""


def adaptive_files(reference: Reference, visits: Visits, *, of_by: bool) -> Files:
    """`visits` are in the order of the user's frame."""
    model, names = reference.model, Columns(reference.model, visits)
    terms, design = AdaptiveTerms(reference, names), reference.design
    files: Files = {"visits.csv": pd.DataFrame(names.values | {"pyldfr": fitted_predictor(model, visits)})}
    files |= {"key.csv": names.key} | _step_one(terms, visits)

    with unwarned():
        tables, asked = _tables(reference, names, of_by=of_by)
    as_in_r = visits.take(np.lexsort((visits.time, visits.subject)))  # with ties as in the user's frame
    tables |= fit_tables(model, as_in_r) | {"parameters": terms.parameters(model.fit.variances)}
    tested = list(hypotheses.hypotheses(reference, of_by=of_by))
    for j, hypothesis in enumerate(tested, 1):
        null = hypotheses.null_fit(reference, hypothesis)[1].estimate.variances
        tables[f"null_{j}"] = terms.parameters(null)[["name", "value"]]
    files |= {f"pyldfr/{name}.csv": table for name, table in tables.items()}

    law = design.distribution
    no_mgcv = law.n_spread and not law.weights_are_precisions
    about = {
        "version": __version__,
        "covariates": terms.covariates,
        "freedom": covariate_freedom(model),
        "unit": design.error_sd(model.fit.variances),
        "exposure": asked,
        "tolerances": TOLERANCES,
        "uses_mgcv": not no_mgcv,
        "remarks": _remarks(reference, no_mgcv=bool(no_mgcv)),
    }
    files["pyldfr/about.R"] = f"# What R is asked, and what it is given.\n{literal(about)}\n"

    by, split, t = names.roles.get("by"), names.roles.get("curves_by"), f"visits${names.t}"
    files["fit.R"] = _SCRIPT.format(
        preamble=PREAMBLE,
        time=names.scaling(),
        needed=names.needed(),
        subject=names.subject,
        t=names.t,
        by=f"d${by}" if by else "factor(rep(1, nrow(d)))",
        levels=f"as.integer(visits${split})" if split else "rep(1, nrow(visits))",
        step_one="".join(
            f'step1${name} <- ldfr_read_curve("{name}", rows, {t}, visits${names.subject}, levels)\n'
            for name in names.curves
        ),
        waves="\n".join(terms.waves()),
        terms=call("list", [f"{name} = {code}" for name, code in terms.code.items()], 2),
        model=_model(terms),
        hypotheses=call("list", list(map(terms.hypothesis, tested)), 0),
    )
    return files


def _model(terms: AdaptiveTerms) -> str:
    reference, names = terms.reference, terms.names
    blocks = [terms.variances[one.process] if one.process else "" for one in reference.time_blocks]
    arguments = [
        f'terms = terms, family = "{reference.model.response.family}"',
        f"y = d${names.response}, t = {terms.t}, subject = as.integer(d${names.subject}), level = level",
        *(
            f"{role} = d${names.roles[role]}"
            for role in ("offset", "trials", "weights")
            if role in names.roles
        ),
        *([f"spread = as.matrix(d[{literal(np.array(names.spread))}])"] if names.spread else []),
        *(["positive_weights = TRUE"] if reference.model.fit.has_positive_weights else []),
        f"time_blocks = {literal(np.array(blocks))}",
        f"times = seq(0, 1, length.out = {len(resolve_times(reference.model, None)[0])})",
    ]
    return call("ldfr_model", arguments, 0)


def _remarks(reference: Reference, *, no_mgcv: bool) -> list[str]:
    formula, curves = reference.formula, range(len(reference.model.predictors))
    chosen = ["step 1's results, with the curves' seasons", "the variances of the tests' null models"]
    chosen += ["the loadings of the scores' errors"] * (formula.score_error is not None)
    chosen += ["the nonlinear terms' knots and landmarks"] * any(map(formula.is_nonlinear, curves))
    remarks = [f"R took these from pyldfr: {'; '.join(chosen)}; the covariates' degrees of freedom."]
    return remarks + ["mgcv has no variance function for this family, so base R alone fitted it."] * no_mgcv


def _tables(
    reference: Reference, names: Columns, *, of_by: bool
) -> tuple[dict[str, pd.DataFrame], dict[str, dict[str, Floats]]]:
    """pyldfr's intervals and tests, and what each exposure-response curve was asked for."""
    model, asked, curves, multiples = reference.model, {}, [], []
    tables = {what: curve_table(reference, what) for what in ("effect", "effect_of_one_visit", "gamma")}
    for p, (predictor, name) in enumerate(zip(model.predictors, names.curves, strict=True)):
        band = effects.gamma(reference, Regressor("trajectory", p), None, 0.95, None, simultaneous=True)
        estimate, se, _, upper = band.iloc[:, -4:].to_numpy(float).T
        multiples.append((predictor.name, np.median((upper - estimate) / se)))
        middle, *values = np.quantile(exposure.averages(model, p), (0.5, *_QUANTILES))
        with suppress(DataError):  # Curves whose average is constant have none.
            table = exposure.exposure_response(reference, p, values, middle, 0.95, ratio=False)
            curves.append(table.assign(reference=middle, curve=predictor.name))
            asked[name] = {"values": np.array(values), "reference": middle}
    tables["exposure_response"] = pd.concat(curves) if curves else pd.DataFrame(columns=["estimate"])
    tables["simultaneous"] = pd.DataFrame(multiples, columns=["curve", "multiple"])
    return tables | {"tests": hypotheses.tests(reference, of_by=of_by).assign(model="adaptive")}, asked


def _step_one(terms: AdaptiveTerms, visits: Visits) -> Files:
    """Tables with a row for each visit are in the order of visits.csv."""
    model, trajectories = terms.model, terms.reference.data.trajectories
    tables: dict[str, pd.DataFrame] = {}
    for p, name in enumerate(terms.names.curves):
        tables |= {f"{name}/{key}": table for key, table in _curve(model, trajectories, p, visits).items()}
    for path, term in terms.tables.items():
        tables |= _given(path, term, model, trajectories, visits)
    if model.formula.score_error is not None:
        tables["score_error"] = model.formula.subject_columns(trajectories, visits)[
            :, model.formula.n_random :
        ]
    frames = {
        path: x if isinstance(x, pd.DataFrame) else pd.DataFrame(x).add_prefix("V")
        for path, x in tables.items()
    }
    return {f"step1/{path}.csv": frame for path, frame in frames.items() if frame.size}


def _curve(model: Model, trajectories: Trajectories, p: int, visits: Visits) -> dict[str, Floats]:
    predictor, layout = model.predictors[p], model.schema.curves[p]
    marginal, dynamics = predictor.fpca.marginal, predictor.fpca.dynamics
    parts = {"trajectory": Regressor("trajectory", p), "departure": Regressor("departure", p)}
    parts |= {f"lag{j}": Regressor("trajectory", p, lag) for j, lag in enumerate(model.formula.lags(p)) if j}
    grid = {"position": layout.grid, "weight": marginal.weights, "quadrature": layout.quadrature}
    return {
        "grid": pd.DataFrame(grid),
        "eigenfunctions": marginal.eigenfunctions,
        **dict(zip(("lasting", "moving"), lasting_axes(predictor.fpca), strict=True)),
        **{
            f"scores/{name}": trajectories.values(part, visits, predictor.n_components)
            for name, part in parts.items()
        },
        "has_curve": 1 - np.isnan(visits.projections[p][:, 0]),
        "mean_scores": marginal.mean.combine(marginal.score_weights)(visits.time),
        "mean_height": marginal.mean.combine(layout.averaging[:, None])(visits.time),
        "mean_trajectory": dynamics.mean(visits.time),
        "mean_at_times": dynamics.mean(resolve_times(model, None)[0]),
    }


def _given(
    path: str, term: Term, model: Model, trajectories: Trajectories, visits: Visits
) -> dict[str, Floats]:
    """The constants of a nonlinear basis, or else the term's own columns."""
    if (basis := term.transform) is not None:
        return {f"{path}/{field.name}": np.atleast_1d(getattr(basis, field.name)) for field in fields(basis)}
    return {
        path: replace(term, level=None).columns(model.formula.values(trajectories, visits), visits.time, 0)
    }
