"""All that plots, reports, verification and the command line may ask of an estimator, beyond its methods."""

import copy
from collections.abc import Hashable
from typing import Any, TypeVar

import pandas as pd

from pyldfr._data.columns import get_column
from pyldfr._models.analysis import Analysis
from pyldfr._models.base import Estimator, Fitted
from pyldfr._models.regression import Regression

AnyEstimator = TypeVar("AnyEstimator", bound=Estimator[Any])
AnyRegression = TypeVar("AnyRegression", bound=Regression)


def model_of(estimator: Estimator[Fitted]) -> Fitted:
    return estimator._model


def with_model(estimator: AnyEstimator, model: Any, file: dict[str, Any] | None = None) -> AnyEstimator:
    """An estimator with the arguments of the fit, and another model."""
    other = estimator._as_fitted()._keep(model)
    other._file = file or {}
    return other


def file_of(estimator: Estimator[Any]) -> dict[str, Any]:
    """How the command line read the visits."""
    return estimator._file


def fitted_arguments(estimator: Estimator[Any]) -> dict[str, Any]:
    """Whatever `set_params` has done since."""
    return copy.copy(estimator._fitted_arguments)


def analysis_of(estimator: Regression) -> Analysis:
    return estimator._analysis


def as_fitted(estimator: AnyRegression) -> AnyRegression:
    """With the arguments of its fit, whatever `set_params` has done since, and with all that it has found."""
    other = with_model(estimator, model_of(estimator), file_of(estimator))
    other._analysis = estimator._analysis
    return other


def tested(estimator: AnyRegression) -> AnyRegression:
    return estimator._tested()


def by_column(estimator: Regression) -> Hashable:
    return next((name for name, role in estimator._roles(None).variables if role == "by"), None)


def responses_in(estimator: Regression, frame: pd.DataFrame) -> pd.Series:
    return get_column(estimator._with_response(frame, None), estimator.response, "response")
