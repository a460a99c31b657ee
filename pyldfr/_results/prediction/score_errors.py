"""What the error of a subject's predicted trajectory does to the linear predictor."""

from collections.abc import Iterator, Mapping

import numpy as np

from pyldfr._data.schema import Visits
from pyldfr._fpca.dynamics import Paths
from pyldfr._numerics.arrays import Floats, chunks, row_dot, times_each
from pyldfr._results.model import Model
from pyldfr._terms.regressors import Regressor


def curve_effects(model: Model, p: int, rows: Visits) -> tuple[dict[float, Floats], Floats | None]:
    """Predictor p's effects at each row: beta by lag, and theta if the visit's own curve acts too."""
    effects = {
        regressor: model.formula.effect(
            regressor, rows.time, model.fit.coefficients, model.formula.level(rows)
        )
        for regressor in model.formula.widths
        if regressor.index == p and regressor.is_linear_part
    }
    predictor = model.predictors[p]
    if predictor.feature_weights is not None:
        per_score = predictor.feature_weights.T @ predictor.fpca.marginal.eigenfunctions
        own = effects[Regressor("features", p)] @ per_score
        return {0.0: own}, own
    by_lag = {regressor.lag: effect for regressor, effect in effects.items() if regressor.is_trajectory}
    return by_lag, effects.get(Regressor("departure", p))


def error_variance(paths: Paths, rows: Visits, effects: Mapping[float, Floats]) -> Floats:
    """Of sum_lag effect' e(t - lag). All lags' errors come from the same factors, so their loadings add."""
    variance = np.zeros(len(rows))
    for loadings, covariance in _by_process(paths, rows, effects):
        for some in chunks(len(rows), loadings.shape[1] ** 2):
            spread = times_each(covariance[rows.subject[some]], loadings[some])
            variance[some] += row_dot(loadings[some], spread)
    return variance


def error_draws(
    paths: Paths, rows: Visits, effects: Mapping[float, Floats], rng: np.random.Generator, n_draws: int
) -> Floats:
    """The same sum in new studies, (rows, draws)."""
    draws = np.zeros((len(rows), n_draws))
    for loadings, covariance in _by_process(paths, rows, effects):
        root = np.linalg.cholesky(covariance + 1e-10 * np.eye(loadings.shape[1]))
        errors = root @ rng.standard_normal((*root.shape[:2], n_draws))
        for some in chunks(len(rows), loadings.shape[1] * n_draws):
            draws[some] += np.einsum("nl,nlb->nb", loadings[some], errors[rows.subject[some]])
    return draws


def uncounted_variance(model: Model, p: int, paths: Paths, rows: Visits, *, always: bool) -> Floats:
    """What the rows do not tell of predictor p, as far as the mixed model has not counted it.

    Let e be the error of the trajectory and d a visit's departure from it, with the effects beta and
    theta. A row with a curve knows e + d, and its error (beta - theta)' e is the adaptive method's
    random effect. A row without one has the error beta' e + theta' d, and so lacks

        var(theta' d) + var(beta' e) - var((beta - theta)' e).

    The rivals have theta = beta. The published method has no theta, and leaves beta' e in the residual
    variance. That is too little only for a subject with no curve at all, but `always` adds it for all.
    """
    beta, theta = curve_effects(model, p, rows)
    if theta is None:
        wanted = always | (paths.n_curves[rows.subject] == 0)
        return wanted * error_variance(paths, rows, beta) if wanted.any() else np.zeros(len(rows))
    unseen = np.isnan(rows.projections[p][:, 0])
    if not unseen.any():
        return np.zeros(len(rows))
    lasting = error_variance(paths, rows, beta)
    counted = error_variance(paths, rows, beta | {0.0: beta[0.0] - theta})
    if model.formula.score_error is None:  # LFPCR's residual holds only the error of a subject with curves.
        counted *= paths.n_curves[rows.subject] > 0
    unknown = np.transpose(
        [process.unknown(np.clip(rows.time, 0, 1)) for process in paths.dynamics.processes]
    )
    lasting += ((beta[0.0] @ paths.dynamics.rotation) ** 2 * unknown).sum(axis=1)
    return unseen * np.maximum(paths.dynamics.noise_variance(theta) + lasting - counted, 0)


def _by_process(
    paths: Paths, rows: Visits, effects: Mapping[float, Floats]
) -> Iterator[tuple[Floats, Floats]]:
    """For each process: the rows' loadings on its factors, and the covariance of each subject's factors."""
    turned = {lag: effect @ paths.dynamics.rotation for lag, effect in effects.items()}
    for k, (process, covariance) in enumerate(zip(paths.dynamics.processes, paths.covariances, strict=True)):
        parts = [process.loadings(rows.time - lag) * effect[:, [k]] for lag, effect in turned.items()]
        yield np.sum(parts, axis=0), covariance
