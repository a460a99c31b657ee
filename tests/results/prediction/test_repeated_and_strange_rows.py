"""Rows that would otherwise be predicted wrongly without a word."""

import pandas as pd
import pytest
from support import PYTHON, gap, small, without_curves

from pyldfr import LDFR
from pyldfr.errors import DataWarning

CURVE = [f"w_{r}" for r in range(1, 42)]


def new_subject():
    return small(1, seed=5).assign(id=999)[:3]


def test_a_row_given_many_times_counts_once(model):
    rows = new_subject()
    assert gap(model.predict(pd.concat([rows] * 5))[:3], model.predict(rows)) < 1e-10
    for history in (rows, without_curves(rows)):
        twice = model.predict_interval(rows, history=pd.concat([history] * 2))
        assert gap(twice, model.predict_interval(rows, history=history)) < 1e-10


@pytest.mark.parametrize("error", [1e-7, 0.004])
def test_a_fitted_visit_with_a_rounded_time_counts_once(model, visits, error):
    rows = visits.assign(time=visits["time"] * (1 - error))
    assert gap(model.predict(rows, history=rows), model.predict(without_curves(rows))) < 1e-9


def test_a_changed_curve_at_a_fitted_visit_points_to_effect(model, visits):
    with pytest.warns(DataWarning, match=r"second measurement.*effect\(\)"):
        model.predict(visits.assign(w_3=visits["w_3"] + 1))


def test_further_trials_at_a_fitted_time_stay_quiet():
    visits = small(design="moderate")
    visits["time"] = (visits["time"] * 4).round()
    model = LDFR(**PYTHON, dynamics="linear", random="none", method="adaptive").fit(visits[::2])
    assert gap(model.predict(visits[1::2]), model.predict(without_curves(visits[1::2]))) > 0.01


@pytest.mark.parametrize(
    ("change", "said"),
    [(lambda w: w * 1.8 + 32, "lie far from"), (lambda w: w / 1000, "far smaller")],
)
def test_curves_in_other_units_are_noticed(model, change, said):
    rows = small(5, seed=3).assign(id=lambda v: v["id"] + 100)
    model.predict(rows)
    with pytest.warns(DataWarning, match=said):
        model.predict(rows.assign(**change(rows[CURVE])))


@pytest.mark.filterwarnings("ignore::pyldfr.errors.ExtrapolationWarning")
def test_a_code_for_missing_in_new_rows_is_named(model):
    rows = new_subject()
    with pytest.warns(DataWarning, match=f"row {rows.index[1]} .*-999"):
        model.predict(rows.assign(w_7=[1, -999, 1]))
    with pytest.warns(DataWarning, match=f"row {rows.index[2]} of `history`.*9999"):
        model.predict(rows, history=rows.assign(y=[1, 1, 9999]))


def test_known_subjects_can_be_told_from_new_ones(model, visits):
    rows = pd.concat([visits[:2], new_subject()])
    assert model.is_known(rows).tolist() == [True, True, False, False, False]
    assert model.is_known(rows).index.equals(rows.index)
