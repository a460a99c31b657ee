"""How `run_study` tells cells apart, and where it runs them."""

import json

import joblib
import numpy as np
import pytest

from pyldfr.evaluation import run_study
from pyldfr.evaluation._study import replicate_seed


def total(seed, x):
    return {"total": float(np.sum(x() if callable(x) else x)), "kind": type(x).__name__}


@pytest.mark.parametrize(
    "values",
    [
        [np.zeros(2001), np.eye(1, 2001, 1000)[0]],
        [np.array([1.0]), np.array([1 + 1e-12])],
        [lambda: 1, lambda: 2],
        [(1, 2), [1, 2]],
    ],
)
def test_cells_that_print_alike_run_apart_and_resume(values, tmp_path):
    path, cells = tmp_path / "study.jsonl", [{"x": x} for x in values]
    for _ in range(2):
        table = run_study(total, 1, cells=cells, checkpoint=path)
        assert table[["total", "kind"]].to_dict("records") == [total(0, x) for x in values]
    assert path.read_text().count('"rows"') == 2


@pytest.mark.parametrize("x", [1.5, "é", (1, 2), {"b": None, "a": [1]}, np.int64(3)])
def test_a_released_checkpoint_resumes(x, tmp_path):
    key = json.dumps(["total", {"x": x}, replicate_seed(0, 0)], sort_keys=True, default=repr)
    (tmp_path / "old").write_text(json.dumps({"key": key, "rows": [{"total": -1}]}))
    assert list(run_study(total, 1, cells=[{"x": x}], checkpoint=tmp_path / "old")["total"]) == [-1]


def test_the_multiprocessing_back_end():
    with joblib.parallel_config("multiprocessing"):
        table = run_study(total, 5, cells=[{"x": 1}, {"x": 2}], n_jobs=2)
    assert list(table["total"]) == [1] * 5 + [2] * 5
