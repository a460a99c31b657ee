"""Whether a strict verify finds bugs that are planted in pyldfr: python benchmarks/planted.py [NUMBER ...]

A bug is one edit of one function. It is there from before the fit until R has given its verdict, so that the
export has it too, as it would in a faulty release.
"""

import inspect
import sys
import textwrap
import warnings
from collections.abc import Callable
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import PYTHON, show

from pyldfr import LDFR, verify
from pyldfr._fpca import dynamics, low_rank, marginal, nonparametric
from pyldfr._mixed import exact, reml
from pyldfr._results import estimates
from pyldfr._results.inference import effects, hypotheses, sandwich
from pyldfr._results.inference.bootstrap import Bootstrap
from pyldfr._results.prediction import posterior, predict
from pyldfr._terms import adaptive, published, regressors
from pyldfr.datasets import simulate_paper


class Bug(NamedTuple):
    part: str
    method: str
    mistake: str
    function: Callable
    right: str
    wrong: str


# fmt: off
BUGS = [
    Bug("step 1", "published", "the scores are not shrunk", marginal.fit_marginal,
        "eigenvalues / (eigenvalues + noise / n_points)", "np.ones(len(eigenvalues))"),
    Bug("step 1", "published", "a score's noise is averaged over all times", nonparametric._noise,
        "<= 0.25", "<= 0.5"),
    Bug("step 1", "published", "a visit goes to the next time, not the nearest", dynamics.nearest_cell,
        " - 0.5", ""),
    Bug("step 1", "adaptive", "EM stops after one step", low_rank.LowRank._em,
        "range(_MOST_ITERATIONS)", "range(1)"),
    Bug("design", "published", "1 knot in place of 15", published.published_design,
        "min(data.time_knots(), stated.n_knots)", "1"),
    Bug("design", "published", "a lag looks ahead", regressors.Trajectories.values,
        "rows.time - regressor.lag", "rows.time + regressor.lag"),
    Bug("design", "adaptive", "gamma's change in time is dropped", adaptive._terms,
        "changes, lags)", "[], lags)"),
    Bug("engine", "published", "the residual variance is ML's, not REML's", exact.GaussianCriterion.__call__,
        "len(design.response) - design.n_fixed", "len(design.response)"),
    Bug("engine", "adaptive", "the search stops a standard error short", reml.descend,
        "distance < tolerance or", "distance < 1 or"),
    Bug("gamma", "published", "its basis is multiplied by -10", estimates.gamma_basis,
        "return phi @", "return -10 * phi @"),
    Bug("gamma", "adaptive", "its basis lacks the quadrature", estimates.gamma_basis,
        "(phi.T * layout.quadrature) @ phi", "phi.T @ phi"),
    Bug("effects", "published", "the window is ignored", effects.effect,
        "change = amount * within", "change = amount"),
    Bug("effects", "adaptive", "the average is the middle time's value", effects._weighted_times,
        "model.visit_times(level) if", "(np.full(1, 0.5), np.ones(1)) if"),
    Bug("bands", "published", "the subject's variance is left out", posterior.Posterior._loadings,
        ", of_subject]", ", 0 * of_subject]"),
    Bug("bands", "adaptive", "the quantile is one-sided", predict.Band.table,
        "(1 + self.level) / 2", "self.level"),
    Bug("sandwich", "adaptive", "the residuals are not corrected for leverage", sandwich.by_subjects,
        "range(1, _SERIES_TERMS)", "range(0)"),
    Bug("tests", "adaptive", "the least of several p-values is reported", hypotheses._chance,
        "(1 + np.count_nonzero(beyond)) / (1 + N_DRAWS)", "special.gammaincc(shape, observed / scale).min()"),
    Bug("bootstrap", "published", "subjects are drawn without replacement", Bootstrap.each_replicate,
        "rng.integers(self._n_units, size=self._n_drawn)", "rng.permutation(self._n_units)"),
    Bug("bootstrap", "published", "step 1 is not fitted again", Bootstrap._refit,
        "self.step_one.resampled(predictor.fpca, seen)",
        "predictor.fpca, seen.scores(predictor.fpca.marginal)"),
    Bug("bootstrap", "published", "the quantile is the normal law's, not t's", Bootstrap.errors,
        "min(len(values), self._n_units) - 1", "np.inf"),
]
# fmt: on


def edited(bug):
    """The function's code, with the mistake."""
    source = textwrap.dedent(inspect.getsource(bug.function))
    if source.count(bug.right) != 1:
        sys.exit(f"{bug.function.__qualname__} has changed, and no longer has one {bug.right!r}.")
    defined = {}
    exec(source.replace(bug.right, bug.wrong), bug.function.__globals__, defined)
    return defined[bug.function.__name__].__code__


@contextmanager
def planted(function, code):
    """The function stays the same object, and so every module that has imported it gets the bug."""
    sound, function.__code__ = function.__code__, code
    try:
        yield
    finally:
        function.__code__ = sound


def verdict(method):
    visits, rng = simulate_paper(30, seed=2, n_points=41, delta=2).visits.copy(), np.random.default_rng(0)
    visits["age"] = rng.normal(50, 10, len(visits))
    visits["time"] += rng.uniform(-0.01, 0.01, len(visits))  # On a grid, no time would need rounding.
    model = LDFR(**PYTHON, method=method, covariates="age", lags=0.1).fit(visits)
    report = verify(model, visits, strict=True)
    print(report, file=sys.stderr, flush=True)
    row = {"verdict": "passes" if report.passed else "fails", "first step": "", "first quantity": ""}
    if len(differing := report.table.query("verdict == 'DIFFERS'")):
        first = differing.iloc[0]
        size = f"{first['difference'] / first['tolerance']:,.1f}"
        return row | {"first step": first["step"], "first quantity": first["quantity"], "tolerances": size}
    failed = (f"{step} ({word})" for step, word in report.steps.items() if word != "confirmed")
    return row | {"first step": next(failed, ""), "tolerances": ""}


def main(*numbers):
    bugs = {int(j): BUGS[int(j) - 1] for j in numbers or range(1, len(BUGS) + 1)}
    codes, rows = {j: edited(bug) for j, bug in bugs.items()}, {}
    if not numbers:
        sound = {method: verdict(method)["verdict"] for method in ("published", "adaptive")}
        show("The sound fits", pd.Series(sound, name="verdict").rename_axis("method").to_frame())
    for j, bug in bugs.items():
        with planted(bug.function, codes[j]):
            rows[j] = {"part": bug.part, "method": bug.method, "mistake": bug.mistake} | verdict(bug.method)
    table = pd.DataFrame(rows).T.rename_axis("bug").rename(columns={"tolerances": "difference / tolerance"})
    show(f"A strict verify fails for {(table['verdict'] == 'fails').sum()} of {len(table)} bugs", table)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(*sys.argv[1:])
