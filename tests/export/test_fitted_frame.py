"""An export needs the frame of the fit, and knows it from any other."""

import io

import numpy as np
import pandas as pd
import pytest
from in_r import BARE
from support import PYTHON, ROOT, gap, misspecified, rich, small

from pyldfr import LDFR, LPEER, load
from pyldfr._results.fitted_rows import fitted_visits
from pyldfr.errors import DataError

pytestmark = [misspecified, pytest.mark.filterwarnings("ignore:.*which were filled in by prediction")]


@pytest.fixture(scope="module", params=[LDFR, LPEER])
def awkward(request):
    """A fit to tied times, gaps, a visit without a curve, and curves far from zero."""
    visits = small(25).reset_index(drop=True)
    visits["time"] = (visits["time"] * 12).round() / 7
    visits.loc[:, "w_1":] += 100
    visits.loc[::5, "w_8":"w_30"], visits.loc[7, "w_1":] = np.nan, np.nan
    return request.param(**PYTHON, dynamics="linear", n_knots=2).fit(visits), visits


def test_other_curves_are_refused(awkward, tmp_path):
    model, visits = awkward
    curves = visits.loc[:, "w_1":]
    changed, lost, gained = curves.copy(), curves.copy(), curves.copy()
    changed.loc[3], lost.loc[3], gained.loc[7] = curves.loc[3] + 0.05, np.nan, curves.loc[3]
    cases = [(curves[::-1].set_axis(curves.index), "rows"), (curves * 1.001, "rows")]
    for other, words in [*cases, (changed, "in 1 of .*: row 3"), (lost, "in 1 of"), (gained, "in 1 of")]:
        with pytest.raises(DataError, match=f"not those that the model was fitted to.* {words}"):
            model.to_r(visits.assign(**other), tmp_path)
    assert not any(tmp_path.iterdir())


def test_the_same_curves_are_known_in_any_order_and_after_rounding(awkward):
    model, visits = awkward
    visits = visits.sample(frac=1, random_state=0, ignore_index=True)
    single = visits.astype(dict.fromkeys(visits.columns[1:], "float32"))
    for frame in (visits, single, pd.read_csv(io.StringIO(visits.to_csv(index=False, float_format="%.6g")))):
        assert gap(fitted_visits(model._model, frame).response, visits["y"]) == 0


def test_other_responses_are_refused(visits, tmp_path):
    with pytest.raises(DataError, match="not the visits"):
        LDFR(**BARE).fit(visits).to_r(visits.assign(y=3 - 2 * visits["y"]), tmp_path)


@pytest.mark.parametrize("name", ["published", "adaptive", "lpfr", "lpeer"])
def test_a_model_of_format_1_knows_its_frame(name, tmp_path):
    visits = rich(15, "binomial").round(3)
    visits["date"] = pd.Timestamp("2024-01-01") + pd.to_timedelta((visits["time"] * 40).round(), "D")
    visits["any"] = (visits["y"] > visits["n"] / 2).map({True: "yes", False: "no"})
    assert load(ROOT / f"tests/data/format-1/{name}.ldfr").to_r(visits, tmp_path).exists()
