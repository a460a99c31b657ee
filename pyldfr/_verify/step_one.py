"""Step 1 against refund: the components from the curves, and the dynamics from the model's raw scores.

What a published fit keeps of its curves, on which its bootstrap and its tests rest, against the curves.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pyldfr._data.curve_table import CurveTable
from pyldfr._data.schema import Visits
from pyldfr._fpca import refund
from pyldfr._fpca.components import plain_projections
from pyldfr._fpca.dynamics import Dynamics, UnidentifiedDynamics
from pyldfr._fpca.expansion import Expansion
from pyldfr._fpca.fit import StepOne
from pyldfr._fpca.gaps import fit_with_gaps
from pyldfr._fpca.marginal import Marginal
from pyldfr._fpca.nonparametric import Schedule, Smoothers, fit_nonparametric
from pyldfr._fpca.parametric import fit_linear, linear_shortfall
from pyldfr._fpca.result import BY_REFUND, CREDITS
from pyldfr._numerics.arrays import Floats, Ints
from pyldfr._r import session
from pyldfr._r.backends import Backend, FitLog
from pyldfr._results.model import Model
from pyldfr._verify.report import COMPONENTS, DYNAMICS, TOLERANCES, Findings, largest

_SAME_FREEDOM = 0.01  # two searches that end this close have found one optimum


def check_step_one(
    model: Model, p: int, curves: CurveTable, rows: Visits, options: StepOne, findings: Findings
) -> None:
    """`rows` are the fitted visits in the order of the `curves`."""
    predictor, grid = model.predictors[p], model.schema.curves[p].unit_grid
    where, kind = f"For {predictor.name!r}, ", predictor.fpca.dynamics.kind
    limit = refund.curve_limit(options.basis, grid)
    if findings.can_run(COMPONENTS, "refund", limit and where + limit):
        with findings.running(COMPONENTS, "refund"):
            _check_components(model, p, curves, rows, options, findings)

    limit = options.dynamics_limit(kind)
    if findings.can_run(DYNAMICS, "refund", limit and where + limit):
        with findings.running(DYNAMICS, "refund"):
            _check_dynamics(model, p, options.pve, findings)


def _check_components(
    model: Model, p: int, table: CurveTable, rows: Visits, options: StepOne, findings: Findings
) -> None:
    predictor, grid = model.predictors[p], model.schema.curves[p].unit_grid
    seen, n_components = np.flatnonzero(~np.isnan(rows.projections[p][:, 0])), predictor.n_principal
    time, subject = rows.time[seen], rows.subject[seen]
    refund.check_memory(len(seen), len(grid), 0, 0)
    in_numpy, gap_model, *_ = fit_with_gaps(table, rows.time, grid)
    curves = np.vstack([block for _, block in gap_model.filled(table.take(seen), time, "to R")])
    if options.adds_rough_components:
        n_smooth = len(options.components(in_numpy, grid, predictor.name, FitLog())[0].eigenvalues)
        if n_smooth < n_components:
            n_components = n_smooth
            findings.notes.append(
                f"refund has no counterpart of the rough components of {predictor.name!r}, "
                f"those after number {n_smooth}."
            )
    in_numpy = in_numpy.first(n_components)
    settings = options.refund_arguments(time, len(grid), n_components)
    theirs = refund.run_refund(curves, subject, time, in_numpy, None, grid, **settings)[0]
    if options.adds_rough_components:
        # The model's mean is flat in time along its rough components too.
        span = predictor.fpca.marginal
        in_numpy, theirs = (
            replace(
                side,
                mean=plain_projections(replace(span, mean=side.mean), time).mean,
                shrinkage=span.shrinkage[:n_components],
            )
            for side in (in_numpy, theirs)
        )
    if predictor.fpca.n_filled_points:
        findings.notes.append(f"The gaps in {predictor.name!r} were filled by pyldfr, for R too.")

    def raw_scores(marginal: Marginal) -> Floats:
        """Less their mean, in which the mean surface's difference would count again."""
        scores = (curves - marginal.mean(time)) @ marginal.score_weights
        return scores - scores.mean(axis=0)

    def differences(ours: Marginal) -> dict[str, float]:
        if ours.eigenfunctions.shape != theirs.eigenfunctions.shape:
            return {"eigenvalues": np.inf}
        signs, times = np.sign((ours.eigenfunctions * theirs.eigenfunctions).sum(axis=0)), np.unique(time)
        return {
            "mean surface": largest(ours.mean(times), theirs.mean(times), theirs.total_variance**0.5),
            "eigenvalues": largest(ours.eigenvalues, theirs.eigenvalues, theirs.eigenvalues),
            "eigenfunctions": largest(ours.eigenfunctions * signs, theirs.eigenfunctions),
            "raw scores": largest(raw_scores(ours) * signs, raw_scores(theirs), theirs.eigenvalues[0] ** 0.5),
        }

    findings.compare(
        COMPONENTS, "refund", map(differences, (predictor.fpca.marginal.first(n_components), in_numpy))
    )


@dataclass(frozen=True)
class _Scores:
    """The raw scores of the visits that have a curve."""

    subject: Ints
    time: Floats
    values: Floats
    grid: Floats
    pve: float

    @property
    def schedule(self) -> Schedule:
        return Schedule(self.subject, self.time, self.grid)

    def in_r(self, kind: str, components: list[int], **smoothness: Floats) -> dict[str, Any]:
        """With the trajectories as `trajectories` gives them."""
        values = self.values[:, components]
        result = session.call(
            "ldfr_dynamics",
            "fitting the dynamics with refund",
            scores=values,
            subject=self.subject + 1,
            time=self.time,
            dynamics=refund.METHODS[kind],
            pve=min(self.pve, refund.BELOW_ONE),
            n_times=len(self.grid),
            **smoothness,
        )
        return result | {"trajectories": result["trajectories"] / values.std(axis=0)[:, None, None]}

    def trajectories(self, dynamics: Dynamics) -> Floats:
        """In units of each score's SD, (K, subjects, times)."""
        n, n_times = int(self.subject.max()) + 1, len(self.grid)
        paths = dynamics.given(self.subject, self.time, self.values, n)
        scores = paths.scores(np.repeat(np.arange(n), n_times), np.tile(self.grid, n))
        return (scores / self.values.std(axis=0)).T.reshape(-1, n, n_times)


def _check_dynamics(model: Model, p: int, pve: float, findings: Findings) -> None:
    predictor, visits = model.predictors[p], model.visits
    own, values = predictor.fpca.dynamics, visits.projections[p][:, : predictor.n_components]
    seen = ~np.isnan(values[:, 0])
    scores = _Scores(pd.factorize(visits.subject[seen])[0], visits.time[seen], values[seen], own.grid, pve)
    result = scores.in_r(own.kind, list(range(predictor.n_components)))
    theirs, by = result["trajectories"], result["by"][0]
    by = "refund" if by in BY_REFUND else CREDITS[by]
    findings.versions |= Backend.of(["refund"], None).versions
    if restarted := refund.restarted(result):
        findings.notes.append(refund.restart_note(predictor.name, own.kind, restarted))
    findings.compare(DYNAMICS, by, [{"scores": largest(scores.trajectories(own), theirs)}])
    try:
        if own.kind == "linear":
            processes = [fit_linear(scores.subject, scores.time, score) for score in scores.values.T]
        else:
            processes = fit_nonparametric(scores.schedule, scores.values, pve)
    except UnidentifiedDynamics as error:
        findings.notes.append(f"numpy cannot fit the dynamics of {predictor.name!r}: {error}.")
        return
    ours = scores.trajectories(Dynamics(own.kind, tuple(processes), own.rotation, own.grid))
    findings.compare(DYNAMICS, by, [{"scores": largest(ours, theirs)}])

    for k in np.flatnonzero(np.abs(ours - theirs).max(axis=(1, 2)) > TOLERANCES["scores"][0]).tolist():
        if own.kind == "linear":
            process = refund.as_process(result["processes"][k], None)
            gap = linear_shortfall(scores.subject, scores.time, scores.values[:, k], process)
            why = f"lme4's REML deviance less numpy's is {gap:.2g}; the lower is the better."
        else:
            why = _two_optima(scores, k, ours[k], result["smooths"][k])
        findings.notes.append(f"Component {k + 1} of {predictor.name!r} differs. {why}")


def _two_optima(scores: _Scores, k: int, ours: Floats, theirs: Floats) -> str:
    """Both sides' GCV scores. `theirs` has R's degrees of freedom and score for each smooth."""
    own = Smoothers(scores.schedule).fit(scores.values[:, k], scores.pve)[1]
    freedom = np.array([smooth.freedom for smooth in own])
    balance = own[1].penalties[:1] / own[1].penalties[1]
    again = scores.in_r("nonparametric", [k], freedom=freedom[None], balance=balance)
    left = largest(ours, again["trajectories"][0])
    if left > TOLERANCES["scores"][0]:
        return f"At numpy's smoothness R still differs by {left:.1e}, so the search is not the cause."
    j = 1 if abs(freedom[0] - theirs[0, 0]) < _SAME_FREEDOM else 0  # the first smooth that differs
    return (
        f"The two searches for the smoothness of its {('mean', 'covariance')[j]} ended apart. numpy's has "
        f"{freedom[j]:.2f} degrees of freedom and a GCV score of {own[j].gcv:.7g}; mgcv's has "
        f"{theirs[j, 0]:.2f} and {theirs[j, 1]:.7g}. The lower score is the better. Given numpy's "
        f"smoothness, R agrees to {left:.0e}. That is a weaker check: it confirms the arithmetic, and not "
        "the search."
    )


def check_stored(model: Model, p: int, curves: CurveTable, places: Ints, findings: Findings) -> None:
    """`places` are those of the `curves` among the model's visits. Finding them has checked the scores."""
    name, fpca, time = model.predictors[p].name, model.predictors[p].fpca, model.visits.time[places]
    gap = 0.0
    if model.kept and isinstance(kept := model.kept[p], Expansion):
        filled = fpca.gap_model.filled(curves, time, "stored curves")
        again = Expansion.of(filled, len(time), model.schema.curves[p].unit_grid, kept.basis)
        pairs = zip(_parts(kept.take(places)), _parts(again), strict=True)
        gap = max(_gap(stored, found) for stored, found in pairs)
    elif model.kept and not isinstance(kept, Expansion):  # An older file has more components instead.
        weights = kept.marginal.score_weights
        scores = fpca.gap_model.project(curves, time, weights) - kept.marginal.mean.combine(weights)(time)
        gap = _gap(kept.scores[places], scores)
    gap /= fpca.marginal.total_variance**0.5
    findings.compare(COMPONENTS, "python", [{"stored curves": gap}])
    if gap <= TOLERANCES["stored curves"][0]:
        findings.notes.append(f"numpy found all that the model stores of {name!r} again from these curves.")
    else:
        findings.notes.append(
            f"What the model stores of {name!r} is not from these curves, and so its intervals and tests "
            "are wrong. Fit it again."
        )


def _parts(expansion: Expansion) -> tuple[Floats, Floats, Floats]:
    """In the curves' units."""
    remainder = np.sqrt(np.maximum(expansion.remainder_squares, 0))
    return expansion.coefficients, remainder, expansion.remainder_mean


def _gap(stored: Floats, found: Floats) -> float:
    """A visit without a curve must have none on both sides."""
    absent = np.isnan(stored) & np.isnan(found)
    return largest(stored[~absent], found[~absent])
