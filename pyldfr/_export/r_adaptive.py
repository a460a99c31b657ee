"""An adaptive model as R's terms: a line of code for each, and its parameters under R's names.

The export of an adaptive fit: an analysis in R that starts from step 1's results, and its files.
"""

from contextlib import suppress
from dataclasses import fields, replace

import numpy as np
import pandas as pd

from pyldfr._data.schema import Visits
from pyldfr._export.r_columns import Columns
from pyldfr._export.r_script import PREAMBLE, Files, call, literal
from pyldfr._export.r_tables import curve_table, fit_tables, unwarned
from pyldfr._export.r_terms import smooth_bends
from pyldfr._mixed.coordinates import range_limits
from pyldfr._mixed.variances import GROUP, SERIAL, VISIT, Variances
from pyldfr._numerics.arrays import Floats
from pyldfr._results.estimates import covariate_freedom
from pyldfr._results.inference import effects, exposure, hypotheses
from pyldfr._results.inference.hypotheses import CONSTANT_IN_TIME, CYCLE_HARMONICS, Hypothesis
from pyldfr._results.inference.sandwich import Sandwich
from pyldfr._results.model import Model
from pyldfr._results.prediction.predict import fitted_predictor
from pyldfr._results.prediction.queries import resolve_times
from pyldfr._support import __version__
from pyldfr._terms.adaptive import GAMMA_HARMONICS
from pyldfr._terms.formula import Term
from pyldfr._terms.regressors import Regressor, Trajectories
from pyldfr._terms.specification import SCORE_ERROR
from pyldfr._terms.surfaces import ALONG_CURVE, IN_PERIOD, IN_TIME, between_subject_axes
from pyldfr.errors import DataError

_STEP = 0.05  # of a parameter, by which R moves it
_LENGTHS = {ALONG_CURVE: "along", IN_TIME: "time", IN_PERIOD: "period"}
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


class AdaptiveTerms:
    """In the code, `by` numbers the intercept functions, and `level` the levels of `curves_by`."""

    def __init__(self, sandwich: Sandwich, names: Columns) -> None:
        self.sandwich, self.model, self.names = sandwich, sandwich.model, names
        assert sandwich.formula.specification is not None
        self.stated, self.t = sandwich.formula.specification, f"d${names.t}"
        self.code: dict[str, str] = {}  # by the terms' names in R
        self.variances: dict[str, str] = {}  # the name in R of each variance's term
        self.covariates: list[str] = []
        self.tables: dict[str, Term] = {}  # the terms whose columns R is given
        self._blocks = {term.variance: term for term in sandwich.formula.terms}
        self._intercept()
        self._variables()
        for p in range(len(self.model.predictors)):
            self._curve(p)
        self._random()

    def waves(self) -> list[str]:
        """The lines that define the functions of time."""
        stated, t = self.stated, self.t
        lines = [f"slow <- ldfr_centred(ldfr_cosines(1:{stated.n_waves}), {t})"]
        if stated.period is not None:
            lines.append(f"period <- {literal(stated.period)} # of the study's span")
            n = min(stated.n_harmonics, GAMMA_HARMONICS)
            lines.append(f"cycles <- ldfr_centred(ldfr_cycles(period, {n}), {t})")
        return lines

    def _add(self, wanted: str, code: str, variance: str | None = None) -> str:
        while wanted in self.code:
            wanted += "_"
        self.code[wanted] = code
        if variance is not None:
            self.variances[variance] = wanted
        return wanted

    def _intercept(self) -> None:
        t, roles, groups = self.t, self.names.roles, "ldfr_dummies(by)"
        self._add("alpha", f"ldfr_fixed(ldfr_varying({groups}, cbind(1, {t})))")
        if (split := roles.get("curves_by")) and split != roles.get("by"):
            later = f"ldfr_dummies(d${split})[, -1]"
            basis = f"cbind({t})" if split in self._named("covariate") else f"cbind(1, {t})"
            self._add(f"alpha_{split}", f"ldfr_fixed(ldfr_varying({later}, {basis}))")
            groups = f"cbind({groups}, {later})"
        if "intercept" in self._blocks:
            bends = f"ldfr_varying({groups}, ldfr_bends({t}, {self.stated.n_knots}))"
            self._add("alpha_bends", f"ldfr_penalised({bends})", "intercept")
        if "intercept, periodic" in self._blocks:
            cycles = f"ldfr_cycles(period, {self.stated.n_harmonics})"
            self._add("alpha_periodic", f"ldfr_seasonal({groups}, {t}, {cycles})", "intercept, periodic")
        for variance, (stem, code) in self.names.seasons.items():
            self._add(stem, f"ldfr_penalised({code})", variance)

    def _named(self, role: str) -> list[str]:
        pairs = zip(self.model.schema.variables, self.names.variables, strict=True)
        return [name for variable, name in pairs if variable.role == role]

    def _variables(self) -> None:
        for j, (variable, name) in enumerate(
            zip(self.model.schema.variables, self.names.variables, strict=True)
        ):
            if variable.role == "covariate":
                columns = f"d${name}" if variable.levels is None else f"ldfr_dummies(d${name})[, -1]"
                self.covariates.append(self._add(name, f'ldfr_fixed({columns}, "{name}")'))
            elif variable.role == "smooth":
                self._add(name, f'ldfr_fixed(d${name} / diff(range(d${name})), "{name}")')
                if term := self._blocks.get(f"smooth {variable.name}"):
                    bends = smooth_bends(name, term, self.model.responses.variables[:, j])
                    self._add(f"{name}_bends", f'ldfr_smooth({bends}, "{name}")', term.variance)

    def _curve(self, p: int) -> None:
        name, lags = self.names.curves[p], self.model.formula.lags(p)
        for variance, term in self._blocks.items():
            regressor = term.regressor
            if variance is None or not regressor.is_of_curve or regressor.index != p:
                continue
            surface = f"lag{lags.index(regressor.lag)}" if term.kind == "lag" else term.kind.replace(" ", "")
            how = ""
            if term.spectrum is not None:
                how = "periodic" if term.repeats else "varying" * term.varies_in_time
                waves = {"": "", "varying": ", slow", "periodic": ", cycles"}[how]
                code = f'ldfr_surface(step1${name}, "{surface}", level{waves})'
            elif term.transform is not None:
                code = f"ldfr_nonlinear(step1${name}, step1${name}${surface}, level)"
                self.tables[f"{name}/{surface}"] = term
            else:
                each = f"ldfr_varying(ldfr_indicators(level), step1${name}${surface}[rows, ])"
                code = f'ldfr_by_theory(ldfr_penalised({each}, "{name}"), 1 / nrow(d))'
                self.tables[f"{name}/{surface}"] = term
            self._add("_".join(filter(None, (name, surface, how))), code, variance)

    def _random(self) -> None:
        formula, names, t = self.sandwich.formula, self.names, self.t
        subject = f'ldfr_random(d${names.subject}, "subject"'
        if formula.random == "correlated":
            self._add(names.subject, f"{subject}, cbind(1, {t}), correlated = TRUE)", "subject")
        elif formula.random != "none":
            self._add(names.subject, f"{subject})", "subject")
        if formula.random == "slope":
            self._add(f"{names.subject}_slope", f"{subject}, {t})", "slope")
        if formula.score_error is not None:
            errors = 'as.matrix(read.csv("step1/score_error.csv"))[rows, ]'
            of = f', "{names.curves[0]}"' if len(names.curves) == 1 else ""
            self._add("score_error", f"ldfr_by_theory({subject}, {errors}{of}), 1)", SCORE_ERROR)
        if self.sandwich.design.grouped:
            self._add(str(names.group), f'ldfr_random(d${names.group}, "shared")', GROUP)
        for factor in formula.crossed:
            name, code = names.crossed[factor.name], 'ldfr_random(d${}, "shared")'
            if factor.steps is not None:
                time, path = names.processes[factor.name]
                code = f'ldfr_process(d${time}, "shared"{f", d${path}" if path else ""})'
            self._add(name, code.format(name), factor.name)
        if formula.serial:
            self._add("serial", f'ldfr_process({t}, "serial", d${names.subject})', SERIAL)
        if formula.visit_effect:
            self._add("visit", 'ldfr_random(seq_len(nrow(d)), "visit")', VISIT)

    def hypothesis(self, hypothesis: Hypothesis) -> str:
        """The code for its null model and its alternatives."""
        j, names = hypothesis.index, self.names
        if hypothesis.role == "curve":
            function = "ldfr_constant_curve" if hypothesis.name == CONSTANT_IN_TIME else "ldfr_no_curve"
            return f"{function}(terms, step1${names.curves[j]}, level{self._cycle(j)})"
        if hypothesis.role == "by":
            pooled = "make_terms(factor(rep(1, nrow(d))), level)"
            return f"ldfr_same_intercept({pooled}, by, {self.t}{self._cycle(None)})"
        if hypothesis.role == "curves_by":
            sets = [
                f"ldfr_any_effect(step1${name}, level{self._cycle(p)})" for p, name in enumerate(names.curves)
            ]
            return f"list(terms = make_terms(by, rep(1, nrow(d))), sets = c({', '.join(sets)}))"
        return f'ldfr_no_variable(terms, "{names.variables[j]}")'

    def _cycle(self, p: int | None) -> str:
        """The argument for a change that comes and goes, if there is one."""
        if self.stated.period is not None:
            n = min(self.stated.n_harmonics, CYCLE_HARMONICS)
            return f", ldfr_cycles(period, {n}, decay = 1)$at({self.t})"
        for variance, term in self._blocks.items():
            if p is not None and term.season_of == p and not term.regressor.is_of_variable:
                return f", ldfr_first_season(terms${self.variances[str(variance)]}$columns)"
        return ""

    def parameters(self, variances: Variances) -> pd.DataFrame:
        """Each one's value, and the values a step below and above it that it may take."""
        design, rows = self.sandwich.design, {}

        def add(name: str, value: float, step: float = 0, least: float = 0, most: float = np.inf) -> None:
            step = step or _STEP * value
            rows[name] = value, min(max(value - step, least), value), max(min(value + step, most), value)

        noticeable = 1e-3 * design.error_sd(variances) ** 2  # for a variance that may be 0
        for variance, name in self.variances.items():
            if variance in variances.named:
                value = variances[variance]
                add(name, value, 0 if variance in design.priors else max(_STEP * value, noticeable))
        if self.sandwich.formula.random == "correlated":
            (first, both), (_, slope) = variances.pair
            add(f"{self.variances['subject']} slope", slope, max(_STEP * slope, noticeable))
            add(f"{self.variances['subject']} correlation", both / np.sqrt(first * slope), _STEP, -1, 1)
        for variance, steps in design.processes.items():
            limits = range_limits(variance, steps)
            add(f"{self.variances[variance]} range", variances.ranges[variance], 0, *limits)
        curves = (f"curve {predictor.name}" for predictor in self.model.predictors)
        for owner, name in [*zip(curves, self.names.curves, strict=True), ("intercept", "(intercept)")]:
            for ours, theirs in _LENGTHS.items():
                if (length := variances.ranges.get(f"{owner}: {ours}")) is not None:
                    add(f"{name} {theirs}", length)

        law, rows["(dispersion)"] = design.distribution, (1.0, 1.0, 1.0)
        own = ("(dispersion)", "(shape)"), (variances.dispersion, *variances.shape), law.parameters
        for name, value, parameter in zip(*own, strict=False):
            add(name, value, 0, parameter.least, parameter.most)
        for j, value in enumerate(variances.spread, 1):
            add(f"(spread {j})", value, _STEP)
        return pd.DataFrame.from_dict(rows, "index", columns=["value", "down", "up"]).reset_index(
            names="name"
        )


def adaptive_files(sandwich: Sandwich, visits: Visits, *, of_by: bool) -> Files:
    """`visits` are in the order of the user's frame."""
    model, names = sandwich.model, Columns(sandwich.model, visits)
    terms, design = AdaptiveTerms(sandwich, names), sandwich.design
    files: Files = {"visits.csv": pd.DataFrame(names.values | {"pyldfr": fitted_predictor(model, visits)})}
    files |= {"key.csv": names.key} | _step_one(terms, visits)

    with unwarned():
        tables, asked = _tables(sandwich, names, of_by=of_by)
    as_in_r = visits.take(np.lexsort((visits.time, visits.subject)))  # with ties as in the user's frame
    tables |= fit_tables(model, as_in_r) | {"parameters": terms.parameters(model.fit.variances)}
    tested = list(hypotheses.hypotheses(sandwich, of_by=of_by))
    for j, hypothesis in enumerate(tested, 1):
        null = hypotheses.null_fit(sandwich, hypothesis)[1].estimate.variances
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
        "remarks": _remarks(sandwich, no_mgcv=bool(no_mgcv)),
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
    sandwich, names = terms.sandwich, terms.names
    blocks = [terms.variances[one.process] if one.process else "" for one in sandwich.time_blocks]
    arguments = [
        f'terms = terms, family = "{sandwich.model.response.family}"',
        f"y = d${names.response}, t = {terms.t}, subject = as.integer(d${names.subject}), level = level",
        *(
            f"{role} = d${names.roles[role]}"
            for role in ("offset", "trials", "weights")
            if role in names.roles
        ),
        *([f"spread = as.matrix(d[{literal(np.array(names.spread))}])"] if names.spread else []),
        *(["positive_weights = TRUE"] if sandwich.model.fit.has_positive_weights else []),
        f"time_blocks = {literal(np.array(blocks))}",
        f"times = seq(0, 1, length.out = {len(resolve_times(sandwich.model, None)[0])})",
    ]
    return call("ldfr_model", arguments, 0)


def _remarks(sandwich: Sandwich, *, no_mgcv: bool) -> list[str]:
    formula, curves = sandwich.formula, range(len(sandwich.model.predictors))
    chosen = ["step 1's results, with the curves' seasons", "the variances of the tests' null models"]
    chosen += ["the loadings of the scores' errors"] * (formula.score_error is not None)
    chosen += ["the nonlinear terms' knots and landmarks"] * any(map(formula.is_nonlinear, curves))
    remarks = [f"R took these from pyldfr: {'; '.join(chosen)}; the covariates' degrees of freedom."]
    return remarks + ["mgcv has no variance function for this family, so base R alone fitted it."] * no_mgcv


def _tables(
    sandwich: Sandwich, names: Columns, *, of_by: bool
) -> tuple[dict[str, pd.DataFrame], dict[str, dict[str, Floats]]]:
    """pyldfr's intervals and tests, and what each exposure-response curve was asked for."""
    model, asked, curves, multiples = sandwich.model, {}, [], []
    tables = {what: curve_table(sandwich, what) for what in ("effect", "effect_of_one_visit", "gamma")}
    for p, (predictor, name) in enumerate(zip(model.predictors, names.curves, strict=True)):
        band = effects.gamma(sandwich, Regressor("trajectory", p), None, 0.95, None, simultaneous=True)
        estimate, se, _, upper = band.iloc[:, -4:].to_numpy(float).T
        multiples.append((predictor.name, np.median((upper - estimate) / se)))
        middle, *values = np.quantile(exposure.averages(model, p), (0.5, *_QUANTILES))
        with suppress(DataError):  # Curves whose average is constant have none.
            table = exposure.exposure_response(sandwich, p, values, middle, 0.95, ratio=False)
            curves.append(table.assign(reference=middle, curve=predictor.name))
            asked[name] = {"values": np.array(values), "reference": middle}
    tables["exposure_response"] = pd.concat(curves) if curves else pd.DataFrame(columns=["estimate"])
    tables["simultaneous"] = pd.DataFrame(multiples, columns=["curve", "multiple"])
    return tables | {"tests": hypotheses.tests(sandwich, of_by=of_by).assign(model="adaptive")}, asked


def _step_one(terms: AdaptiveTerms, visits: Visits) -> Files:
    """Tables with a row for each visit are in the order of visits.csv."""
    model, trajectories = terms.model, terms.sandwich.data.trajectories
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
        **dict(zip(("lasting", "moving"), between_subject_axes(predictor.fpca), strict=True)),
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
