"""Draws of the noise, resampled skies and error maps."""

import healpy as hp
import joblib
import numpy as np
import pytest
from helpers import TRIO, above, on_dask, rms
from numpy.testing import assert_allclose, assert_array_equal
from pixell import curvedsky, enmap
from sklearn.model_selection import GridSearchCV

from gilc_sklearn import (
    EachSky,
    Instrument,
    load_pipeline,
    make_gilc,
    make_ilc,
    save_pipeline,
)
from gilc_sklearn.datasets import SimulatedSkies, make_sky
from gilc_sklearn.model_selection import ResampledSkies, ThresholdCV, uncertainty
from gilc_sklearn.noise import HalfDifference, Simulations, Spectra, Variance, White

FIVE = Instrument([30, 70, 100, 143, 353], [200, 150, 120, 120, 120], 60)
SKY = make_sky(FIVE, 16, random_state=0)
Z = hp.pix2vec(32, np.arange(12288))[2]
LEVELS = (TRIO.depths * np.pi / 10800) ** 2


def noise_of(model, seed=0):
    return make_sky(TRIO, 32, noise=model, random_state=seed).noise


def spectrum(a, b=None):
    return hp.anafast(a, b, lmax=64)


def test_white_draws_have_their_depth_beam_and_hits():
    wide = Instrument(TRIO.frequencies, 200, TRIO.depths)
    maps = make_sky(
        wide, 32, noise=White(smoothed=[True, False, False]), random_state=0
    ).noise
    beam = hp.gauss_beam(np.radians(200 / 60), 64)
    assert (spectrum(maps[0]) / beam**2)[20:].mean() == pytest.approx(
        LEVELS[0], rel=0.1
    )
    assert spectrum(maps[1])[20:].mean() == pytest.approx(LEVELS[1], rel=0.1)
    variances = LEVELS[:, None] * 12288 / (4 * np.pi) * 2 / (2 + Z)
    for model in (White(hits=2 + Z), Variance(variances)):
        scaled = noise_of(model) ** 2 / variances
        assert_allclose(
            [scaled[:, Z > 0].mean(), scaled[:, Z < 0].mean()], 1, atol=0.04
        )


def test_cross_spectra_are_drawn_and_models_add():
    matrix = np.array([[1, 5e3, 0], [5e3, 1e8, 0], [0, 0, 4]])
    model = Spectra(matrix[..., None] * np.ones(65))
    maps = noise_of(model)
    assert spectrum(maps[0], maps[1])[10:].mean() == pytest.approx(5e3, rel=0.15)
    assert spectrum(noise_of([model, model])[2])[10:].mean() == pytest.approx(
        8, rel=0.1
    )


def test_a_half_difference_gives_new_noise_of_its_own_colour_and_pattern():
    red = Spectra(np.ones((3, 1)) / (np.arange(65) + 10))
    first, second = (noise_of(red, seed) * (2 + Z) for seed in (1, 2))
    own, new = (first - second)[0] / 2, noise_of(HalfDifference(first, second))[0]
    assert abs(np.corrcoef(own, new)[0, 1]) < 0.1
    for part in (slice(10, 30), slice(40, 60)):
        assert spectrum(new)[part].mean() == pytest.approx(
            spectrum(own)[part].mean(), rel=0.2
        )
    assert new[Z > 0.5].std() > 1.5 * new[Z < -0.5].std()
    assert_array_equal(noise_of(Simulations(first)), first)


def test_lazy_skies_with_a_noise_model_are_saved(tmp_path):
    noise = SimulatedSkies(
        FIVE, 16, range(3), components="noise", noise=White(smoothed=True)
    )
    save_pipeline(
        tmp_path / "p.gilc",
        make_gilc(FIVE, noise=Simulations(noise)).fit(noise[0] + SKY.cmb),
    )
    assert_array_equal(
        load_pipeline(tmp_path / "p.gilc")["rank"].noise.skies[1], noise[1]
    )


def test_resampled_skies_are_the_output_with_a_new_cmb_and_serve_a_search():
    pipeline = make_gilc(FIVE).fit(SKY.total)
    X = ResampledSkies(pipeline, SKY.total, range(2))
    y, cmb = X.component("foregrounds"), np.asarray(X.component("cmb"))
    assert_allclose(y[1], pipeline.transform(SKY.total), atol=1e-6)
    assert_allclose(X, np.asarray(y) + cmb + X.component("noise"), atol=1e-8)
    assert cmb.std() == pytest.approx(SKY.cmb.std(), rel=0.25)
    assert not np.allclose(cmb[0], SKY.cmb)
    grid = {"rank__threshold": [2, 1e6]}
    search = GridSearchCV(pipeline, grid, cv=EachSky(), refit=False).fit(X, y)
    curve = ThresholdCV(pipeline, [2, 1e6]).fit(X, y)
    assert search.best_params_["rank__threshold"] == curve.best_threshold_ == 2
    kept = make_gilc(FIVE, deproject=()).fit(SKY.total)
    assert not np.asarray(ResampledSkies(kept, SKY.total, [0]).component("cmb")).any()


@pytest.mark.parametrize("make, name", [(make_gilc, "foregrounds"), (make_ilc, "cmb")])
def test_the_predicted_error_is_the_true_one(make, name):
    pipeline, true, predicted = make(FIVE), 0, 0
    for seed in range(8):
        sky = make_sky(FIVE, 16, random_state=seed)
        truth = sky.foregrounds if name == "foregrounds" else sky.cmb[2]
        true += np.mean((pipeline.fit_transform(sky.total) - truth) ** 2, axis=-1)
        predicted += np.mean(uncertainty(pipeline, sky.total, 2, seed) ** 2, axis=-1)
    assert_allclose(np.sqrt(true / predicted), 1.05, atol=0.25)


def test_faint_modes_return_with_the_power_of_their_signal():
    # One foreground with 1.5 times the noise's power lies below the threshold.
    depth, law = 60, np.array([1, -1, 0]) / np.sqrt(2)
    flat = Instrument([70, 100, 143], 0, depth)
    level = 1.5 * (depth * np.pi / 10800) ** 2
    signal = Spectra(np.outer(law, law)[..., None] * np.full(65, level))
    faint = make_sky(flat, 32, noise=signal, random_state=1).noise
    maps = make_sky(flat, 32, random_state=0).component("cmb", "noise") + faint
    pipeline = make_gilc(flat, ilc_bias=0, ell_peaks=[0]).fit(maps)
    without, kept = (
        law
        @ ResampledSkies(pipeline, maps, [0], faint_modes=flag).component(
            "foregrounds"
        )[0]
        for flag in (False, True)
    )
    assert not without.any()
    assert spectrum(kept)[5:].mean() == pytest.approx(level, rel=0.12)


@pytest.mark.slow
def test_errors_on_dask_are_the_local_ones(tmp_path):
    pipeline = make_gilc(FIVE, adaptive=True).fit(SKY.total)
    with on_dask(tmp_path):
        found = uncertainty(pipeline, SKY.total, 4, 0, n_jobs=2)
    assert_allclose(found, uncertainty(pipeline, SKY.total, 4, 0))


def test_polarised_errors_on_a_cut_sky_with_any_number_of_workers():
    maps, mask = make_sky(FIVE, 16, fields="EB", random_state=0).total, above(15, 16)
    pipeline = make_gilc(FIVE, fields="EB", mask=mask).fit(maps)
    rms, qu = uncertainty(pipeline, maps, 3, 0, return_qu=True)
    assert_array_equal(np.isnan(rms), np.isnan(pipeline.transform(maps)))
    correlation = (qu / rms.prod(axis=1))[:, mask]
    assert np.abs(correlation).max() <= 1 + 1e-12
    assert abs(correlation.mean()) < 0.2
    with joblib.parallel_config(backend="threading"):
        assert_allclose(uncertainty(pipeline, maps, 3, 0, 2), rms)


def test_errors_keep_the_outputs_ordering_and_geometry():
    ring = uncertainty(make_gilc(FIVE).fit(SKY.total), SKY.total, 1, 0)
    nested = hp.reorder(SKY.total, r2n=True)
    found = uncertainty(make_gilc(FIVE, nest=True).fit(nested), nested, 1, 0)
    assert_allclose(found, hp.reorder(ring, r2n=True), atol=1e-6)
    shape, wcs = enmap.fullsky_geometry(np.radians(4))
    alms = hp.map2alm(SKY.total, 32, pol=False)
    car = curvedsky.alm2map(alms, enmap.zeros((5, *shape), wcs), spin=0)[:, 5:40]
    found = uncertainty(make_gilc(FIVE, pixel_windows=False).fit(car), car, 1, 0)
    assert found.shape == car.shape
    assert_allclose(np.cos(found.posmap() - car.posmap()), 1)


def test_what_cannot_be_resampled_is_refused():
    pipeline = make_gilc(FIVE).fit(SKY.total)
    with pytest.raises(ValueError, match="return_qu needs polarisation"):
        uncertainty(pipeline, SKY.total, return_qu=True)
    with pytest.raises(ValueError, match="one sky"):
        uncertainty(pipeline, [SKY.total] * 2)
    with pytest.raises(ValueError, match="needs an Instrument"):
        uncertainty(make_gilc(threshold="full").fit(SKY.total), SKY.total)


def test_adaptive_error_maps_allow_for_seds_that_vary():
    planck, ratios = Instrument.preset("planck_bluebook"), []
    for seed in (0, 1):
        sky = make_sky(planck, 32, random_state=seed)
        pipeline = make_gilc(planck, adaptive=True)
        error = (pipeline.fit_transform(sky.total) - sky.foregrounds - sky.sz)[3]
        predicted, high = uncertainty(pipeline, sky.total, 3, 0)[3], above(20, 32)
        ratios.append(rms(error[high]) / rms(predicted[high]))
    assert 0.5 < np.mean(ratios) < 1.1


def test_the_covariance_of_q_and_u_is_the_product_of_their_errors():
    maps = make_sky(FIVE, 16, fields="EB", random_state=0).total
    pipeline = make_gilc(FIVE, fields="EB").fit(maps)
    sigma, covariance = uncertainty(pipeline, maps, 1, 0, return_qu=True)
    # One draw's errors in Q and U are wholly correlated, one way or the other.
    assert_allclose(np.abs(covariance), sigma.prod(axis=1), rtol=1e-5)
    assert 0.4 < (covariance > 0).mean() < 0.6
