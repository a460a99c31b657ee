"""The summary of a fit, with its terms in the notation of R's formulas, for a terminal and for a notebook."""

import html
import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyldfr._fpca.dynamics import NO_DYNAMICS
from pyldfr._fpca.marginal import Marginal
from pyldfr._fpca.result import BY_REFUND, CREDITS, FPCAResult
from pyldfr._mixed.variances import SERIAL, range_of
from pyldfr._numerics.arrays import Floats
from pyldfr._results import estimates
from pyldfr._results.checks.residual_checks import Check
from pyldfr._results.model import CurveModel, Model
from pyldfr._results.prediction.predict import few_subjects
from pyldfr._support.messages import call, setting
from pyldfr._terms.specification import SCORE_ERROR

CHECKS, PENALISED_TERMS = "Checks", "Penalised terms"  # the keys of a fact and of a table
_NO_RESIDUAL = 1e-4  # of the serial variance
_WIDTH = 100
_RANDOM = {"intercept": "(1 | {id})", "slope": "(1 + {t} || {id})", "correlated": "(1 + {t} | {id})"}


@dataclass(frozen=True, repr=False)
class Summary:
    """Print it, or leave it as the last line of a notebook's cell."""

    title: str
    facts: dict[str, str]
    tables: dict[str, pd.DataFrame]
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        pad = max(map(len, self.facts)) + 2
        lines = [self.title, "=" * len(self.title)]
        for name, fact in self.facts.items():
            lines.append(
                textwrap.fill(fact, _WIDTH, initial_indent=name.ljust(pad), subsequent_indent=" " * pad)
            )
        for name, table in self.tables.items():
            lines += [
                "",
                name,
                textwrap.indent(table.to_string(float_format=_number, index_names=False), "  "),
            ]
        if self.notes:
            lines += ["", "Notes"]
            lines += [
                textwrap.fill(note, _WIDTH, initial_indent="  - ", subsequent_indent="    ")
                for note in self.notes
            ]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        left = 'style="text-align: left"'
        facts = (
            f"<tr><th {left}>{html.escape(k)}</th><td {left}>{html.escape(v)}</td></tr>"
            for k, v in self.facts.items()
        )
        parts = [f"<h3>{html.escape(self.title)}</h3><table>{''.join(facts)}</table>"]
        for name, table in self.tables.items():
            parts += [
                f"<h4>{html.escape(name)}</h4>",
                table.to_html(float_format=_number, index_names=False, border=0),
            ]
        if self.notes:
            parts += [
                "<h4>Notes</h4><ul>",
                *(f"<li>{html.escape(note)}</li>" for note in self.notes),
                "</ul>",
            ]
        return f'<div class="pyldfr-summary">{"".join(parts)}</div>'


def summarise_curves(model: CurveModel, title: str) -> Summary:
    schema, visits, backend = model.schema, model.visits, model.backend
    first, last = schema.clock.restore(np.array([0.0, 1.0])).astype(str)
    who = (
        f"{len(schema.subjects):,} subjects ({schema.subject})" if len(schema.subjects) > 1 else "one series"
    )
    unit = "visits" if len(schema.subjects) > 1 else "rows"
    data = f"{len(visits):,} {unit} of {who}; {schema.time} from {first} to {last}"
    facts = {
        "Data": data if schema.has_time else f"{len(visits):,} subjects, with one row each",
        "Back ends": f"fpca: {_step_one_by([p.fpca for p in model.predictors])}"
        + (f", engine: {backend.engine}" if backend.engine else ""),
        "Versions": ", ".join(f"{name} {version}" for name, version in backend.versions.items()),
    }
    rows, notes = {}, list(model.notes)
    for predictor, projections in zip(model.predictors, visits.projections, strict=True):
        fpca, seen = predictor.fpca.principal(), ~np.isnan(projections[:, 0])
        ranks = [str(process.loadings.size) for process in fpca.dynamics.processes[: min(fpca.n_leading, 10)]]
        rows[predictor.name] = {
            "points": len(fpca.marginal.weights),
            "components": predictor.n_principal,
            "explained": f"{_held(fpca.marginal, projections[seen]):.1%}",
            "dynamics": fpca.dynamics.kind,
            "ranks": ",".join(ranks) + (",..." if len(ranks) < predictor.n_principal else ""),
            "single visits": f"{fpca.within_subject_share(visits.time):.0%}",
            "fpca": _step_one_by([fpca]),
        }
        if fpca.backend != "python" and schema.has_time:
            notes.append(
                f"{predictor.name}: the mean and the components are from {fpca.backend}, and the dynamics "
                f"from {CREDITS[fpca.dynamics_by]}."
            )
        if fpca.n_filled_curves:
            counts = f"{fpca.n_filled_points:,} missing points in {fpca.n_filled_curves:,} curves"
            notes.append(f"{predictor.name}: {counts} were filled from the model.")
        if not seen.all():
            notes.append(
                f"{predictor.name}: {np.sum(~seen):,} visits have no curve, and use the subject's trajectory."
            )
        if blank := len(schema.subjects) - len(np.unique(visits.subject[seen])):
            notes.append(
                f"{predictor.name}: {blank:,} subjects have no curve at all, and use the mean's scores."
            )
    table = pd.DataFrame.from_dict(rows, orient="index")
    if rows and not schema.has_time:
        table = table.drop(columns=["dynamics", "ranks", "single visits"])
    if rows:
        facts["Explained"] = "is a share of all the curves' variation around their mean, noise included"
    return Summary(title, facts, {"Curves": table} if rows else {}, tuple(notes))


def _held(marginal: Marginal, readings: Floats) -> float:
    """The components' share of the curves' variation around their mean surface, noise included."""
    scores = readings[:, : len(marginal.eigenvalues)] / marginal.shrinkage
    return min(float(scores.var(axis=0).sum() / (marginal.total_variance + marginal.noise)), 1.0)


def _step_one_by(steps: list[FPCAResult]) -> str:
    """refund is named alone only if it made the dynamics too."""
    whole = (
        step.backend == "python" or step.dynamics_by in BY_REFUND or step.dynamics.kind == NO_DYNAMICS
        for step in steps
    )
    names = (
        step.backend if made else f"components by {step.backend}"
        for step, made in zip(steps, whole, strict=True)
    )
    return "+".join(dict.fromkeys(names)) or "none"


def summarise(model: Model, title: str, name_of_model: str, tested: str, checks: list[Check]) -> Summary:
    """`tested` names the model from which `tests()` come."""
    curves, schema, fit = summarise_curves(model, title), model.schema, model.fit
    assert schema.response is not None
    used = model.visits.usable
    n_subjects = len(np.unique(model.visits.subject[used]))
    response = f"{schema.response.name}: {schema.response.family}, {model.family.link.name} link"
    if schema.response.levels is not None:
        response += f"; {str(schema.response.levels[1])!r} is 1"
    facts = {
        "Response": f"{response}; {used.sum():,} values"
        + f" from {n_subjects:,} subjects" * (n_subjects > 1),
        "Data": curves.facts["Data"],
        "Terms": formula_of(model),
        **reasons(model),
        "Fit": f"log-likelihood {fit.log_likelihood:,.2f}, AIC {fit.aic:,.2f}, "
        f"REML {fit.restricted_log_likelihood:,.2f}",
    }
    variances, own = estimates.variances(model), model.family.estimates
    facts["Fit"] += "".join(f", {name} {_number(x)}" for name, x in own.items() if name not in variances)
    if (correlation := estimates.correlation(model)) is not None:
        facts["Fit"] += f", correlation of intercept and slope {correlation:.3f}"
    if model.formula.serial:
        facts["Fit"] += f", serial range {schema.clock.length(fit.variances.serial_range)}"
    for name, (factor, share, clock) in estimates.crossed_ranges(model).items():
        if factor.name not in fit.at_boundary:
            facts["Fit"] += f", range of {name} {clock.length(share)}"
    facts |= length_scales(model)
    failed = [check for check in checks if not check.ok]
    facts[CHECKS] = "failed: " + ", ".join(check.name for check in failed) if failed else "all passed"
    tables = {
        "Variances": pd.DataFrame({"variance": variances, "sd": np.sqrt(variances)}),
        **{
            f"{next(iter(own)).capitalize()} by {name}, over its typical value": ratios.to_frame()
            for name, ratios in estimates.variance_ratios(model).items()
        },
        "Covariates": estimates.coefficients(model),
        PENALISED_TERMS: _freedom(model),
    }
    notes = _notes(model)
    if len(tables["Covariates"]):
        theirs = "" if tested == name_of_model else f"are the {tested} model's, and "
        notes.append(
            f"The covariates' p-values are t tests of this fit, the {name_of_model} model, and trust its "
            f"variances. Those of {call('tests')} {theirs}compare whole subjects, so they can differ."
        )
    tables = curves.tables | {name: table for name, table in tables.items() if len(table)}
    return Summary(
        title,
        facts | curves.facts,
        tables,
        (*(check.advice for check in failed), *curves.notes, *notes),
    )


def _freedom(model: Model) -> pd.DataFrame:
    """Each penalised block's effective degrees of freedom."""
    blocks = model.formula.blocks + model.formula.crossed_blocks
    freedom = list(model.fit.freedom(blocks).values())
    columns = {"columns": [block.size for block in blocks], "effective df": np.abs(np.round(freedom, 1))}
    return pd.DataFrame(columns, [block.name for block in blocks])


def _notes(model: Model) -> list[str]:
    visits, formula, notes = model.visits, model.formula, []
    answered = ~np.isnan(visits.response)
    if not answered.all():
        notes.append(f"{np.sum(~answered):,} visits have no response; their curves were used in step 1.")
    for variable, values in zip(model.schema.variables, visits.variables.T, strict=True):
        if lost := np.sum(answered & np.isnan(values)):
            lack = (
                f"a weight above 0 in {variable.name!r}"
                if variable.role == "weights"
                else repr(variable.name)
            )
            notes.append(f"{lost:,} responses were left out for lack of {lack}; their curves were used.")
    lag = max(regressor.lag for regressor in formula.widths)
    if early := np.sum(visits.usable & (visits.time < lag - 1e-9)):
        notes.append(
            f"For {early:,} responses a lag reaches before the first time, and takes the scores there."
        )
    if formula.aliased and model.schema.has_time:
        notes.append(
            f"{len(formula.aliased)} fixed columns repeat earlier ones; their coefficients are set to 0."
        )
    if caution := few_subjects(model):
        notes.append(caution)
    named = [factor.name for factor in formula.crossed if factor.variable is not None]
    for name in model.fit.at_boundary:
        if name == "correlation":
            notes.append(
                f"The correlation of intercept and slope is at its boundary; {setting('random', 'slope')} "
                "is simpler."
            )
        elif name in ("subject", "slope", "group", "serial", "visit", *named):
            notes.append(f"The {name} variance is at its boundary, 0.")
    variances = model.fit.variances
    if model.family.weights_are_precisions and variances.dispersion < _NO_RESIDUAL * variances[SERIAL]:
        notes.append(
            "The serial process took up all the residual variance. At a fitted visit the mean is therefore "
            "the response itself, and its band is too narrow."
        )
    for factor in formula.crossed:
        if range_of(factor.name) in model.fit.at_boundary and factor.name not in model.fit.at_boundary:
            notes.append(
                f"The range of {factor.name} is at its boundary: successive levels are uncorrelated."
            )
    return notes


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"


def formula_of(model: Model) -> str:
    """Such as `y ~ alpha(day) + gamma(w, day) + age + (1 | id)`."""
    schema, formula, time = model.schema, model.formula, model.schema.time
    assert schema.response is not None
    by = {v.role: f", by = {v.name}" for v in schema.variables}
    terms = [
        f"alpha({time}{by.get('by', '')})"
        if schema.has_time
        else f"alpha({by['by'][2:]})"
        if "by" in by
        else "1"
    ]
    for p, predictor in enumerate(model.predictors):
        own = [term for term in formula.terms if (r := term.regressor).is_of_curve and r.index == p]
        arguments = (
            f"{predictor.name}, {time}"
            if schema.has_time and any(term.varies_in_time for term in own)
            else predictor.name
        )
        terms.append(f"gamma({arguments}{by.get('curves_by', '')})")
        terms += [f"delta({arguments})"] * any(term.kind == "delta" for term in own)
        lags = sorted({term.regressor.lag for term in own} - {0.0})
        terms += [f"gamma({arguments}, lag {schema.clock.length(lag)})" for lag in lags]
        terms += [f"nonlinear({predictor.name})"] * any(term.is_nonlinear for term in own)
    for term in formula.terms:
        if term.season_of is not None:
            along = f" along {schema.variables[term.regressor.index].name}" if term.transform else ""
            terms.append(f"season({model.predictors[term.season_of].name}{along})")
    kinds = {"covariate": "{}", "smooth": "s({})", "offset": "offset({})"}
    terms += [kinds[v.role].format(v.name) for v in schema.variables if v.role in kinds]

    terms += [f"(1 | {schema.group})"] * (schema.groups is not None)
    terms += [_RANDOM.get(formula.random, "").format(id=schema.subject, t=time)] * (formula.random != "none")
    for factor in formula.crossed:
        name = time if factor.variable is None else schema.variables[factor.variable].name
        if factor.is_time_effect:
            terms.append(f"time effect({name})")
        else:
            terms.append(f"(1 | {name})" if factor.steps is None else f"process({name})")
    terms += [f"serial({time})"] * formula.serial + ["(1 | visit)"] * formula.visit_effect
    terms += [SCORE_ERROR] * (formula.score_error is not None)
    given = [f", {v.role} = {v.name}" for v in schema.variables if v.role in ("weights", "trials")]
    given += [f", variance by {spread.name}" for spread in schema.spreads]
    if formula.specification and formula.specification.period:
        given.append(f", period = {schema.clock.length(formula.specification.period)}")
    return f"{schema.response.name} ~ {' + '.join(terms)}{''.join(given)}"


def reasons(model: Model) -> dict[str, str]:
    """For each term that the user did not ask for."""
    stated = model.formula.specification
    return {} if stated is None else {f"Why {term}": reason for term, reason in stated.reasons.items()}


def length_scales(model: Model) -> dict[str, str]:
    """Of each curve's gamma, in the units of its grid and of the time."""
    found, ranges = {}, model.fit.variances.ranges
    for term in model.formula.terms:
        if term.kind == "gamma" and term.spectrum and term.varies_in_time and not term.repeats:
            along, in_time = (ranges[name] for name in term.spectrum.lengths)
            layout, duration = model.schema.curves[term.regressor.index], model.schema.clock.length(in_time)
            span = np.ptp(layout.grid) * np.pi / 2  # from the angle to s, at the curve's middle
            found[layout.name] = f"{layout.name} {along * span:.3g} along the curve and {duration} in time"
    return {"Length scales": "; ".join(found.values())} if found else {}
