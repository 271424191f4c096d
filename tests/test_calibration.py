"""Self-calibration, and the CMB's monopole and dipole."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from helpers import PLANCK, above, at_output_beam, mismatch, rebeam, rms
from numpy.testing import assert_allclose, assert_array_equal

from gilc_sklearn import (
    GILCWarning,
    Instrument,
    NeedletTransform,
    load_pipeline,
    make_gilc,
    make_ilc,
    save_pipeline,
)
from gilc_sklearn.datasets import make_sky

TOLD = Instrument.preset("planck_bluebook", calibration_errors=0.01)
GAINS = 1 + 0.01 * np.array([[1], [-1], [0.5], [-1], [1], [-0.5], [1], [0], [-1]])
HIGH = above(20, 64)
DIPOLE = 3366.6 * hp.ang2vec(264, 48.25, lonlat=True) @ hp.pix2vec(64, np.arange(49152))


@pytest.fixture(scope="module")
def sky():
    return make_sky(PLANCK, 64, random_state=0)


def miscalibrated(sky):
    return GAINS * (sky.total - sky.noise) + sky.noise


def error(pipeline, maps, truth):
    return rms(np.atleast_2d(pipeline.fit_transform(maps) - truth)[:6, HIGH]).mean()


@pytest.mark.parametrize(
    ("make", "adaptive"), [(make_gilc, False), (make_gilc, True), (make_ilc, False)]
)
def test_gains_off_by_one_percent_do_little_harm(sky, make, adaptive):
    truth, scale = rebeam(sky.foregrounds, PLANCK, 120), GAINS
    if make is make_ilc:
        truth, scale = rebeam(sky.cmb, PLANCK, 120)[0], 1
    plain, told = (make(i, adaptive=adaptive, output_fwhm=120) for i in (PLANCK, TOLD))
    perfect = error(plain, sky.total, truth)
    assert error(told, sky.total, truth) < 1.05 * perfect
    assert error(told, miscalibrated(sky), scale * truth) < 1.4 * perfect
    with pytest.warns(GILCWarning, match="disagree on the CMB.*Check the calibration"):
        assert error(plain, miscalibrated(sky), scale * truth) > 5 * perfect


def test_the_gains_are_found_and_outputs_keep_them(sky, tmp_path):
    errors = np.where(np.arange(9) == 3, 0, 0.01)
    pipeline = make_gilc(replace(PLANCK, calibration_errors=errors), output_fwhm=120)
    save_pipeline(tmp_path / "p.gilc", pipeline.fit(miscalibrated(sky)))
    loaded = load_pipeline(tmp_path / "p.gilc")
    assert loaded[0].gains_[3] == 1
    assert_allclose(loaded[0].responses_[0, 2:6], GAINS[2:6, 0] / GAINS[3], atol=3e-3)
    assert_array_equal(
        NeedletTransform(loaded[0].instrument, output_fwhm=120)
        .fit(miscalibrated(sky))
        .gains_,
        loaded[0].gains_,
    )
    assert (
        mismatch(at_output_beam(loaded, sky.cmb), rebeam(sky.cmb, PLANCK, 120)) < 1e-3
    )
    assert_array_equal(NeedletTransform(PLANCK).fit(sky.total).responses_, 1)


def test_beam_widths_are_measured_too():
    stated = Instrument(
        PLANCK.frequencies, 100, PLANCK.depths / 10, calibration_errors=0.01
    )
    widths = np.where(np.arange(9) == 4, 102, 100)
    sky = make_sky(replace(stated, beams=widths), 64, random_state=0)
    pipeline = make_gilc(stated).fit(sky.total)
    responses = pipeline[0].responses_
    ell = np.arange(129)
    modes = pipeline[0].windows_ ** 2 * (2 * ell + 1)
    ratio = hp.gauss_beam(np.radians(102 / 60), 128) / hp.gauss_beam(
        np.radians(100 / 60), 128
    )
    assert_allclose(
        responses[:, 4] / responses[:, 3], modes @ ratio / modes.sum(axis=1), atol=4e-3
    )
    assert rms(pipeline.transform(sky.cmb)[4]) < 0.02 * rms(sky.cmb[4])


def test_with_no_cmb_to_measure_the_gains_stay():
    dish = Instrument(
        np.linspace(0.96, 1.26, 12), 40, 1.0, "mK_RJ", calibration_errors=0.01
    )
    maps = make_sky(dish, 32, random_state=0).total
    assert_allclose(NeedletTransform(dish).fit(maps).responses_, 1, atol=1e-3)


@pytest.mark.parametrize("mask", [None, HIGH], ids=["full", "cut"])
@pytest.mark.parametrize("adaptive", [False, True])
def test_the_cmbs_dipole_and_monopole_do_no_harm(sky, mask, adaptive):
    pipeline = make_gilc(PLANCK, mask=mask, adaptive=adaptive, output_fwhm=180)
    truth = rebeam(sky.foregrounds, PLANCK, 180)
    plain = error(pipeline, sky.total, truth)
    for extra in (DIPOLE, DIPOLE + 2.7255e6, 1000):
        assert error(pipeline, sky.total + extra, truth) < 1.2 * plain


def test_the_ilc_returns_the_dipole_with_the_cmb(sky):
    pipeline = make_ilc(PLANCK, mask=HIGH)
    plain, both = (pipeline.fit_transform(sky.total + extra) for extra in (0, DIPOLE))
    assert rms((both - DIPOLE - plain)[HIGH]) < 3


def test_a_dipole_is_fitted_where_the_user_says(sky):
    needlets = NeedletTransform(remove_dipole=True, dipole_mask=above(30, 16), n_iter=3)
    found = needlets.inverse_transform(needlets.fit_transform(sky.foregrounds[:2]))
    region = hp.ud_grade(1.0 * above(30, 16), 64) > 0
    for ours, values in zip(found, sky.foregrounds, strict=False):
        monopole, dipole = hp.fit_dipole(np.where(region, values, hp.UNSEEN))
        fit = monopole + dipole @ hp.pix2vec(64, np.arange(49152))
        assert mismatch(ours, values - fit) < 1e-5
    with pytest.raises(ValueError, match="without remove_dipole"):
        NeedletTransform(dipole_mask=HIGH).fit(sky.total)
