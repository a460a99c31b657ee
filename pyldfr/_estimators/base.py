"""scikit-learn's conventions, without scikit-learn; and saving."""

import copy
import os
from collections.abc import KeysView, ValuesView
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Generic, Self, TypeVar

from pandas.api.types import is_hashable

from pyldfr._backends import Backend
from pyldfr._checks import suggest
from pyldfr._estimators.scikit import not_fitted
from pyldfr._model import CurveModel
from pyldfr._output import storage
from pyldfr._output.summary import Summary
from pyldfr._visits.curves import Curve
from pyldfr.errors import OptionError

Fitted = TypeVar("Fitted", bound=CurveModel)


@dataclass(kw_only=True, eq=False, repr=False)
class Estimator(Generic[Fitted]):
    """The arguments are the dataclass's fields. All that a fit learns is one immutable object."""

    _saved_as: ClassVar[str]

    def __init_subclass__(cls, *, saved_as: str | None = None) -> None:
        super().__init_subclass__()
        if saved_as:
            cls._saved_as = saved_as

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The arguments, by name."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def set_params(self, **params: Any) -> Self:
        """Change arguments. They take effect at the next `fit`."""
        for name, value in params.items():
            if name not in self.get_params():
                raise OptionError(f"{name!r} is not an argument. {suggest(name, self.get_params())}")
            setattr(self, name, value)
        return self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to a file that `pyldfr.load` opens, with or without R."""
        content = {"estimator": self._saved_as, "model": self._model, "arguments": self._fitted_arguments}
        storage.write(path, content | {"file": self._file})

    def summary(self) -> Summary:
        raise NotImplementedError

    @property
    def backend_(self) -> Backend:
        """What ran: `.fpca`, `.engine` and `.versions`."""
        return self._model.backend

    @property
    def _model(self) -> Fitted:
        if not self.__sklearn_is_fitted__():
            raise not_fitted(f"This {type(self).__name__} is not fitted. Call fit(visits) first.")
        return self._fitted

    def _keep(self, model: Fitted) -> Self:
        self._memo: dict[str, Any] = {}  # what has been worked out from this model
        self._file: dict[str, Any] = {}  # how the command line read the visits
        self._fitted, self._fitted_arguments = model, {k: _snapshot(v) for k, v in self.get_params().items()}
        return self

    def _as_fitted(self) -> Self:
        """An unfitted estimator with the arguments of the fit, whatever `set_params` has done since."""
        return type(self)(**self._fitted_arguments)

    def __getstate__(self) -> dict[str, Any]:
        """Without what was worked out from the model: that can be large, and is found again."""
        return vars(self) | ({"_memo": {}} if self.__sklearn_is_fitted__() else {})

    def __sklearn_is_fitted__(self) -> bool:
        return "_fitted" in vars(self)

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags

        inputs = InputTags(allow_nan=True, string=True, categorical=True)
        return Tags(estimator_type=None, target_tags=TargetTags(required=False), input_tags=inputs)

    def __repr__(self) -> str:
        shown = {field.name: (repr(getattr(self, field.name)), repr(field.default)) for field in fields(self)}
        changed = (f"{name}={text}" for name, (text, default) in shown.items() if text != default)
        return f"{type(self).__name__}({', '.join(changed)})"


def _snapshot(value: Any) -> Any:
    """An argument as it is at the fit. The attribute stays the user's own object, as sklearn.clone needs."""
    if isinstance(value, Curve):
        return replace(value, columns=_snapshot(value.columns), grid=_snapshot(value.grid))
    if type(value) in (list, tuple):
        return type(value)(map(_snapshot, value))
    if isinstance(value, KeysView | ValuesView):
        return list(value)
    return value if is_hashable(value) else copy.deepcopy(value)
