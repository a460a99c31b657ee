"""The paper's model as R's terms: the lines that make their columns, and their places in a formula."""

import re

import numpy as np

from pyldfr._designs.formula import Term
from pyldfr._model import Model
from pyldfr._numerics.arrays import Floats
from pyldfr._numerics.splines import Spline
from pyldfr._output.r_columns import Columns
from pyldfr._output.r_script import literal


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
