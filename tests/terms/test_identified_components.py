"""The published method leaves out components that do not last, and warns of far trajectories."""

import subprocess

import numpy as np
import pytest
from in_r import skip_refund
from studies import assert_holds, heard, rain, sites
from support import PYTHON, gap, misspecified, random_lines

import pyldfr
from pyldfr import LDFR
from pyldfr._report import findings
from pyldfr.errors import DynamicsWarning

LINES = PYTHON | {"dynamics": "linear"}


@pytest.mark.parametrize(
    "engine", ["python", *(pytest.param(e, marks=pytest.mark.r) for e in ("nlme", "mgcv"))]
)
def test_components_that_do_not_last_are_left_out_by_every_engine(engine):
    model = LDFR(**LINES | {"engine": engine}).fit(sites())
    assert "in components 2, 3, 4, 5. Subjects hardly differ" in " ".join(model.summary().notes)
    assert set(model.beta(step_one="known").query("estimate != 0")["component"]) == {1}
    assert_holds(model.effect(1, average=True), -2, length=0.9)


@misspecified
def test_where_nothing_lasts_the_fit_is_that_without_curves_and_says_so(tmp_path):
    visits = rain()
    curves = visits.filter(like="w_").columns
    visits[curves] -= visits.groupby("id")[curves].transform("mean")
    with pytest.warns(DynamicsWarning, match="cannot see such curves.*adaptive"):
        LDFR(**LINES).fit(visits).save(tmp_path / "model.ldfr")
    model = pyldfr.load(tmp_path / "model.ldfr")
    assert gap(model.predict(visits), LDFR(**PYTHON | {"curves": None}).fit(visits).predict(visits)) < 1e-6
    assert not model.gamma().to_numpy().any()
    assert model.tests()["p_value"][0] < 0.001
    assert "gives no estimate" in str(findings.of_terms(model)[0].answers)


@pytest.mark.r
def test_the_exported_script_leaves_out_the_same_components(tmp_path, monkeypatch):
    skip_refund(monkeypatch)
    script = LDFR(**LINES).fit(sites()).to_r(sites(), tmp_path)
    assert "R agrees" in subprocess.run(["Rscript", script], capture_output=True, text=True).stdout


@misspecified
def test_a_trajectory_far_from_every_score_is_warned_of():
    fits = [heard(lambda seed=seed: LDFR(**PYTHON).fit(random_lines(seed=seed))) for seed in range(12)]
    reach = np.array([model.fpca_.trajectories()["score"].abs().max() for model, _ in fits])
    warned = np.array(["cannot be true" in text for _, text in fits])
    assert warned[reach > 10].all()  # The scores' SD is 1.2.
    assert (reach > 10).any()
    assert not warned[reach < 5].any()
