"""Predictions and their bands, pointwise or simultaneous, with warnings where they are doubtful."""

from dataclasses import dataclass, replace
from typing import get_args

import numpy as np
import pandas as pd
from scipy import special

from pyldfr._data.schema import Visits
from pyldfr._families import Distribution
from pyldfr._mixed.variances import VISIT
from pyldfr._numerics.arrays import Flags, Floats, chunks
from pyldfr._numerics.normal import LargestError
from pyldfr._results.model import Model
from pyldfr._results.prediction.forecasts import drift_variance
from pyldfr._results.prediction.posterior import Errors, posteriors
from pyldfr._results.prediction.queries import Query
from pyldfr._support.messages import bare, listing, setting, warn
from pyldfr._support.options import IntervalKind, Scale, check_choice, check_share
from pyldfr.errors import DataWarning, ExtrapolationWarning, OptionError

_MOST_SIMULTANEOUS_TIMES = 2000
_N_DRAWS = 4000  # of a band's largest error


@dataclass(frozen=True)
class Band:
    level: float
    observation: bool  # for a new observation, and not for the mean
    link: bool
    marginal: bool  # whether `mean` averages over what is unknown of the linear predictor

    @staticmethod
    def of(model: Model, level: float, kind: str, scale: str, marginal: bool | None = False) -> "Band":
        check_share("level", level)
        check_choice("kind", kind, get_args(IntervalKind))
        check_choice("scale", scale, get_args(Scale))
        is_measured = model.family.link.ratio is None
        if kind == "observation" and not is_measured and scale == "link":
            raise OptionError(
                f"A new observation has no value on the link scale. Use {setting('scale', 'response')}."
            )
        if kind == "observation" and model.is_binary:
            raise OptionError(
                f"A binary observation is 0 or 1, and has no useful interval. Use {setting('kind', 'mean')}."
            )
        if marginal is None:
            marginal = kind == "observation" and model.formula.averages
        return Band(
            level, kind == "observation" or (kind == "auto" and is_measured), scale == "link", marginal
        )

    def table(
        self, law: Distribution, eta: Floats, variance: Floats, z: Floats | None = None
    ) -> pd.DataFrame:
        """mean, se, lower and upper. `z` replaces the normal quantile, for a simultaneous band."""
        z = np.full(len(eta), special.ndtri((1 + self.level) / 2)) if z is None else z
        sd = np.sqrt(variance)
        if self.observation:
            mean, se = law.mean(eta), law.predictive_sd(eta, sd)
            lower, upper = law.predictive_quantile(eta, sd, -z), law.predictive_quantile(eta, sd, z)
        elif self.link:
            mean, se, lower, upper = eta, sd, eta - z * sd, eta + z * sd
        else:
            mean, se = law.mean(eta), sd * law.link.slope(eta)
            lower, upper = law.mean(eta - z * sd), law.mean(eta + z * sd)
        return pd.DataFrame({"mean": mean, "se": se, "lower": lower, "upper": upper})

    def simultaneous_z(self, law: Distribution, errors: Errors, eta: Floats, n_times: int) -> Floats:
        """For trajectories of `n_times` adjacent rows: the multiple of se that holds all of a trajectory."""
        se = np.sqrt(errors.variance + (law.link_variance(eta) if self.observation else 0))
        serial = np.nan_to_num(errors.serial_sd / se).reshape(-1, n_times)
        position = errors.serial_position.reshape(-1, n_times)
        loadings = np.nan_to_num(errors.loadings / se[:, None]).reshape(-1, n_times, errors.loadings.shape[1])
        largest, z = LargestError(n_times, _N_DRAWS), np.empty(len(loadings))
        for some in chunks(len(loadings), n_times * _N_DRAWS):
            correlation = loadings[some] @ loadings[some].transpose(0, 2, 1)
            if serial.any():
                distance = np.abs(position[some, :, None] - position[some, None])
                correlation += serial[some, :, None] * serial[some, None] * np.exp(-distance)
            correlation[:, np.arange(n_times), np.arange(n_times)] = 1 + 1e-9
            z[some] = largest.quantile(np.linalg.cholesky(correlation), self.level)
        return np.repeat(np.maximum(z, special.ndtri((1 + self.level) / 2)), n_times)


def linear_predictor(model: Model, query: Query) -> Floats:
    eta = np.empty(len(query.rows))
    for posterior, positions in posteriors(model, query.schema, query.rows, *query.additions):
        eta[positions] = posterior.mean()
    check_predictions(model, query, eta)
    return eta


def fitted_predictor(model: Model, rows: Visits) -> Floats:
    """For visits of the fit, which add nothing to it."""
    return linear_predictor(model, Query(model.schema, rows, (), pd.DataFrame()))


def _check_variances(model: Model, query: Query) -> None:
    if query.lacks is not None and model.family.weights_are_precisions:
        lack = f"The rows lack the weights {query.lacks!r}"
        warn(f"{lack}, so their bands are for a row of average variance.", DataWarning)
    for spread in model.schema.spreads:
        if n := np.isinf(query.rows.values(spread.variable)).sum():
            lack = f"{n:,} rows lack {spread.name!r}, or have a level that the fit has not seen"
            warn(f"{lack}, so their bands are for a row of typical variance.", DataWarning)


def intervals(model: Model, query: Query, band: Band, *, simultaneous: bool = False) -> pd.DataFrame:
    """The query's labels, then mean, se, lower and upper. A simultaneous band needs a query along times."""
    eta, variance, z, average = np.empty((4, len(query.rows)))
    drift = drift_variance(model, query.rows)
    n_times = int(np.bincount(query.rows.subject).max(initial=0))
    if simultaneous and n_times > _MOST_SIMULTANEOUS_TIMES:
        raise OptionError(f"A simultaneous band takes at most {_MOST_SIMULTANEOUS_TIMES:,} times.")
    for posterior, positions in posteriors(model, query.schema, query.rows, *query.additions):
        errors = posterior.errors(with_scores=simultaneous)
        of_visit = model.fit.variances[VISIT]
        if band.marginal:
            centre = posterior.mean() + posterior.skew()
            sd = np.sqrt(np.abs(errors.random_variance) + of_visit)
            average[positions] = model.distribution(posterior.rows).predictive_mean(centre, sd)
        more = drift[positions] + (of_visit if band.observation else 0.0)
        errors = replace(errors, own_variance=errors.own_variance + more)
        eta[positions], variance[positions] = posterior.mean(), errors.variance
        if simultaneous:
            law = model.distribution(posterior.rows)
            z[positions] = band.simultaneous_z(law, errors, eta[positions], n_times)
    check_predictions(model, query, eta)
    if band.observation:
        _check_variances(model, query)
    table = band.table(model.distribution(query.rows), eta, variance, z if simultaneous else None)
    if band.marginal and not band.link:
        table["mean"] = average
    return pd.concat([query.labels.reset_index(drop=True), table], axis=1).set_axis(query.labels.index)


def few_subjects(model: Model) -> str | None:
    """Unpenalised effects of trajectories are learnt between subjects, and can outnumber them."""
    fixed = [term for term in model.formula.terms if term.variance is None]
    n_effects = sum(term.size for term in fixed if term.regressor.is_trajectory)
    n_subjects = np.count_nonzero(np.bincount(model.visits.subject[model.visits.usable]))
    if n_effects < n_subjects:
        return None
    return (
        f"The curves have {n_effects} unpenalised effects for {n_subjects} subjects, so predictions for new "
        f"subjects may be far off. Use a smaller {bare('n_components')}, or {setting('method', 'adaptive')}."
    )


def check_predictions(model: Model, query: Query, eta: Floats) -> None:
    is_new = query.rows.subject >= len(model.schema.subjects)
    if is_new.any() and (caution := few_subjects(model)):
        warn(caution, ExtrapolationWarning)
    wild = _far_outside(model, eta - model.schema.role(query.rows, "offset", 0.0))
    if wild.any():
        who = listing(query.schema.subjects[np.unique(query.rows.subject[wild])])
        warn(
            f"Predictions lie far outside all the fitted responses ({wild.sum():,}, for subject {who}). "
            "Their curves or covariates are unlike those of the fit. Check them, or use fewer components.",
            ExtrapolationWarning,
        )


def _far_outside(model: Model, eta: Floats) -> Flags:
    """`eta` is without the offset."""
    used = model.visits.usable
    y, offset = model.visits.response[used], model.schema.role(model.visits, "offset", 0.0)[used]
    low, high = model.family.plausible_range(y, offset)
    return (eta < low) | (eta > high)
