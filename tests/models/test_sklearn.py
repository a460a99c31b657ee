import pickle

import numpy as np
import pandas as pd
import pytest
from support import PYTHON, gap, misspecified, run_python, small

from pyldfr import LDFR, Curve, LongitudinalFPCA, load
from pyldfr.errors import NotFittedError, OptionError

sklearn = pytest.importorskip("sklearn")
pipeline = pytest.importorskip("sklearn.pipeline")
base = pytest.importorskip("sklearn.base")
selection = pytest.importorskip("sklearn.model_selection")
metrics = pytest.importorskip("sklearn.metrics")


def test_clone_copies_the_arguments_and_not_the_fit(visits):
    model = LDFR(**PYTHON | {"curves": [Curve("w_*", grid=np.arange(41))]}, lags=[0.1]).fit(visits)
    twin = base.clone(model)
    assert base.is_regressor(twin)
    assert not hasattr(twin, "variances_")
    assert gap(twin.fit(visits).predict(visits), model.predict(visits)) == 0
    with pytest.raises(OptionError, match="Did you mean 'n_knots'"):
        twin.set_params(knots=3)


@pytest.mark.parametrize("n_jobs", [None, 2])
@pytest.mark.parametrize("engine", ["python", pytest.param("nlme", marks=pytest.mark.r)])
def test_cross_validation_by_subject(engine, n_jobs):
    visits, folds, arguments = small(90), selection.GroupKFold(3), PYTHON | {"engine": engine, "n_knots": 5}
    scores = selection.cross_val_score(
        LDFR(**arguments), visits, groups=visits["id"], cv=folds, n_jobs=n_jobs
    )
    train, test = (visits.iloc[rows] for rows in next(folds.split(visits, groups=visits["id"])))
    assert scores[0] == pytest.approx(metrics.r2_score(test["y"], LDFR(**arguments).fit(train).predict(test)))


@misspecified
def test_grid_search_with_y_apart_finds_the_better_model():
    visits = small(90, delta=5)
    grid = {"method": ["published", "adaptive"], "n_knots": [0, 15]}
    search = selection.GridSearchCV(
        LDFR(**PYTHON | {"response": None}),
        grid,
        cv=selection.GroupKFold(2),
        n_jobs=2,
        scoring="neg_mean_squared_error",
    )
    search.fit(visits.drop(columns="y"), visits["y"], groups=visits["id"])
    assert search.best_params_ == {"method": "adaptive", "n_knots": 15}


def test_the_package_works_without_scikit_learn():
    code = """
        sys.modules["sklearn"] = None
        import pyldfr, support
        print(pyldfr.LDFR(**support.PYTHON).fit(support.small()).score(support.small()) > 0.9)
    """
    assert run_python(code) == "True\n"


BINARY = PYTHON | {"family": "binomial", "n_knots": 2}


@pytest.mark.parametrize("levels", [[0, 1], [False, True], ["no", "yes"], ["well", "ill"]])
def test_scorers_of_a_binary_response(levels):
    visits = small(60)
    event = (visits["y"] + np.random.default_rng(0).logistic(0, 3, len(visits)) > visits["y"].median()) * 1
    y = pd.Series(np.array(levels)[event], visits.index)
    y = y.astype(pd.CategoricalDtype(levels)) if levels[0] == "well" else y
    model = LDFR(**BINARY).fit(visits, y)
    chance = model.predict(visits)
    assert list(model.classes_) == sorted(levels)
    assert gap(model.predict_proba(visits)[:, sorted(levels).index(levels[1])], chance) < 1e-12
    expected = {
        "roc_auc": metrics.roc_auc_score(event, chance),
        "neg_log_loss": -metrics.log_loss(event, chance),
    }
    for name, value in expected.items():
        assert metrics.get_scorer(name)(model, visits, y) == pytest.approx(value)
    folds = {"groups": visits["id"], "cv": selection.GroupKFold(2)}
    assert selection.cross_val_score(model, visits, y, scoring="roc_auc", **folds).min() > 0.6


@pytest.mark.parametrize("options", [{}, {"family": "poisson"}, {"family": "binomial", "trials": "n"}])
def test_only_binary_models_have_classes(options):
    model = LDFR(**PYTHON | options)
    assert base.is_regressor(model)
    for name in ("predict_proba", "decision_function", "classes_"):
        with pytest.raises(AttributeError, match="for binary responses"):
            getattr(model, name)


def test_a_pipeline_scores_under_metadata_routing(visits):
    with sklearn.config_context(enable_metadata_routing=True):
        score = pipeline.make_pipeline(LDFR(**PYTHON)).fit(visits, visits["y"]).score(visits, visits["y"])
    assert score == LDFR(**PYTHON).fit(visits).score(visits)


class Listening(LDFR):
    def fit(self, X, y=None, sample_weight=None):
        self.heard = sample_weight
        return super().fit(X, y)

    def score(self, X, y=None, sample_weight=None):
        return sample_weight.sum()


def test_weights_are_routed_where_they_were_asked_for(visits):
    weights = np.full(len(visits), 2.0)
    with sklearn.config_context(enable_metadata_routing=True):
        with pytest.raises(ValueError, match="not explicitly set"):
            pipeline.make_pipeline(Listening(**PYTHON)).fit(visits, sample_weight=weights)
        model = Listening(**PYTHON).set_fit_request(sample_weight="w").set_score_request(sample_weight=True)
        chain = base.clone(pipeline.make_pipeline(model)).fit(visits, w=weights)
        assert chain[-1].heard is weights
        assert chain.score(visits, sample_weight=weights) == 2 * len(visits)


def test_scores_as_a_frame(visits):
    step = LongitudinalFPCA(subject="id", time="time", curves="w_*", fpca="python")
    rows, scores = visits[::-1], step.fit_transform(visits)[::-1]
    chain = base.clone(pipeline.make_pipeline(step).set_output(transform="pandas")).fit(visits)
    expected = pd.DataFrame(scores, rows.index, ["score_1", "score_2"])
    pd.testing.assert_frame_equal(chain.transform(rows), expected, check_column_type=False)
    assert list(chain.get_feature_names_out()) == ["score_1", "score_2"]
    with sklearn.config_context(transform_output="pandas"):
        assert isinstance(step.set_output(transform="default").transform(rows), np.ndarray)


def test_a_fit_does_not_share_the_users_lists(visits, tmp_path):
    lags, columns, grid = [0.1], list(visits.filter(like="w_")), np.arange(41.0)
    model = LDFR(**PYTHON | {"curves": [Curve(columns, grid)]}, lags=lags).fit(visits)
    lags.append(0.2)
    columns.pop()
    grid *= 2
    model.save(tmp_path / "model.ldfr")
    loaded = load(tmp_path / "model.ldfr")
    assert (loaded.lags, len(loaded.curves[0].columns), loaded.curves[0].grid[-1]) == ([0.1], 41, 40)
    assert model.fpca_.grid_[-1] == 40


def test_an_unfitted_model_raises_scikit_learns_error_too():
    with pytest.raises(pytest.importorskip("sklearn.exceptions").NotFittedError) as caught:
        LDFR(**PYTHON).predict(small())
    assert isinstance(pickle.loads(pickle.dumps(caught.value)), NotFittedError)


@pytest.mark.parametrize("labels", [(0, 1), ("survived", "yes"), ("no", "case")])
def test_marginal_probabilities_follow_the_classes(labels):
    visits = small(family="binomial")
    visits["y"] = np.array(labels)[visits["y"].astype(int)]
    model, new = LDFR(**PYTHON, family="binomial").fit(visits), visits.assign(id=visits["id"] + 1000)
    typical, average = model.predict_proba(new), model.predict_proba(new, marginal=True)
    assert np.allclose(average[:, list(model.classes_).index(labels[1])], model.predict(new, marginal=True))
    # Averaging over the subjects' effects pulls every probability towards a half.
    assert ((average - 0.5) / (typical - 0.5) < 1).all()
    assert ((average - 0.5) / (typical - 0.5) > 0).all()
