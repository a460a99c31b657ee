"""The regressions' common estimator, with what scikit-learn asks of it."""

import copy
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from pyldfr._distributions import FAMILIES
from pyldfr._estimators.attributes import Attributes
from pyldfr._estimators.inference import Inference
from pyldfr._estimators.predicting import Predicting
from pyldfr._estimators.scikit import BinaryOnly
from pyldfr._numerics.arrays import Floats
from pyldfr._options import Table


@dataclass(kw_only=True, eq=False, repr=False)
class Regression(Inference, Predicting, Attributes):
    """A subclass says how its design is built. Only `fit` changes the model, or needs R."""

    @BinaryOnly
    def predict_proba(self, rows: Table, *, history: Table | None = None, marginal: bool = False) -> Floats:
        """For a binary response, the probability of each of `classes_`, (rows, 2). See `predict`."""
        if marginal:
            chance = self.predict(rows, history=history, marginal=True)
            return np.c_[1 - chance, chance][:, np.argsort(self._levels())]
        log_odds = self.decision_function(rows, history=history)
        return expit(np.c_[-log_odds, log_odds])

    @BinaryOnly
    def decision_function(self, rows: Table, *, history: Table | None = None) -> Floats:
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

    def _is_binary(self) -> bool:
        if self.__sklearn_is_fitted__():
            return self._model.is_binary
        return self.family in FAMILIES and FAMILIES[self.family].has_classes and self.trials is None

    def _require_binary(self, name: str) -> None:
        if not self._is_binary():
            raise AttributeError(f"{name} is for binary responses: family='binomial', without `trials`.")

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import ClassifierTags, RegressorTags

        tags = super().__sklearn_tags__()
        if self._is_binary():
            tags.estimator_type, tags.classifier_tags = "classifier", ClassifierTags(multi_class=False)
        else:
            tags.estimator_type, tags.regressor_tags = "regressor", RegressorTags()
        return tags
