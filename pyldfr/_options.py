"""The words that options take, as types. `typing.get_args` gives them for checks at run time."""

from collections.abc import Hashable, Iterable, Mapping
from datetime import timedelta
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias

import pandas as pd

if TYPE_CHECKING:
    import numpy as np

Family: TypeAlias = Literal[
    "gaussian", "student_t", "binomial", "poisson", "negative_binomial", "gamma", "tweedie", "beta"
]
Random: TypeAlias = Literal["intercept", "none", "slope", "correlated"]
Choice: TypeAlias = Literal["auto"] | bool
Serial: TypeAlias = Literal["auto", "none", "exponential"]
DateOrder: TypeAlias = Literal["dmy", "mdy", "ymd"]
Combine: TypeAlias = Literal["mean", "sum"]
Method: TypeAlias = Literal["published", "adaptive"]
DynamicsKind: TypeAlias = Literal["auto", "nonparametric", "linear", "exponential", "matern"]
FPCABackend: TypeAlias = Literal["auto", "refund", "python"]
Engine: TypeAlias = Literal["auto", "nlme", "mgcv", "python"]
Baseline: TypeAlias = Literal["smooth", "constant"]
Part: TypeAlias = Literal["trajectory", "departure"]
StepOne: TypeAlias = Literal["estimated", "known"]
Window: TypeAlias = tuple[float | str, float | str]
Scale: TypeAlias = Literal["response", "link"]
ResidualKind: TypeAlias = Literal["response", "pearson", "deviance", "quantile", "normalized"]
IntervalKind: TypeAlias = Literal["auto", "mean", "observation"]


class PolarsFrame(Protocol):
    def get_columns(self) -> list[Any]: ...


Table: TypeAlias = pd.DataFrame | PolarsFrame | Mapping[Any, Any]
Columns: TypeAlias = Hashable | Iterable[Hashable]  # one name, several, or None
Lag: TypeAlias = "float | str | timedelta | np.timedelta64"
Times: TypeAlias = Hashable | Iterable[Any]  # one time or several, in the time column's units; or None
Basis: TypeAlias = Literal["eigen", "fourier", "bspline"]
