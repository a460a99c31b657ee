"""Several models on the same folds of the user's data."""

import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyldfr._data.columns import as_frame, subject_ids, with_column
from pyldfr._models.internals import by_column, model_of, responses_in
from pyldfr._models.regression import Regression
from pyldfr._numerics.arrays import Flags, Ints
from pyldfr._support.messages import warn
from pyldfr._support.options import Table, check_choice, check_count
from pyldfr.errors import OptionError, PyldfrWarning, TimeExtrapolationWarning
from pyldfr.evaluation._criteria import band_length, coverage, deviance, prediction_error, true_positive_rate
from pyldfr.evaluation._splits import (
    Fold,
    forecast_folds,
    split_last_visits,
    split_random_visits,
    split_subjects,
)
from pyldfr.evaluation._study import in_parallel, replicate_seed


def compare(
    models: Mapping[str, Regression],
    visits: Table,
    *,
    split: str | Sequence[Any] = "random_visits",
    size: float = 0.2,
    n_splits: int = 5,
    level: float = 0.95,
    seed: int = 0,
    n_jobs: int | None = None,
    null: bool = False,
    sample_weight: ArrayLike | None = None,
) -> pd.DataFrame:
    """Fit each model to the same training sets, and judge it on the rows held out, which keep their curves.

    Args:
        models: Estimators by name. Copies are fitted; these stay as they are.
        visits: A frame with one row a visit.
        split: `"random_visits"`, `"last_visits"` (of three subjects in four, as in the paper's section
            6.1), `"subjects"`, `"forecast"`, or your own list of flags for the test rows of each split.
            A forecast cuts the last `size` of the study's times into `n_splits` periods (fewer, if the
            times are fewer), and predicts each from a fit to all rows before it. No prediction sees a
            curve later than its own row.
        size: The count or share to hold out.
        n_splits: How many splits.
        level: Of the bands.
        seed: From which the splits' seeds are derived.
        n_jobs: joblib's number of workers.
        null: Whether to add each model's twin without curves, named as in `"LDFR, no curves"`.
        sample_weight: Stands for a column of `weights` in every model. Weights shape the fits and the
            bands. The criteria are not weighted, but skip a row whose weight is 0 or missing.

    Returns:
        A row for each model and split: `in_error` and `out_error` (see `prediction_error`); the test
        rows' `coverage` and `length`, or for a binary response their `true_positive_rate`; `aic`
        and `seconds`. For counts and binary responses, the test rows' mean `deviance` too: the binomial
        one, or Poisson's, which also serves the negative binomial so that all models have one yardstick.
        Every subject counts alike.
    """
    from joblib import delayed

    if not isinstance(models, Mapping) or not models:
        raise OptionError("`models` must be a dict of estimators by name, as in {'LDFR': LDFR(...)}.")
    frame, models = as_frame(visits), _with_nulls(models) if null else models
    if sample_weight is not None:
        if any(model.weights is not None for model in models.values()):
            raise OptionError("Give the weights once: as the column `weights`, or as sample_weight.")
        frame = with_column(frame, "sample_weight", sample_weight, "sample_weight")
        models = {name: _copy(model, weights="sample_weight") for name, model in models.items()}
    folds = _folds(split, frame, next(iter(models.values())), size, n_splits, seed)

    labels = [{"model": name, "split": r} for name in models for r in range(len(folds))]
    calls = (delayed(_score_fold)(_copy(m), frame, fold, level) for m in models.values() for fold in folds)
    rows, raised = zip(*in_parallel(calls, n_jobs, "comparing", len(labels)), strict=True)
    for category, message in dict.fromkeys(item for items in raised for item in items):
        warn(message, category)
    return pd.DataFrame([label | row for label, row in zip(labels, rows, strict=True)])


def _copy(model: Regression, **changes: Any) -> Regression:
    return type(model)(**model.get_params() | changes)


def _with_nulls(models: Mapping[str, Regression]) -> dict[str, Regression]:
    twins = {f"{name}, no curves": _null(m) for name, m in models.items() if m.curves is not None}
    if taken := [name for name in twins if name in models]:
        raise OptionError(f"null=True adds a model named {taken[0]!r}. Give yours another name.")
    return {**models, **twins}


def _null(model: Regression) -> Regression:
    """It keeps the intercept functions that `curves_by` brings, or they would count for the curves."""
    by = by_column(model)
    return _copy(model, curves=None, curves_by=None, by=by)


def _folds(
    split: str | Sequence[Any], frame: pd.DataFrame, model: Regression, size: float, n_splits: int, seed: int
) -> list[Fold]:
    if isinstance(split, str):
        check_choice("split", split, ("random_visits", "last_visits", "subjects", "forecast"))
        check_count("n_splits", n_splits)
        if split == "forecast":
            responses = responses_in(model, frame)
            return forecast_folds(
                frame, model.subject, model.time, responses.notna().to_numpy(), size, n_splits
            )
        split = [_split(split, frame, model, size, replicate_seed(seed, r)) for r in range(n_splits)]
    tests = [np.asarray(test) for test in split]
    if any(test.dtype != bool or test.shape != (len(frame),) or not test.any() for test in tests):
        raise OptionError("Each split must have one True or False for each row, and hold some rows out.")
    return [Fold(~test, test) for test in tests]


def _split(kind: str, frame: pd.DataFrame, model: Regression, size: float, seed: int) -> Flags:
    if kind == "last_visits":
        return split_last_visits(
            frame, subject=model.subject, time=model.time, size=size, subjects=0.75, seed=seed
        )
    split = split_subjects if kind == "subjects" else split_random_visits
    return split(frame, subject=model.subject, size=size, seed=seed)


def _score_fold(
    model: Regression, frame: pd.DataFrame, fold: Fold, level: float
) -> tuple[dict[str, float], list[tuple[type[PyldfrWarning], str]]]:
    """The criteria, and the warnings, which a worker process could not show."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PyldfrWarning)
        start = time.perf_counter()
        model.fit(frame[fold.train])
        seconds = time.perf_counter() - start
        schema, family = model_of(model).schema, model_of(model).family
        binary = model_of(model).is_binary
        predict = partial(model.predict_interval, level=level, kind="mean" if binary else "observation")
        row, test_turns = {}, fold.turns
        if test_turns is not None and model.curves is None:
            test_turns = np.ones_like(test_turns)  # With no later curve to hide, one turn serves all rows.
        for name, flags, turns in (("in_error", fold.train, None), ("out_error", fold.test, test_turns)):
            rows = frame[flags]
            band = predict(rows) if turns is None else _forecast(predict, rows, turns)
            read = schema.read(rows, responses=True, strict=False)
            # A row that lacks a covariate has no prediction, and has been warned of. One without a
            # positive weight is left out, as in the fit.
            unscored = band["mean"].isna() | np.isnan(schema.role(read, "weights", 1.0))
            trials = schema.role(read, "trials", 1.0)
            observed = np.where(unscored, np.nan, read.response / trials)
            subjects = subject_ids(rows, model.subject)
            row[name] = prediction_error(observed, band["mean"], subjects)
    if binary:
        row["true_positive_rate"] = (
            true_positive_rate(observed, band["mean"]) if (observed == 1).any() else np.nan
        )
    else:
        row |= {"coverage": coverage(observed, band, subjects), "length": band_length(band, subjects)}
    row |= {"aic": model.aic_, "seconds": seconds}
    if not family.has_scale:
        row["deviance"] = deviance(
            observed, band["mean"].to_numpy(), subjects, trials if family.has_classes else None
        )
    raised = [(w.category, str(w.message)) for w in caught if issubclass(w.category, PyldfrWarning)]
    return row, raised


def _forecast(
    predict: Callable[[pd.DataFrame], pd.DataFrame], rows: pd.DataFrame, turns: Ints
) -> pd.DataFrame:
    """Each row's band, given its subject's curves up to its own time. Others' curves do not enter."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TimeExtrapolationWarning)
        band = predict(rows).copy()
        warnings.simplefilter("ignore", PyldfrWarning)  # That call has warned of every row.
        for turn in range(1, turns.max()):
            seen = turns <= turn
            band.iloc[turns == turn] = predict(rows[seen]).to_numpy()[turns[seen] == turn]
    return band
