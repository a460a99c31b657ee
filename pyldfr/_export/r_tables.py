"""What pyldfr found, as the tables that an exported script compares with its own.

What pyldfr found in a published fit and in a few of its resamples, for R to compare with its own.
"""

import itertools
import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pyldfr._data.schema import Visits
from pyldfr._mixed.reml import criterion_for, optimise, summarise
from pyldfr._numerics.arrays import Floats, Ints
from pyldfr._results import estimates
from pyldfr._results.fitted_rows import design_of
from pyldfr._results.inference import effects
from pyldfr._results.inference.bootstrap import Bootstrap, Replicate
from pyldfr._results.inference.hypotheses import CONSTANT_IN_TIME, NO_EFFECT, tested_variables
from pyldfr._results.intervals import StepOneKnown, Uncertainty
from pyldfr._results.model import Model
from pyldfr._results.prediction.posterior import posteriors
from pyldfr._results.prediction.predict import Band
from pyldfr._terms.regressors import Regressor, Trajectories
from pyldfr.errors import PyldfrWarning

_N_RESAMPLES, _AMONG_FIRST = 3, 10
_NO_TESTS = "These tests are the adaptive method's, which R does not repeat. See tests() in pyldfr."


@contextmanager
def unwarned() -> Iterator[None]:
    """For questions that the user did not choose."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PyldfrWarning)
        yield


def fit_tables(model: Model, visits: Visits) -> dict[str, pd.DataFrame]:
    return {
        "coefficients": estimates.coefficients(model).reset_index(),
        "variances": estimates.variances(model).rename_axis("term").reset_index(),
        "bands": _bands(model, visits),
    }


def curve_table(source: Uncertainty, what: str) -> pd.DataFrame:
    """`gamma_interval()`, or `effect(1)` of a lasting change or of one visit's, for each curve in turn."""
    tables = []
    for p, predictor in enumerate(source.model.predictors):
        if what == "gamma":
            table = effects.gamma(source, Regressor("trajectory", p), None, 0.95, None, simultaneous=False)
        else:
            part = "trajectory" if what == "effect" else "departure"
            with unwarned():
                table = effects.effect(source, effects.EffectArguments(1, curve=p, part=part), 0.95)
        tables.append(pd.concat([table, pd.DataFrame({"curve": predictor.name}, table.index)], axis=1))
    return pd.concat(tables) if tables else pd.DataFrame(columns=["estimate", "se", "lower", "upper"])


def _bands(model: Model, visits: Visits) -> pd.DataFrame:
    """On the link scale: for a new Gaussian response, and otherwise for the mean."""
    rows = visits.take(visits.usable)
    eta, variance, of_scores = np.empty((3, len(rows)))
    for posterior, positions in posteriors(model, model.schema, rows):
        errors = posterior.errors()
        eta[positions], variance[positions] = posterior.mean(), errors.variance
        of_scores[positions] = errors.own_variance
    band = Band(0.95, observation=model.family.is_quadratic, link=True, marginal=False)
    table = band.table(model.distribution(rows), eta, variance)
    return table.rename(columns={"mean": "estimate"}).assign(score_variance=of_scores)


@dataclass(frozen=True)
class Sample:
    """The fitted visits, or a resample of them."""

    folder: str
    model: Model
    visits: Visits
    rows: Ints | None = None  # of a resample, in the user's frame

    def components(self, p: int) -> Ints:
        """Those of predictor p that the regression keeps, from 1."""
        inputs = {part.regressor: part for term in self.model.formula.terms for part in term.inputs}
        return np.flatnonzero(inputs[Regressor("trajectory", p)].mixing.any(axis=1)) + 1

    def files(self) -> dict[str, pd.DataFrame]:
        model, visits, files = self.model, self.visits, {}
        trajectories = Trajectories.of(model.predictors, visits, int(visits.subject.max()) + 1)
        for p, predictor in enumerate(model.predictors):
            scores = [
                trajectories.values(Regressor("trajectory", p, lag), visits, predictor.n_components)
                for lag in model.formula.lags(p)
            ]
            files[f"scores_{p + 1}"] = pd.DataFrame(np.hstack(scores)).add_prefix("xi")
            grid = pd.Index(model.schema.curves[p].grid, name="position")
            functions = pd.DataFrame(predictor.fpca.marginal.eigenfunctions, grid)
            files[f"eigenfunctions_{p + 1}"] = functions.add_prefix("phi").reset_index()
        if self.rows is None:
            files |= fit_tables(model, visits)
            files |= {what: _curve_table(model, what) for what in ("effect", "gamma")}
        else:
            drawn = {"row": self.rows + 1, "subject": visits.subject + 1, "group": visits.group + 1}
            files["rows"] = pd.DataFrame(drawn)
            files["effect"] = _curve_table(model, "effect")
        return {f"{self.folder}/{name}.csv": table for name, table in files.items()}


def resamples(fit: Sample, bootstrap: Bootstrap, curves: list[Floats]) -> Iterator[Sample]:
    """The first of the bootstrap's that have the fit's terms, so that the same R code can take them."""

    def shape(model: Model) -> list[object]:
        return [bool(model.formula.aliased), *(bool(term.size) for term in model.formula.terms)]

    numbered = enumerate(itertools.islice(bootstrap.each_replicate(), _AMONG_FIRST), 1)
    alike = ((number, one) for number, one in numbered if shape(one.model) == shape(fit.model))
    for number, replicate in itertools.islice(alike, _N_RESAMPLES):
        yield _resample(f"{fit.folder}/resample_{number}", fit, replicate, curves)


def _resample(folder: str, fit: Sample, replicate: Replicate, curves: list[Floats]) -> Sample:
    """With step 2 run to its optimum, as R will run it. The bootstrap stops that search early."""
    (subjects, groups), model, whole = *replicate, fit.visits
    order = np.lexsort((whole.time, whole.subject))
    members = np.split(order, np.cumsum(np.bincount(whole.subject))[:-1])
    rows = np.concatenate([members[i] for i in subjects])
    subject = np.repeat(np.arange(len(subjects)), [len(members[i]) for i in subjects])
    marginals = [predictor.fpca.marginal for predictor in model.predictors]
    scores = tuple(
        (own[rows] - marginal.mean(whole.time[rows])) @ marginal.score_weights
        for own, marginal in zip(curves, marginals, strict=True)
    )
    visits = replace(whole.take(rows), subject=subject, group=groups[subject], projections=scores)
    sized = replace(model, schema=replace(model.schema, subjects=pd.RangeIndex(len(subjects))))
    criterion = criterion_for(replace(design_of(sized, visits), start=fit.model.fit.variances))
    finished = summarise(criterion, optimise(criterion).estimate)
    return Sample(folder, replace(model, fit=finished), visits, rows)


def _curve_table(model: Model, what: str) -> pd.DataFrame:
    table = curve_table(StepOneKnown(model), what)
    table.insert(table.shape[1], "step_one", "known", allow_duplicates=True)
    return table


def untested(model: Model, *, of_by: bool) -> pd.DataFrame:
    """The rows of `tests()`, without the adaptive fit that their p-values would need."""
    names: list[Hashable] = [predictor.name for predictor in model.predictors]
    rows = list(itertools.product(names, (NO_EFFECT, CONSTANT_IN_TIME)))
    rows += [(name, NO_EFFECT) for name, _ in tested_variables(model.schema, of_by=of_by)]
    table = pd.DataFrame(rows, columns=["term", "hypothesis"])
    return table.assign(p_value=np.nan, model="adaptive", note=_NO_TESTS)
