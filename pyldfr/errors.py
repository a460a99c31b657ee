"""Everything that pyldfr raises or warns of."""

__all__ = [
    "BackendError",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "DynamicsWarning",
    "ExtrapolationWarning",
    "FallbackWarning",
    "MisfitWarning",
    "MissingDependencyError",
    "ModelFileError",
    "NotFittedError",
    "OptionError",
    "PyldfrError",
    "PyldfrWarning",
    "RError",
    "RMessage",
    "RWarning",
    "SeparationWarning",
    "SlowFitWarning",
    "TimeExtrapolationWarning",
    "TooLargeError",
]


class PyldfrError(Exception):
    """Base of all of pyldfr's errors."""


class DataError(PyldfrError, ValueError):
    """The data cannot be used as given. The message names the column, row or subject."""


class OptionError(PyldfrError, ValueError):
    """An argument has a value that pyldfr does not know, or that conflicts with another."""


class TooLargeError(PyldfrError, MemoryError):
    """The work would pass a size limit or the memory at hand, and was not started."""


class NotFittedError(PyldfrError, ValueError, AttributeError):
    """A result was asked of an estimator before `fit`."""


class ModelFileError(PyldfrError, ValueError):
    """A model file cannot be written, or is damaged, too large or from a newer release."""


class MissingDependencyError(PyldfrError, ImportError):
    """An optional Python package is needed. The message gives the command that installs it."""


class BackendError(PyldfrError, RuntimeError):
    """A back end that was asked for by name is missing, or cannot do this job."""


class RError(BackendError):
    """R stopped with an error. The message says at which step, and carries R's own words."""


class PyldfrWarning(UserWarning):
    """Base of all of pyldfr's warnings."""


class FallbackWarning(PyldfrWarning):
    """A back end set to "auto" did not take R. The message gives the reason and the remedy."""


class DynamicsWarning(PyldfrWarning):
    """The visits say too little of how the curves change over time. The message says what ran."""


class ConvergenceWarning(PyldfrWarning):
    """A fit may not be at its optimum, even after a restart."""


class SeparationWarning(ConvergenceWarning):
    """The predictors separate the responses, so that some coefficients have no finite estimate."""


class MisfitWarning(PyldfrWarning):
    """The model fails one of its `checks` so badly that its results cannot be trusted."""


class SlowFitWarning(PyldfrWarning):
    """The engine that was named is about to need minutes or gigabytes."""


class ExtrapolationWarning(PyldfrWarning):
    """A time or a covariate lies outside the range of the fit."""


class TimeExtrapolationWarning(ExtrapolationWarning):
    """A time lies before or after the study, as that of every forecast does."""


class DataWarning(PyldfrWarning):
    """Something in the data was handled by a stated rule that deserves a look."""


class RWarning(PyldfrWarning):
    """R gave a warning."""


class RMessage(PyldfrWarning):
    """R gave a message."""
