"""A published fit's uncertainty, by a bootstrap of both steps over subjects or groups.

Each resample has its own mean surface, eigenfunctions, dynamics and mixed model. It keeps the fit's number
of components and kind of dynamics. The standard error is the SD of the resamples' estimates, and the interval
is the fit's estimate plus or minus a quantile of t times that (Efron and Tibshirani 1993, chapters 6 and 12).
The estimates are first winsorised, at three times the distance from their median within which 80% of them
lie. A few resamples that are nearly separated then cannot set a standard error.

A large study draws only m of its n units, and multiplies that SD by sqrt(m / (n - 1)) (Bickel, Götze and van
Zwet 1997). With m = n, that factor is the usual correction for few units.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyldfr._data.occasions import Occasions
from pyldfr._fpca.fit import SeenCurves, of_all_visits
from pyldfr._fpca.published import PublishedStepOne
from pyldfr._mixed.reml import criterion_for, optimise
from pyldfr._numerics.arrays import Ints
from pyldfr._numerics.runtime import progress
from pyldfr._r.backends import FitLog
from pyldfr._results.intervals import Errors, Estimand
from pyldfr._results.model import Model
from pyldfr._support.messages import setting
from pyldfr._terms.frame import ModelFrame, without_aliased
from pyldfr._terms.published import with_identified_components
from pyldfr._terms.regressors import Trajectories
from pyldfr.errors import DataError

FEWEST_RESAMPLES = 10
_ATTEMPTS = 3  # for each resample that is wanted
_FEWEST_UNITS = 10
_BULK, _WILD = 0.8, 3.0  # A normal estimate is this far out, 3.8 standard deviations, once in 8,000.
_MOST_STEPS = 40  # of a resample's search for its variances
_ENOUGH_UNITS, _LARGE_SHARE = 300, 1 / 16  # of a large study in one resample
_NO_NOISE = 1e-6  # of the fit's residual variance
_TOLERANCE = 0.02  # of the variances, in their standard errors


class Resample(NamedTuple):
    subjects: Ints  # the fitted subject of which each new one is a copy
    groups: Ints  # the group of each new subject; a group that is drawn twice makes two
    units: Ints  # as they were drawn: the fitted groups, or else the subjects


class Replicate(NamedTuple):
    resample: Resample
    model: Model  # with the resample's step 1, formula, coefficients and variances


@dataclass(frozen=True)
class Bootstrap:
    model: Model
    step_one: PublishedStepOne
    n_resamples: int

    def errors(self, estimand: Estimand) -> Errors:
        """With no resample to go by, the standard errors are infinite."""
        estimate = estimand(self.model).at(self.model.fit.coefficients)
        if not self.has_errors:
            return Errors.unknown(estimate)
        values = np.array([estimand(one.model).at(one.model.fit.coefficients) for one in self.replicates])
        centre = np.median(values, axis=0)
        reach = _WILD * np.quantile(np.abs(values - centre), _BULK, axis=0)
        values = np.clip(values, centre - reach, centre + reach)
        scale = np.sqrt(self._n_drawn / (self._n_units - 1) / (len(values) - 1))
        return Errors.of_draws(
            estimate, (values - values.mean(axis=0)) * scale, min(len(values), self._n_units) - 1
        )

    @property
    def has_errors(self) -> bool:
        return len(self.replicates) >= FEWEST_RESAMPLES

    def caution(self) -> str:
        """Why the intervals cannot be trusted, if they cannot. It may run the bootstrap."""
        if self.design_caution() or len(self.replicates) == self.n_resamples:
            return self.design_caution()
        tried = _ATTEMPTS * self.n_resamples
        return _distrust(f"the model could be fitted to only {len(self.replicates)} of {tried} resamples")

    def design_caution(self) -> str:
        """The same, as far as the study's design tells."""
        if self._n_units == 1:
            return _distrust("one series cannot be resampled")
        if self._n_units < 2 * _FEWEST_UNITS and not self._by_groups:
            return _distrust(f"{self._n_units} subjects are too few to resample")
        if any(map(self._joins_units, self.model.occasions)):
            return _distrust("the bootstrap takes subjects as independent, and these share their curves")
        return ""

    @cached_property
    def replicates(self) -> list[Replicate]:
        wanted = itertools.islice(self.each_replicate(), self.n_resamples)
        return list(progress(wanted, "bootstrap", self.n_resamples))

    def each_replicate(self) -> Iterator[Replicate]:
        """Seeded. A resample that cannot carry the model is passed over."""
        rng = np.random.default_rng(0)
        members = np.split(np.argsort(self._unit, kind="stable"), np.cumsum(np.bincount(self._unit))[:-1])
        for _ in range(_ATTEMPTS * self.n_resamples if self._n_units > 2 else 0):
            drawn = [members[unit] for unit in rng.integers(self._n_units, size=self._n_drawn)]
            subjects = np.concatenate(drawn)
            copies = np.repeat(np.arange(len(drawn)), [len(one) for one in drawn])
            firsts = np.array([one[0] for one in drawn])
            groups, units = (
                (copies, self._group[firsts]) if self._by_groups else (self._group[subjects], firsts)
            )
            resample = Resample(subjects, groups, units)
            try:
                yield Replicate(resample, self._refit(resample))
            except (DataError, np.linalg.LinAlgError):
                continue

    def _refit(self, resample: Resample) -> Model:
        model, schema = self.model, self.model.schema
        counts = np.bincount(model.visits.subject)
        starts, counts = (np.cumsum(counts) - counts)[resample.subjects], counts[resample.subjects]
        subject = np.repeat(np.arange(len(counts)), counts)
        rows = (starts - (np.cumsum(counts) - counts))[subject] + np.arange(len(subject))
        visits = replace(model.visits.take(rows), subject=subject, group=resample.groups[subject])

        predictors, scores = [], []
        for predictor, layout, curves in zip(model.predictors, schema.curves, model.expansions, strict=True):
            drawn = curves.take(rows)
            seen = SeenCurves.of(predictor.name, drawn, layout.unit_grid, visits, [])
            fpca, found = self.step_one.resampled(predictor.fpca, seen)
            predictors.append(replace(predictor, fpca=fpca))
            scores.append(of_all_visits(found, drawn.present, len(visits)))
        visits = replace(visits, projections=tuple(scores))
        trajectories = Trajectories.of(tuple(predictors), visits, len(counts))

        used = visits.take(visits.usable)
        for variable, codes in zip(schema.variables, used.variables.T, strict=True):
            if variable.role in ("by", "curves_by") and len(np.unique(codes)) < len(
                schema.levels(variable.role)
            ):
                raise DataError(f"The resample lacks a level of {variable.name!r}.")
        data = ModelFrame(schema, used, trajectories, model.formula.random, 0, log=FitLog(quiet=True))
        formula = with_identified_components(model.formula, data)
        formula, design = without_aliased(formula, formula.design(schema, trajectories, used, data.known))
        if len(used) < design.n_fixed + 3:
            raise DataError("The resample has too few responses.")
        criterion = criterion_for(replace(design, start=model.fit.variances))
        estimate = optimise(criterion, _TOLERANCE, _MOST_STEPS).estimate
        if design.crossed and estimate.variances.dispersion < _NO_NOISE * model.fit.variances.dispersion:
            raise DataError("The crossed effects fit the copies of a subject exactly.")
        coefficients = estimate.effects[design.places.columns].copy()
        fit = replace(model.fit, coefficients=coefficients, variances=estimate.variances)
        return replace(model, predictors=tuple(predictors), formula=formula, fit=fit)

    @cached_property
    def _group(self) -> Ints:
        """Of each subject."""
        visits = self.model.visits
        return np.maximum.reduceat(visits.group, np.flatnonzero(np.diff(visits.subject, prepend=-1)))

    @cached_property
    def _by_groups(self) -> bool:
        """A few groups cannot be resampled. Their subjects are, and the model has the groups' effects."""
        return len(np.unique(self._group)) >= _FEWEST_UNITS and self._group.min() >= 0

    @cached_property
    def _unit(self) -> Ints:
        """Of each subject, numbered by their first visits so that no label matters."""
        if not self._by_groups:
            return np.arange(len(self._group))
        _, first, codes = np.unique(self._group, return_index=True, return_inverse=True)
        return np.argsort(np.argsort(first))[codes]

    @property
    def _n_units(self) -> int:
        return int(self._unit.max()) + 1

    @property
    def _n_drawn(self) -> int:
        return min(self._n_units, max(_ENOUGH_UNITS, int(_LARGE_SHARE * self._n_units)))

    def _joins_units(self, occasions: Occasions) -> bool:
        on_one = occasions.codes >= 0
        codes, units = occasions.codes[on_one], self._unit[self.model.visits.subject[on_one]]
        return len(np.unique(codes * self._n_units + units)) > len(np.unique(codes))


def _distrust(why: str) -> str:
    remedy = f"Use {setting('method', 'adaptive')}."
    return f"The published method's intervals cannot be trusted here, as {why}. {remedy}"
