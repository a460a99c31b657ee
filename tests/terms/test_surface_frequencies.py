"""Each column of an adaptive surface has the frequencies of its own waves, which set its prior variance."""

import numpy as np
import pytest
from support import PYTHON, gap, random_lines

from pyldfr import LDFR
from pyldfr._terms import surfaces


@pytest.fixture(scope="module")
def fitted():
    return LDFR(**PYTHON, method="adaptive", period=0.4).fit(random_lines(30))._model


def surface(fitted, kind):
    """Its constant part, its slow change and its periodic change."""
    constant, slow, periodic = (term for term in fitted.formula.terms if term.kind == kind)
    return constant, slow, periodic


def test_gammas_wave_k_is_a_cosine_of_the_angle_with_the_frequency_pi_k_over_the_span(fitted):
    constant, *_ = surface(fitted, "gamma")
    layout, marginal = fitted.schema.curves[0], fitted.predictors[0].fpca.marginal
    omega, angle = np.pi * np.arange(60) / 1.2, np.arccos(1 - 2 * np.linspace(0, 1, 40)) / np.pi
    waves = np.c_[np.ones(40), np.sqrt(2) * np.cos(np.outer(angle + 0.1, omega[1:]))]
    assert gap(constant.spectrum.frequencies[:, 0], omega) < 1e-12
    assert gap(constant.inputs[0].mixing, marginal.eigenfunctions.T * layout.averaging @ waves) < 1e-6


def test_a_span_of_cosines_is_unmixed_into_them_with_the_frequencies_pi_k():
    grid, omega = np.linspace(0, 1, 400) ** 1.5, np.pi * np.array([0, 1, 2, 5])
    cosines = np.cos(np.outer(grid, omega)) * np.where(omega > 0, np.sqrt(2), 1)
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    shapes = surfaces._within(cosines @ rotation, grid)
    assert shapes.frequencies == pytest.approx(omega, abs=0.01)
    assert gap(shapes.values * np.sign(shapes.values[0]), cosines) < 1e-3


@pytest.mark.parametrize(("kind", "most"), [("gamma", 16), ("delta", 8)])
def test_a_change_in_time_has_the_frequencies_of_both_its_waves(fitted, kind, most):
    constant, slow, periodic = surface(fitted, kind)
    along = constant.spectrum.frequencies[:most, 0]
    # A harmonic's length scale is a share of half the period, over which harmonic j turns by pi j.
    for term, in_time in [
        (slow, np.pi * np.arange(1, slow.basis.size + 1) / 1.2),
        (periodic, np.pi * np.arange(1, periodic.basis.size // 2 + 1).repeat(2)),
    ]:
        pairs = [(s, t, i * j) for i, s in enumerate(along, 1) for j, t in enumerate(in_time, 1)]
        kept = [k for k, (*_, product) in enumerate(pairs) if product <= max(32, 2 * len(in_time))]
        assert list(term.kept) == kept
        assert gap(term.spectrum.frequencies, np.array(pairs)[kept, :2]) < 1e-9
