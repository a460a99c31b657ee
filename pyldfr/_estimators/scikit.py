"""Two of scikit-learn's conventions that need more than a method. It is never imported for them."""

import sys
from collections.abc import Callable
from types import MethodType
from typing import Any

from pyldfr._numerics.arrays import Floats
from pyldfr.errors import NotFittedError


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
