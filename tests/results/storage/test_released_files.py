"""Files that a release saved give the answers that it gave."""

import json

import numpy as np
import pandas as pd
import pytest
from support import FAMILIES, ROOT, random_lines

import pyldfr
from pyldfr._results.fitted_rows import fitted_frame

FOLDER = ROOT / "tests/data/format-1/families"


@pytest.mark.filterwarnings("ignore::pyldfr.errors.MisfitWarning")
@pytest.mark.parametrize("method", ["published", "adaptive"])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_released_file_gives_its_recorded_answers(family, method):
    model, rows = pyldfr.load(FOLDER / f"{family}-{method}.ldfr"), pd.read_csv(FOLDER / "rows.csv")
    recorded = json.loads((FOLDER / f"{family}-{method}.json").read_text())
    assert (model.family, model.method) == (family, method)
    answers = {
        "predict": pd.DataFrame({"mean": model.predict(rows)}),
        "interval": model.predict_interval(rows, kind="mean", scale="link"),
        "random_effects": model.random_effects_,
        "variances": model.variances_.to_frame().T,
        "beta": model.beta(np.linspace(0, 1, 5))[["component", "time", "estimate"]],
    }
    for name, table in answers.items():
        assert list(table) == list(recorded[name])
        for column, values in recorded[name].items():
            np.testing.assert_allclose(
                table[column], values, rtol=0, atol=1e-8, equal_nan=False, err_msg=f"{name}: {column}"
            )


@pytest.mark.filterwarnings("ignore::pyldfr.errors.DataWarning", "ignore::pyldfr.errors.ExtrapolationWarning")
@pytest.mark.parametrize(
    ("version", "name"),
    [
        *[(2, "designs"), (2, "nonlinear"), (2, "lfpcr"), (3, "published"), (3, "nonlinear")],
        *[(4, "dates"), (5, "published"), (5, "periodic")],
        *[(6, "published"), (6, "between"), (6, "one_row")],
    ],
)
def test_a_later_file_gives_its_recorded_bands(version, name):
    folder = ROOT / f"tests/data/format-{version}"
    band = pyldfr.load(folder / f"{name}.ldfr").predict_interval(pd.read_csv(folder / "rows.csv"))
    np.testing.assert_allclose(band, pd.read_csv(folder / f"{name}.csv"), rtol=0, atol=1e-8)


def test_a_released_fit_remembers_that_its_response_was_given_as_y():
    visits = random_lines(14, n_points=9, times=lambda rng: np.arange(5) / 4).round(3)
    model = pyldfr.load(ROOT / "tests/data/format-3/given-y.ldfr")
    np.testing.assert_allclose(fitted_frame(model._model, visits)["y"], visits["y"] + 10)
