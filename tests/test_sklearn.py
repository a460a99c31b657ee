import numpy as np
import pytest
from support import PYTHON, gap, run_python, small

from pyldfr import LDFR, Curve
from pyldfr.errors import OptionError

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
