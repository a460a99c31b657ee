"""The law of the linear predictor at any rows (paper, section 4).

The effects that subjects share keep their law from the fit. Each subject's own effects follow
from its responses by the same elimination that the engine uses, so that fitted subjects, new ones
and those with a history are one case.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyldfr._data.schema import UNKNOWN_GROUP, Schema, Visits
from pyldfr._mixed.by_subjects import Subjects, SubjectSums
from pyldfr._mixed.conditional import OwnEffects
from pyldfr._mixed.variances import GROUP, SERIAL, VISIT
from pyldfr._mixed.whitening import LocalEffects
from pyldfr._numerics.arrays import Floats, Ints, row_dot
from pyldfr._numerics.runtime import progress
from pyldfr._results.model import Model
from pyldfr._results.prediction.observations import Observations, by_subjects
from pyldfr._results.prediction.score_errors import uncounted_variance
from pyldfr._terms.regressors import Trajectories

_BATCH_CELLS = 2**22


@dataclass(frozen=True)
class Errors:
    """Of the linear predictor at some rows, in three independent parts."""

    loadings: Floats  # on independent N(0, 1) errors
    own_variance: Floats  # of each row alone
    serial_sd: Floats  # a subject's rows have the correlation exp(-distance) in this part
    serial_position: Floats
    n_shared: int  # of the loadings: the first are on the errors of the coefficients

    @property
    def variance(self) -> Floats:
        return row_dot(self.loadings, self.loadings) + self.own_variance + self.serial_sd**2

    @property
    def random_variance(self) -> Floats:
        """Without the coefficients' part."""
        return self.variance - (self.loadings[:, : self.n_shared] ** 2).sum(axis=1)


class _Parts(NamedTuple):
    """A design at some rows."""

    columns: Floats  # shared by all subjects
    own: Floats  # of the subject's unit effects
    shared: Floats  # the shared part of the linear predictor
    unseen: Floats  # the variance of crossed effects at levels that the fit has not seen


class Posterior:
    """At some `rows` of a batch of subjects, coded from 0."""

    def __init__(self, model: Model, observed: Observations, groups: Ints, rows: Visits) -> None:
        self.model, self.groups, self.rows = model, groups, rows
        self.trajectories = Trajectories.of(model.predictors, observed.curves, len(groups))
        variances, known = model.fit.variances, observed.responses
        self._scale = np.linalg.cholesky(variances.covariance(model.formula.subject_blocks))
        fitted = self._parts(known)
        self._known, self._fitted = known, fitted

        # The rows asked about are nodes of the subject's process too, with no response.
        chain = model.formula.chain(model.distribution(both := known.then(rows)), both)
        self._chain = chain and chain.at(slice(len(known), None))
        of_visit = variances[VISIT] + fitted.unseen
        local = LocalEffects(
            chain and chain.at(slice(len(known))),
            np.sqrt(variances[SERIAL]),
            variances.serial_range,
            np.sqrt(of_visit) if of_visit.any() else None,
        )
        self._effects = OwnEffects(
            model.distribution(known),
            known.response,
            fitted.shared,
            fitted.own,
            known.subject,
            len(groups),
            local,
        )

    def mean(self) -> Floats:
        """At the mode of the subjects' effects."""
        return self._wanted.shared + self._own_part(self._effects.unit, self._effects.serial)

    def skew(self) -> Floats:
        """How far the mean of the subjects' part lies from its mode."""
        return self._own_part(*self._effects.skew())

    def _own_part(self, unit: Floats, serial: Floats) -> Floats:
        part = row_dot(self._wanted.own, unit[self.rows.subject])
        if self._chain is None:
            return part
        return part + self._effects.local.serial_sd * (self._chain.to_rows @ serial)

    def errors(self, *, with_scores: bool = False) -> Errors:
        """`with_scores` adds the scores' error even where the paper's bands take the scores as known."""
        rows, chain, whitening = self.rows, self._chain, self._effects.whitening
        shared, own = _with_ones(self._wanted.columns), self._wanted.own
        serial_sd, position = np.zeros((2, len(rows)))
        if chain is not None:
            # An error in any other effect is partly made up for by the process, near the subject's responses.
            borrowed = whitening.local.serial_sd * chain.to_rows
            shared -= borrowed @ whitening.serial_fit(_with_ones(self._fitted.columns))
            own = own - borrowed @ whitening.serial_fit(self._fitted.own)
            variances, covariances = whitening.serial_covariance
            correlations = np.maximum(covariances / np.sqrt(variances[1:] * variances[:-1]), 1e-20)
            serial_sd = borrowed @ np.sqrt(variances)
            position = np.r_[0, -np.log(correlations).cumsum()][chain.node]
        variance = self._wanted.unseen.copy()
        for p, paths in enumerate(self.trajectories.paths):
            variance += uncounted_variance(self.model, p, paths, rows, always=with_scores)
        loadings = self._loadings(shared, own, rows.subject)
        return Errors(loadings, variance, serial_sd, position, loadings.shape[1] - 1 - own.shape[1])

    def random_effects(self) -> tuple[Floats, Floats]:
        """Each subject's intercept and slope, as far as the model has them, and their standard errors."""
        n, k = len(self.groups), self.model.formula.n_random
        subject = np.repeat(np.arange(n), k)
        own = np.tile(np.c_[self._scale[:k], np.zeros(k)], (n, 1))
        loadings = self._loadings(np.zeros((n * k, len(self.model.fit.coefficients) + 1)), own, subject)
        effects = row_dot(own, self._effects.unit[subject])
        return effects.reshape(n, k), np.linalg.norm(loadings, axis=1).reshape(n, k)

    @cached_property
    def _wanted(self) -> _Parts:
        return self._parts(self.rows)

    def _parts(self, rows: Visits) -> _Parts:
        formula, fit, group = self.model.formula, self.model.fit, self.groups[rows.subject]
        columns, unseen = formula.columns(self.trajectories, rows, fit.variances)
        # The effect of a group that the fit has not seen is one more effect of the subject.
        of_group = (group == UNKNOWN_GROUP) * np.sqrt(fit.variances[GROUP])
        own = np.c_[formula.subject_columns(self.trajectories, rows, fit.variances) @ self._scale, of_group]
        shared = columns @ fit.coefficients + np.r_[fit.group_effects, 0.0][group]
        return _Parts(columns, own, shared + self.model.schema.role(rows, "offset", 0.0), unseen)

    def _loadings(self, shared: Floats, own: Floats, subject: Ints) -> Floats:
        """Turn loadings on [c, g] and on a subject's effects into loadings on independent errors."""
        fit, group, fitted = self.model.fit, self.groups[subject], self._fitted
        sums = SubjectSums.of(
            fitted.own, [fitted.columns], self._effects.whitening, self._known.subject, len(self.groups)
        )
        subjects = Subjects(sums, np.eye(own.shape[1]))
        for j in range(own.shape[1]):
            shared = shared - own[:, [j]] * subjects.coupling[subject, j]
        columns, on_group = shared[:, :-1], shared[:, -1] * (group != UNKNOWN_GROUP)
        if fit.group_variances.any():
            columns = columns - on_group[:, None] * fit.group_coupling[group]
        of_subject = np.einsum("na,nab->nb", own, np.linalg.cholesky(subjects.variance)[subject])
        return np.c_[fit.loadings(columns), on_group * np.sqrt(fit.group_variances[group]), of_subject]


def _with_ones(columns: Floats) -> Floats:
    return np.c_[columns, np.ones(len(columns))]


def posteriors(
    model: Model, schema: Schema, query: Visits, *additions: Visits
) -> Iterator[tuple[Posterior, Ints]]:
    """Batches of subjects, each with the positions of its rows in `query`."""
    observed = Observations.gather(model, np.unique(query.subject), *additions)
    groups = observed.groups(schema)
    tables = [query, observed.curves, observed.responses]
    batches = by_subjects(tables, _BATCH_CELLS // len(model.fit.coefficients))
    for subjects, (positions, _, _), (rows, curves, responses) in progress(batches, "predicting"):
        yield Posterior(model, Observations(curves, responses), groups[subjects], rows), positions
