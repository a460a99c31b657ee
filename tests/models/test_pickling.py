"""A pickle goes through the model file's format, so that no module's name is a promise."""

import io
import pickle
import pickletools
from fractions import Fraction

import joblib
import numpy as np
import pandas as pd
import pytest
from support import NUMPY, PYTHON, gap, misspecified, random_lines

from pyldfr import LDFR, LFPCR, LPEER, LPFR, Curve, LongitudinalFPCA
from pyldfr.errors import ModelFileError, NotFittedError

STEP_ONE = {"subject": "id", "time": "time", "curves": "w_*", "fpca": NUMPY["fpca"]}
ESTIMATORS = {
    "published": (LDFR, PYTHON),
    "adaptive": (LDFR, PYTHON | {"method": "adaptive"}),
    "LPFR": (LPFR, PYTHON),
    "LPEER": (LPEER, PYTHON),
    "LFPCR": (LFPCR, PYTHON),
    "LongitudinalFPCA": (LongitudinalFPCA, STEP_ONE),
}
CURVES = {"pattern": "w_*", "Curve": Curve("w_*", np.arange(12.0), "wave")}

pytestmark = pytest.mark.filterwarnings("ignore::pyldfr.errors.DynamicsWarning")


@pytest.fixture
def visits():
    return random_lines(30, n_points=12)


def by_pickle(model):
    data = pickle.dumps(model)
    return data, pickle.loads(data)


def by_joblib(model):
    joblib.dump(model, file := io.BytesIO())
    return file.getvalue(), joblib.load(io.BytesIO(file.getvalue()))


@pytest.fixture(params=[by_pickle, by_joblib])
def round_trip(request):
    """Gives the bytes, and the estimator that they hold."""
    return request.param


def our_globals(data):
    """A module's name is written out once, before the first name that is taken from it."""
    texts = [argument for _, argument, _ in pickletools.genops(data) if isinstance(argument, str)]
    return [f"{module}.{texts[j + 1]}" for j, module in enumerate(texts) if module.startswith("pyldfr")]


def answers(model, rows):
    return model.transform(rows) if isinstance(model, LongitudinalFPCA) else model.predict_interval(rows)


@misspecified
@pytest.mark.parametrize("curves", CURVES)
@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_pickle_names_one_function_of_ours_and_gives_the_same_answers(name, curves, visits):
    kind, arguments = ESTIMATORS[name]
    model = kind(**arguments | {"curves": CURVES[curves]})
    unfitted = [by_pickle(model), by_joblib(model)]
    rows = pd.concat([visits, visits.assign(id=visits["id"] + 100)])
    expected = answers(model.fit(visits), rows)
    for _, other in unfitted:
        with pytest.raises(NotFittedError):
            answers(other, rows)
        other.fit(visits)
    for data, other in [*unfitted, by_pickle(model), by_joblib(model)]:
        assert our_globals(data) == ["pyldfr._unpickle"]
        assert (type(other), repr(other)) == (kind, repr(model))
        assert gap(answers(other, rows), expected) < 1e-12


def test_what_was_worked_out_since_the_fit_stays_out(visits, round_trip):
    model = LDFR(**PYTHON, method="adaptive").fit(visits)
    before, band = round_trip(model)[0], model.gamma_interval()
    after, other = round_trip(model)
    assert after == before
    assert gap(other.gamma_interval(), band) < 1e-12


def test_arguments_set_after_the_fit_wait_for_the_next_one(visits, round_trip):
    model = LDFR(**PYTHON, n_knots=2).fit(visits)
    summary, band = str(model.summary()), model.predict_interval(visits)
    other = round_trip(model.set_params(method="adaptive", n_knots=4))[1]
    assert other.get_params() == model.get_params()
    assert str(other.summary()) == summary
    assert gap(other.predict_interval(visits), band) < 1e-12
    assert other._fitted_arguments == LDFR(**PYTHON, n_knots=2).get_params()
    expected = LDFR(**PYTHON, method="adaptive", n_knots=4).fit(visits).predict(visits)
    assert gap(other.fit(visits).predict(visits), expected) < 1e-12


def test_metadata_requests_survive(visits, round_trip):
    with pytest.importorskip("sklearn").config_context(enable_metadata_routing=True):
        model = LDFR(**PYTHON).set_fit_request(sample_weight="w").set_score_request(sample_weight=True)
        for data, other in (round_trip(model), round_trip(model.fit(visits))):
            routing = other.get_metadata_routing()
            assert routing.fit.requests == {"sample_weight": "w"}
            assert routing.score.requests == {"sample_weight": True}
            assert our_globals(data) == ["pyldfr._unpickle"]


def test_the_choice_of_output_survives(visits, round_trip):
    step = LongitudinalFPCA(**STEP_ONE).set_output(transform="pandas").fit(visits)
    pd.testing.assert_frame_equal(round_trip(step)[1].transform(visits), step.transform(visits))


class Shifted(LDFR):
    def predict(self, X):
        return super().predict(X) + self.shift


def test_a_users_subclass_keeps_its_class_and_its_attributes(visits, round_trip):
    model = Shifted(**PYTHON).fit(visits)
    model.shift = 3
    data, other = round_trip(model)
    assert (type(other), our_globals(data)) == (Shifted, ["pyldfr._unpickle"])
    assert gap(other.predict(visits), LDFR(**PYTHON).fit(visits).predict(visits) + 3) < 1e-12


def test_ids_that_a_file_cannot_hold_survive(visits, round_trip, tmp_path):
    visits["id"] = [Fraction(int(one), 7) for one in visits["id"]]
    model = LDFR(**PYTHON).fit(visits)
    with pytest.raises(ModelFileError, match="Fraction"):
        model.save(tmp_path / "model.ldfr")
    other = round_trip(model)[1]
    pd.testing.assert_frame_equal(other.random_effects_, model.random_effects_)
    assert gap(other.predict(visits), model.predict(visits)) < 1e-12


def test_row_labels_that_a_file_holds_as_text_keep_their_type(visits, round_trip):
    visits.index = pd.period_range("2000-01", periods=len(visits), freq="M")
    residuals = round_trip(LDFR(**PYTHON).fit(visits))[1].residuals()
    pd.testing.assert_index_equal(residuals.index, visits.index)
