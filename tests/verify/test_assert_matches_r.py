"""pyldfr.testing holds a model to the user's own R script."""

import numpy as np
import pandas as pd
import pytest
from in_r import BARE, CHEAP, skip_refund
from support import PYTHON, misspecified, random_lines

from pyldfr import LDFR, LPFR
from pyldfr.errors import OptionError
from pyldfr.testing import assert_matches_r

pytestmark = [pytest.mark.r, misspecified]

# Each table is right as it stands. A test puts a mistake in the place of {}.
LME = """
d <- read.csv("visits.csv", check.names = FALSE)
d$y <- d[["daily gain"]]
fit <- nlme::lme(y ~ age + site, d, ~ 1 | id, na.action = na.exclude)
found <- coef(summary(fit))[-1, ]
fitted <- data.frame(fitted = c(fitted(fit)))
seen <- which(!is.na(d$y))[1]
coefficients <- data.frame(
  term = c("age", "site[b]"), estimate = found[, 1], se = found[, 2], p_value = found[, 5]
)[2:1, ]
variances <- data.frame(
  term = c("subject", "residual"), variance = as.numeric(nlme::VarCorr(fit)[, 1])
)
{}
for (name in c("fitted", "coefficients", "variances")) {{
  write.csv(get(name), paste0(name, ".csv"), row.names = FALSE)
}}
"""
# One component whose scores are random lines, and an effect that is a line in time: with noise in neither,
# these are the truth. R's rows are in another order, and its times are dates.
TRUTH = """
dates <- as.Date("2024-03-01") + c(20, 0, 10)
beta <- 1 + as.numeric(dates - min(dates)) / 20
effect <- data.frame(date = dates, estimate = 11 * beta / 12)
gamma <- data.frame(date = rep(dates, 2), position = rep(c(7, 2), each = 3), estimate = beta / 12)
{}
write.csv(effect, "effect.csv", row.names = FALSE)
write.csv(gamma, "gamma.csv", row.names = FALSE)
"""


@pytest.fixture
def check(tmp_path):
    def run(fitted, code, **options):
        (script := tmp_path / "my script.R").write_text(code)
        assert_matches_r(*fitted, script=script, **options)
        assert list(tmp_path.iterdir()) == [script]

    return run


@pytest.fixture(scope="module")
def mixed():
    """Shuffled rows, of which some have no response."""
    visits = random_lines(25).sample(frac=1, random_state=0)
    visits["age"] = np.random.default_rng(0).normal(size=len(visits))
    visits["site"] = np.where(visits["id"] % 2, "a", "b")
    visits["daily gain"] = (visits.pop("y") + visits["age"]).mask(visits.index % 11 == 0)
    columns = PYTHON | {"response": "daily gain", "curves": None}
    return LPFR(**columns, baseline="constant", covariates=["age", "site"]).fit(visits), visits


@pytest.fixture(scope="module")
def dated():
    """Flat curves on the points 0 to 11, whose height has the effect 11 (1 + t) / 12."""
    rng, subject, t = np.random.default_rng(0), np.arange(30).repeat(5), np.tile(np.arange(5) / 4, 30)
    # The lines have mean zero at every time, and so the mean curve has no effect.
    lines = rng.normal(size=(15, 2))
    height = (np.r_[lines, -lines][subject] * np.c_[np.ones(150), t]).sum(axis=1)
    visits = pd.DataFrame({"id": subject, "date": pd.Timestamp("2024-03-01") + pd.to_timedelta(20 * t, "D")})
    visits["y"] = rng.normal(11 * (1 + t) / 12 * height, 1e-3)
    visits = visits.join(pd.DataFrame(rng.normal(height[:, None], 1e-3, (150, 12))).add_prefix("w_"))
    return LDFR(**CHEAP | {"time": "date", "n_components": 1, "n_knots": 0}).fit(visits), visits


def test_the_same_model_in_lme_matches(check, mixed):
    check(mixed, LME.format(""))


@pytest.mark.parametrize(
    ("mistake", "said"),
    [
        ("fitted[seen, ] <- fitted[seen, ] + 0.05", "fitted.csv: 'fitted' differs in 1 of 150 rows"),
        ("fitted[seen, ] <- NA", "fitted.csv: 'fitted' differs in 1 of 150 rows"),
        ("fitted <- na.omit(fitted)", "it has 136 rows, and the data have 150"),
        ("names(fitted) <- 'x'", "it has no numbers"),
        ("coefficients$se[2] <- 1.02 * coefficients$se[2]", "coefficients.csv: 'se' differs"),
        ("coefficients$term[1] <- 'siteb'", r"no term 'siteb'. Its terms are .*'site\[b\]'"),
        ("variances$variance[2] <- 1.1 * variances$variance[2]", r"(?s)variances.csv.*residual"),
        ("stop('on purpose')", r"(?s)stopped.*on purpose"),
        ("write.csv(variances, 'variance.csv')", "wrote variance.csv. Only fitted.csv"),
        ("quit()", "wrote none of fitted.csv"),
    ],
)
def test_a_difference_from_lme_is_shown(mistake, said, check, mixed):
    with pytest.raises(AssertionError, match=said):
        check(mixed, LME.format(mistake))


def test_the_tolerance_is_the_users(check, mixed):
    check(mixed, LME.format("fitted <- fitted + 0.05"), rtol=0.1)


def test_effects_and_gamma_are_paired_by_their_dates_and_positions(check, dated):
    check(dated, TRUTH.format(""))


@pytest.mark.parametrize(
    ("mistake", "said"),
    [
        ("effect$estimate <- rev(effect$estimate)", "effect.csv: 'estimate' differs in 2 of 3 rows"),
        ("gamma$estimate[5] <- 0", r"(?s)gamma.csv: 'estimate' differs in 1 of 6 rows.*2024-03-01 +2 "),
        ("gamma$position <- NULL", "it lacks the column 'position'"),
    ],
)
def test_a_wrong_effect_or_gamma_is_shown(mistake, said, check, dated):
    with pytest.raises(AssertionError, match=said):
        check(dated, TRUTH.format(mistake))


def test_a_missing_script_is_a_mistake_and_not_a_difference(mixed, tmp_path):
    with pytest.raises(OptionError, match="no R script"):
        assert_matches_r(*mixed, script=tmp_path / "absent.R")


def test_without_a_script_it_is_a_strict_verify(monkeypatch):
    visits = random_lines(20)
    assert_matches_r(LDFR(**BARE).fit(visits), visits)
    skip_refund(monkeypatch)
    with pytest.raises(AssertionError, match="NOT PASSED, as the verdict is strict"):
        assert_matches_r(LPFR(**PYTHON, dynamics="linear", n_knots=2, n_basis=5).fit(visits), visits)
