"""What comes out of whole pipelines."""

import healpy as hp
import numpy as np
import pytest
from helpers import (
    ARCMIN,
    PLANCK,
    WMAP,
    above,
    at_output_beam,
    band_limited,
    beam,
    filtered,
    mismatch,
    rebeam,
    rms,
    white_noise,
)
from literal_paper import separate
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from gilc_sklearn import Emission, Instrument, make_gilc, make_ilc
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.noise import Spectra

SIX = Instrument([30, 44, 70, 100, 143, 217], beams=0, depths=[50, 90, 70, 30, 40, 60])


@pytest.mark.parametrize("deproject", [("cmb",), ("cmb", "sz")])
def test_paper_method_agrees_with_the_literal_version(deproject):
    """The coarse grid moves the output by under 2%, and its rms error by under 3%."""
    sky = make_sky(WMAP, 32, lmax=48, random_state=1)
    options = {"output_fwhm": 120, "lmax": 48, "ell_peaks": [0, 48], "fwhm": 3600}
    pipeline = make_gilc(
        WMAP, method="paper", threshold=1.25, deproject=deproject, **options
    )
    ours = pipeline.fit_transform(sky.total)
    literal = separate(
        sky.total,
        np.array([beam(fwhm, 48) for fwhm in WMAP.beams]),
        WMAP.depths * ARCMIN,
        beam(120, 48),
        pipeline[0].windows_,
        3600 * ARCMIN,
        np.transpose([WMAP.response(name) for name in deproject]),
        1.25,
    )
    truth = rebeam(sky.foregrounds, WMAP, 120)
    assert mismatch(ours, literal) < 0.02
    assert (rms(ours - literal) < 0.2 * rms(literal - truth)).all()
    assert_allclose(rms(ours - truth), rms(literal - truth), rtol=0.03)


@pytest.mark.parametrize("method", ["projected", "paper"])
def test_full_is_the_maps_less_the_ilc_cmb(sky, method):
    options = {"output_fwhm": 120, "ilc_bias": 0.1}
    no_depths = Instrument(PLANCK.frequencies, PLANCK.beams)
    pipeline = make_gilc(no_depths, threshold="full", method=method, **options)
    found = pipeline.fit_transform(sky.total)
    cmb = make_ilc(no_depths, **options).fit_transform(sky.total)
    assert mismatch(found, at_output_beam(pipeline, sky.total) - cmb) < 1e-7


def planted(rank, seed=0):
    rng = np.random.default_rng(seed)
    foregrounds = rng.normal(size=(6, rank)) @ band_limited(rng, 32, 9)[:rank]
    return foregrounds, band_limited(rng, 32, 1) + white_noise(rng, SIX.depths, 32)


@pytest.mark.parametrize("method", ["projected", "paper"])
@pytest.mark.parametrize("rank", [1, 2, 4])
def test_a_planted_foreground_is_recovered_with_its_rank(rank, method):
    foregrounds, rest = planted(rank)
    pipeline = make_gilc(SIX, method=method)
    found = pipeline.fit_transform(foregrounds + rest)
    assert_array_equal(pipeline["rank"].rank_maps(8), rank)
    assert rms(found - foregrounds).mean() < 0.1 * rms(foregrounds).mean()


@pytest.mark.parametrize("method", ["projected", "paper"])
def test_pure_noise_has_rank_zero_and_gives_zero(method):
    pipeline = make_gilc(SIX, method=method, ilc_bias=0.05)
    found = pipeline.fit_transform(
        white_noise(np.random.default_rng(0), SIX.depths, 32)
    )
    assert_array_equal(pipeline["rank"].rank_maps(), 0)
    assert_array_equal(found, 0)


@pytest.mark.parametrize("method", ["projected", "paper"])
def test_more_foregrounds_than_channels_falls_back_to_cmb_subtraction(method):
    observed = sum(planted(9))
    pipeline = make_gilc(SIX, method=method)
    found = pipeline.fit_transform(observed)
    assert_array_equal(pipeline["rank"].rank_maps(8), 5)
    assert (
        mismatch(found, make_gilc(SIX, threshold="full").fit_transform(observed)) < 0.02
    )


def test_ranks_are_mapped_where_the_foreground_is():
    rng, direction = np.random.default_rng(0), hp.ang2vec(70, 35, lonlat=True)
    cosine = direction @ hp.pix2vec(64, np.arange(12 * 64**2))
    patch = band_limited(rng, 64, 1, lmax=100) * np.exp(60 * (cosine - 1))
    observed = np.arange(6)[:, None] * patch + white_noise(rng, SIX.depths, 64)
    ranks = make_gilc(SIX, fwhm=900, ell_peaks=[0]).fit(observed)["rank"].rank_maps()[0]
    assert_array_equal(ranks[cosine > 0.95], 1)
    assert_array_equal(ranks[cosine < 0.5], 0)


def test_each_band_takes_its_own_threshold(sky, fitted):
    mixed = clone(fitted).set_params(rank__threshold=["full", 1e30]).fit(sky.total)
    assert [np.unique(ranks).tolist() for ranks in mixed["rank"].ranks_] == [[8], [0]]


@pytest.fixture(scope="module")
def fine_sky():
    return make_sky(PLANCK, 128, random_state=0)


def test_the_default_beats_cmb_subtraction_and_ranks_fall_with_latitude(fine_sky):
    high, truth = above(20, 128), rebeam(fine_sky.foregrounds, PLANCK, 30)
    pipelines = [
        make_gilc(PLANCK, output_fwhm=30, **settings)
        for settings in (
            {"threshold": "full"},
            {},
            {"weighting": "cmb", "gain": "wiener"},
        )
    ]
    full, default, tuned = (
        rms((p.fit_transform(fine_sky.total) - truth)[2, high]) for p in pipelines
    )
    assert tuned < 0.9 * default
    assert default < 0.8 * full
    ranks = pipelines[1]["rank"].rank_maps()[-1]
    assert ranks[~above(10, 128)].mean() > ranks[above(60, 128)].mean() + 0.5


def test_deprojected_components_do_not_come_through(sky, fitted):
    both = clone(fitted).set_params(rank__deproject=("cmb", "sz")).fit(sky.total)
    for component in (sky.cmb, sky.sz):
        assert rms(both.transform(component))[2] < 2e-3 * rms(component)[2]
    assert rms(fitted.transform(sky.sz))[2] > 0.05 * rms(sky.sz)[2]


def test_transform_is_a_fixed_linear_map(sky, fitted):
    parts = fitted.transform(np.stack([sky.foregrounds, sky.cmb, sky.sz, sky.noise]))
    assert mismatch(parts.sum(axis=0), clone(fitted).fit_transform(sky.total)) < 1e-9


@pytest.mark.parametrize(
    ("preserve", "deproject"),
    [
        ("cmb", ()),
        ("cmb", ("sz",)),
        ("sz", ("cmb", "cib", "cib_beta", "cib_temperature")),
        ("mu", ("cmb", Emission("synchrotron", beta=-3), "freefree")),
        (Emission("dust", beta=1.6), (np.arange(9.0),)),
    ],
)
def test_constrained_ilc_keeps_one_law_and_cancels_the_others(sky, preserve, deproject):
    instrument = Instrument(PLANCK.frequencies, beams=0)
    pipeline = make_ilc(
        instrument, preserve=preserve, deproject=deproject, ilc_bias=0.1, n_iter=5
    ).fit(sky.total)
    (template,) = band_limited(np.random.default_rng(0), 32, 1)
    assert (
        mismatch(
            pipeline.transform(np.outer(instrument.response(preserve), template)),
            template,
        )
        < 1e-5
    )
    for law in deproject:
        vector = law if isinstance(law, np.ndarray) else instrument.response(law)
        for weights in pipeline[-1].weights_:
            assert (
                np.abs(weights @ vector).max()
                < 1e-8 * (np.abs(weights) @ np.abs(vector)).max()
            )


def test_deprojection_can_differ_between_bands(sky):
    low, high = (
        make_ilc(PLANCK, preserve="cmb", deproject=[("sz",), ()])
        .fit(sky.total)[-1]
        .weights_
    )
    assert np.abs(low @ PLANCK.response("sz")).max() < 1e-3
    assert np.abs(high @ PLANCK.response("sz")).max() > 1e3


def textbook_ilc(maps):
    weights = np.linalg.solve(maps @ maps.T, np.ones(len(maps)))
    return weights @ maps / weights.sum()


def test_one_band_is_the_pixel_ilc():
    rng = np.random.default_rng(0)
    maps = rng.normal(size=(4, 4)) @ band_limited(rng, 32, 4, lmax=20)
    found = make_ilc(None, ell_peaks=[0], ilc_bias=0).fit_transform(maps)
    assert mismatch(found, textbook_ilc(maps)) < 1e-3


def test_narrow_global_bands_are_the_harmonic_ilc():
    rng = np.random.default_rng(0)
    maps = rng.normal(size=(3, 3)) @ band_limited(rng, 32, 3, lmax=23)
    windows = 1.0 * (np.arange(24) // 4 == np.arange(6)[:, None])
    expected = sum(
        textbook_ilc(np.array([filtered(m, w) for m in maps])) for w in windows
    )
    assert (
        mismatch(
            make_ilc(None, windows=windows, ilc_bias=0).fit_transform(maps), expected
        )
        < 2e-3
    )


def test_a_nuisance_counts_as_noise_among_forty_channels():
    rng = np.random.default_rng(0)
    dish = Instrument(np.linspace(0.96, 1.26, 40), beams=0, depths=1, units="mK_RJ")
    laws = np.transpose([dish.frequencies**index for index in (-2.1, -3)])
    foregrounds = 1e3 * laws @ band_limited(rng, 32, 2, lmax=40)
    hydrogen = band_limited(rng, 32, 40)
    observed = foregrounds + hydrogen + white_noise(rng, dish.depths, 32)
    pipeline = make_gilc(
        dish, deproject=(), nuisance=Spectra(np.ones((40, 65))), n_iter=2
    )
    recovered = observed - pipeline.fit_transform(observed)
    assert_array_equal(pipeline["rank"].rank_maps(4), 2)
    # Two dimensions of forty go with the foregrounds.
    assert_allclose(
        np.mean((recovered - hydrogen) ** 2) / np.mean(hydrogen**2), 2 / 40, rtol=0.15
    )


def test_monopoles_and_dipoles_are_separated_or_removed(sky, fitted):
    pattern = 100 + 300 * hp.pix2vec(32, np.arange(12 * 32**2))[0]
    assert rms(fitted.transform(np.tile(pattern, (9, 1))))[2] < 1e-3 * rms(pattern)
    assert fitted.transform(sky.total)[-1].mean() == pytest.approx(
        sky.foregrounds[-1].mean(), rel=0.01
    )
    removing = clone(fitted).set_params(needlets__remove_dipole=True)
    shifted = removing.fit_transform(sky.total + np.arange(9)[:, None] * pattern)
    assert mismatch(shifted, removing.fit_transform(sky.total)) < 1e-7
