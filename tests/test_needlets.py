"""Windows, transforms and covariances, against healpy and formulas."""

import healpy as hp
import joblib
import numpy as np
import pytest
from helpers import (
    ARCMIN,
    PLANCK,
    at_output_beam,
    band_limited,
    beam,
    filtered,
    mismatch,
    random_alm,
    rebeam,
)
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from gilc_sklearn import (
    GILCWarning,
    Instrument,
    LocalCovarianceEstimator,
    NeedletTransform,
    make_gilc,
)
from gilc_sklearn._covariance.windows import tiling_for
from gilc_sklearn._estimators.base import state_of
from gilc_sklearn._needlets.splitting import SplitSky
from gilc_sklearn._needlets.synthesis import weighted_alms
from gilc_sklearn._parallel import Workers
from gilc_sklearn._sphere import harmonics
from gilc_sklearn._sphere.grids import Grid
from gilc_sklearn._sphere.windows import default_peaks, needlet_windows
from gilc_sklearn.datasets import make_sky

SHAPES = ["cosine", "gaussian"]


@given(st.sampled_from(SHAPES), st.integers(2, 6000))
def test_default_windows_square_to_one_for_any_lmax(shape, lmax):
    windows = needlet_windows(shape, default_peaks(np.ones((2, lmax + 1)), [64]), lmax)
    assert_allclose((windows**2).sum(axis=0), 1, atol=1e-14)


@given(st.sets(st.integers(0, 100), min_size=1, max_size=8))
def test_cosine_windows_are_cosines_between_their_peaks(peaks):
    peaks, ell = sorted(peaks), np.arange(101)
    position = np.interp(ell, peaks, range(len(peaks)))
    distance = np.minimum(np.abs(position - np.arange(len(peaks))[:, None]), 1)
    found = needlet_windows("cosine", peaks, 100)
    assert_allclose(found, np.cos(np.pi / 2 * distance), atol=1e-7)


@pytest.mark.parametrize("windows", [*SHAPES, np.sqrt(np.tile([[0.3], [0.7]], 65))])
def test_splitting_onto_grids_and_merging_is_exact(windows):
    rng = np.random.default_rng(0)
    frame = state_of(NeedletTransform(windows=windows).fit(band_limited(rng, 32, 2)))
    tilings = {band: tiling_for(frame, band, 0.3) for band in frame.bands.active}
    identity = {
        b: np.broadcast_to(np.eye(2), (1, *t.node_shape, 2, 2))
        for b, t in tilings.items()
    }
    alms = random_alm(rng, 64, 2)[None]
    sky = SplitSky(frame.splitter(), alms, np.dtype(float))
    merged = weighted_alms(frame, sky, tilings, identity, Workers(), one_map=False)
    assert_allclose(merged, alms, atol=1e-10, rtol=0)


@pytest.mark.parametrize(("n_iter", "tolerance"), [(None, 3e-4), (3, 1e-6)])
def test_round_trip_from_maps(n_iter, tolerance):
    maps = band_limited(np.random.default_rng(1), 64, 2)
    needlets = NeedletTransform(n_iter=n_iter)
    assert (
        mismatch(needlets.inverse_transform(needlets.fit_transform(maps)), maps)
        < tolerance
    )


def test_coefficients_are_healpys():
    alms = random_alm(np.random.default_rng(2), 32, 2)
    maps = np.array([hp.alm2map(alm, 16) for alm in alms])
    needlets = NeedletTransform(n_iter=5).fit(maps)
    assert_allclose(needlets.transform(maps).alms()[:, 0], alms, atol=1e-6)
    assert_allclose(
        needlets.transform([maps, 2 * maps]).alms(1)[:, 0], 2 * alms, atol=1e-6
    )


def test_channels_reach_the_output_beam_or_keep_their_own(sky, fitted):
    assert (
        mismatch(at_output_beam(fitted, sky.cmb), rebeam(sky.cmb, PLANCK, 120)) < 1e-3
    )
    assert (
        mismatch(at_output_beam(make_gilc(PLANCK).fit(sky.total), sky.cmb), sky.cmb)
        < 1e-3
    )


def test_a_measured_beam_acts_as_its_gaussian(sky, fitted):
    measured = Instrument(
        PLANCK.frequencies, [beam(b, 100) for b in PLANCK.beams], PLANCK.depths
    )
    found = make_gilc(measured, output_fwhm=120, ilc_bias=0.1).fit_transform(sky.total)
    assert mismatch(found, fitted.transform(sky.total)) < 1e-7


def test_a_channel_leaves_the_bands_it_cannot_resolve():
    instrument = Instrument([30, 70, 100, 143], [700, 60, 60, 60], depths=100)
    sky = make_sky(instrument, 32, random_state=0)
    pipeline = make_gilc(instrument, output_fwhm=120, ell_peaks=[0, 20, 40, 64])
    with pytest.warns(GILCWarning, match=r"cannot reach the output beam.*30GHz"):
        pipeline.fit(sky.total)
    assert beam(700, 64)[39] > 1e-3 > beam(700, 64)[63]
    assert_array_equal(pipeline[0].channels_[:, 0], [True, True, False, False])
    assert [w.shape[-1] for w in pipeline[-1].weights_] == [4, 4, 3, 3]
    assert pipeline.transform(sky.cmb).std() < 1e-2 * sky.cmb.std()


@pytest.mark.parametrize("reach", [40, 300, 520, 700, 911, 990])
def test_a_default_band_ends_where_the_widest_beam_does(reach):
    beams = np.array([np.arange(1025) < reach, np.ones(1025)])
    tops = [
        np.flatnonzero(h)[-1]
        for h in needlet_windows("cosine", default_peaks(beams, [64]), 1024)
    ]
    assert reach - 1 in tops


def test_the_window_follows_the_usual_convention(fitted):
    ell = np.arange(65)
    modes = ((fitted[0].windows_ * beam(120, 64)) ** 2) @ (2 * ell + 1)
    assert_allclose(fitted[1].fwhm_ * ARCMIN, np.sqrt(4 * np.pi * 8 / (0.1 * modes)))


def test_a_global_covariance_is_the_mean_product():
    maps = band_limited(np.random.default_rng(3), 32, 3, lmax=24)
    pipeline = make_gilc(ell_peaks=[0, 16, 30], ilc_bias=0)[:2].fit(maps)
    for window, found in zip(
        pipeline[0].windows_, pipeline[1].covariances_, strict=True
    ):
        bands = np.array([filtered(values, window) for values in maps])
        assert_allclose(
            found[0, 0], bands @ bands.T / bands.shape[1], atol=1e-3 * found.max()
        )


# A window of 15° holds so few modes here that its own scatter is 14%.
@pytest.mark.parametrize(
    ("fwhm", "tolerance"), [(900, 0.05), (2400, 0.015), (6000, 0.015)]
)
def test_local_covariances_are_smoothed_products(fwhm, tolerance):
    envelope = 2 + np.array([0.5, -0.7, 0.9]) @ hp.pix2vec(64, np.arange(12 * 64**2))
    maps = band_limited(np.random.default_rng(4), 64, 2, lmax=60) * envelope
    maps[1] += maps[0]
    pipeline = make_gilc(lmax=64, ell_peaks=[0], fwhm=fwhm)[:2].fit(maps)
    found, tiling = pipeline[1].covariances_[0], state_of(pipeline[1]).tilings[0]
    phi = (
        2
        * np.pi
        * (np.arange(tiling.n_columns) / tiling.n_columns - 0.5 / tiling.n_phi)
    )
    smooth = filtered(maps[0] * maps[1], beam(fwhm, 128))
    expected = hp.get_interp_val(smooth, tiling.node_colatitudes()[:, None], phi)
    assert mismatch(found[..., 0, 1].ravel(), expected.ravel()) < tolerance


def test_covariances_stay_positive_beside_a_blinding_source():
    maps = np.random.default_rng(5).normal(size=(3, 12 * 32**2))
    maps[:, 5000] += [1e6, 2e6, 3e6]
    found = make_gilc(fwhm=1200)[:2].fit(maps)[1].covariances_
    assert min(np.linalg.eigvalsh(matrices).min() for matrices in found) > 0


def test_several_skies_pool_their_covariances():
    skies = np.random.default_rng(6).normal(size=(3, 2, 12 * 16**2))
    needlets = NeedletTransform().fit(skies)

    def measure(maps):
        return (
            LocalCovarianceEstimator(fwhm=3000)
            .fit(needlets.transform(maps))
            .covariances_[0]
        )

    assert_allclose(measure(skies), np.mean([measure(maps) for maps in skies], axis=0))


def test_weighting_acts_on_the_covariance_as_a_filter_would():
    maps = band_limited(np.random.default_rng(7), 16, 3, lmax=20)
    weights = np.linspace(0.1, 1, 33)
    weighted = make_gilc(weighting=weights, fwhm=3000)[:2].fit(maps)[1]
    plain = make_gilc(fwhm=3000)[:2].fit([filtered(m, np.sqrt(weights)) for m in maps])[
        1
    ]
    assert_allclose(weighted.covariances_[0], plain.covariances_[0], atol=0.01)


def test_grids_are_made_once_and_no_reuse_changes_a_result(sky, fitted, monkeypatch):
    made, synthesise = [], Grid.fill
    monkeypatch.setattr(Grid, "fill", lambda *a: made.append(1) or synthesise(*a))
    pipeline = clone(fitted)
    plain = pipeline[0].fit_transform(sky.total)
    before = joblib.hash(plain)
    ready = pipeline[1:3].fit_transform(plain)
    stored, first = joblib.hash(ready), pipeline[3].fit_transform(ready)
    assert len(made) == pipeline[0].channels_.sum()
    for coefficients in (ready, ready, plain):
        assert_array_equal(pipeline[3].transform(coefficients), first)
    assert (joblib.hash(plain), joblib.hash(ready)) == (before, stored)


@pytest.mark.parametrize("shape", ["gaussian", "mexican"])
def test_smooth_bands_fit_inside_a_range_of_multipoles(shape):
    peaks, ranges = [0, 20, 40, 60, 90], np.array([[0, 90], [20, 90], [0, 60]])
    windows = needlet_windows(shape, peaks, 90, ranges)
    np.testing.assert_allclose((windows**2).sum(axis=0), 1)
    assert not windows[2:, :21].any()
    assert not windows[:3, 60:].any()
    assert needlet_windows(shape, peaks, 90)[2, :20].any()


@pytest.mark.parametrize("lean_from", [0, 3000])
@pytest.mark.parametrize("fold", [1, 3])
@pytest.mark.parametrize("band_lmax", [7, 20])
def test_a_band_is_filtered_and_added_as_healpy_would(
    monkeypatch, lean_from, fold, band_lmax
):
    monkeypatch.setattr(harmonics, "_LEAN_FROM", lean_from)
    monkeypatch.setattr(harmonics, "_SLICES_FROM", lean_from)
    rng, (ell, m) = np.random.default_rng(0), hp.Alm.getlm(20)
    alm, response = rng.normal(size=2 * m.size).view(complex), rng.random(band_lmax + 1)
    held = m % fold == 0
    found = harmonics.filtered(alm[None, held], 20, response)
    expected = hp.almxfl(alm, response)[held & (ell <= band_lmax)]
    np.testing.assert_allclose(found, [expected])
    total = alm[held]
    harmonics.add_filtered(total, 20, found[0], response)
    np.testing.assert_allclose(total, (alm + hp.almxfl(alm, response**2))[held])
