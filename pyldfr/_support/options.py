"""The values that arguments take, as types, and the checks of those values at run time."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from datetime import timedelta
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias

import pandas as pd
from pandas.api.types import is_list_like

from pyldfr._support.messages import bare, quoted, setting, suggest
from pyldfr.errors import OptionError

if TYPE_CHECKING:
    import numpy as np

Family: TypeAlias = Literal[
    "gaussian", "student_t", "binomial", "poisson", "negative_binomial", "gamma", "tweedie", "beta"
]
Random: TypeAlias = Literal["intercept", "none", "slope", "correlated"]
Choice: TypeAlias = Literal["auto"] | bool
Serial: TypeAlias = Literal["auto", "none", "exponential"]
DateOrder: TypeAlias = Literal["dmy", "mdy", "ymd"]
Empty: TypeAlias = Literal["gap", "zero"]
Combine: TypeAlias = Literal["mean", "sum"]
MethodName: TypeAlias = Literal["published", "adaptive"]
DynamicsKind: TypeAlias = Literal["auto", "nonparametric", "linear", "exponential", "matern"]
FPCABackend: TypeAlias = Literal["auto", "refund", "python"]
Engine: TypeAlias = Literal["auto", "nlme", "mgcv", "python"]
Baseline: TypeAlias = Literal["smooth", "constant"]
Part: TypeAlias = Literal["trajectory", "departure"]
StepOneErrors: TypeAlias = Literal["estimated", "known"]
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


def as_list(value: Any) -> list[Any]:
    """None, one item or several, as a list."""
    if value is None:
        return []
    return list(value) if is_list_like(value) else [value]


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise OptionError(f"{setting(name, value)} is not an option. {suggest(value, choices)}")


def check_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise OptionError(f"{bare(name)} must be a whole number of at least {least}, not {value!r}.")


def check_share(name: str, value: object, *, one: bool = False) -> None:
    """A number strictly between 0 and 1, or exactly 1 where `one` allows it."""
    if not isinstance(value, Real) or not (0 < float(value) < 1 or (one and value == 1)):
        raise OptionError(f"{bare(name)} must lie between 0 and 1, such as 0.95, not {value!r}.")


def check_flag(name: str, value: object) -> None:
    """Any text would otherwise count as True."""
    if not isinstance(value, Hashable) or value not in (True, False, None):
        raise OptionError(f"{quoted(name)} must be True or False, not {value!r}.")
