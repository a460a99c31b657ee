"""The export of a published fit: an analysis in R that starts from the curves, and the files it reads."""

from typing import Any

import numpy as np
import pandas as pd

from pyldfr._data.schema import Visits
from pyldfr._export.r_columns import Columns
from pyldfr._export.r_script import PREAMBLE, Files, call, engine_for, literal, summed
from pyldfr._export.r_tables import Sample, resamples, untested
from pyldfr._export.r_terms import Gam, Lme, Terms
from pyldfr._fpca import refund
from pyldfr._fpca.expansion import Expansion
from pyldfr._fpca.fit import StepOne
from pyldfr._fpca.nonparametric import Schedule
from pyldfr._mixed.design import Design
from pyldfr._mixed.fit import R_ENGINES
from pyldfr._mixed.mgcv import SPREAD_HELD
from pyldfr._numerics.arrays import Floats
from pyldfr._results.estimates import covariate_freedom
from pyldfr._results.inference.bootstrap import Bootstrap
from pyldfr._results.prediction.predict import fitted_predictor
from pyldfr._results.prediction.queries import resolve_times
from pyldfr._support import __version__

_SCRIPT = """\
# The analysis of a pyldfr fit, in R. Run it with: Rscript fit.R
# key.csv has the columns' full names and the levels' labels. The functions ldfr_*()
# are in r_scripts, and what pyldfr found is in the folder pyldfr.

{preamble}
library({package})
about <- dget("pyldfr/about.R")

visits <- ldfr_label(read.csv("visits.csv"), "key.csv")
{time}
used <- complete.cases(visits[{needed}])

# Step 1: the curves' components, and each subject's trajectory on them. pyldfr has
# filled any gaps.
step1 <- list()
{step_one}
# Step 2: alpha(t) and each beta_k(t) are a line plus truncated lines, whose
# coefficients are penalised. `components` are those that differ between subjects.
add_terms <- function(d, step1, used, components = {components}) {{
  {terms}
  droplevels(d[used, ])
}}
fit_model <- function(d, start = NULL) {{
  {model}
}}
fit <- ldfr_search(fit_model, add_terms(visits, step1, used), about)

# Write fit.rds and the tables, whose limits take step 1 as known. Repeat a few of the
# bootstrap's resamples, and stop with an error if anything differs from pyldfr's.
ldfr_audit(fit, step1, visits, used, add_terms, fit_model, about)
"""


def published_files(
    bootstrap: Bootstrap, frame: pd.DataFrame, visits: Visits, design: Design, *, of_by: bool
) -> Files:
    """`visits` are in the order of the `frame`."""
    model, options = bootstrap.model, bootstrap.step_one
    fit, names = Sample("pyldfr", model, visits), Columns(model, visits)
    terms, engine = Terms(model, names), engine_for(design)
    step_two = Lme(terms, design) if engine == "nlme" else Gam(terms, design)
    if model.formula.aliased:
        terms.lines.append(f"d <- ldfr_drop_aliased(d, ~ {summed(terms.fixed)}, used)")

    files: Files = {"visits.csv": pd.DataFrame(names.values | {"pyldfr": fitted_predictor(model, visits)})}
    files |= {"key.csv": names.key, "pyldfr/tests.csv": untested(model, of_by=of_by)}
    curves, described, step_one = [], {}, []
    for p, (predictor, layout) in enumerate(zip(model.predictors, model.schema.curves, strict=True)):
        table = layout.read(frame)
        assert table is not None
        curves.append(
            np.vstack([x for _, x in predictor.fpca.gap_model.filled(table, visits.time, "export")])
        )
        files[f"curves_{p + 1}.csv"] = pd.DataFrame(curves[p], columns=layout.grid)
        step_one.append(_step_one(fit, p, names, options, curves[p]))
        described[names.curves[p]] = {
            "file": f"curves_{p + 1}",
            "limit": _limit(fit, p, options),
            "lags": np.array(model.formula.lags(p)),
            "discrete": bool(layout.discrete),
            "terms": terms.of_curves[p],
        }

    obstacle = R_ENGINES[engine].too_slow(design)
    if not (model.kept and all(isinstance(kept, Expansion) for kept in model.kept)):
        obstacle = "this model is from an older file, which keeps too little of its curves"
    if not model.predictors:
        obstacle = "a model without curves needs none"
    drawn = [] if obstacle else list(resamples(fit, bootstrap, curves))
    for sample in (fit, *drawn):
        files |= sample.files()

    def settings(sample: Sample) -> dict[str, Any]:
        numbered = list(enumerate(names.curves))
        return {
            "folder": sample.folder,
            "components": {name: sample.components(p) for p, name in numbered},
            "step_one": {name: _settings(sample, p, options) for p, name in numbered},
            "start": step_two.start(sample.model.fit.variances),
        }

    covariates = [j for j, variable in enumerate(model.schema.variables) if variable.role == "covariate"]
    is_paired = engine == "mgcv" and model.formula.random == "correlated"
    about = {
        "version": __version__,
        "family": design.distribution.name,
        "subject": names.subject,
        "time": names.t,
        "group": names.group,
        "offset": names.roles.get("offset"),
        "covariates": [names.variables[j] for j in covariates],
        "freedom": covariate_freedom(model),
        "n_times": len(resolve_times(model, None)[0]),
        "n_knots": terms.n_knots,
        "period": terms.period,
        "n_harmonics": terms.n_harmonics,
        "n_levels": max(len(model.schema.levels("curves_by")), 1),
        "unit": design.error_sd(model.fit.variances),
        "starts_alone": R_ENGINES[engine].starts_alone(design) and not is_paired,
        **step_two.about(),
        "curves": described,
        "fit": settings(fit),
        "resamples": list(map(settings, drawn)),
        "remarks": [f"mgcv {SPREAD_HELD}."] if engine == "mgcv" and names.spread else [],
        "no_resamples": None if drawn else obstacle or "pyldfr has no resample with this model's terms",
    }
    files["pyldfr/about.R"] = f"# The parts of the model, and pyldfr's variances.\n{literal(about)}\n"
    files["fit.R"] = _SCRIPT.format(
        preamble=PREAMBLE,
        package=step_two.package,
        time=names.scaling(),
        needed=names.needed(),
        step_one="".join(step_one),
        components=literal(settings(fit)["components"]),
        terms="\n  ".join(terms.lines),
        model="\n  ".join(step_two.code()),
    )
    return files


def _limit(fit: Sample, p: int, options: StepOne) -> str | None:
    """Why refund cannot repeat step 1, if it cannot."""
    model, seen = fit.model, ~np.isnan(fit.visits.projections[p][:, 0])
    limit = refund.curve_limit(options.basis, model.schema.curves[p].unit_grid)
    limit = limit or options.dynamics_limit(model.predictors[p].fpca.dynamics.kind)
    if not limit and len(np.unique(fit.visits.subject[seen])) < len(model.schema.subjects):
        return "refund cannot score a subject that has no curve"
    return limit


def _settings(sample: Sample, p: int, options: StepOne) -> dict[str, Any]:
    """The arguments of ldfr_fpca(). A resample keeps the fit's number of components."""
    predictor, seen = sample.model.predictors[p], ~np.isnan(sample.visits.projections[p][:, 0])
    dynamics, n_points = predictor.fpca.dynamics, len(sample.model.schema.curves[p].grid)
    settings = {"dynamics": refund.METHODS.get(dynamics.kind), "n_times": len(dynamics.grid)}
    settings |= options.refund_arguments(sample.visits.time[seen], n_points, predictor.n_components)
    return settings if sample.rows is None else settings | {"npc": predictor.n_components}


def _step_one(fit: Sample, p: int, names: Columns, options: StepOne, curves: Floats) -> str:
    """With a plain call of fpca.lfda, where that can take the data."""
    name, fpca, seen = names.curves[p], fit.model.predictors[p].fpca, ~np.isnan(curves[:, 0])
    if limit := _limit(fit, p, options):
        return (
            f'# The scores are pyldfr\'s: {limit}.\nstep1${name} <- ldfr_step_one(visits, "{name}", about)\n'
        )
    lines = [f'visits${name} <- as.matrix(read.csv("curves_{p + 1}.csv"))']
    if level := refund.far_level(curves, fpca.marginal):
        lines[0] += f" - {literal(level)} # far from 0, refund loses digits"

    subject, time, settings = fit.visits.subject[seen], fit.visits.time[seen], _settings(fit, p, options)
    kind, grid = fpca.dynamics.kind, fpca.dynamics.grid
    limit = refund.lfda_limit(
        kind, curves.shape[1], len(fpca.marginal.eigenvalues), Schedule(subject, time, grid)
    )
    if np.ptp(time) < 1:
        limit = "fpca.lfda's knots would span only the times that have curves"
    if kind == "linear" and np.ptp(np.bincount(subject)) == 0:
        limit = "fpca.lfda's linear dynamics fail if all subjects have equally many visits"
    if limit:
        lines += [f"# {limit}, and so a helper calls refund."]
        return "\n".join([*lines, f'step1${name} <- ldfr_step_one(visits, "{name}", about)\n'])

    is_midway = (np.abs(time * (len(grid) - 1) % 1 - 0.5) < 1e-9).any()
    times = f"ldfr_untie(v${names.t}, {len(grid)})" if is_midway else f"v${names.t}"
    count = f", mFPCA.npc = {settings['npc']}" if settings["npc"] else ""
    pve = literal(settings["pve"])
    arguments = [
        f"v${name}, as.integer(v${names.subject}), sequence(table(v${names.subject}))",
        f"obsT = {times}, numTEvalPoints = {len(grid)}, fbps.knots = {literal(settings['knots'])}",
        f'mFPCA.pve = {pve}{count}, LongiModel.method = "{settings["dynamics"]}", sFPCA.pve = {pve}',
    ]
    lines.append(f"v <- visits[order(visits${names.subject}, visits${names.t}), ] # as refund assumes")
    lines += [] if seen.all() else [f"v <- v[complete.cases(v${name}), ]"]
    lines.append(f"lfda <- try({call('refund::fpca.lfda', arguments, 0)}, silent = TRUE)")
    return "\n".join([*lines, f'step1${name} <- ldfr_step_one(visits, "{name}", about, lfda)\n'])
