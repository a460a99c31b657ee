"""What every estimator has: scikit-learn's conventions, without scikit-learn; and saving and pickling."""

import copy
import os
import sys
from collections.abc import Callable, KeysView, ValuesView
from dataclasses import dataclass, fields, replace
from types import MethodType
from typing import Any, ClassVar, Generic, Self, TypeVar

from pandas.api.types import is_hashable

from pyldfr._data.curves import Curve
from pyldfr._numerics.arrays import Floats
from pyldfr._r.backends import Backend
from pyldfr._results import storage
from pyldfr._results.model import CurveModel
from pyldfr._results.summary import Summary
from pyldfr._support.messages import suggest
from pyldfr.errors import NotFittedError, OptionError

Fitted = TypeVar("Fitted", bound=CurveModel)


@dataclass(kw_only=True, eq=False, repr=False)
class Estimator(Generic[Fitted]):
    """The arguments are the dataclass's fields. All that a fit learns is one immutable object."""

    _saved_as: ClassVar[str]
    _classes: ClassVar[dict[str, type["Estimator[Any]"]]] = {}  # by their names in a file

    def __init_subclass__(cls, *, saved_as: str | None = None) -> None:
        super().__init_subclass__()
        if saved_as:
            cls._saved_as, cls._classes[saved_as] = saved_as, cls

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The arguments, by name.

        Returns:
            A new dict.
        """
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def set_params(self, **params: Any) -> Self:
        """Change arguments. They take effect at the next `fit`.

        Returns:
            The estimator itself.
        """
        for name, value in params.items():
            if name not in self.get_params():
                raise OptionError(f"{name!r} is not an argument. {suggest(name, self.get_params())}")
            setattr(self, name, value)
        return self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to a file that `pyldfr.load` opens, with or without R."""
        storage.write(path, self._content())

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
        vars(self).pop("_analysis", None)  # It was worked out from an earlier model.
        self._file: dict[str, Any] = {}  # how the command line read the visits
        self._fitted, self._fitted_arguments = model, {k: _snapshot(v) for k, v in self.get_params().items()}
        return self

    def _as_fitted(self) -> Self:
        """An unfitted estimator with the arguments of the fit, whatever `set_params` has done since."""
        return type(self)(**self._fitted_arguments)

    def _content(self) -> dict[str, Any]:
        content = {"estimator": self._saved_as, "model": self._model, "arguments": self._fitted_arguments}
        return content | {"file": self._file}

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the model file, and names only `pyldfr._unpickle`, which will never move."""
        content = self._content() if self.__sklearn_is_fitted__() else {"estimator": self._saved_as}
        objects: list[Any] = []
        data = storage.to_bytes(content | {"current": self.get_params()}, objects)
        subclass = None if type(self) in self._classes.values() else type(self)
        ours = {*self.get_params(), "_fitted", "_fitted_arguments", "_file", "_analysis"}
        return _unpickle, (data, objects, subclass), {k: v for k, v in vars(self).items() if k not in ours}

    def __sklearn_is_fitted__(self) -> bool:
        return "_fitted" in vars(self)

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags

        inputs = InputTags(allow_nan=True, string=True, categorical=True)
        return Tags(estimator_type=None, target_tags=TargetTags(required=False), input_tags=inputs)

    def _repr_html_(self) -> str | None:
        """In a notebook, a fitted model shows its summary."""
        return self.summary()._repr_html_() if self.__sklearn_is_fitted__() else None

    def __repr__(self) -> str:
        shown = {field.name: (repr(getattr(self, field.name)), repr(field.default)) for field in fields(self)}
        changed = (f"{name}={text}" for name, (text, default) in shown.items() if text != default)
        return f"{type(self).__name__}({', '.join(changed)})"


def _unpickle(data: bytes, objects: list[Any], subclass: type[Estimator[Any]] | None) -> Estimator[Any]:
    content = storage.from_bytes(data, "The pickle", objects)
    estimator = object.__new__(subclass or Estimator._classes[content["estimator"]])
    if "model" in content:
        vars(estimator).update(content["arguments"])
        estimator._keep(content["model"])._file = content["file"]
    vars(estimator).update(content["current"])
    return estimator


_unpickle.__module__ = "pyldfr"  # The name that pickles hold. It must never change.


def _snapshot(value: Any) -> Any:
    """An argument as it is at the fit. The attribute stays the user's own object, as sklearn.clone needs."""
    if isinstance(value, Curve):
        return replace(value, columns=_snapshot(value.columns), grid=_snapshot(value.grid))
    if type(value) in (list, tuple):
        return type(value)(map(_snapshot, value))
    if isinstance(value, KeysView | ValuesView):
        return list(value)
    return value if is_hashable(value) else copy.deepcopy(value)


class BinaryOnly:
    """A method that other models lack, since scikit-learn chooses what to call by `hasattr`."""

    def __init__(self, method: Callable[..., Floats]) -> None:
        self.method = method

    def __get__(self, model: Any, owner: type | None = None) -> Callable[..., Floats]:
        if model is None:
            return self.method
        model._require_binary(self.method.__name__)
        return MethodType(self.method, model)


def not_fitted(message: str) -> NotFittedError:
    """It is scikit-learn's error too, if that is loaded. Nobody can be catching it otherwise."""
    if (theirs := sys.modules.get("sklearn.exceptions")) is None:
        return NotFittedError(message)
    parts = {"__module__": NotFittedError.__module__, "__reduce__": lambda error: (not_fitted, error.args)}
    return type("NotFittedError", (NotFittedError, theirs.NotFittedError), parts)(message)
