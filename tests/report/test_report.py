"""The report says what the model found, in words that the data bear out, and gives nothing else away."""

import datetime
import html
import io
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import PYTHON, random_lines, rich

from pyldfr import LDFR, _verify
from pyldfr._cli import main
from pyldfr._report import command_line, findings, pictures, write_report
from pyldfr._report import pictures as drawing
from pyldfr._report.privacy import Redactor
from pyldfr._support.messages import on_command_line

Figure = pytest.importorskip("matplotlib.figure").Figure
Text = pytest.importorskip("matplotlib.text").Text
pytestmark = pytest.mark.filterwarnings("always::pyldfr.errors.PyldfrWarning")
QUICK = PYTHON | {"n_knots": 2, "dynamics": "linear"}
NUMBER = r"([-+]?[\d.]+)"


@pytest.fixture
def drawn(monkeypatch):
    """All the text in the pictures. They are not rasterised, which is most of a report's time."""
    texts = []

    def read(figure, size):
        texts.extend(text.get_text() for text in figure.findobj(Text))
        return b""

    monkeypatch.setattr(drawing, "_png", read)
    return texts


def report(model, visits, folder, **options):
    write_report(model, visits, folder / "r.html", source="visits.csv", command="pyldfr fit", **options)
    return (folder / "r.html").read_text("utf-8")


def said(model):
    parts = [[f.headline, *f.sentences, *f.points, f.remark] for f in findings.of_terms(model)]
    return "\n".join(line for part in parts for line in part).replace("\N{MINUS SIGN}", "-")


def level_curves(slope, family="gaussian"):
    """Curves with a standard deviation of 2 in their level. One unit of it adds `slope(t)` to eta."""
    rng, subject, t = np.random.default_rng(3), np.repeat(np.arange(60), 11), np.tile(np.arange(11), 60)
    level = rng.normal(0, 2, 60)[subject]
    eta = 2 + slope(t) * level
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.normal(eta, 0.3)
    curves = level[:, None] + rng.normal(0, 0.2, (len(t), 1)) + rng.normal(0, 0.1, (len(t), 20))
    return pd.DataFrame({"id": subject, "time": t, "y": y}).join(pd.DataFrame(curves).add_prefix("w_"))


def test_a_changing_effect_is_told_at_its_true_size():
    text = said(LDFR(**QUICK).fit(level_curves(lambda t: -0.1 * t)))
    assert text.startswith("w is associated with y, in a way that changes over time")
    assert "(p ≤ 0.0001)" in text
    truths = {"With": 1, "At time 1, with": 0.2, "At time 9, with": 1.8}
    for where, truth in truths.items():
        start = f"{where} w higher by 2 along the whole curve"
        found = re.search(rf"{start}, y is {NUMBER} lower \(.*?: {NUMBER} to {NUMBER}\)", text)
        size, lower, upper = map(float, found.groups())
        assert size == pytest.approx(truth, abs=0.06)
        assert lower < -size < upper < 0
    assert "clearest from 0 to 19 along the curve" in text


def test_counts_get_a_ratio():
    text = said(LDFR(**QUICK, family="poisson").fit(level_curves(lambda t: 0.2, "poisson")))
    assert float(re.search(f"multiplied by {NUMBER}", text)[1]) == pytest.approx(np.exp(0.4), abs=0.05)
    assert "It may still change" in text
    assert "its extremes" not in text


def test_no_evidence_is_not_told_as_no_effect():
    text = said(LDFR(**QUICK).fit(level_curves(lambda t: 0)))
    assert text.startswith("No clear evidence that w is associated with y")
    assert "does not show that there is no association" in text
    assert "which includes no change" in text


def test_a_change_outside_the_span_is_not_quoted():
    visits = random_lines()
    curves = visits.filter(like="w_")
    visits[curves.columns] = curves.sub(curves.mean(axis=1), axis=0)
    text = said(LDFR(**QUICK).fit(visits))
    assert "along the whole curve" not in text
    assert "one standard deviation of its pattern 1" in text


def test_the_page_from_the_command_line(tmp_path, monkeypatch, drawn):
    visits = level_curves(lambda t: 0.3).rename(columns={"y": "<b>y"})
    # The reader warns of the labels' spelling, and the fit names the id that two subjects share.
    visits["<i>"] = np.where(visits["id"] % 2, "<u>", "<U>")
    visits["id"] = "Zoe" + visits["id"].replace(1, 0).astype(str)
    visits.to_csv(file := tmp_path / "Zoe7.csv", index=False)
    flags = "--subject id --time time --response <b>y --curves w_* --covariates <i> --n-knots 2"
    flags += f" --dynamics linear --fpca python --engine python --report={tmp_path / 'r.html'}"

    def run(*more):
        drawn.clear()
        monkeypatch.setattr(sys, "argv", ["pyldfr", "fit", str(file), *flags.split(), *more])
        with pytest.raises(SystemExit, match="0"):
            main()
        return (tmp_path / "r.html").read_text("utf-8")

    before, page = datetime.date.today(), run()
    assert any(f"Made from Zoe7.csv on {day}" in page for day in (before, datetime.date.today()))
    assert "pyldfr fit Zoe7.csv --subject id" in page
    assert tmp_path.name not in page
    assert not re.search("<b>|<i>|<u>|<script|href=|http|ranks|effective df", page)
    assert page.count("<img") == page.count("<figcaption>") == len(re.findall('alt="[^"]', page)) == 15
    order = ["Findings", "Where and when", "The response and", "How well", "The curves of", "Versions"]
    assert sorted(order, key=page.index) == order
    assert "Subject 'Zoe0'" in page
    assert "Zoe" in "".join(drawn)

    page = run("--hide-ids")
    assert "count as different labels" in page
    assert "Subject (hidden) of" in page
    assert "zoe" not in (page + "".join(drawn)).lower()


def test_ids_are_hidden_where_they_are_a_factor_too(tmp_path, drawn):
    visits = level_curves(lambda t: 0.3).query("id < 9").assign(id=lambda v: "Zoe" + v["id"].astype(str))
    model = LDFR(**QUICK | {"curves": None}, covariates="id", random="none").fit(visits)
    assert "Zoe" not in report(model, visits, tmp_path, hide_ids=True) + "".join(drawn)
    assert "id[Zoe1]" in report(model, visits, tmp_path)


def test_numbers_are_hidden_as_ids_and_kept_as_counts():
    message = "Subject 1, 2 and 3 more of 'id' is in row 2, as is '3'."
    assert (
        Redactor([1, 2, 3]).message(message)
        == "Subject (hidden) and 3 more of 'id' is in row 2, as is (hidden)."
    )
    assert (
        command_line(["-oa/m", "./a//v.csv", "kg/day"], [Path("a/m"), Path("a/v.csv")])
        == "pyldfr -om v.csv kg/day"
    )


@pytest.mark.parametrize(
    "options",
    [
        {"family": "binomial", "trials": "n", "curves_by": "arm", "covariates": "site"},
        {"family": "gamma", "curves": ["w_*", "v_*"], "lags": [0.1], "smooth": "dose"},
        {"family": "negative_binomial", "curves": None, "by": "arm"},
        {"family": "gaussian", "method": "adaptive", "nonlinear": True},
    ],
    ids=lambda options: options["family"],
)
def test_every_kind_of_model_gets_a_whole_report(options, tmp_path, drawn):
    visits = rich(20, options["family"])
    model = LDFR(**QUICK | options, n_components=2).fit(visits)
    page = report(model, visits, tmp_path)
    assert "could not be" not in page
    assert page.count("(p ") == len(model.tests())
    n_maps = {"binomial": 2, "gamma": 4, "negative_binomial": 0, "gaussian": 2}[model.family]
    # A curve whose sizes are the adaptive method's has a second map, for one visit's departure.
    assert page.count('<figure class="large">') == n_maps + page.count("The table has both") * (
        1 + ("curves_by" in options)
    )
    with on_command_line():
        advice = model.checks()["advice"].drop("curves help")  # Its words depend on the tests.
    assert all(one in html.unescape(page) for one in advice)


def test_failures_and_the_verdict_of_r_are_told(model, visits, tmp_path, monkeypatch, drawn):
    def fail(*_, **__):
        raise np.linalg.LinAlgError("Singular matrix")

    for method in ("tests", "effect", "gamma_interval"):
        monkeypatch.setattr(LDFR, method, fail)
    table = pd.DataFrame({"step": ["regression"], "backend": "nlme"})
    verdict = _verify.Verification(table, {}, {}, ("nlme",), {"regression": "DIFFERS"}, ("Two <optima>.",))
    monkeypatch.setattr(_verify, "verify", lambda *_: verdict)
    page = report(model, visits, tmp_path, verify=True)
    for what in ("The tests", "The size of the association", "This picture"):
        assert f"{what} could not be computed: Singular matrix." in page
    assert "No clear evidence" not in page
    assert page.count("<img") == 11
    for words in ("R has not confirmed", "FAILED: results differ", "regression: DIFFERS", "&lt;optima&gt;"):
        assert words in page


def test_a_notebook_shows_the_verdict_of_r_as_text():
    table = pd.DataFrame({"step": ["regression"], "backend": "nlme"})
    verdict = _verify.Verification(table, {}, {}, ("nlme",), {"regression": "DIFFERS"}, ("Two <optima>.",))
    assert "<h4>FAILED: results differ in the regression.</h4>" in verdict._repr_html_()
    assert "Two &lt;optima&gt;." in verdict._repr_html_()


def test_a_threshold_is_told_at_its_true_size():
    visits = level_curves(lambda t: 0)
    visits["y"] += 2 * np.maximum(visits.filter(like="w_").mean(axis=1) - 1, 0)
    text = said(LDFR(**PYTHON, method="adaptive", nonlinear=True, n_knots=2).fit(visits))
    found = re.search(rf"averages a high {NUMBER}, and not the usual {NUMBER}, y is {NUMBER} higher", text)
    high, usual, size = map(float, found.groups())
    assert size == pytest.approx(2 * (high - max(usual, 1)), rel=0.1)


def test_a_large_picture_comes_in_a_narrow_size_too(model):
    wide, narrow = next(pictures.of_effects(model, "w")).render(hide_ids=False)
    assert int.from_bytes(wide[16:20]) > 1.5 * int.from_bytes(narrow[16:20])  # PNG's field for the width


@pytest.mark.parametrize(
    "label", ["A", "A long name of a site", "A name of a site that is far too long for any margin"]
)
def test_a_picture_shows_its_labels_whole(label):
    def draw(ax):
        ax.set_yticks([0.5], [label], color="red")
        return ax

    def red(png):
        pixels = pytest.importorskip("matplotlib.image").imread(io.BytesIO(png))
        return (pixels[:, :, 0] - pixels[:, :, 1]).sum()

    roomy, whole = Figure((40, 2), 150), io.BytesIO()
    draw(roomy.subplots()).figure.savefig(whole)
    (png,) = drawing.Picture("", "", draw).render(hide_ids=False)
    assert red(png) == pytest.approx(red(whole.getvalue()), rel=0.01)


def test_curves_that_do_not_last_are_reported_by_one_visits_effect():
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(30), 10)
    level = rng.normal(0, 2, 300)
    visits = pd.DataFrame(rng.normal(level[:, None], 0.1, (300, 12))).add_prefix("w_")
    visits = visits.assign(id=subject, time=np.tile(np.arange(10), 30), y=rng.normal(1.5 * level, 0.3))
    first = findings.of_terms(LDFR(**PYTHON, method="adaptive", n_knots=2).fit(visits))[0].points[0]
    assert "higher by 2" in first
    assert re.search(r"at one visit only, \D*(2\.9|3\.0)", first), first


@pytest.mark.parametrize(
    ("p", "strength"), [(0.0009, "strong"), (0.001, "some"), (0.049, "some"), (0.05, "no clear")]
)
def test_the_strength_of_the_evidence_follows_its_p_value(p, strength):
    assert findings._evidence(p, "it matters").startswith(f"There is {strength} evidence that it matters")
