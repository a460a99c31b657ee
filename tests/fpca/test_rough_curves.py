"""Step 1 for short and rough curves, against known truths."""

import pytest
from studies import assert_holds, heard, rain, sites
from support import PYTHON, misspecified

from pyldfr import LDFR
from pyldfr.errors import ExtrapolationWarning

ADAPTIVE = PYTHON | {"method": "adaptive"}
LINES = PYTHON | {"dynamics": "linear"}


@pytest.mark.parametrize("basis", ["eigen", "fourier", "bspline"])
@pytest.mark.parametrize("lasting", [0, 5])
@pytest.mark.filterwarnings("ignore:w. basis")
def test_one_month_of_a_short_rough_curve_is_found(basis, lasting):
    model = LDFR(**ADAPTIVE, basis=basis).fit(rain(lasting=lasting))
    assert_holds(model.effect(1, window=(3, 3), average=True, part="departure"), 0.4, length=0.16)
    assert_holds(model.effect(1, window=(4, 4), average=True, part="departure"), 0, length=0.16)


@pytest.mark.filterwarnings("ignore::pyldfr.errors.DynamicsWarning")
@pytest.mark.parametrize("method", ["published", "adaptive"])
@misspecified
def test_explained_is_a_share_of_all_the_variation(method):
    visits = rain()
    model = LDFR(**PYTHON, method=method).fit(visits)
    curves = visits.filter(like="w_").to_numpy()
    held = (curves @ model.fpca_.eigenfunctions_ / 10).var(axis=0).sum() / curves.var(axis=0).mean()
    assert float(model.summary().tables["Curves"]["explained"].item()[:-1]) == pytest.approx(
        100 * held, abs=2
    )


@pytest.mark.filterwarnings("ignore::pyldfr.errors.DynamicsWarning")
def test_the_remedies_for_a_change_outside_the_span_work():
    month = {"change": 1, "window": (3, 3), "average": True}
    assert "method='adaptive' keeps more" in heard(lambda: LDFR(**LINES).fit(rain()).effect(**month))[1]
    with pytest.warns(ExtrapolationWarning, match="a change that the curves show"):
        LDFR(**ADAPTIVE).fit(sites()).effect(**month)
    whole = LDFR(**ADAPTIVE, n_components=30).fit(sites())
    assert heard(lambda: whole.effect(**month))[0].attrs["share_in_span"] == pytest.approx(1)
