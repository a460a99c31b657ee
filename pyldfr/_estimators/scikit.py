"""What scikit-learn asks of a regression and of a transformer. It is imported only when it asks."""

import copy
import sys
from collections.abc import Callable
from types import MethodType
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import expit

from pyldfr._checks import check_choice
from pyldfr._numerics.arrays import Floats
from pyldfr._options import Table


class _BinaryOnly:
    """A method that other models lack, since scikit-learn chooses what to call by `hasattr`."""

    def __init__(self, method: Callable[..., Floats]) -> None:
        self.method = method

    def __get__(self, model: Any, owner: type | None = None) -> Callable[..., Floats]:
        if model is None:
            return self.method
        model._require_binary(self.method.__name__)
        return MethodType(self.method, model)


class ScikitRegression:
    """Class probabilities, tags and metadata routing. It goes before `Estimator` among the bases."""

    @_BinaryOnly
    def predict_proba(
        self: Any, rows: Table, *, history: Table | None = None, marginal: bool = False
    ) -> Floats:
        """For a binary response, the probability of each of `classes_`, (rows, 2). See `predict`."""
        if marginal:
            chance = self.predict(rows, history=history, marginal=True)
            return np.c_[1 - chance, chance][:, np.argsort(self._levels())]
        log_odds = self.decision_function(rows, history=history)
        return expit(np.c_[-log_odds, log_odds])

    @_BinaryOnly
    def decision_function(self: Any, rows: Table, *, history: Table | None = None) -> Floats:
        """For a binary response, the log odds of `classes_[1]`, (rows,)."""
        eta = self.predict(rows, scale="link", history=history)
        return eta if self.classes_[1] == self._levels()[1] else -eta

    @property
    def classes_(self) -> NDArray[Any]:
        """A binary response's two values, sorted, as scikit-learn's metrics take them to be."""
        self._require_binary("classes_")
        return np.sort(self._levels())

    def set_fit_request(self, *, sample_weight: bool | str | None) -> Self:
        """Under scikit-learn's metadata routing: whether, or by what name, `fit` takes the weights."""
        return self._request("fit", sample_weight)

    def set_score_request(self, *, sample_weight: bool | str | None) -> Self:
        """Under scikit-learn's metadata routing: whether, or by what name, `score` takes the weights."""
        return self._request("score", sample_weight)

    def get_metadata_routing(self) -> Any:
        """What scikit-learn's pipelines and searches may pass on to `fit` and `score`."""
        from sklearn.utils.metadata_routing import MetadataRequest

        if "_metadata_request" in vars(self):
            return copy.deepcopy(self._metadata_request)
        request = MetadataRequest(owner=type(self).__name__)
        # None makes weights that were not asked for an error. Pipeline.score always names them.
        request.score.add_request(param="sample_weight", alias=None)
        request.fit.add_request(param="sample_weight", alias=None)
        return request

    def _request(self, method: str, alias: bool | str | None) -> Self:
        request = self.get_metadata_routing()
        getattr(request, method).add_request(param="sample_weight", alias=alias)
        self._metadata_request: Any = request  # the name under which sklearn.clone copies it
        return self

    def _levels(self: Any) -> NDArray[Any]:
        levels = self._model.response.levels
        return np.asarray([0, 1] if levels is None else levels)

    def _is_binary(self: Any) -> bool:
        arguments = self._fitted_arguments if self.__sklearn_is_fitted__() else self.get_params()
        return arguments.get("family") == "binomial" and arguments.get("trials") is None

    def _require_binary(self, name: str) -> None:
        if not self._is_binary():
            raise AttributeError(f"{name} is for binary responses: family='binomial', without `trials`.")

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import ClassifierTags, RegressorTags

        tags = super().__sklearn_tags__()  # type: ignore[misc]
        if self._is_binary():
            tags.estimator_type, tags.classifier_tags = "classifier", ClassifierTags(multi_class=False)
        else:
            tags.estimator_type, tags.regressor_tags = "regressor", RegressorTags()
        return tags


class ScikitTransformer:
    """The container that `transform` returns. It goes before `Estimator` among the bases."""

    def set_output(self, *, transform: str | None = None) -> Self:
        """Let `transform` return an array (`"default"`), or a `"pandas"` or `"polars"` frame."""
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

        tags = super().__sklearn_tags__()  # type: ignore[misc]
        tags.transformer_tags = TransformerTags()
        return tags
