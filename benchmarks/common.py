"""What the benchmarks share."""

import argparse
import itertools
from pathlib import Path

import numpy as np
import pandas as pd

from pyldfr.evaluation import run_study

PYTHON = {
    "subject": "id",
    "time": "time",
    "response": "y",
    "curves": "w_*",
    "fpca": "python",
    "engine": "python",
}
RESULTS = Path(__file__).with_name("results")


def show(title, table, digits=3):
    """Print a frame, or a dict of rows, as a Markdown table."""
    table = (
        pd.DataFrame.from_dict(table, orient="index").rename_axis("work")
        if isinstance(table, dict)
        else table
    )
    table = table.reset_index()
    cells = table.map(
        lambda x: (
            f"{x:,.{digits if abs(x) < 100 else int(abs(x) < 1000)}f}" if isinstance(x, float) else str(x)
        )
    )
    lines = [list(map(str, table.columns)), ["---"] * table.shape[1], *cells.to_numpy().tolist()]
    print(f"\n## {title}\n", *("| " + " | ".join(line) + " |" for line in lines), sep="\n", flush=True)


def run_parts(description, parts):
    """The command line of a Monte Carlo benchmark. Each part takes a function that runs a resumable study."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; all by default")
    parser.add_argument("--replicates", type=int, help="instead of each part's own number")
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    RESULTS.mkdir(exist_ok=True)

    def study(task, replicates, cells):
        checkpoint = RESULTS / f"{task.__name__}.jsonl"
        replicates = arguments.replicates or replicates
        return run_study(task, replicates, cells=cells, n_jobs=arguments.jobs, checkpoint=checkpoint)

    for name in arguments.parts or parts:
        parts[name](study)


def in_r(function, *arguments):
    """Call the R function with that source on numpy's arrays."""
    from rpy2 import robjects
    from rpy2.robjects import numpy2ri

    with (robjects.default_converter + numpy2ri.converter).context():
        return robjects.r(function)(*arguments)


def with_new_subjects(simulation, n_fitted, subject="id"):
    """The visits of the first `n_fitted` subjects, and those of the rest."""
    fitted = simulation.visits[subject] <= n_fitted
    return simulation.visits[fitted], simulation.visits[~fitted]


def ar1(visits, correlation, rng, step=0.025):
    """Errors of variance 1 whose correlation within a subject is `correlation` at a distance of `step`."""
    errors = rng.normal(size=len(visits))
    kept = correlation ** (visits.groupby("id")["time"].diff().fillna(np.inf).to_numpy() / step)
    for j in range(1, len(errors)):
        errors[j] = kept[j] * errors[j - 1] + np.sqrt(1 - kept[j] ** 2) * errors[j]
    return errors


def median_error(values):
    """The Monte Carlo standard error of a median, from the interquartile range."""
    return 1.2533 * (values.quantile(0.75) - values.quantile(0.25)) / 1.349 / len(values) ** 0.5


def grid(**levels):
    """Every combination, as cells of a study."""
    return [dict(zip(levels, cell, strict=True)) for cell in itertools.product(*levels.values())]
