"""Scores and error budgets, against the same quantities taken from maps."""

import healpy as hp
import numpy as np
import pytest
from helpers import ARCMIN, PLANCK, above, beam, filtered, rebeam, rms
from numpy.testing import assert_allclose
from sklearn.base import clone

from gilc_sklearn import make_ilc
from gilc_sklearn.datasets import SimulatedSkies
from gilc_sklearn.model_selection import SkyScorer, error_budget

HIGH = above(20, 32)
ELL = np.arange(65)
NOISE_VARIANCES = np.array(
    [
        (depth * ARCMIN) ** 2
        * (beam(120, 64) / beam(own, 64)) ** 2
        @ (2 * ELL + 1)
        / (4 * np.pi)
        for depth, own in zip(PLANCK.depths, PLANCK.beams, strict=True)
    ]
)


@pytest.fixture(scope="module")
def exact(sky, fitted):
    return clone(fitted).set_params(needlets__n_iter=4).fit(sky.total)


@pytest.fixture(scope="module")
def truth(sky):
    return rebeam(sky.foregrounds, PLANCK, 120)


@pytest.fixture(scope="module")
def error(sky, exact, truth):
    return exact.transform(sky.total) - truth


def test_the_score_is_the_error_in_units_of_the_noise(sky, exact, error):
    expected = -np.mean(rms(error) ** 2 / NOISE_VARIANCES)
    assert exact.score(sky.total, sky.foregrounds) == pytest.approx(expected, rel=2e-3)
    assert SkyScorer()(exact, sky.total, sky.foregrounds) == pytest.approx(
        expected, rel=2e-3
    )


def test_a_masked_score_sees_only_unmasked_pixels(sky, fitted):
    cut = clone(fitted).set_params(needlets__mask=HIGH).fit(sky.total)
    truth = cut[0].inverse_transform(cut[0].transform(sky.foregrounds))
    expected = -np.mean(
        rms((cut.transform(sky.total) - truth)[:, HIGH]) ** 2 / NOISE_VARIANCES
    )
    assert cut.score(
        sky.total, np.where(HIGH, sky.foregrounds, np.nan)
    ) == pytest.approx(expected)


def test_sample_weights_weigh_the_skies(sky, fitted):
    X, y = np.stack([sky.total, sky.foregrounds]), np.stack([sky.foregrounds] * 2)
    each = [fitted.score(*pair) for pair in zip(X, y, strict=True)]
    assert fitted.score(X, y, sample_weight=[1, 3]) == pytest.approx(
        np.average(each, weights=[1, 3])
    )


def test_the_ilc_score_takes_channels_or_one_map(sky):
    pipeline = make_ilc(PLANCK, output_fwhm=120).fit(sky.total)
    cmb = rebeam(sky.cmb, PLANCK, 120)[0]
    expected = -(rms(pipeline.transform(sky.total) - cmb) ** 2)
    for y in (sky.cmb, cmb):
        assert pipeline.score(sky.total, y) == pytest.approx(expected, rel=5e-3)


def test_error_by_channel_region_and_multipole(sky, exact, error):
    def score(**options):
        return -SkyScorer(**options)(exact, sky.total, sky.foregrounds)

    assert (
        score(channel="70GHz")
        == score(channel=2)
        == pytest.approx(rms(error[2]) ** 2, rel=2e-3)
    )
    assert score(channel=2, region=HIGH) == pytest.approx(
        rms(error[2, HIGH]) ** 2, rel=2e-3
    )
    part = filtered(error[2], 1.0 * ((ELL >= 10) & (ELL <= 30)))
    assert score(channel=2, ell_range=(10, 30)) == pytest.approx(
        rms(part) ** 2, rel=2e-3
    )


def test_noise_leakage_and_loss(sky, exact, truth):
    X = SimulatedSkies(PLANCK, 32, seeds=[0])
    expected = {
        "noise": rms(exact.transform(sky.noise)[2]) ** 2,
        "sz": rms(exact.transform(sky.sz)[2]) / rms(rebeam(sky.sz, PLANCK, 120)[2]),
        "loss": rms(exact.transform(sky.foregrounds)[2] - truth[2]) / rms(truth[2]),
    }
    for name, value in expected.items():
        assert -SkyScorer(name, channel=2)(
            exact, X, X.component("foregrounds")
        ) == pytest.approx(value, rel=3e-3)
    assert -SkyScorer("noise", channel=2)(exact, sky.total) == pytest.approx(
        expected["noise"], rel=0.2
    )
    keeping = clone(exact).set_params(rank__deproject=()).fit(sky.total)
    assert SkyScorer("cmb")(keeping, X) < -0.9
    assert SkyScorer("cmb")(exact, X) > -1e-4


def test_the_budget_adds_up_to_the_error(sky, exact, error):
    budget = error_budget(exact, sky)
    assert_allclose(budget.rms["total"], rms(error), rtol=2e-3)
    assert_allclose(
        budget.spectra["total"][2], hp.anafast(error[2], lmax=64), rtol=2e-3
    )
    assert_allclose(budget.rms["noise"], rms(exact.transform(sky.noise)), rtol=2e-3)
    assert_allclose(
        error_budget(exact, sky, region=HIGH).rms["total"],
        rms(error[:, HIGH]),
        rtol=2e-3,
    )
    assert "857GHz" in repr(budget)


def test_the_budget_of_an_ilc_wants_its_preserved_component(sky):
    budget = error_budget(make_ilc(PLANCK).fit(sky.total), sky)
    assert budget.names == ("cmb",)
    assert budget.rms["cmb"] < 1e-2 * budget.rms["total"]


def test_bad_scoring(sky, fitted):
    with pytest.raises(ValueError, match="y has the shape"):
        fitted.score(sky.total, sky.foregrounds[2])
    with pytest.raises(ValueError, match="needs y"):
        fitted.score(sky.total)
    with pytest.raises(ValueError, match="no channel '70'"):
        SkyScorer(channel="70")(fitted, sky.total, sky.foregrounds)
    with pytest.raises(ValueError, match="no multipole"):
        SkyScorer(ell_range=(100, 200))(fitted, sky.total, sky.foregrounds)
