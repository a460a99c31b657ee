"""Step 1 as an estimator of its own."""

import sys
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pyldfr._data.columns import as_frame
from pyldfr._data.curves import Curve, Curves
from pyldfr._data.schema import ColumnRoles, Schema
from pyldfr._fpca.dynamics import Paths
from pyldfr._fpca.result import FPCAResult
from pyldfr._models import steps
from pyldfr._models.base import Estimator
from pyldfr._models.methods import LDFR_METHODS
from pyldfr._numerics.arrays import Floats
from pyldfr._numerics.runtime import single_threaded
from pyldfr._r.backends import Backend, FitLog
from pyldfr._results.model import CurveModel
from pyldfr._results.prediction.observations import Observations
from pyldfr._results.prediction.queries import Query, along_times, at_rows, scaled_times
from pyldfr._results.summary import Summary, summarise_curves
from pyldfr._support.options import Basis, DynamicsKind, FPCABackend, MethodName, Table, Times, check_choice
from pyldfr.errors import OptionError


@dataclass(kw_only=True, eq=False, repr=False)
class LongitudinalFPCA(Estimator[CurveModel], saved_as="LongitudinalFPCA"):
    """Principal components of curves seen at repeated visits (the paper's section 3.1).

    W_ij(s) = mean(s, t_ij) + sum_k xi_ik(t_ij) phi_k(s) + noise, where the eigenfunctions phi_k are
    common to all times, and each subject's scores xi_ik(t) move smoothly.

    The arguments are those of `LDFR` with the same names, for one functional predictor.

    Examples:
        >>> import pyldfr
        >>> visits = pyldfr.datasets.simulate_paper(seed=1).visits
        >>> fpca = pyldfr.LongitudinalFPCA(subject="id", time="time", curves="w_*", fpca="python")
        >>> fpca.fit(visits).eigenfunctions_.shape
        (101, 2)
    """

    subject: Hashable = None
    time: Hashable = None
    curves: Curves
    method: MethodName = "published"
    dynamics: DynamicsKind = "auto"
    fpca: FPCABackend = "auto"
    pve: float = 0.95
    n_components: int | None = None
    basis: Basis = "eigen"

    @single_threaded()
    def fit(self, X: Table, y: object = None) -> Self:
        """Fit to a frame with one row a visit. `y` is ignored.

        Returns:
            The estimator itself.
        """
        check_choice("method", self.method, tuple(LDFR_METHODS))
        kind = LDFR_METHODS[self.method].step_one_class
        options = kind(self.dynamics, self.fpca, self.pve, self.n_components, self.basis)
        log = FitLog()
        data = steps.read_frame(as_frame(X), ColumnRoles(self.subject, self.time, self.curves), log)
        if len(data.tables) > 1:
            raise OptionError("LongitudinalFPCA takes one functional predictor. Fit one for each.")
        curves = steps.fit_curves(data, options, lambda *_: None, log)
        log.announce()
        backend = Backend.of([curves.predictors[0].fpca.backend], None)
        return self._keep(
            CurveModel(data.schema, curves.visits, curves.predictors, backend, tuple(log.notes))
        )

    def transform(self, rows: Table) -> Floats:
        """The scores xi_ik(t) on each row's trajectory, (rows, K). Curves in `rows` add to what is known.

        Returns:
            An array, or the kind of frame that `set_output` chose.
        """
        query = at_rows(self._model, rows)
        scores = self._paths(query).scores(query.rows.subject, query.rows.time)
        return self._as_output(scores, self.get_feature_names_out(), rows)

    def get_feature_names_out(self, input_features: object = None) -> NDArray[np.object_]:
        """The names of `transform`'s columns: `score_1`, `score_2` and so on.

        Returns:
            An array of K names.
        """
        return np.array([f"score_{k + 1}" for k in range(self.n_components_)], dtype=object)

    def fit_transform(self, X: Table, y: object = None) -> Floats:
        """`fit`, and then `transform` of the same rows.

        Returns:
            The scores, as `transform` gives them.
        """
        return self.fit(X).transform(X)

    def score_covariance(self, rows: Table) -> Floats:
        """The covariance of the errors of `transform(rows)`, (rows, K, K).

        Returns:
            An array with a matrix for each row.
        """
        query, rotation = at_rows(self._model, rows), self._result.dynamics.rotation
        variances = self._paths(query).process_variances(query.rows.subject, query.rows.time)
        return rotation * variances[:, None, :] @ rotation.T

    def trajectories(self, times: Times = None, *, rows: Table | None = None) -> pd.DataFrame:
        """Each subject's scores at each time, as a long frame with `component`, `score` and `se`.

        The subjects are those of `rows`, new ones too, or else those of the fit.

        Returns:
            A row for each subject, time and component.
        """
        query = along_times(self._model, times, rows)
        paths, at = self._paths(query), (query.rows.subject, query.rows.time)
        variances = paths.process_variances(*at) @ self._result.dynamics.rotation.T**2
        n, k = variances.shape
        values = {"component": np.tile(np.arange(k) + 1, n), "score": paths.scores(*at).ravel()}
        labels = query.labels.iloc[np.repeat(np.arange(n), k)].reset_index(drop=True)
        return pd.concat([labels, pd.DataFrame(values | {"se": np.sqrt(variances).ravel()})], axis=1)

    def mean(self, times: Times = None) -> pd.DataFrame:
        """The surface from which scores are measured: a row for each time, a column for each point.

        Returns:
            A frame whose index has the times, and whose columns are the curve's grid.
        """
        scaled, given = scaled_times(self._model, times)
        columns = pd.Index(self.grid_, name=self._model.predictors[0].name)
        return pd.DataFrame(self._result.marginal.mean(scaled), given, columns)

    def summary(self) -> Summary:
        """What was fitted, and with what.

        Returns:
            An object that prints as text, and shows as HTML in a notebook.
        """
        return summarise_curves(self._model, "Longitudinal functional principal components")

    @property
    def grid_(self) -> Floats:
        """The curves' points s in the user's units, (R,)."""
        return self._model.schema.curves[0].grid.copy()

    @property
    def n_components_(self) -> int:
        """K."""
        return self._model.predictors[0].n_components

    @property
    def eigenfunctions_(self) -> Floats:
        """phi_k, (R, K): orthogonal, with mean square 1. An eigenfunction's largest value is positive."""
        return self._result.marginal.eigenfunctions.copy()

    @property
    def eigenvalues_(self) -> Floats:
        """lambda_k, (K,). Under a preset `basis` they are the scores' variances, and need not descend."""
        return self._result.marginal.eigenvalues.copy()

    @property
    def explained_variance_ratio_(self) -> Floats:
        """Each component's share of the smooth variation, (K,)."""
        return self.eigenvalues_ / self._result.marginal.total_variance

    @property
    def dynamics_(self) -> str:
        """The kind of score dynamics that was fitted."""
        return self._result.dynamics.kind

    @property
    def ranks_(self) -> tuple[int, ...]:
        """L_k: the number of functions of time in each score process."""
        return tuple(process.loadings.size for process in self._result.dynamics.processes)

    @property
    def noise_variances_(self) -> Floats:
        """The variance of a visit's raw score around its trajectory, (K,)."""
        return self._result.dynamics.noise_variance(np.eye(self.n_components_))

    def set_output(self, *, transform: str | None = None) -> Self:
        """Let `transform` return an array (`"default"`), or a `"pandas"` or `"polars"` frame.

        Returns:
            The estimator itself.
        """
        if transform is not None:
            check_choice("transform", transform, ("default", "pandas", "polars"))
            self._sklearn_output_config = {"transform": transform}  # sklearn.clone copies this name
        return self

    def _as_output(self, values: Floats, names: NDArray[np.object_], rows: Table) -> Any:
        sklearn = sys.modules.get("sklearn")
        everywhere = sklearn.get_config().get("transform_output") if sklearn else "default"
        container = getattr(self, "_sklearn_output_config", {}).get("transform", everywhere)
        if container == "pandas":
            return pd.DataFrame(values, rows.index if isinstance(rows, pd.DataFrame) else None, names)
        if container == "polars":
            import polars

            return polars.DataFrame(values, schema=list(names), orient="row")
        return values

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import TransformerTags

        tags = super().__sklearn_tags__()
        tags.transformer_tags = TransformerTags()
        return tags

    @property
    def _result(self) -> FPCAResult:
        return self._model.predictors[0].fpca

    def _paths(self, query: Query) -> Paths:
        curves = Observations.gather(self._model, np.unique(query.rows.subject), *query.additions).curves
        return self._result.dynamics.given(
            curves.subject, curves.time, curves.projections[0], len(query.schema.subjects)
        )


def step_one(model: CurveModel, index: int, arguments: dict[str, Any]) -> LongitudinalFPCA:
    """One predictor of a regression, as if it had been fitted on its own."""
    whole, predictor = model.schema, model.predictors[index]
    predictor = replace(predictor, fpca=predictor.fpca.principal(), feature_weights=None)
    layout = whole.curves[index]
    schema = Schema(whole.subject, whole.time, whole.clock, whole.subjects, (layout,))
    scores = model.visits.projections[index][:, : predictor.n_components]
    visits = replace(model.visits, variables=model.visits.variables[:, :0], projections=(scores,))
    columns = list(layout.columns) if len(layout.columns) > 1 else layout.columns[0]
    grid = layout.grid[::-1] if layout.descending and len(layout.columns) == 1 else layout.grid
    fpca = LongitudinalFPCA(subject=whole.subject, time=whole.time, curves=None)
    fpca.set_params(**{name: value for name, value in arguments.items() if name in fpca.get_params()})
    fpca.set_params(curves=Curve(columns, layout.grid_column or grid.copy(), layout.name))
    backend = replace(model.backend, fpca=predictor.fpca.backend, engine=None)
    return fpca._keep(CurveModel(schema, visits, (predictor,), backend, ()))
