"""A footprint for each channel, and masks from catalogues."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from helpers import PLANCK, TRIO, above, mismatch, rebeam, rms, white_noise
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from gilc_sklearn import (
    GILCWarning,
    Instrument,
    load_pipeline,
    make_gilc,
    make_ilc,
    save_pipeline,
    source_mask,
)
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.model_selection import ThresholdCV
from gilc_sklearn.noise import HalfDifference, Simulations, Variance, White

X, Y, Z = hp.pix2vec(32, np.arange(12288))
STRIP, HIGH = np.abs(0.8 * Y + 0.6 * Z + 0.2) < 0.6, above(20, 32)
MASKS = np.array([*[X < 2] * 3, *[STRIP] * 3, X < 0.7, X < 2, X < 2])
OTHER = make_sky(PLANCK, 32, random_state=1).noise
VARIANCE = np.where(MASKS, OTHER.var(axis=1, keepdims=True), np.nan)


def separate(**params):
    return make_gilc(
        PLANCK, **{"footprints": "each", "mask": MASKS, "output_fwhm": 240} | params
    )


@pytest.mark.parametrize(
    "params",
    [
        {},
        {"adaptive": True},
        {"ilc_bias": 0},
        {"threshold": "full"},
        {"noise": White(hits=MASKS * (2 + X))},
        {"noise": Variance(VARIANCE), "adaptive": True},
        {"noise": Simulations(np.where(MASKS, OTHER, np.nan))},
        {"noise": HalfDifference(OTHER, -OTHER), "adaptive": True},
    ],
    ids=lambda params: "-".join(params),
)
def test_each_channel_is_cleaned_wherever_it_was_seen(sky, params):
    pipeline = separate(**params)
    found = pipeline.fit_transform(np.where(MASKS, sky.total, 1e9))
    assert_array_equal(np.isfinite(found), MASKS)
    error, cmb = found - rebeam(sky.foregrounds, PLANCK, 240), rms(sky.cmb[0])
    for channel, region in ((2, STRIP), (2, ~STRIP), (3, STRIP)):
        assert rms(error[channel, region & HIGH]) < 0.25 * cmb
    assert np.nanstd(pipeline.transform(sky.cmb)[2:6]) < 0.005 * cmb


def test_a_place_uses_only_the_channels_that_saw_it(sky, tmp_path):
    pipeline = separate()
    expected = pipeline.fit_transform(np.where(MASKS, sky.total, np.nan))
    weights = np.abs(pipeline[-1].weights_[1][..., 2, 3])
    assert (weights < 1e-5).mean() > 0.3
    assert (weights > 1e-2).mean() > 0.2
    save_pipeline(tmp_path / "p.gilc", pipeline)
    loaded = load_pipeline(tmp_path / "p.gilc")
    assert_array_equal(loaded.transform(sky.total), expected)
    assert_array_equal(
        clone(loaded[2:]).fit_transform(loaded[:2].transform(sky.total)), expected
    )
    skies = sky.total[None], sky.foregrounds[None]
    assert ThresholdCV(pipeline, ["aic"]).fit(*skies).best_score_ == pytest.approx(
        pipeline.score(*skies)
    )


def test_without_each_the_masks_are_joined(sky):
    assert_array_equal(
        separate(footprints="common").fit_transform(sky.total),
        separate(footprints="common", mask=MASKS.all(axis=0)).fit_transform(sky.total),
    )


def test_small_holes_in_one_channel_cost_the_others_nothing(sky):
    maps, truth = sky.total.copy(), rebeam(sky.foregrounds, PLANCK, 240)
    maps[3, np.random.default_rng(0).choice(12288, 30)] = np.nan
    holed, whole = (separate(mask=None).fit_transform(m) for m in (maps, sky.total))
    assert_array_equal(np.isnan(holed), np.isnan(maps))
    assert_allclose(
        rms((holed - truth)[[2, 4]]), rms((whole - truth)[[2, 4]]), rtol=0.03
    )


def test_constraints_hold_and_too_few_channels_give_nan(sky):
    masks = np.array([Z > -0.5, Z < 0.5, X < 2])
    pipeline = make_ilc(
        TRIO, preserve="sz", deproject=("cmb", "dust"), footprints="each", mask=masks
    )
    with pytest.warns(GILCWarning, match=r"5\d.\d% of the sky .* fewer than the 3"):
        found = pipeline.fit_transform(sky.total[2:5])
    assert_array_equal(np.isfinite(found), masks.all(axis=0))
    y_map = make_ilc(PLANCK, preserve="sz", footprints="each", mask=MASKS).fit(
        sky.total
    )
    expected = make_ilc(PLANCK, preserve="sz").fit(sky.total).transform(sky.sz)
    assert mismatch(y_map.transform(sky.sz)[HIGH], expected[HIGH]) < 0.1


def test_polarisation_on_footprints_of_which_none_is_whole():
    instrument = Instrument([40, 70, 100, 140, 280], 60, 3)
    sky = make_sky(instrument, 32, fields="TEB", random_state=0)
    masks = np.array([X < 0.8, X > -0.8, Y < 0.8, Y > -0.8, Z < 0.8])
    each, whole = (
        make_gilc(instrument, fields="TEB", footprints="each", mask=m)
        for m in (masks, None)
    )
    region = masks[2] & HIGH
    errors = [
        rms((p.fit_transform(sky.total) - sky.foregrounds)[2][:, region])
        for p in (each, whole)
    ]
    assert (errors[0] < 0.5 * rms(sky.foregrounds[2][:, region])).all()
    assert (errors[0][1:] < 3 * errors[1][1:]).all()


def test_holes_are_healpys_discs_of_each_channels_size():
    positions = [[0.3, 10], [200, 89], [123, -40.2], [359.9, -89.9]]
    instrument = Instrument([30, 100], [hp.gauss_beam(np.radians(4), 200), 100])
    found = source_mask(positions, instrument, 64, radius=1.5)
    for mask, degrees in zip(found, [6, 2.5], strict=True):
        expected = np.ones(49152, bool)
        for position in positions:
            expected[
                hp.query_disc(
                    64, hp.ang2vec(*position, lonlat=True), np.radians(degrees)
                )
            ] = False
        assert np.count_nonzero(mask != expected) <= 0.003 * np.count_nonzero(~expected)


def test_plancks_catalogue_in_either_system(data):
    path = data / "catalogues/COM_PCCS_030_R2.04.fits"
    table, lfi = fits.getdata(path), Instrument([30], 33)
    for system, columns in {"G": ("GLON", "GLAT"), "C": ("RA", "DEC")}.items():
        (mask,) = source_mask(path, lfi, 128, coordinates=system)
        assert not mask[
            hp.ang2pix(128, *(table[c].astype(float) for c in columns), lonlat=True)
        ].any()
        assert 0.85 < mask.mean() < 0.95


@pytest.mark.parametrize("footprints", ["common", "each"])
def test_holes_can_come_back_filled(sky, footprints):
    holes = source_mask([[30, 50], [100, -60], [0, 0]], PLANCK, 32, radius=6)
    pipeline = separate(footprints=footprints, mask=above(10, 32), holes=holes)
    found = pipeline.fit_transform(np.where(holes, sky.total, 1e9))
    assert_array_equal(np.isfinite(found), np.tile(above(10, 32), (9, 1)))
    filled = ~holes[0] & HIGH
    assert (
        mismatch(found[0, filled], rebeam(sky.foregrounds, PLANCK, 240)[0, filled])
        < 0.5
    )


def test_a_covariance_comes_only_from_sky_that_all_its_channels_saw():
    """Elsewhere a channel is inpainted, which would dilute what it alone sees."""
    even, rng = Instrument([70, 100, 143], 0, 100), np.random.default_rng(0)
    maps = make_sky(even, 32, random_state=0).cmb + white_noise(
        rng, [100, 100, 300], 32
    )
    # Across the CMB, that has the eigenvalue 1 + (2/3)(3² − 1) = 6.3.
    options = {"mask": [Z < 2, Z < 2, Z < 0], "footprints": "each", "ell_peaks": [0]}
    for threshold, rank in ((5, 1), (8, 0)):
        pipeline = make_gilc(even, ilc_bias=0, threshold=threshold, **options).fit(maps)
        assert (pipeline["rank"].rank_maps(32)[0, Z < -0.3] == rank).all()
