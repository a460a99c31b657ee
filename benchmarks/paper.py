"""The paper's Tables 1 to 4, its figure of trajectory errors, and its sow-like study, on simulated data.

Each cell reads: ours (its Monte Carlo standard error) / the paper's. A run resumes from results/.
"""

import warnings

import numpy as np
import paper_values
from common import PYTHON, RESULTS, grid, median_error, run_parts, show, with_new_subjects

from pyldfr import LDFR, LPEER, LPFR
from pyldfr.datasets import simulate_paper, simulate_sows
from pyldfr.errors import DynamicsWarning
from pyldfr.evaluation import (
    band_length,
    coverage,
    prediction_error,
    split_last_visits,
    split_random_visits,
    split_subjects,
    true_positive_rate,
)

N_NEW = 100
TABLE_1 = grid(subjects=[100, 200, 300], design=["sparse", "moderate"], delta=[0, 2, 5])
SOWS = PYTHON | {"subject": "sow", "time": "day", "response": "intake", "curves": "temp_*"}
SOWS |= {"by": "parity", "group": "group", "random": "slope"}


def fit(model, visits):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DynamicsWarning)  # Counted as "linear" in the results.
        return model.fit(visits)


def errors(model, visits, test, truth):
    """In- and out-of-sample error of the linear predictor. LDFR does not see the test visits' curves."""
    name, row = type(model).__name__, {}
    for part, rows in (("in", visits), ("out", test)):
        given = rows.drop(columns=rows.filter(regex=r"^(w|temp)_").columns) if name == "LDFR" else rows
        eta = model.predict(given, scale="link")
        row[f"{name} {part}"] = prediction_error(truth[rows.index], eta, rows[model.subject])
    if model.family == "binomial":
        row[f"{name} TPR"] = true_positive_rate(test["y"], eta >= 0)
    return row


def bands(model, visits, new, truth, levels=(0.95, 0.9)):
    """Whole trajectories against the truth, for fitted and for new subjects."""
    row, subject = {}, model.subject
    for level in levels:
        for who, rows in (("fitted", visits), ("new", new)):
            band = model.trajectories(level=level, rows=None if who == "fitted" else rows)
            y = truth.loc[truth[subject].isin(rows[subject]), model.response]
            row[f"{who} error"] = prediction_error(y, band["mean"])
            row |= {f"{level:.0%} {who}": coverage(y, band), f"{level:.0%} {who} length": band_length(band)}
    return row


def table_1_cell(seed, subjects, design, delta):
    simulation = simulate_paper(subjects + N_NEW, design=design, delta=delta, n_test=5, seed=seed)
    (visits, new), test = with_new_subjects(simulation, subjects), simulation.test.query("id <= @subjects")
    ldfr, lpfr = (fit(model(**PYTHON), visits) for model in (LDFR, LPFR))
    row = errors(ldfr, visits, test, simulation.truth["y"]) | errors(
        lpfr, visits, test, simulation.truth["y"]
    )
    return (
        row
        | bands(ldfr, visits, new, simulation.truth, [0.95])
        | {"linear": ldfr.fpca_.dynamics_ == "linear"}
    )


def table_1_in_r(seed, subjects, design, delta):
    simulation = simulate_paper(subjects + N_NEW, design=design, delta=delta, n_test=5, seed=seed)
    visits, test = with_new_subjects(simulation, subjects)[0], simulation.test.query("id <= @subjects")
    in_r = fit(LDFR(**PYTHON | {"fpca": "refund", "engine": "nlme"}), visits)
    row, own = (
        errors(model, visits, test, simulation.truth["y"]) for model in (in_r, fit(LDFR(**PYTHON), visits))
    )
    return row | {"difference from numpy": abs(row["LDFR out"] - own["LDFR out"])}


def table_2_cell(seed, subjects, noise, delta):
    simulation = simulate_paper(subjects, noise=noise, delta=delta, n_test=5, seed=seed)
    data = simulation.visits, simulation.test, simulation.truth["y"]
    return errors(fit(LDFR(**PYTHON), data[0]), *data) | errors(fit(LPEER(**PYTHON), data[0]), *data)


def table_3_cell(seed, subjects, design, delta):
    simulation = simulate_paper(subjects, design=design, delta=delta, family="binomial", n_test=5, seed=seed)
    data = simulation.visits, simulation.test, simulation.truth["linear_predictor"]
    models = LDFR(**PYTHON, family="binomial"), LPFR(**PYTHON, family="binomial", baseline="constant")
    row = {key: value for model in models for key, value in errors(fit(model, data[0]), *data).items()}
    ldfr, test = models[0], simulation.test[["id", "time"]]
    population = ldfr.predict(test, scale="link") - ldfr.random_effects_["intercept"][test["id"]].to_numpy()
    return row | {"LDFR out, no subject effect": prediction_error(data[2][test.index], population)}


def table_4_cell(seed, noise, subjects, delta):
    simulation = simulate_paper(subjects + N_NEW, design="moderate", noise=noise, delta=delta, seed=seed)
    visits, new = with_new_subjects(simulation, subjects)
    return bands(fit(LDFR(**PYTHON), visits), visits, new, simulation.truth)


def sow_errors(seed, split):
    simulation = simulate_sows(seed=seed)
    visits = simulation.visits
    if split == "last days":
        test = split_last_visits(visits, subject="sow", time="day", size=10, subjects=350, seed=seed)
    else:
        test = split_random_visits(visits, subject="sow", size=0.2, seed=seed)
    data = visits[~test], visits[test], simulation.truth["intake"]
    models = LDFR(**SOWS), LPEER(**SOWS | {"random": "intercept"}), LPFR(**SOWS)
    return {key: value for model in models for key, value in errors(fit(model, data[0]), *data).items()}


def sow_bands(seed):
    simulation = simulate_sows(600, seed=seed)
    new = split_subjects(simulation.visits, subject="sow", size=125, seed=seed)
    model = fit(LDFR(**SOWS), simulation.visits[~new])
    row = bands(model, simulation.visits[~new], simulation.visits[new], simulation.truth)
    return row | np.sqrt(model.variances_).to_dict() | {"components": model.fpca_.n_components_}


def beside(title, results, columns, paper, *, medians=True):
    cells = list(results.columns[: results.columns.get_loc("replicate")])
    groups = results.assign(study="all").groupby(cells or "study", sort=False)[columns]
    ours, error = (groups.median(), groups.agg(median_error)) if medians else (groups.mean(), groups.sem())
    paper = np.array(paper)
    text = (
        ours.map("{:.3f}".format)
        + error.map(" ({:.3f}) / ".format)
        + np.char.mod("%.2f", paper).astype(object)
    )
    show(f"{title}: {'medians' if medians else 'means'} of {results['replicate'].nunique()} replicates", text)
    show("Ours over the paper's", (ours / paper).agg(["min", "max"]).rename_axis(""))


def both(*names):
    return [f"{name} {part}" for name in names for part in ("in", "out")]


BANDS = [
    f"{level} {who}{what}"
    for level in ("95%", "90%")
    for who in ("fitted", "new")
    for what in ("", " length")
]


def table_1(study):
    results = study(table_1_cell, 100, TABLE_1)
    beside("Table 1", results, both("LDFR", "LPFR"), paper_values.TABLE_1)
    print(f"Linear dynamics were taken in {results['linear'].sum()} of {len(results)} fits.")


def through_r(study):
    chosen = [0, 2, 4, 8]
    results = study(table_1_in_r, 25, [TABLE_1[j] for j in chosen])
    beside(
        "Table 1 through refund and nlme",
        results,
        both("LDFR"),
        [paper_values.TABLE_1[j][:2] for j in chosen],
    )
    print("Test errors differ from numpy's by:", results["difference from numpy"].describe(), sep="\n")


def figure(study):
    from matplotlib.figure import Figure

    results, picture = study(table_1_cell, 100, TABLE_1), Figure(figsize=(10, 3.8), layout="constrained")
    for axes, (design, rows) in zip(
        picture.subplots(1, 2, sharey=True), results.groupby("design", sort=False), strict=True
    ):
        cells = dict(list(rows.groupby(["delta", "subjects"])))
        for shift, who, colour in ((-0.18, "fitted", "white"), (0.18, "new", "lightgrey")):
            values, at = [cell[f"{who} error"] for cell in cells.values()], np.arange(len(cells)) + shift
            style = {"patch_artist": True, "boxprops": {"facecolor": colour}, "flierprops": {"markersize": 2}}
            axes.boxplot(values, positions=at, widths=0.3, label=f"{who} subjects", **style)
        axes.set_xticks(range(len(cells)), [f"{n}\nδ = {delta}" for delta, n in cells])
        axes.set(title=f"{design} design", xlabel="subjects", ylabel="trajectory error")
        axes.legend()
    picture.savefig(RESULTS / "trajectory-errors.png", dpi=100)


def table_2(study):
    results = study(table_2_cell, 50, grid(subjects=[100, 300], noise=["high", "low"], delta=[1, 5]))
    beside("Table 2", results, both("LDFR", "LPEER"), paper_values.TABLE_2)


def table_3(study):
    results = study(
        table_3_cell, 50, grid(subjects=[100, 200, 300], design=["sparse", "moderate"], delta=[0, 5])
    )
    columns = [*both("LDFR", "LPFR"), "LDFR TPR", "LPFR TPR", "LDFR out, no subject effect"]
    beside("Table 3", results, columns, [(*cell, cell[1]) for cell in paper_values.TABLE_3])


def table_4(study):
    results = study(table_4_cell, 200, grid(noise=["high", "low"], subjects=[100, 300], delta=[1, 5, 10]))
    beside("Table 4", results, BANDS, paper_values.TABLE_4, medians=False)


def sows(study):
    results = study(sow_bands, 40, [{}])
    beside(
        "Sows' trajectories",
        results,
        ["fitted error", "new error", *BANDS],
        paper_values.SOW_BANDS,
        medians=False,
    )
    beside(
        "Sows' standard deviations",
        results,
        ["group", "subject", "slope", "residual"],
        [(0.21, 0.71, 0.8, 1.3)],
        medians=False,
    )
    print("Numbers of components:", results["components"].value_counts().to_dict())
    results = study(sow_errors, 20, grid(split=["last days", "random days"]))
    beside("Sows' errors", results, both("LDFR", "LPEER", "LPFR"), paper_values.SOW_ERRORS)


if __name__ == "__main__":
    run_parts(
        __doc__,
        {part.__name__: part for part in (table_1, figure, table_2, table_3, table_4, sows, through_r)},
    )
