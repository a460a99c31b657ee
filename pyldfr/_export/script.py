"""The one generator of scripts: fit.R, with the data, the stated model, and pyldfr's answers beside it."""

from typing import Any

import numpy as np
import pandas as pd

from pyldfr._data.schema import Visits
from pyldfr._export import answers
from pyldfr._export.answers import Fit
from pyldfr._export.columns import Columns
from pyldfr._export.engines import Lme, engine_for
from pyldfr._export.folder import Files
from pyldfr._export.r_code import call, literal
from pyldfr._export.step_one import Curve, axes_of
from pyldfr._export.terms import Terms
from pyldfr._mixed.fit import R_ENGINES
from pyldfr._mixed.variances import GROUP, SERIAL, VISIT
from pyldfr._results.estimates import covariate_freedom
from pyldfr._results.fitted_rows import design_of
from pyldfr._results.inference import hypotheses
from pyldfr._results.inference.bootstrap import Bootstrap, Replicate
from pyldfr._results.inference.sandwich import Sandwich
from pyldfr._results.model import Model
from pyldfr._results.prediction.predict import fitted_predictor
from pyldfr._results.prediction.queries import resolve_times
from pyldfr._support import __version__
from pyldfr._terms.adaptive import GAMMA_HARMONICS
from pyldfr._terms.clusters import time_blocks

SEARCH_SECONDS = 60  # for R's own search for the variances
TESTED_IN = "adaptive"  # the folder of the model whose tests a published fit quotes
_N_RESAMPLES = 3  # that R repeats
_UNSTATED = "This model was saved by an earlier release, and R has no code for its terms"

_SCRIPT = """\
# The analysis of a pyldfr fit, in R. Run it with Rscript, or source() it from any folder.
# key.csv has the columns' full names and the levels' labels. The functions ldfr_*() are
# in r_scripts. The folder pyldfr has pyldfr's answers, and in given.R what R is handed.

sourced <- lapply(rev(sys.frames()), function(frame) Filter(is.character, frame$ofile))
run <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
folder <- dirname(c(unlist(sourced), gsub("~+~", " ", run, fixed = TRUE), ".")[1])
folder <- c(folder, file.path(Sys.getenv("PWD"), folder), ".") # R's profile may move.
folder <- normalizePath(folder[file.exists(file.path(folder, "pyldfr/about.R"))][1])
helpers <- new.env(parent = asNamespace("stats"))
for (file in list.files(file.path(folder, "{home}r_scripts"), "[.]R$")) {{
  sys.source(file.path(folder, "{home}r_scripts", file), helpers)
}}
invisible(list2env(as.list(helpers), environment()))
{library}about <- ldfr_about(folder)

visits <- ldfr_read_visits(about)
{time}
rows <- ldfr_used(visits, about)
d <- droplevels(visits[rows, ])

# Step 1, by refund::fpca.lfda or by the functions that it is made of: each curve's
# components, and each subject's trajectory on them.
step1 <- list()
{step_one}curves <- ldfr_at_rows(step1, rows)

# Step 2: the terms, with an intercept function for each level of `by`, and an effect of
# the curves for each `level`. Time runs from 0 to 1, and a period is a share of that.
{sizes}
make_terms <- function(d, curves, by = {by}, level = {level}) {{
  {terms}
}}
terms <- make_terms(d, curves)
{hypotheses}
{ending}
"""
_FIT = """\
fit <- ldfr_search(about, d, terms{fit_model})

# Write fit.rds and R's own tables, and stop with an error if any differs from pyldfr's.
ldfr_audit(about, fit, visits, step1, make_terms, hypotheses)"""
_NO_ENGINE = "# Neither lme nor gam can search for this model's variances, and so base R does.\n"
_BEFORE_TESTS = "\n# A null model and its alternatives, for each test.\none <- gl(1, nrow(d))\n"
_TESTS = "ldfr_audit_tests(about, ldfr_model(d, terms, about), hypotheses, d$pyldfr)"


class Script:
    """`home` leads from its folder to the export's."""

    def __init__(self, fit: Fit, frame: pd.DataFrame, visits: Visits, home: str = "") -> None:
        self.fit, self.model, self.frame, self.visits, self.home = fit, fit.model, frame, visits, home
        self.design, self.names = design_of(fit.model, fit.model.visits), Columns(fit.model, visits)
        engine = engine_for(fit.model, self.design)
        self.terms = Terms(fit.model, visits, self.names, stated=fit.is_stated, for_lme=engine is Lme)
        self.engine = engine(self.terms, self.design) if engine else None
        self.curves = {name: Curve(fit, p, frame, visits) for p, name in enumerate(self.names.curves)}
        self.hypotheses: list[str] = []
        self.tables = {
            f"{name}/{key}": x for name, one in self.curves.items() for key, x in one.answers().items()
        }
        self.given: dict[str, Any] = {
            "step1": {name: curve.given(self.terms) for name, curve in self.curves.items()},
            "terms": self.terms.given,
            "parameters": self.terms.parameters(self.design, fit.model.fit.variances),
            "start": self.engine and self.engine.start(fit.model.fit.variances),
        }
        self.handed = [
            *self.terms.handed,
            *["the columns of the variance function"] * bool(self.names.spread),
        ]
        for name, curve in self.curves.items():
            if n := curve.fpca.n_filled_points:
                self.handed.append(f"the {n:,} points that fill the gaps in {name}")
            if self.given["step1"][name]["axes"]:
                self.handed.append(f"the directions of {name} that the regression keeps")
        self.about = self._about()

    def _about(self) -> dict[str, Any]:
        model, names, terms, law = self.model, self.names, self.terms, self.design.distribution
        variances = ["(residual)"] * len(model.family.error_variances())
        variances += [
            terms.variances[name]
            for name in ("subject", "slope", GROUP, SERIAL, VISIT)
            if name in terms.variances
        ]
        variances += [terms.variances[factor.name] for factor in model.formula.crossed]
        blocks = time_blocks(model.formula, model.responses)
        is_free = self.fit.is_stated or not self.design.priors
        return {
            "version": __version__,
            "home": self.home,
            "family": law.name,
            "link": law.link.name,
            "subject": names.subject,
            "time": names.t,
            "group": names.group,
            "level": names.roles.get("curves_by"),
            "roles": {"response": names.response}
            | {x: names.roles.get(x) for x in ("offset", "trials", "weights")},
            "needed": np.array(list(dict.fromkeys([names.response, *names.variables]))),
            "spread": np.array(names.spread, dtype=str),
            "covariates": np.array(terms.covariates, dtype=str),
            "variances": np.array(variances, dtype=str),
            "serial": terms.variances.get(SERIAL),
            "curves": {name: curve.about(terms) for name, curve in self.curves.items()},
            "times": resolve_times(model, None)[0],
            "time_blocks": np.array([terms.variances.get(str(one.process), "") for one in blocks]),
            "positive_weights": model.fit.has_positive_weights,
            "unit": self.design.error_sd(model.fit.variances),
            "gamma_bends": bool(self.curves and model.formula.specification and self.fit.n_knots)
            and len(np.unique(model.responses.time)) > 2,
            "engine": self.engine.package if self.engine else "R",
            "variances_in": self.engine and self.engine.places(),
            "uses_mgcv": not law.n_spread or law.weights_are_precisions,
            "seconds": SEARCH_SECONDS * is_free,
            "no_search": None if is_free else "R has no code for this earlier model's priors",
            "unstated": None if self.fit.is_stated else _UNSTATED,
            "peer": self.fit.peer if self._suits_peer() else None,
        }

    def _suits_peer(self) -> bool:
        """refund's lpfr and lpeer take complete data, a random intercept and linear covariates."""
        model, design = self.model, self.design
        families = ("gaussian",) if "degree" in (self.fit.peer or {}) else ("gaussian", "binomial", "poisson")
        return (
            len(self.curves) == 1
            and all(
                len(x.seen) == len(model.responses) == len(self.visits) and not x.limit()
                for x in self.curves.values()
            )
            and all(variable.role == "covariate" for variable in model.schema.variables)
            and set(design.variance_names) - set(design.spans) == {"subject"}
            and design.distribution.name in families
            and not design.distribution.n_spread
            and not R_ENGINES["mgcv"].too_slow(design)
        )

    def add_answers(self) -> None:
        """Those of the regression and of its intervals."""
        fit, model, questions = self.fit, self.model, answers.Questions(self.fit, self.visits)
        self.tables |= answers.of_the_fit(fit, self.frame, self.visits)
        self.given |= {
            "freedom": covariate_freedom(model),
            "score_variance": answers.score_variance(model, self.visits),
        }
        self.handed += ["the covariates' degrees of freedom"] * bool(self.terms.covariates)
        self.handed += ["the variance of the scores' errors in a band"] * bool(
            self.given["score_variance"].any()
        )
        if not fit.is_stated:
            return
        self.tables |= questions.tables()
        for regressor in (r for r in model.formula.widths if r.is_linear_part):
            name = f"{self.names.curves[regressor.index]}/gamma_{self.terms.part(regressor)}"
            self.tables[name] = questions.gamma_at_visits(regressor)
        for p, asked in questions.exposure.items():
            self.about["curves"][self.names.curves[p]]["exposure"] = asked
        self.about["intercept_rows"] = questions.intercept_rows + 1
        self.about["tables"] = {
            name: np.array(x) for name, x in answers.QUANTITIES.items() if name in self.tables
        }
        if isinstance(fit.uncertainty, Bootstrap) and self.curves:
            self._add_bootstrap(fit.uncertainty, questions)

    def _add_bootstrap(self, bootstrap: Bootstrap, questions: answers.Questions) -> None:
        def shape(model: Model) -> list[object]:
            return [*(bool(term.size) for term in model.formula.terms), *model.formula.aliased]

        alike = [
            (j, one) for j, one in enumerate(bootstrap.replicates, 1) if shape(one.model) == shape(self.model)
        ]
        limits = [
            self.about["curves"][name][key] for name in self.curves for key in ("limit", "dynamics_limit")
        ]
        if not self.model.keeps_expansions:
            limits.append("this model is from an older file, which keeps too little of its curves")
        if not bootstrap.has_errors or not alike:
            limits.append("too few resamples can be fitted")
        self.about["bootstrap"] = {"limit": next(filter(None, limits), None)}
        if bootstrap.has_errors:
            self.given["drawn"] = [one.resample.units + 1 for one in bootstrap.replicates]
            self.given["draws"] = questions.draws(bootstrap, self.names.curves)
            self.handed.append("the units and the estimates of each of the bootstrap's resamples")
        if not any(limits):
            self.given["resamples"] = [self._resample(*one) for one in alike[:_N_RESAMPLES]]
            self.handed.append(
                "the variances of the resamples that it repeats, which it checks by the likelihood"
            )

    def _resample(self, number: int, replicate: Replicate) -> dict[str, Any]:
        model, arguments, axes = replicate.model, {}, {}
        is_drawn = np.isin(self.visits.subject, replicate.resample.subjects)
        for p, (name, curve) in enumerate(self.curves.items()):
            k = model.predictors[p].n_components
            arguments[name] = curve.refund_arguments(
                model.predictors[p].fpca, curve.seen[is_drawn[curve.seen]], k
            )
            arguments[name]["npc"], axes[name] = k, axes_of(self.terms, model.formula, p)
        parameters = self.terms.parameters(self.design, model.fit.variances)
        return {"number": number, "refund": arguments, "axes": axes, "parameters": parameters}

    def add_tests(self, p_values: pd.DataFrame) -> None:
        """Of a fit that makes its own."""
        assert isinstance(self.fit.uncertainty, Sandwich)
        self.tables["tests"] = p_values
        if self.fit.is_stated:
            asked = hypotheses.hypotheses(self.fit.uncertainty, of_by=self.fit.tests_by)
            self.hypotheses = [self.terms.hypothesis(one) for one in asked]

    def files(self) -> Files:
        predictions = {"pyldfr": fitted_predictor(self.model, self.visits)}
        about = self.about | {"handed": list(dict.fromkeys(self.handed))}
        files: Files = {
            "tests.R" if self.home else "fit.R": self._code(),
            "visits.csv": pd.DataFrame(self.names.values | predictions),
            "key.csv": self.names.key,
            "pyldfr/about.R": f"# The stated model, and what R is asked about it.\n{literal(about)}\n",
            "pyldfr/given.R": f"# pyldfr's numbers. R lists those that it used.\n{literal(self.given)}\n",
        }
        return files | {f"pyldfr/{name}.csv": table for name, table in self.tables.items()}

    def _code(self) -> str:
        names, stated, t = self.names, self.model.formula.specification, self.terms.t
        step_one = []
        for name in names.curves:
            step_one.append(f'step1${name} <- ldfr_step_one(visits, "{name}", about)\n')
            if self.fit.features:
                weights = self.fit.features.format(f"step1${name}")
                step_one.append(f"step1${name} <- ldfr_with_features(step1${name}, {weights})\n")
        period = stated.period if stated else None
        sizes = [
            f"n_knots <- {self.fit.n_knots}",
            f"period <- {'NULL' if period is None else literal(period)}",
        ]
        sizes.append(f"sizes <- ldfr_sizes({t}, d${names.subject}, n_knots, period)")
        if any(term.kind == "gamma" for term in self.model.formula.terms):
            sizes.append(f"slow <- ldfr_centred(ldfr_cosines(seq_len(sizes$waves)), {t})")
            cycles = (
                f"cycles <- ldfr_centred(ldfr_cycles(period, min(sizes$harmonics, {GAMMA_HARMONICS})), {t})"
            )
            sizes += [cycles] * (period is not None)
        by, level = (
            f"d${x}" if (x := names.roles.get(role)) else "gl(1, nrow(d))" for role in ("by", "curves_by")
        )
        tests = f"hypotheses <- {call('list', self.hypotheses, 0)}\n"
        if self.hypotheses:
            tests = f"{_BEFORE_TESTS}level <- {level}\n{tests}"
        ending = _NO_ENGINE + _FIT.format(fit_model="")
        if self.engine:
            lines = "\n  ".join(self.engine.code())
            ending = f"fit_model <- function(d, start = NULL) {{\n  {lines}\n}}\n"
            ending += _FIT.format(fit_model=", fit_model")
        return _SCRIPT.format(
            home=self.home and f"{self.home}/",
            library=f"library({self.engine.package})\n" if self.engine else "",
            time=names.scaling(),
            step_one="".join(step_one),
            sizes="\n".join(sizes),
            by=by,
            level=level,
            terms=call("list", [f"{name} = {code}" for name, code in self.terms.code.items()], 2),
            hypotheses=tests,
            ending=_TESTS if self.home else ending,
        )
