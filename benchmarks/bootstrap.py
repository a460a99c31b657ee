"""A published fit's intervals and its check of departures, beside the mixed model's own standard errors.

All data are simulated. The paper's model is true in the first design. The others are those of studies.py.
"""

import warnings

import numpy as np
import studies
from common import PYTHON, grid, run_parts, show
from inference import CHANGE, POINTS
from scipy.integrate import trapezoid

from pyldfr import LDFR, Curve
from pyldfr.datasets import simulate_paper
from pyldfr.errors import MisfitWarning


def of_the_paper(seed):
    study = simulate_paper(100, delta=2, n_points=41, seed=seed)
    model = LDFR(**PYTHON | {"curves": Curve("w_*", grid=POINTS)}).fit(study.visits)
    truth, effect = trapezoid(study.gamma * CHANGE, POINTS), model.effect(CHANGE)
    known, whole = (model.beta(step_one=step_one)["se"].mean() for step_one in ("known", "estimated"))
    return {
        "holds": np.mean((effect["lower"] <= truth) & (truth <= effect["upper"])),
        "length": (effect["upper"] - effect["lower"]).mean() / np.abs(truth).max(),
        "departures fails": float(not model.checks()["ok"]["departures"]),
        "se with step 1 known, over the bootstrap's": known / whole,
    }


def of_another(seed, design):
    frame, arguments, question, truth = studies.DESIGNS[design](np.random.default_rng(seed), 1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = LDFR(**PYTHON, **arguments).fit(frame)
        is_warned = any(
            issubclass(one.category, MisfitWarning) and "adaptive" in str(one.message) for one in caught
        )
        lower, upper = (
            (np.nan, np.nan) if is_warned else model.effect(question["change"], average=True).iloc[0, -2:]
        )
    return {"warned": float(is_warned), "warned or holds": float(is_warned or lower <= truth <= upper)}


def paper(study):
    results = study(of_the_paper, 60, [{}])
    means = results.drop(columns="replicate").mean().rename_axis("figure").to_frame("mean")
    show(f"The paper's design: {len(results)} replicates", means, 2)


def others(study):
    results = study(of_another, 20, grid(design=list(studies.DESIGNS)))
    table = results.drop(columns="replicate").groupby("design", sort=False).mean()
    show(f"Other designs: {results['replicate'].nunique()} replicates", table, 2)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_parts(__doc__, {"paper": paper, "others": others})
