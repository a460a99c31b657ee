"""What the tests share: small simulated studies, and hand-written R run by Rscript."""

import subprocess
import sys
import tempfile
import textwrap
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from pyldfr.datasets import simulate_paper

ROOT = Path(__file__).parents[1]
COLUMNS = {"subject": "id", "time": "time", "response": "y", "curves": "w_*"}
NUMPY = {"fpca": "python", "engine": "python"}
PYTHON = COLUMNS | NUMPY
FAMILIES = ["gaussian", "binomial", "poisson", "negative_binomial", "gamma"]
EVERY_FAMILY = [*FAMILIES, "student_t", "beta", "tweedie"]
# For a test that fits a model which is wrong for its data on purpose.
misspecified = pytest.mark.filterwarnings("ignore::pyldfr.errors.MisfitWarning")
BACK_ENDS = [
    pytest.param(NUMPY, id="numpy"),
    pytest.param({"fpca": "python", "engine": "nlme"}, id="nlme", marks=pytest.mark.r),
    pytest.param({"fpca": "python", "engine": "mgcv"}, id="mgcv", marks=pytest.mark.r),
    pytest.param({"fpca": "refund", "engine": "python"}, id="refund", marks=pytest.mark.refund),
]


def small(n=40, seed=1, **settings):
    """The paper's design with short curves."""
    return simulate_paper(
        n, seed=seed, **{"n_points": 41, "noise": "low", "delta": 2} | settings
    ).visits.copy()


def random_lines(n=40, seed=0, n_points=40, times=lambda rng: rng.choice(21, 6, replace=False) / 20):
    """A small study with two strong components, whose scores are random lines."""
    rng, s = np.random.default_rng(seed), np.linspace(0, 1, n_points)
    each = [np.sort(times(rng)) for _ in range(n)]
    subject, t = np.repeat(np.arange(n), [len(own) for own in each]), np.concatenate(each)
    level, slope = rng.normal(size=(2, n, 2))[:, subject] * [1, 0.7]
    scores = level + slope * (2 * t[:, None] - 1)
    curves = (scores + rng.normal(0, 0.1, scores.shape)) @ (2**0.5 * np.sin(np.pi * np.outer([1, 2], s)))
    curves += 2 + s + t[:, None] + rng.normal(0, 0.2, curves.shape)
    mean = np.sin(3 * t) + scores[:, 0] * (1 + t) - 0.8 * scores[:, 1] + rng.normal(0, 0.5, n)[subject]
    frame = pd.DataFrame({"id": subject, "time": t, "y": rng.normal(mean, 0.3)})
    return frame.join(pd.DataFrame(curves).add_prefix("w_"))


def without_curves(frame):
    return frame.drop(columns=frame.filter(regex=r"^(w|v|temp)_").columns)


@cache
def _rich(n, family, seed):
    simulation = simulate_paper(n, seed=seed, n_points=41, noise="low", delta=1, design=(10, 12))
    frame, rng = simulation.visits.copy(), np.random.default_rng(seed)
    subject, t, rows = frame["id"].to_numpy() - 1, frame["time"].to_numpy(), len(frame)
    other = simulate_paper(n, seed=seed + 100, n_points=45, noise="low", design=(41, 41))
    frame = frame.join(other.visits.filter(like="w_").rename(columns=lambda name: "v" + name[1:]))
    frame["pen"] = [f"pen {j}" for j in subject % (n // 5)]
    frame["arm"] = np.where(subject % 2, "treated", "control")
    frame["site"] = rng.choice(["east", "north", "west"], rows)
    frame["age"], frame["dose"] = rng.normal(50, 10, rows), rng.uniform(0, 4, rows)
    frame["shift"], frame["n"] = rng.uniform(-0.5, 0.5, rows), rng.integers(3, 9, rows)
    own = rng.multivariate_normal([0, 0], [[0.25, 0.15], [0.15, 0.36]], n)[subject]
    frame["eta"] = eta = (
        0.5
        + 0.5 * np.sin(2 * np.pi * t)
        + 0.6 * t * (frame["arm"] == "treated")
        + 0.4 * (frame["site"] == "west")
        + 0.02 * (frame["age"] - 50)
        + 0.4 * np.sin(2 * frame["dose"])
        + 0.3 * np.cos(np.pi * t) * simulation.truth["score_1"][frame.index]
        + 0.2 * other.truth["score_2"][frame.index]
        + rng.normal(0, 0.4, n // 5)[subject % (n // 5)]
        + own[:, 0]
        + own[:, 1] * t
        + frame["shift"]
    ).to_numpy()
    frame["y"] = respond(rng, family, eta, frame["n"])
    return frame


def respond(rng, family, eta, trials=1, spread=1.0):
    """Responses of a family. `spread` multiplies its dispersion."""
    mean, share = np.exp(eta), expit(eta)
    return {
        "gaussian": lambda: rng.normal(eta, 0.5 * spread**0.5),
        "student_t": lambda: eta + 0.4 * spread**0.5 * rng.standard_t(4, len(eta)),
        "binomial": lambda: rng.binomial(trials, share),
        "poisson": lambda: rng.poisson(mean),
        "negative_binomial": lambda: rng.negative_binomial(4 * spread, 4 / (4 + mean / spread)),
        "gamma": lambda: rng.gamma(5 / spread, mean * spread / 5),
        # The dispersion is 1 and the power 1.5, so that each of the summed variables is exponential.
        "tweedie": lambda: rng.gamma(rng.poisson(2 * mean**0.5 / spread), spread * mean**0.5 / 2),
        "beta": lambda: rng.beta(20 * spread * share, 20 * spread * (1 - share)).clip(1e-9, 1 - 1e-9),
    }[family]()


def rich(n=30, family="gaussian", seed=1):
    """A simulated study with every kind of effect. `eta` is the true linear predictor."""
    return _rich(n, family, seed).copy()


def everything(family="gaussian"):
    """The arguments of the model that `rich` is drawn from."""
    arguments = {"curves": ["w_*", "v_*"], "covariates": ["age", "site"], "smooth": ["dose"], "by": "arm"}
    arguments |= {"group": "pen", "random": "correlated", "offset": "shift", "family": family}
    return PYTHON | arguments | ({"trials": "n"} if family == "binomial" else {})


def ar1(frame, time, reach, seed=0):
    """A process of variance 1 and correlation exp(-d / reach) along each subject's rows, sorted by time."""
    values = np.random.default_rng(seed).normal(size=len(frame))
    kept = np.exp(-frame.groupby("id")[time].diff().fillna(np.inf).to_numpy() / reach)
    for j in range(1, len(values)):
        values[j] = kept[j] * values[j - 1] + np.sqrt(1 - kept[j] ** 2) * values[j]
    return values


def run_r(code, **tables):
    """Run R code with each table as a data frame. Returns what it passed to `give(name = value, ...)`."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for key, table in tables.items():
            pd.DataFrame(table).to_csv(folder / f"{key}.csv", index=False)
        start = "".join(f'{key} <- read.csv("{key}.csv", stringsAsFactors = TRUE)\n' for key in tables)
        start += """give <- function(...) { values <- list(...); for (name in names(values)) write.table(
            as.matrix(values[[name]]), paste0(name, ".out"), row.names = FALSE, col.names = FALSE) }\n"""
        (folder / "script.R").write_text(start + textwrap.dedent(code))
        run = subprocess.run(["Rscript", "script.R"], cwd=folder, capture_output=True, text=True)
        assert run.returncode == 0, run.stderr
        return {path.stem: np.loadtxt(path) for path in folder.glob("*.out")}


def run_python(code, *, env=None, cwd=None):
    """Run Python code in a new process, with this module importable, and return what it printed."""
    start = f"import sys; sys.path.append({str(ROOT / 'tests')!r})\n"
    command = [sys.executable, "-c", start + textwrap.dedent(code)]
    run = subprocess.run(command, capture_output=True, text=True, env=env, cwd=cwd, timeout=400)
    assert run.returncode == 0, run.stderr
    return run.stdout


def gap(first, second):
    """The largest absolute difference."""
    return float(np.abs(np.asarray(first, dtype=float) - np.asarray(second, dtype=float)).max())


def rms(first, second):
    return float(np.sqrt(np.mean((np.asarray(first, dtype=float) - np.asarray(second, dtype=float)) ** 2)))
