"""Opening a saved model."""

import os
from typing import Any, TypeVar, overload

from pyldfr._models.base import Estimator
from pyldfr._models.ldfr import LDFR
from pyldfr._results import storage
from pyldfr._results.model import Model
from pyldfr._results.summary import summarise
from pyldfr.errors import ModelFileError

Kind = TypeVar("Kind", bound=Estimator[Any])


@overload
def load(path: str | os.PathLike[str]) -> LDFR | Any: ...
@overload
def load(path: str | os.PathLike[str], kind: type[Kind]) -> Kind: ...
def load(path: str | os.PathLike[str], kind: type[Estimator[Any]] = Estimator) -> Any:
    """Open a model written by `save`. It needs no R, and runs no code from the file.

    Args:
        path: The file.
        kind: The class that it must hold, such as `LPFR`. Type checkers otherwise expect an `LDFR`.

    Raises:
        ModelFileError: If the file is missing, damaged, too large, from a newer release, or of another kind.
    """
    content = storage.read(path)
    try:
        estimator = Estimator._classes[content["estimator"]](**content["arguments"])._keep(content["model"])
        estimator._file = content["file"]
        model = estimator._model  # A summary touches every part of it.
        if isinstance(model, Model):
            summarise(model, "", "", "", [])
        else:
            estimator.summary()
    except Exception as error:
        raise ModelFileError(f"{path} holds no model that this release knows ({error!r}).") from error
    if not isinstance(estimator, kind):
        raise ModelFileError(f"{path} holds a {type(estimator).__name__}, and not a {kind.__name__}.")
    return estimator
