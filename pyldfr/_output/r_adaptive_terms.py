"""An adaptive model as R's terms: a line of code for each, and its parameters under R's names."""

import numpy as np
import pandas as pd

from pyldfr._designs.adaptive import GAMMA_HARMONICS
from pyldfr._designs.formula import Term
from pyldfr._designs.specification import SCORE_ERROR
from pyldfr._designs.surfaces import ALONG_CURVE, IN_PERIOD, IN_TIME
from pyldfr._inference.hypotheses import CONSTANT_IN_TIME, CYCLE_HARMONICS, Hypothesis
from pyldfr._inference.reference import Reference
from pyldfr._mixed.coordinates import range_limits
from pyldfr._mixed.variances import GROUP, SERIAL, VISIT, Variances
from pyldfr._output.r_columns import Columns
from pyldfr._output.r_script import literal
from pyldfr._output.r_terms import smooth_bends

_STEP = 0.05  # of a parameter, by which R moves it
_LENGTHS = {ALONG_CURVE: "along", IN_TIME: "time", IN_PERIOD: "period"}


class AdaptiveTerms:
    """In the code, `by` numbers the intercept functions, and `level` the levels of `curves_by`."""

    def __init__(self, reference: Reference, names: Columns) -> None:
        self.reference, self.model, self.names = reference, reference.model, names
        assert reference.formula.specification is not None
        self.stated, self.t = reference.formula.specification, f"d${names.t}"
        self.code: dict[str, str] = {}  # by the terms' names in R
        self.variances: dict[str, str] = {}  # the name in R of each variance's term
        self.covariates: list[str] = []
        self.tables: dict[str, Term] = {}  # the terms whose columns R is given
        self._blocks = {term.variance: term for term in reference.formula.terms}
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
        name, prefix = self.names.curves[p], f"curve {self.model.predictors[p].name}: "
        for variance, term in self._blocks.items():
            regressor = term.regressor
            if variance is None or not regressor.is_of_curve or regressor.index != p:
                continue
            surface, _, how = variance.removeprefix(prefix).replace(" ", "").partition(",")
            if term.spectrum is not None:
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
        formula, names, t = self.reference.formula, self.names, self.t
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
        if self.reference.design.grouped:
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
        season = p is not None and self.variances.get(f"season of {self.model.predictors[p].name}")
        return f", ldfr_first_season(terms${season}$columns)" if season else ""

    def parameters(self, variances: Variances) -> pd.DataFrame:
        """Each one's value, and the values a step below and above it that it may take."""
        design, rows = self.reference.design, {}

        def add(name: str, value: float, step: float = 0, least: float = 0, most: float = np.inf) -> None:
            step = step or _STEP * value
            rows[name] = value, min(max(value - step, least), value), max(min(value + step, most), value)

        noticeable = 1e-3 * design.error_sd(variances) ** 2  # for a variance that may be 0
        for variance, name in self.variances.items():
            if variance in variances.named:
                value = variances[variance]
                add(name, value, 0 if variance in design.priors else max(_STEP * value, noticeable))
        if self.reference.formula.random == "correlated":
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
