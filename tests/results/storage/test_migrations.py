"""Formats up to 5 gave each term a label, from which the migration must learn its kind."""

import json
import zipfile

import pytest
from support import ROOT

import pyldfr
from pyldfr._results.storage.migrations import MIGRATIONS, Stored

FOLDER = ROOT / "tests/data"
REGRESSIONS = [path for path in sorted(FOLDER.glob("format-[1-5]/**/*.ldfr")) if path.stem != "fpca"]
# Every label in the released files. A curve's terms are "effect" unless they are named here.
KINDS = {
    "intercept": "intercept",
    **dict.fromkeys(["covariate 'age'", "covariate 'dose'", "covariate 'site'"], "covariate"),
    "season of w": "season",
    **{f"curve w: {kind}": kind for kind in ("heights", "whole curves", "similar curves", "corrections")},
    **{f"curve w: {k}{how}": k for k in ("gamma", "delta") for how in ("", ", varying", ", periodic")},
    "curve wave: corrections": "corrections",
}


def labels(path):
    """Read without pyldfr."""
    with zipfile.ZipFile(path) as archive:
        model = json.loads(archive.read("model.json"))["content"]["map"]["model"]["model"]
    return [term["term"]["label"] for term in model["formula"]["formula"]["terms"]["tuple"]]


@pytest.mark.parametrize("path", REGRESSIONS, ids=lambda path: path.relative_to(FOLDER).as_posix())
def test_each_term_of_a_released_file_gets_the_kind_that_its_label_names(path):
    kinds = [KINDS.get(label, "effect" if label.startswith("curve ") else None) for label in labels(path)]
    found = [(term.kind, term.season_of) for term in pyldfr.load(path)._model.formula.terms]
    assert found == [(kind, 0 if kind == "season" else None) for kind in kinds]


@pytest.mark.parametrize(
    ("label", "source", "spectrum", "expected"),
    [
        ("levels", ("levels", 0, 0), None, ("intercept", None)),
        ("covariate 'season of w'", ("number", 0, 0), None, ("covariate", None)),
        ("season of v", ("one", 0, 0), None, ("season", 1)),
        ("season of v along date", ("number", 1, 0), None, ("season", 1)),
        ("curve w: lag 1, varying", ("trajectory", 0, 0.1), Stored("spectrum", {}), ("lag", None)),
    ],
)
def test_so_do_the_terms_of_format_5_that_no_released_file_has(label, source, spectrum, expected):
    inputs = [{"source": dict(zip(("kind", "index", "lag"), source, strict=True))}]
    term = Stored("term", {"label": label, "inputs": inputs, "spectrum": spectrum})
    model = {
        "formula": {"terms": [term]},
        "predictors": [{"name": "w"}, {"name": "v"}],
        "schema": {"variables": [{"name": "season of w"}, {"name": "date"}]},
    }
    MIGRATIONS[5]({"estimator": "LPFR", "model": Stored("model", model)})
    assert (term["kind"], term["season_of"]) == expected
