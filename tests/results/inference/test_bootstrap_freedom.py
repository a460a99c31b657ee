"""A bootstrap's interval is Student's, with the degrees of freedom of its units where those are few."""

import numpy as np
import pytest
from scipy import stats
from support import PYTHON, misspecified, random_lines

from pyldfr import LDFR


@misspecified
@pytest.mark.parametrize(("n", "group", "freedom"), [(12, None, 11), (30, "pen", 9), (60, None, 59)])
def test_the_degrees_of_freedom_are_the_fewer_of_the_units_and_the_resamples_less_one(n, group, freedom):
    visits = random_lines(n, n_points=12, times=lambda rng: np.arange(5) / 4)
    visits["pen"] = visits["id"] % 10
    band = LDFR(**PYTHON, dynamics="linear", n_knots=0, group=group).fit(visits).intercept([0, 1])
    multiple = (band["upper"] - band["estimate"]) / band["se"]
    assert list(multiple) == pytest.approx([stats.t.ppf(0.975, freedom)] * 2)
