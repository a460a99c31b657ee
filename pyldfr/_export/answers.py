"""What pyldfr found, by the public methods that its users call, and how far R's answers may differ."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import orth

from pyldfr._data.schema import Visits
from pyldfr._fpca.fit import StepOne
from pyldfr._numerics.arrays import Floats, Ints
from pyldfr._results.inference import effects, exposure
from pyldfr._results.inference.bootstrap import Bootstrap
from pyldfr._results.inference.sandwich import Sandwich
from pyldfr._results.intervals import Errors, Estimand
from pyldfr._results.model import Model
from pyldfr._results.prediction.posterior import posteriors
from pyldfr._terms.regressors import Regressor
from pyldfr.errors import DataError, PyldfrWarning

COMPONENTS, DYNAMICS, REGRESSION, INTERVALS, TESTS = (
    "components",
    "dynamics",
    "regression",
    "intervals",
    "tests",
)
_SE, _NOISE = "standard errors", "residual SD, or the link scale"
_REFIT = "Fit the model again with this release. If they still differ, report it as a bug."
_STEP_ONE = "numpy and refund chose another smoothness. Fit with fpca='refund', which takes refund's."
_STORED = "The model does not hold what these curves give. Fit it again to these data."
_SEARCH = (
    "A search for the smoothness of the trajectories has two optima, or stopped short. Fit with "
    "fpca='refund', or with dynamics='linear'."
)
_OPTIMUM = (
    "R found variances with a higher likelihood, so pyldfr's search stopped short or found a second optimum. "
    "Simplify the random effects, or fit with engine='nlme' or 'mgcv'."
)
_DESIGN = f"Unless an earlier row differs too, the design or its solution is not the stated model's. {_REFIT}"
_DERIVED = f"Unless an earlier row differs too, the fit is right and this table of it is not. {_REFIT}"
_ERRORS = f"Unless an earlier row differs too, the estimates are right and their errors are not. {_REFIT}"
_RESAMPLES = f"The bootstrap does not draw or refit its resamples as the manual states. {_REFIT}"
# Each quantity that is compared: its step, its tolerance, its unit, and a likely cause with its remedy.
TOLERANCES = pd.DataFrame.from_dict(
    {
        "stored curves": (COMPONENTS, 1e-2, "the curves' SD", _STORED),
        "raw scores": (COMPONENTS, 1e-2, "the first score's SD", _STORED),
        "mean surface": (COMPONENTS, 1e-2, "the curves' SD", _STEP_ONE),
        "eigenvalues": (COMPONENTS, 1e-4, "relative", _STEP_ONE),
        "eigenfunctions": (COMPONENTS, 1e-3, "their root mean square", _STEP_ONE),
        "scores": (DYNAMICS, 1e-3, "each score's SD", _SEARCH),
        "optimum of the dynamics": (DYNAMICS, 0.05, "each score's SD", _SEARCH),
        "terms": (REGRESSION, 0.0, "curves whose gamma cannot bend in time", _DESIGN),
        "optimum of the variances": (REGRESSION, 0.02, "twice the log-likelihood", _OPTIMUM),
        "variances": (REGRESSION, 0.03, "relative", _OPTIMUM),
        "log-likelihood": (REGRESSION, 0.05, "absolute", _DESIGN),
        "predictions": (REGRESSION, 5e-3, _NOISE, _DESIGN),
        "refund's own fit": (REGRESSION, 1e-2, _NOISE, _DESIGN),
        "fixed effects": (REGRESSION, 0.05, _SE, _DESIGN),
        "covariates": (REGRESSION, 0.05, _SE, _DERIVED),
        "standard errors": (REGRESSION, 0.03, "relative", _ERRORS),
        "prediction bands": (REGRESSION, 0.05, _SE, _ERRORS),
        "new subjects": (REGRESSION, 0.03, _SE, _DERIVED),
        "intercept": (REGRESSION, 0.05, _SE, _DERIVED),
        "gamma": (REGRESSION, 0.05, _SE, _DERIVED),
        "integrals of gamma": (REGRESSION, 1e-2, _NOISE, _DERIVED),
        "effects": (REGRESSION, 0.05, _SE, _DERIVED),
        "effects at one visit": (REGRESSION, 0.05, _SE, _DERIVED),
        "exposure-response curve": (REGRESSION, 0.05, _SE, _DERIVED),
        "interval of the intercept": (INTERVALS, 0.05, _SE, _ERRORS),
        "band of gamma": (INTERVALS, 0.05, _SE, _ERRORS),
        "intervals of effects": (INTERVALS, 0.05, _SE, _ERRORS),
        "simultaneous band": (INTERVALS, 0.025, "its level", _ERRORS),
        "resampling": (INTERVALS, 0.4, "the share of units drawn, times their root", _RESAMPLES),
        "resamples": (INTERVALS, 0.1, _SE, _RESAMPLES),
        "optimum in the resamples": (INTERVALS, 0.05, "twice the log-likelihood", _RESAMPLES),
        "p-values": (TESTS, 0.025, "the arcsine of their root", _ERRORS),
    },
    "index",
    columns=["step", "tolerance", "unit", "advice"],
).rename_axis("quantity")
# The tables of estimates with limits, and the quantities that those two are.
QUANTITIES = {
    "intercept": ("intercept", "interval of the intercept"),
    "gamma": ("gamma", "band of gamma"),
    "effect": ("effects", "intervals of effects"),
    "average": ("effects", "intervals of effects"),
    "effect_of_one_visit": ("effects at one visit", "intervals of effects"),
    "exposure_response": ("exposure-response curve", "intervals of effects"),
}
_QUANTILES = (0, 0.01, 0.1, 0.25, 0.75, 0.9, 0.99, 1)  # of the curves' averages, against their median
_N_ROWS = 41  # visits, at which functions of time are compared


@dataclass(frozen=True)
class Fit:
    """A fitted regression, with what its method tells the export."""

    estimator: Any  # whose public methods give the answers
    model: Model
    step_one: StepOne
    uncertainty: Sandwich | Bootstrap
    n_knots: int
    tests_by: bool  # as in Method
    is_stated: bool  # as in Terms
    features: str | None  # R's code for the weights of a curve's features, if the regression has some
    peer: dict[str, int] | None  # the arguments of refund's own function for the model, if it has one


@contextmanager
def unwarned() -> Iterator[None]:
    """For questions that the user did not choose."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PyldfrWarning)
        yield


def spread_out(rows: Ints, time: Floats) -> Ints:
    """A few of some rows, from the first time to the last."""
    rows = rows[np.argsort(time[rows], kind="stable")]
    return rows[np.unique(np.linspace(0, len(rows) - 1, _N_ROWS).round().astype(int))]


def numbered(values: Any, rows: Ints | None = None) -> pd.DataFrame:
    """A matrix as a table. The first column is then the `rows` of visits.csv that it is for."""
    table = pd.DataFrame(np.asarray(values, dtype=float)).add_prefix("V")
    return table if rows is None else pd.concat([pd.Series(rows + 1, name="row"), table], axis=1)


def of_the_fit(fit: Fit, frame: pd.DataFrame, visits: Visits) -> dict[str, pd.DataFrame]:
    """`visits` are in the order of the `frame`."""
    estimator = fit.estimator
    return {
        "coefficients": estimator.coefficients_.reset_index(),
        "fixed_effects": estimator.fixed_effects_.reset_index(),
        "variances": estimator.variances_.rename_axis("term").reset_index().assign(source="pyldfr"),
        "likelihood": pd.DataFrame({"log_likelihood": [estimator.log_likelihood_]}),
        "bands": _bands(fit, frame.reset_index(drop=True), visits).where(pd.Series(visits.usable), axis=0),
    }


def _bands(fit: Fit, frame: pd.DataFrame, visits: Visits) -> pd.DataFrame:
    estimator, schema = fit.estimator, fit.model.schema
    kind = "auto" if fit.model.family.is_quadratic else "mean"
    table = estimator.predict_interval(frame, kind=kind).drop(columns="se")
    table["link"], table["response"] = estimator.predict(frame, scale="link"), estimator.predict(frame)
    table["se"] = estimator.predict_interval(frame, kind="mean", scale="link")["se"]
    if len(schema.subjects) > 1 and schema.subject not in [None, *(v.name for v in schema.variables)]:
        strangers = frame.copy(deep=False)
        strangers[schema.subject] = [f"new subject {k}" for k in pd.factorize(frame[schema.subject])[0]]
        band = estimator.predict_interval(strangers, kind="mean", scale="link")
        table["new_link"], table["new_se"] = band["mean"], band["se"]
        # A curve that is given twice for one time counts twice in a fit, and once in a prediction.
        rows = [pd.DataFrame(np.c_[visits.subject, visits.time, x]).dropna() for x in visits.projections]
        repeating = [subject for x in rows for subject in x[0][x.duplicated()]]
        table["is_comparable"] = 1.0 * ~np.isin(visits.subject, repeating)
    return table


def score_variance(model: Model, visits: Visits) -> Floats:
    """What a visit without a curve adds to the variance of its prediction."""
    variance, used = np.zeros(len(visits)), np.flatnonzero(visits.usable)
    for posterior, positions in posteriors(model, model.schema, visits.take(used)):
        variance[used[positions]] = posterior.errors().own_variance
    return variance


class Questions:
    """Those that R answers too."""

    def __init__(self, fit: Fit, visits: Visits) -> None:
        self.fit, self.model, self.visits = fit, fit.model, visits
        self.rows = spread_out(np.flatnonzero(visits.usable), visits.time)
        by, level = self.model.schema.role(visits, "by", 0.0), self.model.formula.level(visits)
        # The intercept is that of the first level of `curves_by`, unless that is `by` too.
        is_first = np.broadcast_to((level == 0) | np.array_equal(by, level, equal_nan=True), len(visits))
        self.intercept_rows = spread_out(np.flatnonzero(visits.usable & is_first), visits.time)
        self._among_levels = by[self.intercept_rows].astype(int) * len(self.intercept_rows)
        self._among_levels += np.arange(len(self.intercept_rows))
        self.exposure: dict[int, dict[str, Any]] = {}

    def _times(self, rows: Ints) -> pd.Index:
        return self.model.schema.clock.restore(self.visits.time[rows])

    def _ramp(self, p: int) -> dict[str, Any]:
        """As ldfr_ramp() has it."""
        layout = self.model.schema.curves[p]
        window = layout.grid[0], layout.grid[(len(layout.grid) - 1) // 2]
        return {"change": pd.Series(1 + layout.unit_grid, layout.grid), "window": window, "average": True}

    def tables(self) -> dict[str, pd.DataFrame]:
        estimator, model = self.fit.estimator, self.model
        each: dict[str, list[pd.DataFrame]] = {
            name: [] for name in ("gamma", "effect", "average", "simultaneous")
        }
        for p, predictor in enumerate(model.predictors):
            of = {"curve": predictor.name}
            found = {
                "gamma": estimator.gamma_interval(**of),
                "effect": estimator.effect(1, **of),
                "average": estimator.effect(**self._ramp(p), **of),
            }
            estimate, se, _, upper = estimator.gamma_interval(simultaneous=True, **of).to_numpy()[:, -4:].T
            found["simultaneous"] = pd.DataFrame(
                {"multiple": [np.max(upper - estimate) / (np.max(se) or 1.0)]}
            )
            if any(r.index == p and r.moves_with_departure for r in model.formula.widths):
                found["effect_of_one_visit"] = estimator.effect(1, part="departure", **of)
            if model.formula.has_departures(p):
                middle, *values = np.quantile(exposure.averages(model, p), (0.5, *_QUANTILES))
                with suppress(DataError):  # Curves whose average is constant have none.
                    table = estimator.exposure_response(values, middle, **of)
                    found["exposure_response"] = table.assign(reference=middle)
                    self.exposure[p] = {"values": np.array(values), "reference": middle}
            for name, table in found.items():
                each.setdefault(name, []).append(pd.concat([table, pd.DataFrame(of, table.index)], axis=1))
        empty = pd.DataFrame(columns=["estimate", "se", "lower", "upper"])
        tables = {name: pd.concat(parts) if parts else empty for name, parts in each.items()}
        return tables | {
            "intercept": estimator.intercept(self._times(self.intercept_rows)).iloc[self._among_levels]
        }

    def gamma_at_visits(self, regressor: Regressor) -> pd.DataFrame:
        model, rows = self.model, self.rows
        arguments: dict[str, Any] = {"curve": model.predictors[regressor.index].name}
        arguments |= {"part": "departure"} if regressor.kind == "departure" else {}
        arguments |= {"lag": regressor.lag * model.schema.clock.span} if regressor.lag else {}
        level = np.broadcast_to(model.formula.level(self.visits), len(self.visits))[rows].astype(int)
        gamma = self.fit.estimator.gamma(self._times(rows), **arguments).to_numpy()
        return numbered(gamma[level * len(rows) + np.arange(len(rows))], rows)

    def draws(self, bootstrap: Bootstrap, curves: list[str]) -> dict[str, dict[str, Any]]:
        """The resamples' estimates for each table, as ldfr_draws() reads them."""
        source = _Resampled(self.model, bootstrap)
        effects.intercept(source, self._times(self.intercept_rows), 0.95)
        draws = {
            "intercept": {"intercept": source.factors(self._among_levels)},
            "gamma": {},
            "effect": {},
            "average": {},
        }
        for p, name in enumerate(curves):
            effects.gamma(source, Regressor("trajectory", p), None, 0.95, None, simultaneous=False)
            draws["gamma"][name] = source.factors()
            for table, asked in {"effect": {"change": 1}, "average": self._ramp(p)}.items():
                effects.effect(source, effects.EffectArguments(**asked, curve=p), 0.95)
                draws[table][name] = source.factors()
        return draws


@dataclass
class _Resampled:
    """A source of uncertainty that gives no errors, and keeps the estimand for the resamples."""

    model: Model
    bootstrap: Bootstrap

    def errors(self, estimand: Estimand) -> Errors:
        self._estimand = estimand
        return Errors.unknown(estimand(self.model).at(self.model.fit.coefficients))

    def factors(self, rows: Ints | slice = slice(None)) -> dict[str, Floats]:
        """Resample b's estimates are times[b] (basis points[b])', which is far smaller than they are."""
        times, functions = [], []
        for _, model in self.bootstrap.replicates:
            surface = self._estimand(model)
            times.append((surface.contrasts @ model.fit.coefficients)[rows])
            functions.append(surface.functions)
        basis = orth(np.hstack(functions), rcond=1e-8)
        return {
            "times": np.vstack(times),
            "basis": basis,
            "points": np.vstack([basis.T @ one for one in functions]),
        }
