"""The levels of bands, tests and effects under each further family and `variance_by`, beside a Gaussian fit.

python benchmarks/families.py [--replicates N]
"""

import warnings

import numpy as np
from common import PYTHON, grid, run_parts, show
from scipy.special import expit
from studies import of_subjects, smooth_curves, visits

from pyldfr import LDFR

N, M, EFFECT = 40, 9, 0.25


def by_arm(rng, eta, frame):
    return rng.normal(eta, np.where(frame["arm"] == "a", 0.35, 1.0))


# Each has the arguments of the right model, and draws the responses.
DESIGNS = {
    "student_t": ({"family": "student_t"}, lambda rng, eta, _: eta + 0.5 * rng.standard_t(3.5, len(eta))),
    "beta": ({"family": "beta"}, lambda rng, eta, _: rng.beta(10 * expit(eta), 10 * expit(-eta))),
    # The power is 1.5 and the dispersion 0.8, so that about one response in ten is 0.
    "tweedie": (
        {"family": "tweedie"},
        lambda rng, eta, _: rng.gamma(rng.poisson(2.5 * np.exp(eta / 2)), 0.4 * np.exp(eta / 2)),
    ),
    "gamma": ({"family": "gamma"}, lambda rng, eta, _: rng.gamma(3, np.exp(eta) / 3)),
    "negative_binomial": (
        {"family": "negative_binomial"},
        lambda rng, eta, _: rng.negative_binomial(3, 3 / (3 + 4 * np.exp(eta))),
    ),
    "variance by arm": ({"variance_by": "arm"}, by_arm),
    "variance by time": (
        {"variance_by": "time"},
        lambda rng, eta, frame: rng.normal(eta, 0.2 + frame["time"] / (M - 1)),
    ),
}


def draw(rng, design, size):
    """The effect is that of the curve's level, of which half lasts."""
    level = of_subjects(rng, 1, N, M) + rng.normal(size=N * M)
    frame = visits(smooth_curves(rng, level), level, M)
    frame["arm"] = np.where(frame["id"] % 2, "a", "b")
    eta = 0.3 * np.sin(frame["time"].to_numpy() / 2) + size * EFFECT * level + of_subjects(rng, 0.5, N, M)
    return frame.assign(y=DESIGNS[design][1](rng, eta, frame))


def bands(model, test):
    """The share that they hold, the worst such share in an arm or a third of the time, and the length."""
    band = model.predict_interval(test, kind="observation")
    holds = test["y"].between(band["lower"], band["upper"])
    parts = {f"part {k}": holds[test["time"] * 3 // M == k].mean() for k in range(3)}
    parts |= {f"part {arm}": holds[test["arm"] == arm].mean() for arm in "ab"}
    return {"band holds": holds.mean(), "band length": (band["upper"] - band["lower"]).mean()} | parts


def family_study(seed, design):
    """Rows of the table: the adaptive method, and the bands of its Gaussian peer."""
    warnings.simplefilter("ignore")
    arguments = PYTHON | DESIGNS[design][0] | {"covariates": "arm"}
    null = LDFR(**arguments, method="adaptive").fit(draw(np.random.default_rng([seed, 0]), design, 0))
    row = {
        "false effect": null.tests()["p_value"][0] < 0.05,
        "false alarm": not null.checks()["ok"][:-1].all(),
    }
    frame = draw(rng := np.random.default_rng([seed, 1]), design, 1)
    held = (frame["time"] + of_subjects(rng, 99, N, M) // 1) % 5 == 0
    model = LDFR(**arguments, method="adaptive").fit(frame[~held])
    row["power"], row["false change"], row["false covariate"] = model.tests()["p_value"] < 0.05
    lower, upper = model.effect(1, average=True).iloc[0, -2:]
    row |= {"effect holds": lower <= EFFECT <= upper, "effect length": (upper - lower) / EFFECT}
    row |= bands(model, frame[held])
    peer = LDFR(**PYTHON, covariates="arm", method="adaptive").fit(frame[~held])
    row |= {f"Gaussian {key}": x for key, x in bands(peer, frame[held]).items()}
    return {name: float(x) for name, x in row.items()}


def levels(study):
    results = study(family_study, 200, grid(design=list(DESIGNS)))
    table = results.drop(columns="replicate").groupby("design", sort=False).mean()
    for prefix in ("", "Gaussian "):
        parts = table.filter(regex=f"^{prefix}part ")
        table = table.drop(columns=parts.columns).assign(**{f"{prefix}worst part": parts.min(axis=1)})
    show(f"{results['replicate'].nunique()} replicates; effects' lengths are over the true effect", table.T)


if __name__ == "__main__":
    run_parts(__doc__, {"levels": levels})
