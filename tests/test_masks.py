"""Cut skies."""

import healpy as hp
import numpy as np
import pytest
from helpers import (
    PLANCK,
    above,
    band_limited,
    beam,
    filtered,
    mismatch,
    rebeam,
    rms,
    white_noise,
)
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from gilc_sklearn import Instrument, NeedletTransform, make_gilc
from gilc_sklearn._estimators.base import state_of
from gilc_sklearn.datasets import make_sky

COARSE = above(20, 8)
KEPT = hp.ud_grade(1.0 * COARSE, 32) > 0


def separate(maps, mask=None, **params):
    return make_gilc(
        PLANCK, output_fwhm=120, ilc_bias=0.1, mask=mask, **params
    ).fit_transform(maps)


@pytest.fixture(scope="module")
def expected(sky):
    return separate(sky.total, KEPT)


def test_the_output_is_bad_exactly_under_the_mask(expected):
    assert_array_equal(np.isfinite(expected), np.tile(KEPT, (9, 1)))


@pytest.mark.parametrize("junk", [0, 1e20, np.nan, -np.inf, hp.UNSEEN])
def test_values_under_the_mask_never_matter(sky, expected, junk):
    assert_array_equal(separate(np.where(KEPT, sky.total, junk), KEPT), expected)


@pytest.mark.parametrize(
    "mask",
    [
        COARSE,
        COARSE.astype(np.uint8),
        KEPT.astype(">f4"),
        hp.ud_grade(1.0 * KEPT, 128).astype(np.uint8),
        np.where(KEPT, 1, hp.UNSEEN),
    ],
    ids=["coarse", "coarse uint8", "big-endian", "fine uint8", "unseen"],
)
def test_a_mask_in_any_form(sky, expected, mask):
    assert_array_equal(separate(sky.total, mask), expected)


@pytest.mark.parametrize(
    "marker", [np.nan, hp.UNSEEN, np.float32(hp.UNSEEN), np.ma.masked]
)
def test_bad_pixels_of_one_channel_imply_a_mask(sky, expected, marker):
    maps = np.ma.array(sky.total.copy()) if marker is np.ma.masked else sky.total.copy()
    maps[4, ~KEPT] = marker
    assert_array_equal(separate(maps), expected)


def test_a_nested_mask(sky, expected):
    found = separate(
        hp.reorder(sky.total, r2n=True), hp.reorder(COARSE, r2n=True), nest=True
    )
    assert_array_equal(found, hp.reorder(expected, r2n=True))


def test_transform_stays_linear_with_an_apodised_mask(sky, fitted):
    taper = np.clip(4 * np.abs(hp.pix2vec(32, np.arange(KEPT.size))[2]) - 1, 0, 1)
    pipeline = clone(fitted).set_params(needlets__mask=taper).fit(sky.total)
    assert_allclose(pipeline[0].mask_, taper, atol=1e-7)
    maps = np.stack([sky.foregrounds, sky.noise, sky.foregrounds - 3 * sky.noise])
    first, second, mixed = pipeline.transform(maps)[..., taper > 0]
    assert mismatch(mixed, first - 3 * second) < 1e-9
    # The mask weighs the covariances, and does not dim the maps.
    pipeline.set_params(rank__threshold="full", rank__deproject=())
    found = pipeline.fit_transform(sky.total)[:, taper > 0]
    binary = separate(sky.total, taper > 0, threshold="full", deproject=())
    assert mismatch(found, binary[:, taper > 0]) < 1e-9


@pytest.mark.slow
def test_a_galactic_cut_costs_less_than_twice_the_error():
    far, squares = above(25, 128), 0
    for seed in range(3):
        sky = make_sky(PLANCK, 128, random_state=seed)
        truth = rebeam(sky.foregrounds, PLANCK, 120)
        runs = [
            make_gilc(PLANCK, output_fwhm=120, mask=mask)
            for mask in (above(20, 128), None)
        ]
        squares += np.array(
            [rms((p.fit_transform(sky.total) - truth)[:, far]) ** 2 for p in runs]
        )
    assert np.sqrt(squares[0] / squares[1]).max() < 2


def test_a_ground_survey_with_holes():
    instrument = Instrument.preset("so_lat")
    sky = make_sky(instrument, 128, random_state=0)
    mask = np.zeros(12 * 128**2, bool)
    mask[hp.query_disc(128, hp.ang2vec(0, -55, lonlat=True), np.arccos(0.8))] = True
    inner = hp.query_disc(128, hp.ang2vec(0, -55, lonlat=True), np.arccos(0.85))
    for pixel in np.random.default_rng(0).choice(inner, 40):
        mask[hp.query_disc(128, hp.pix2vec(128, pixel), np.radians(0.7))] = False
    found = make_gilc(instrument, output_fwhm=30, mask=mask).fit_transform(sky.total)
    error = (found - rebeam(sky.foregrounds, instrument, 30))[:, inner[mask[inner]]]
    assert mask.mean() < 0.1
    assert rms(error).max() < 0.2 * rms(sky.cmb[0, inner])


def test_stationary_noise_shows_no_trend_towards_the_edge():
    instrument = Instrument([30, 70, 100, 143], beams=0, depths=[50, 30, 40, 60])
    rng = np.random.default_rng(0)
    skies = [white_noise(rng, instrument.depths, 64) for _ in range(6)]
    rank = make_gilc(
        instrument, mask=above(20, 64), fwhm=1200, ell_peaks=[0, 64, 128]
    ).fit(skies)["rank"]
    for band, eigenvalues in enumerate(rank.eigenvalues_):
        latitude = np.abs(
            90 - np.degrees(state_of(rank).tilings[band].node_colatitudes())
        )
        for rows in ((latitude > 19) & (latitude < 28), latitude > 50):
            assert eigenvalues[rows].mean() == pytest.approx(1, abs=0.05)
    assert_array_equal(rank.rank_maps()[:, above(20, 64)], 0)


def test_a_large_pixel_is_masked_if_any_part_of_it_is(sky):
    fine = np.arange(12 * 64**2) != 20_000
    hidden = hp.ud_grade(1.0 * fine, 32) < 1
    assert_array_equal(NeedletTransform(mask=fine).fit(sky.total).mask_, ~hidden)
    mixed = [hp.ud_grade(sky.total[0], 16), sky.total[1]]
    found = NeedletTransform(mask=fine, lmax=32).fit(mixed).mask_
    assert_array_equal(found == 0, hp.ud_grade(hp.ud_grade(1.0 * fine, 16), 32) < 1)


def test_the_fill_continues_a_smooth_map():
    x, y, z = hp.pix2vec(32, np.arange(KEPT.size))
    maps = np.array([z + 0.3 * x, z - 0.3 * y])
    alms = NeedletTransform(mask=KEPT).fit_transform(maps).alms()[:, 0]
    filled = np.array([hp.alm2map(alm.copy(), 32) for alm in alms])
    assert mismatch(filled[:, ~KEPT], maps[:, ~KEPT]) < 0.12


def test_weights_enter_a_covariance_once():
    maps = band_limited(np.random.default_rng(0), 32, 2, lmax=20)
    weights = (1.2 + hp.pix2vec(32, np.arange(KEPT.size))[0]) / 2.2
    pipeline = make_gilc(mask=weights, ell_peaks=[0], ilc_bias=0, weighting=None)
    found = pipeline[:2].fit(maps)[1].covariances_[0][0, 0]
    expected = (maps * weights) @ maps.T / weights.sum()
    assert_allclose(found, expected, atol=2e-3 * expected.max())


def test_windows_grow_to_hold_as_many_observed_modes(sky):
    full, cut = (
        make_gilc(PLANCK, mask=mask, ell_peaks=[0], ilc_bias=0.02)[:2]
        .fit(sky.total)[1]
        .fwhm_[0]
        for mask in (None, KEPT)
    )
    observed_share = filtered(KEPT, beam(cut, 64))[KEPT].mean()
    assert observed_share < 0.85
    assert cut**2 * observed_share == pytest.approx(full**2, rel=0.01)
