"""All that plots, reports, verification and the command line may ask of an estimator, beyond its methods."""

import copy
from collections.abc import Hashable
from typing import Any, TypeVar

import pandas as pd

from pyldfr._estimators.base import Estimator, Fitted
from pyldfr._estimators.regression import Regression
from pyldfr._fpca.options import FPCAOptions
from pyldfr._output.summary import Summary, summarise
from pyldfr._visits.columns import get_column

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


def fpca_options(estimator: Any) -> FPCAOptions:
    return estimator._as_fitted()._fpca_options()


def is_published(estimator: Regression) -> bool:
    return estimator._as_fitted()._is_published


def as_adaptive(estimator: AnyRegression) -> AnyRegression:
    """A published fit's adaptive counterpart. Any other fit is its own."""
    return estimator._as_adaptive() if is_published(estimator) else estimator


def failed_assumption(estimator: Regression) -> str:
    """Why a published fit's intervals cannot be trusted, if they cannot."""
    return estimator._caution() if is_published(estimator) and model_of(estimator).predictors else ""


def shared_advice(estimator: Regression) -> str:
    return estimator._shared_advice()


def summary_without_checks(estimator: Regression) -> Summary:
    return summarise(estimator._model, estimator._title(), estimator._name, [])


def by_column(estimator: Regression) -> Hashable:
    return next((name for name, role in estimator._roles(None).variables if role == "by"), None)


def responses_in(estimator: Regression, frame: pd.DataFrame) -> pd.Series:
    return get_column(estimator._with_response(frame, None), estimator.response, "response")
