"""The paper's model as R's terms: the lines that make their columns, and their places in a formula.

Step 2 of a published fit as a plain call of lme or gam, and pyldfr's variances as a start for it.
"""

import re
from typing import Any

import numpy as np

from pyldfr._export.r_columns import Columns
from pyldfr._export.r_script import call, literal, summed
from pyldfr._mixed.design import Design
from pyldfr._mixed.nlme import has_tied_times
from pyldfr._mixed.variances import GROUP, SERIAL, VISIT, Variances
from pyldfr._numerics.arrays import Floats
from pyldfr._numerics.splines import Spline
from pyldfr._results.model import Model
from pyldfr._terms.formula import Term

_SUBJECT = {"intercept": "pdIdent(~ 1)", "slope": "pdDiag(~ {t})", "correlated": "pdLogChol(~ {t})"}
_FAMILIES = {
    "gaussian": "gaussian()",
    "student_t": "scat(start$theta)",
    "binomial": "binomial()",
    "poisson": "poisson()",
    "negative_binomial": "nb(start$theta)",
    "gamma": 'Gamma(link = "log")',
    "tweedie": "tw(start$theta)",
    "beta": "betar(start$theta, eps = 1e-15)",
}


class Terms:
    def __init__(self, model: Model, names: Columns) -> None:
        self.model, self.names = model, names
        self.lines: list[str] = []
        self.fixed = [names.t]
        self.penalised: dict[str, str] = {}  # each variance's matrix
        self.of_curves: list[list[dict[str, str]]] = []  # for each curve and lag, its "line" and "bends"
        self._by_variance = {term.variance: term for term in reversed(model.formula.terms)}
        intercept = self._by_variance.get("intercept")
        self.n_knots = intercept.basis.size if intercept else 0

        self.lines.append(f"line <- cbind(1, d${names.t})")
        if self.n_knots:
            knots = f"1:{self.n_knots} / {self.n_knots + 1}"
            self.lines.append(f'bends <- pmax(outer(d${names.t}, {knots}, "-"), 0)')
        stated = model.formula.specification
        self.period, self.n_harmonics = (stated.period, stated.n_harmonics) if stated else (None, 0)
        if self.period is not None:
            waves = f"ldfr_cycles({literal(self.period)}, {self.n_harmonics}, decay = 2)"
            self.lines.append(f"cycle <- {waves}$at(d${names.t})")
        self._intercept()
        for j, variable in enumerate(model.schema.variables):
            if variable.role in ("covariate", "smooth"):
                self.fixed.append(names.variables[j])
            if variable.role == "smooth" and (term := self._by_variance.get(f"smooth {variable.name}")):
                name, values = names.variables[j], model.responses.variables[:, j]
                self.penalised[f"smooth {variable.name}"] = self.column(
                    f"{name}_bends", smooth_bends(name, term, values)
                )
        for variance, (stem, code) in names.seasons.items():
            self.penalised[variance] = self.column(f"{stem}_columns", code)
        self.of_curves = [self._curve(p) for p in range(len(model.predictors))]

    def column(self, wanted: str, code: str) -> str:
        name = self.names.new(wanted)
        self.lines.append(f"d${name} <- {code}")
        return name

    def _intercept(self) -> None:
        """alpha(t) for each level of `by`. The later levels of `curves_by` differ in it too."""
        by, split, t = self.names.roles.get("by"), self.names.roles.get("curves_by"), self.names.t
        parts = [f"ldfr_varying(ldfr_dummies(d${by}), bends)" if by else "bends"]
        if split and split != by:
            parts.append(f"ldfr_varying(ldfr_dummies(d${split})[, -1], bends)")
        variables = zip(self.model.schema.variables, self.names.variables, strict=True)
        covariates = [name for variable, name in variables if variable.role == "covariate"]
        for factor in dict.fromkeys(filter(None, (by, split))):
            if self.model.formula.aliased:  # Only a matrix can lose a column.
                basis = f"d${t}" if factor in covariates else "line"
                later = f"ldfr_varying(ldfr_dummies(d${factor})[, -1], cbind({basis}))"
                self.fixed.append(self.column(f"{factor}_line", f"unname({later})"))
            else:
                self.fixed.append(f"{factor}:{t}" if factor in covariates else f"{factor} * {t}")
        if self.n_knots:
            code = parts[0] if len(parts) == 1 else f"cbind({', '.join(parts)})"
            self.penalised["intercept"] = self.column("bends", code)
        if self.period is not None:
            code = f"cbind({', '.join(re.sub(r'bends(?=[)]?$)', 'cycle', part) for part in parts)})"
            self.penalised["intercept, periodic"] = self.column("cycle", code)

    def _curve(self, p: int) -> list[dict[str, str]]:
        names, found = self.names, []
        curve, split = names.curves[p], names.roles.get("curves_by")
        for number, lag in enumerate(self.model.formula.lags(p)):
            own = [
                term
                for term in self.model.formula.terms
                if (r := term.regressor).is_of_curve and (r.index, r.lag) == (p, lag) and term.size
            ]
            if not own:
                continue
            earlier = f", lag = {literal(lag)}" if lag else ""
            scores = (
                f"ldfr_scores(step1${curve}, d${names.subject}, d${names.t}, components${curve}{earlier})"
            )
            self.lines.append(f"xi <- {scores}")
            if split:
                self.lines.append(f"xi <- ldfr_varying(ldfr_dummies(d${split}), xi)")
            stem = f"{curve}_lag{number}" if number else curve
            found.append({"line": self.column(f"{stem}_line", "ldfr_varying(xi, line)")})
            self.fixed.append(found[-1]["line"])
            for variance, term in {term.variance: term for term in own if term.variance}.items():
                part, basis = (
                    ("cycle", f"cycle[, 1:{term.basis.size}]") if term.repeats else ("bends", "bends")
                )
                columns = self.column(f"{stem}_{part}", f"ldfr_varying(xi, {basis})")
                found[-1][part] = self.penalised[variance] = columns
        return found


def smooth_bends(name: str, term: Term, values: Floats) -> str:
    """The code for the penalised columns of a smooth covariate, which has these fitted `values`."""
    assert isinstance(term.transform, Spline)
    unit = f"(d${name} - {literal(values.min())}) / {literal(np.ptp(values))}"
    if len(knots := term.transform.knots[1:-1]) == term.size + 2:
        return f"ldfr_time_basis({unit}, {term.size})$bends"
    return f"ldfr_uneven_bends({unit}, {literal(knots)})"


class Lme:
    package = "nlme"

    def __init__(self, terms: Terms, design: Design) -> None:
        self.terms, self.design, names = terms, design, terms.names
        self.crossed = {}
        for factor in terms.model.formula.crossed:
            name = names.crossed[factor.name]
            self.crossed[factor.name] = terms.column(f"{name}_levels", f"ldfr_dummies(d${name})")
        self.blocks = terms.penalised | self.crossed
        self.levels = {}
        if self.blocks:
            terms.lines.append(f"d${names.all} <- factor(1) # one group, for the effects that all share")
            parts = [f"pdIdent(~ {name} - 1)" for name in self.blocks.values()]
            self.levels[names.all] = parts[0] if len(parts) == 1 else f"pdBlocked({call('list', parts, 4)})"
        if names.group:
            self.levels[names.group] = "pdIdent(~ 1)"
        if (random := terms.model.formula.random) != "none":
            self.levels[names.subject] = _SUBJECT[random].format(t=names.t)
        self.time = names.t
        if has_tied_times(design):
            terms.lines.append(
                "# corExp refuses tied times. With a nugget, a hair between them changes nothing."
            )
            place = f'ave(d${names.t}, d${names.subject}, FUN = function(x) rank(x, ties.method = "first"))'
            self.time = terms.column(f"{names.t}_apart", f"d${names.t} + 1e-10 * {place}")

    def code(self) -> list[str]:
        names = self.terms.names
        offset, weights = names.roles.get("offset"), names.roles.get("weights")
        response = f"I({names.response} - {offset})" if offset else names.response
        arguments = [f"{response} ~ {summed(self.terms.fixed)}", 'data = d, method = "REML"']
        if self.design.chain is not None:
            nesting = "/".join(dict.fromkeys([*self.levels, names.subject]))
            first = f"ldfr_begin_serial(d${names.t}, d${names.subject}, start)"
            arguments.append(f"correlation = corExp({first}, ~ {self.time} | {nesting}, nugget = TRUE)")
        parts = [f"varExp(start$spread[{j}] / 2, ~ {name})" for j, name in enumerate(names.spread, 1)]
        parts += [f"varFixed(~ I(1 / {weights}))"] if weights else []
        if parts:
            arguments.append(f"weights = {parts[0] if len(parts) == 1 else call('varComb', parts, 4)}")
        if not self.levels:
            return [call("nlme::gls", [*arguments, "control = glsControl(returnObject = TRUE)"], 2)]
        random = call("list", [f"{level} = {form}" for level, form in self.levels.items()], 2)
        return [
            f"random <- {random}",
            "# lme's EM steps often lead to a collapsed subject variance.",
            "control <- lmeControl(niterEM = 0, msMaxIter = 200, msMaxEval = 1000,",
            "                      returnObject = TRUE, allow.n.lt.q = TRUE)",
            call("nlme::lme", [*arguments, "random = ldfr_begin(random, d, start), control = control"], 2),
        ]

    def about(self) -> dict[str, Any]:
        blocks, crossed = (_strings(some) for some in (self.blocks, self.crossed))
        return {"all": self.terms.names.all, "penalised": blocks, "crossed": crossed}

    def start(self, variances: Variances) -> dict[str, Any]:
        """lme's variances are relative to the whole error's."""
        whole, design = variances.dispersion + variances[SERIAL], self.design
        random: list[Any] = []
        if blocks := [variances[name] / whole for name in self.blocks]:
            random.append(np.array(blocks))
        if design.grouped:
            random.append(variances[GROUP] / whole)
        if design.subject_blocks:
            subject = variances.covariance(design.subject_blocks) / whole
            random.append(subject + 1e-9 * np.diag(np.diag(subject)))
        start = {"random": random, "spread": np.array(variances.spread)}
        if design.chain is not None:
            nugget = np.clip(variances.dispersion / whole, 1e-10, 1 - 1e-10)
            start["serial"] = np.array([variances.serial_range, nugget])
        return start


class Gam:
    package = "mgcv"

    def __init__(self, terms: Terms, design: Design) -> None:
        self.terms, self.design, names, formula = terms, design, terms.names, terms.model.formula
        self.pair = names.new(f"{names.subject}_line") if formula.random == "correlated" else None
        self.smooths = {}  # the variables of each random effect, in the order of `variances_`
        if formula.random in ("intercept", "slope"):
            self.smooths["subject"] = names.subject
        if formula.random == "slope":
            self.smooths["slope"] = f"{names.subject},{names.t}"
        if names.group:
            self.smooths[GROUP] = names.group
        if design.has_visit_effect:
            self.smooths[VISIT] = terms.column("visit", "factor(seq_len(nrow(d)))")
        self.smooths |= names.crossed

    def code(self) -> list[str]:
        names, family, lines = self.terms.names, self.design.distribution.name, []
        offset, trials, weights = map(names.roles.get, ("offset", "trials", "weights"))
        penalties = {name: f"list(diag(ncol(d${name})))" for name in self.terms.penalised.values()}
        sp = "start$sp"
        if self.pair:
            lines += [
                "# mgcv has no correlated slope. These penalties span every covariance around pyldfr's.",
                "pair <- ldfr_pair(start$pair)",
                f"subjects <- ldfr_dummies(d${names.subject})",
                f"d${self.pair} <- ldfr_varying(cbind(1, d${names.t}) %*% pair$root, subjects)",
            ]
            penalties = {self.pair: "lapply(pair$directions, kronecker, diag(ncol(subjects)))"} | penalties
            sp = "c(rep(start$on_pair, length(pair$directions)), start$sp)"
        if names.spread:
            spread = f"exp(c(cbind({', '.join(f'd${name}' for name in names.spread)}) %*% start$spread))"
            precision, weights = f"d${weights}" if weights else "1", names.new("precision")
            lines += ["# mgcv has no variance functions, and so pyldfr's are given as weights."]
            lines += [f"d${weights} <- {precision} / {spread}"]

        response = f"cbind({names.response}, {trials} - {names.response})" if trials else names.response
        random = [f's({own.replace(",", ", ")}, bs = "re")' for own in self.smooths.values()]
        right = [*self.terms.fixed, *penalties, *random, *([f"offset({offset})"] if offset else [])]
        model = [f"{response} ~ {summed(right)}", f"family = {_FAMILIES[family]}, data = d"]
        model += [f"weights = {weights}"] if weights else []
        if penalties:
            model.append(f"paraPen = {call('list', [f'{k} = {v}' for k, v in penalties.items()], 4)}")
        search = ['method = "REML", control = control']
        if penalties or random:
            search.append(f"in.out = if (!is.null(start)) list(sp = {sp}, scale = start$scale)")
        lines += [
            "control <- gam.control(epsilon = 1e-9, scalePenalty = FALSE,",
            "                       newton = list(conv.tol = 1e-7, maxHalf = 6))",
        ]
        if weights and family == "student_t":
            lines.append(f"setup <- {call('mgcv::gam', [*model, 'control = control, fit = FALSE'], 2)}")
            model = ["G = ldfr_as_precisions(setup)"]
        fit = call("mgcv::gam", model + search, 2)
        return [*lines, f"fit <- {fit}", "fit$pair <- pair", "fit"] if self.pair else [*lines, fit]

    def about(self) -> dict[str, Any]:
        labels = {variance: f"s({own})" for variance, own in self.smooths.items()}
        return {"variances": _strings(labels), "visit": labels.get(VISIT)}

    def start(self, variances: Variances) -> dict[str, Any]:
        law, dispersion = self.design.distribution, variances.dispersion
        scale = dispersion if law.name in ("gaussian", "gamma", "tweedie") else 1.0
        sp = np.array([scale / variances[name] for name in (*self.terms.penalised, *self.smooths)])
        thetas = {"student_t": [*variances.shape, dispersion**0.5], "tweedie": variances.shape}
        theta = -np.array(thetas.get(law.name, [dispersion]))  # To mgcv, a negative value is a start.
        start = {"sp": sp, "scale": scale, "theta": theta, "spread": np.array(variances.spread)}
        if self.pair:
            unit = self.design.error_sd(variances) ** 2
            start |= {"pair": variances.pair / unit, "on_pair": scale / unit}
        return start


def _strings(named: dict[str, str]) -> Any:
    return np.array(list(named.values()), dtype=str)
