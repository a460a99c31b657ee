"""A model as R's terms: a line of code for each, and its parameters under R's names.

R builds the columns from the user's arguments and its own step 1. It is `given` those that it cannot.
"""

from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from pyldfr._data.schema import Visits
from pyldfr._export.columns import Columns
from pyldfr._export.r_code import literal
from pyldfr._mixed.coordinates import range_limits
from pyldfr._mixed.design import Design
from pyldfr._mixed.variances import GROUP, SERIAL, VISIT, Variances
from pyldfr._numerics.arrays import Floats, row_kronecker
from pyldfr._numerics.splines import Spline
from pyldfr._results.inference.hypotheses import CONSTANT_IN_TIME, CYCLE_HARMONICS, Hypothesis
from pyldfr._results.model import Model
from pyldfr._terms.formula import Term
from pyldfr._terms.frame import repeated_columns
from pyldfr._terms.regressors import Regressor
from pyldfr._terms.specification import SCORE_ERROR

_ALL_COLUMNS = "the columns of its terms"
_STEP = 0.05  # of a parameter, by which R moves it


class Terms:
    """In the code, `by` is the factor of the intercept functions, and `level` that of `curves_by`.

    An adaptive model from an earlier release is not `stated`: R has no code for its penalised terms.
    """

    def __init__(self, model: Model, visits: Visits, names: Columns, *, stated: bool, for_lme: bool) -> None:
        self.model, self.visits, self.names, self.stated = model, visits, names, stated
        self.formula, self.t, self.trajectories = model.formula, f"d${names.t}", model.trajectories()
        self.code: dict[str, str] = {}  # by the terms' names in R
        self.fixed: dict[str, pd.DataFrame] = {}  # the columns of each fixed term
        self.variances: dict[str, str] = {}  # the name in R of each variance
        self.lengths: dict[str, str] = {}  # and of each length scale
        self.covariates: list[str] = []
        self.given: dict[str, Any] = {}
        self.handed: list[str] = []  # what is given, in words
        self._fixed_terms()
        for block in self.formula.blocks:
            terms = [term for term in self.formula.terms if term.variance == block.name]
            (self._penalised if stated else self._given_block)(terms)
        self._random(for_lme=for_lme)

    def fixed_effects(self) -> pd.Series:
        """pyldfr's fixed part of the linear predictor, in the columns that R has for it."""
        model, rows = self.model, self.model.responses
        own = replace(self.formula, terms=tuple(t for t in self.formula.terms if not t.variance), crossed=())
        ours = own.contrast(own.values(self.trajectories, rows), rows.time, own.level(rows))
        theirs = pd.concat(self.fixed.values(), axis=1)
        sizes = np.sqrt((theirs**2).mean()).to_numpy()
        part = ours @ model.fit.coefficients[: ours.shape[1]]
        estimates = np.linalg.lstsq(theirs / sizes, part, rcond=1e-14)[0] / sizes
        return pd.Series(estimates, theirs.columns.rename("term"), name="estimate")

    def _add(self, name: str, code: str, variance: str | None = None) -> str:
        while name in self.code:
            name += "_"
        self.code[name] = code
        if variance is not None:
            self.variances[variance] = name
        return name

    def _give(self, name: str, columns: Floats, what: str) -> str:
        self.given[name] = columns
        self.handed.append(what)
        return f"about$given$terms${name}[d$.row, , drop = FALSE]"

    def _columns(self, terms: list[Term], rows: Visits) -> Floats:
        some = replace(self.formula, terms=tuple(terms), aliased=(), crossed=())
        return some.contrast(some.values(self.trajectories, rows), rows.time, some.level(rows))

    # Fixed effects

    def _fix(self, name: str, code: str, columns: Floats, labels: list[str]) -> str:
        """As R does, a column is dropped if earlier ones give it, and one that stands alone has no label."""
        whole = np.column_stack([*(table.to_numpy() for table in self.fixed.values()), columns])
        aliased = repeated_columns(gram := whole.T @ whole, 1e-9 * np.diag(gram))
        table = pd.DataFrame(columns, columns=[name + label for label in labels])
        table = table.drop(columns=table.columns[np.array(aliased, dtype=int) - len(gram)])
        name = self._add(name, code)
        if table.shape[1]:
            alone = "(Intercept)" if not self.fixed else name
            self.fixed[name] = (
                table.set_axis([alone], axis=1) if labels[1:] and table.shape[1] == 1 else table
            )
        return name

    def _fixed_terms(self) -> None:
        model, names, rows = self.model, self.names, self.model.responses
        powers = np.arange(self.formula.terms[0].basis.size)  # of the intercept's line
        line = rows.time[:, None] ** powers
        self.code["Intercept"] = "ldfr_fixed(rep(1, nrow(d)))"
        self.fixed["Intercept"] = pd.DataFrame({"(Intercept)": line[:, 0]})
        if len(powers) > 1:
            self._fix(names.t, f"ldfr_fixed({self.t})", line[:, 1:], [""])
        variables = list(zip(model.schema.variables, names.variables, rows.variables.T, strict=True))
        for variable, name, x in variables:
            if variable.role == "smooth":
                self._fix(name, f'c(ldfr_fixed(d${name}, "{name}"), is_smooth = TRUE)', x[:, None], [""])
            elif variable.role == "covariate":
                labels = [""] if variable.levels is None else list(map(str, variable.levels[1:]))
                columns = x[:, None] if variable.levels is None else x[:, None] == np.arange(len(labels)) + 1
                self.covariates.append(
                    self._fix(name, f'ldfr_covariate(d${name}, "{name}")', 1.0 * columns, labels)
                )
        for role in ("by", "curves_by"):
            for variable, name, x in variables:
                if variable.role == role and (role == "by" or name != names.roles.get("by")):
                    own = powers[1:] if name in self.covariates else powers
                    levels = variable.levels[1:] if variable.levels is not None else []
                    columns = row_kronecker(1.0 * (x[:, None] == np.arange(len(levels)) + 1), line[:, own])
                    factor = "by" if role == "by" else f"d${name}"
                    code = f"ldfr_products(ldfr_dummies({factor}, 2), ldfr_powers({literal(own)})({self.t}))"
                    labels = [f".{level}{':t' * power}" for level in levels for power in own]
                    if labels:
                        self._fix(names.new(f"{name}_line"), f"ldfr_fixed({code})", columns, labels)
        of_curves = [t for t in self.formula.terms if not t.variance and t.regressor.is_of_curve and t.size]
        for regressor in dict.fromkeys(term.regressor for term in of_curves):
            self._fixed_curve([term for term in of_curves if term.regressor == regressor])

    def _fixed_curve(self, terms: list[Term]) -> None:
        term, levels = terms[0], self.model.schema.levels("curves_by")
        name = self.names.new(f"{self._stem(term)}_line")
        axes = self.axes(term)
        stem = "feature" if term.regressor.kind == "features" else "axis" if axes.ndim > 1 else "score"
        labels = [
            f".{f'{level}:' * (len(levels) > 1)}{stem}{k}{':t' * power}"
            for level in (levels if len(levels) else [""])
            for k in (range(1, axes.shape[1] + 1) if axes.ndim > 1 else axes)
            for power in range(term.basis.size)
        ]
        if self.stated:
            code = self._effect("ldfr_fixed", term, f"ldfr_powers({literal(np.arange(term.basis.size))})")
        else:
            code = f"ldfr_fixed({self._give(name, self._columns(terms, self.visits), _ALL_COLUMNS)})"
        columns = self._columns(terms, self.model.responses)
        self._fix(
            name, code, columns, labels if self.stated else [f".{j + 1}" for j in range(columns.shape[1])]
        )

    # The terms of a curve

    def part(self, regressor: Regressor) -> str:
        """R's name for the regressor's scores."""
        return (
            f"lag{self.formula.lags(regressor.index).index(regressor.lag)}"
            if regressor.lag
            else regressor.kind
        )

    def _stem(self, term: Term) -> str:
        curve, part = self.names.curves[term.regressor.index], self.part(term.regressor)
        return curve if part in ("trajectory", "features") else f"{curve}_{part}"

    @staticmethod
    def axes(term: Term) -> Floats:
        """The numbers of the scores that a term takes, or else the matrix that mixes them."""
        mixing = term.inputs[0].mixing
        taken = np.flatnonzero(mixing.any(axis=1))
        is_selection = np.array_equal(mixing, np.eye(len(mixing))[:, taken])
        return taken + 1 if is_selection or term.regressor.kind == "features" else mixing

    def _effect(self, kind: str, term: Term, basis: str) -> str:
        curve, (first, *_) = self.names.curves[term.regressor.index], term.inputs
        code = f'ldfr_curve_term({kind}, curves${curve}, "{self.part(term.regressor)}", {basis}, level'
        if term.regressor.kind != "features":
            return f"{code})"
        # The number of features is R's own.
        axes = (
            literal(self.axes(term))
            if kind == "ldfr_fixed"
            else f"{self.axes(term)[0]}:ncol(curves${curve}$basis)"
        )
        return f"{code}, {axes}{', centred = TRUE' * (first.centre is not None)})"

    def _penalised(self, terms: list[Term]) -> None:
        term, names = terms[0], self.names
        kind = "ldfr_penalised" if term.variance in self.formula.priors else "ldfr_ridge"
        if term.kind == "intercept":
            name, code = self._intercept(term, kind)
        elif term.kind == "covariate":
            name, code = self._smooth(term, kind)
        elif term.season_of is not None:
            date = names.variables[term.regressor.index] if term.regressor.is_of_variable else ""
            name = names.new(f"{names.curves[term.season_of]}_season_{date}")
            columns = self._give(name, self._columns(terms, self.visits), "the curves' seasons")
            is_firm = (prior := self.formula.priors.get(str(term.variance))) is not None and prior.below > 1
            kind = "ldfr_confounder" if is_firm else kind
            code = f'{kind}({columns}, of = "(date)")' if date else f"{kind}({columns})"
        else:
            name, code = self._curve(term)
        self._add(name, code, term.variance)
        if term.spectrum is not None:
            owner = "(intercept)" if term.kind == "intercept" else names.curves[term.regressor.index]
            axes = ["along"] * term.regressor.is_of_curve + ["period" if term.repeats else "time"]
            self.lengths |= {
                ours: f"{owner} {x}" for ours, x in zip(term.spectrum.lengths, axes, strict=False)
            }

    def _intercept(self, term: Term, kind: str) -> tuple[str, str]:
        groups, split = "ldfr_levels(by)", self.names.roles.get("curves_by")
        if split and split != self.names.roles.get("by"):
            groups = f"cbind({groups}, ldfr_dummies(d${split}, 2))"
        if term.spectrum is not None:
            cycles = "ldfr_cycles(period, sizes$harmonics)"
            return self.names.new("alpha_periodic"), f"ldfr_seasonal({groups}, {self.t}, {cycles})"
        if term.repeats:
            name, basis = "alpha_periodic", f"ldfr_cycles(period, sizes$harmonics, 2)$at({self.t})"
        elif kind == "ldfr_ridge":
            name, basis = "alpha_bends", f"ldfr_truncated_lines(sizes$knots)({self.t})"
        else:
            is_closed = isinstance(term.basis, Spline) and term.basis.degree == 1
            name, time = "alpha_bends", f"ldfr_closed({self.t})" if is_closed else self.t
            basis = f"ldfr_bends({time}, sizes$bends)"
        return self.names.new(name), f"{kind}(ldfr_products({groups}, {basis}))"

    def _smooth(self, term: Term, kind: str) -> tuple[str, str]:
        assert isinstance(term.transform, Spline)
        name, x = (
            self.names.variables[term.regressor.index],
            self.model.responses.variables[:, term.regressor.index],
        )
        arguments = (
            f"d${name}, {literal(np.array([x.min(), x.max()]))}, min(n_knots, {len(np.unique(x)) - 2})"
        )
        if len(knots := term.transform.knots[1:-1]) != term.size + 2:
            arguments += f", {literal(knots)}"
            self.handed.append(f"the knots of {name}, which is skewed")
        return self.names.new(f"{name}_bends"), f'{kind}(ldfr_smooth({arguments}), "{name}")'

    def _curve(self, term: Term) -> tuple[str, str]:
        curve, new = self.names.curves[term.regressor.index], self.names.new
        if term.kind == "effect" and term.regressor.kind == "features":
            power = round(-np.log2(term.basis(np.array([0.5])).item()))
            return new(f"{curve}_bends_t{power}"), self._effect("ldfr_ridge", term, f"ldfr_powers({power})")
        if term.kind == "effect" and term.repeats:
            basis = "ldfr_cycles(period, min(sizes$harmonics, 2), 2)$at"
            return new(f"{self._stem(term)}_periodic"), self._effect("ldfr_ridge", term, basis)
        if term.kind == "effect":
            basis = "ldfr_truncated_lines(sizes$knots)"
            return new(f"{self._stem(term)}_bends"), self._effect("ldfr_ridge", term, basis)
        surface = self.part(term.regressor) if term.kind == "lag" else term.kind
        if term.spectrum is not None:
            how, waves = ("periodic", ", cycles") if term.repeats else ("varying", ", slow")
            how, waves = (how, waves) if term.varies_in_time else ("", "")
            return new(f"{curve}_{surface}_{how}"), f'ldfr_surface(curves${curve}, "{surface}", level{waves})'
        name = new(f"{curve}_{surface}")
        if term.kind in ("between", "course"):
            self.given[name] = term.inputs[0].mixing
            self.handed.append("the axes of the subjects' own means and courses")
            size = f", {term.regressor.size}" * (term.kind == "course")
            return name, f"ldfr_{term.kind}(curves${curve}, about$given$terms${name}{size}, level)"
        if (bends := term.transform) is not None:
            self.given[name] = {field.name: getattr(bends, field.name) for field in fields(bends)}
            self.handed.append("the knots and landmarks of the nonlinear terms")
            return name, f"ldfr_nonlinear(curves${curve}, about$given$terms${name}, level)"
        columns = self._columns([replace(term, level=None)], self.visits)
        given = self._give(name, columns, "the columns that correct step 1")
        return name, f"ldfr_corrections(curves${curve}, {given}, {term.basis.size}, level)"

    def _given_block(self, terms: list[Term]) -> None:
        block = next(block for block in self.formula.blocks if block.name == terms[0].variance)
        columns = self._columns(terms, self.visits) * np.sqrt(block.shares(self.model.fit.variances.ranges))
        name = self.names.new(block.name)
        self._add(name, f"ldfr_ridge({self._give(name, columns, _ALL_COLUMNS)})", block.name)

    # Random effects

    def _random(self, *, for_lme: bool) -> None:
        formula, names, t = self.formula, self.names, self.t
        subject = f'ldfr_random(d${names.subject}, "subject"'
        if formula.random == "correlated":
            name = self._add(names.subject, f"{subject}, cbind(1, {t}), correlated = TRUE)", "subject")
            self.variances["slope"] = f"{name} slope"
        elif formula.random != "none":
            self._add(names.subject, f"{subject})", "subject")
        if formula.random == "slope":
            self._add(f"{names.subject}_slope", f"{subject}, {t})", "slope")
        if formula.score_error is not None:
            loadings = formula.subject_columns(self.trajectories, self.visits)[:, formula.n_random :]
            errors = self._give("score_error", loadings, "the loadings of the scores' errors")
            of = f', "{names.curves[0]}"' if len(names.curves) == 1 else ""
            code = f"{subject}, {errors}{of})"
            self._add("score_error", f"ldfr_by_theory({code}, 1)" if self.stated else code, SCORE_ERROR)
        if GROUP in self.model.fit.variances.named:
            self._add(str(names.group), f'ldfr_random(d${names.group}, "shared")', GROUP)
        for factor in formula.crossed:
            name = names.crossed[factor.name]
            code = f'ldfr_random(d${name}, "shared")'
            if factor.steps is not None:
                time, path = names.processes[factor.name]
                code = f'ldfr_process(d${time}, "shared"{f", d${path}" if path else ""})'
            self._add(names.new(f"{name}_levels") if for_lme else name, code, factor.name)
            self.handed += ["the levels of the time effect"] * factor.is_time_effect
        if formula.serial:
            self._add("serial", f'ldfr_process({t}, "serial", d${names.subject})', SERIAL)
        if formula.visit_effect:
            self._add("visit", 'ldfr_random(seq_len(nrow(d)), "visit")', VISIT)

    def parameters(self, design: Design, variances: Variances) -> dict[str, Any]:
        """Each one's value and limits, and the values a step below and above it.

        R has no priors for a model that is not `stated`, and so holds its parameters.
        """
        rows, is_free = {}, self.stated or not design.priors

        def add(name: str, value: float, step: float = 0, least: float = 0, most: float = np.inf) -> None:
            step = (step or _STEP * value) * is_free
            down, up = min(max(value - step, least), value), max(min(value + step, most), value)
            rows[name] = value, down, up, least, most

        noticeable = 1e-3 * design.error_sd(variances) ** 2  # for a variance that may be 0
        for variance, name in self.variances.items():
            if variance in variances.named:
                value = variances[variance]
                add(name, value, 0 if variance in design.priors else max(_STEP * value, noticeable))
        if self.formula.random == "correlated":
            (first, both), (_, slope) = variances.pair
            add(f"{self.variances['subject']} correlation", both / np.sqrt(first * slope), _STEP, -1, 1)
        for variance, steps in design.processes.items():
            add(
                f"{self.variances[variance]} range",
                variances.ranges[variance],
                0,
                *range_limits(variance, steps),
            )
        for ours, theirs in self.lengths.items():
            if ours in variances.ranges:
                add(theirs, variances.ranges[ours])
        rows["(dispersion)"] = (1.0,) * 5
        own = (
            ("(dispersion)", "(shape)"),
            (variances.dispersion, *variances.shape),
            design.distribution.parameters,
        )
        for name, value, parameter in zip(*own, strict=False):
            add(name, value, 0, parameter.least, parameter.most)
        for j, value in enumerate(variances.spread, 1):
            add(f"(spread {j})", value, _STEP, -np.inf)
        columns = zip(
            ("value", "down", "up", "least", "most"), np.transpose(list(rows.values())), strict=True
        )
        return {"name": np.array(list(rows))} | dict(columns)

    # Tests

    def hypothesis(self, hypothesis: Hypothesis) -> str:
        """The code for its null model and its alternatives."""
        j, names = hypothesis.index, self.names
        if hypothesis.role == "curve":
            function = "ldfr_constant_curve" if hypothesis.name == CONSTANT_IN_TIME else "ldfr_no_curve"
            return f"{function}(terms, curves${names.curves[j]}, level{self._cycle(j)})"
        if hypothesis.role == "by":
            constant = ", varies = FALSE" * (not self.formula.terms[0].varies_in_time)
            by = f"d${names.roles['by']}"
            pooled = "make_terms(d, curves, by = one)"
            return f"ldfr_same_intercept({pooled}, {by}, {self.t}{self._cycle(None)}{constant})"
        if hypothesis.role == "curves_by":
            sets = [
                f"ldfr_any_effect(curves${name}, level{self._cycle(p)})"
                for p, name in enumerate(names.curves)
            ]
            return f"list(terms = make_terms(d, curves, level = one), sets = c({', '.join(sets)}))"
        return f'ldfr_no_variable(terms, "{names.variables[j]}")'

    def _cycle(self, p: int | None) -> str:
        """The argument for a change that comes and goes, if there is one."""
        if self.formula.specification and self.formula.specification.period:
            return f", ldfr_cycles(period, min(sizes$harmonics, {CYCLE_HARMONICS}), decay = 1)$at({self.t})"
        for term in self.formula.terms:
            if p is not None and term.season_of == p and not term.regressor.is_of_variable:
                return f", ldfr_first_season(terms${self.variances[str(term.variance)]}$columns)"
        return ""
