"""Shared polarisation weights, covariances of splits, and fixed numbers of modes."""

import healpy as hp
import numpy as np
import pytest
from helpers import above, mismatch, rms
from numpy.testing import assert_allclose, assert_array_equal

from gilc_sklearn import (
    GILCWarning,
    Instrument,
    load_pipeline,
    make_gilc,
    make_ilc,
    save_pipeline,
)
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.model_selection import ThresholdCV
from gilc_sklearn.noise import Spectra
from gilc_sklearn.results import signal_transfer

FIVE = Instrument([30, 70, 100, 143, 353], 0, [30, 20, 10, 10, 40])
POLARISED = make_sky(FIVE, 16, fields="EB", random_state=0)
WHOLE = {"ell_peaks": [0], "ilc_bias": 0, "n_iter": 5}
Z = hp.pix2vec(16, np.arange(3072))[2]


def limited(maps):
    """Return maps of Q and U, or scalar maps, with nothing above ℓ = 2·nside."""
    nside = hp.npix2nside(maps.shape[-1])
    if maps.ndim == 2:
        return np.array(
            hp.alm2map(hp.map2alm(maps, 2 * nside, iter=6, pol=False), nside, pol=False)
        )
    return np.array(
        [
            hp.alm2map(hp.map2alm([0 * q, q, u], 2 * nside, iter=6), nside)[1:]
            for q, u in maps
        ]
    )


def ilc(covariance):
    weights = np.linalg.solve(covariance, np.ones(len(covariance)))
    return weights / weights.sum()


@pytest.mark.parametrize("shared", ["EB", "QU"])
def test_shared_weights_minimise_the_polarised_intensity(shared):
    maps = limited(POLARISED.total)
    expected = np.tensordot(ilc(np.einsum("isp,jsp->ij", maps, maps)), maps, 1)
    found = make_ilc(FIVE, fields="EB", shared=shared, **WHOLE).fit_transform(maps)
    assert mismatch(found, expected) < 0.01
    assert (
        mismatch(make_ilc(FIVE, fields="EB", **WHOLE).fit_transform(maps), expected)
        > 0.02
    )


def test_weights_shared_by_q_and_u_act_on_q_and_u_where_they_vary():
    maps, north = limited(POLARISED.total), Z > 0.3
    options = {"fields": "EB", "regions": 1 * north, **WHOLE}
    errors = {}
    for shared in ("QU", "EB"):
        pipeline = make_ilc(FIVE, shared=shared, **options).fit(maps)
        south_weights, north_weights = pipeline[-1].weights_[0][0, 0, :, 0]
        literal = np.where(
            north, *(np.tensordot(w, maps, 1) for w in (north_weights, south_weights))
        )
        errors[shared] = mismatch(pipeline.transform(maps), limited(literal[None])[0])
    assert errors["QU"] < 0.5 * errors["EB"]
    assert errors["QU"] < 0.05


@pytest.mark.parametrize("make", [make_gilc, make_ilc])
@pytest.mark.parametrize("adaptive", [False, True])
def test_e_and_b_get_the_same_weights_and_t_keeps_its_own(make, adaptive, tmp_path):
    sky = make_sky(FIVE, 16, fields="TEB", random_state=0)
    options = {"fields": "TEB", "mask": above(10, 16), "adaptive": adaptive}
    pipeline = make(FIVE, shared="QU", **options).fit(sky.total)
    for weights in pipeline[-1].weights_:
        assert_array_equal(weights[1], weights[2])
    found = pipeline.transform(sky.total)
    plain = make(FIVE, **options).fit_transform(sky.total)
    assert_allclose(found[..., 0, :], plain[..., 0, :], atol=1e-6)
    save_pipeline(tmp_path / "p.gilc", pipeline)
    assert_array_equal(load_pipeline(tmp_path / "p.gilc").transform(sky.total), found)


@pytest.mark.parametrize("shared", ["EB", "QU"])
def test_the_self_check_expects_the_mean_cmb_of_shared_fields(shared):
    deep = Instrument([70, 100, 143, 217], 120, 0.1)
    sky = make_sky(deep, 64, fields="EB", random_state=0).component("cmb", "noise")
    pipeline = make_ilc(deep, fields="EB", shared=shared, ell_peaks=[0, 40, 128])
    pipeline.fit(sky)  # a warning would fail the test
    with pytest.warns(GILCWarning, match="Channel 143.* holds 0.5"):
        pipeline.fit(sky * np.array([1, 1, 0.55, 1])[:, None, None])


def halves(instrument, sky, nside):
    noises = (make_sky(instrument, nside, random_state=seed).noise for seed in (8, 9))
    return [
        limited(sky.component("cmb", "foregrounds") + np.sqrt(2) * n) for n in noises
    ]


def test_splits_give_the_covariance_of_one_with_the_other():
    noisy = Instrument([30, 70, 143], 0, 300)
    first, second = halves(noisy, make_sky(noisy, 16, random_state=0), 16)
    cross = (first @ second.T + second @ first.T) / (2 * 3072)
    mean = (first + second) / 2
    pipeline = make_ilc(noisy, splits=(first, second), **WHOLE).fit(mean)
    noise = np.mean((first - second) ** 2) / 4
    plain = make_ilc(noisy, **WHOLE).fit(mean)[1].covariances_[0]
    assert_allclose(
        (plain - pipeline[1].covariances_[0])[0, 0],
        mean @ mean.T / 3072 - cross,
        atol=0.01 * noise,
    )


def test_splits_trade_noise_for_foregrounds_and_survive_a_wrong_noise_model(tmp_path):
    noisy = Instrument([30, 44, 70, 100, 143, 217], 0, 600)
    sky, mask = make_sky(noisy, 32, random_state=0), above(20, 32)
    pair = halves(noisy, sky, 32)
    mean, left = np.mean(pair, axis=0), []
    for splits in (None, pair):
        pipeline = make_ilc(noisy, splits=splits, ilc_bias=0).fit(mean)
        parts = (pair[0] - pair[1]) / 2, sky.foregrounds
        left.append([rms(pipeline.transform(part)[mask]) for part in parts])
        assert np.linalg.eigvalsh(pipeline[1].covariances_[1]).min() > 0
    noise, foregrounds = np.divide(left[1], left[0])
    assert foregrounds < 1 < noise
    right, wrong, mended = (
        make_gilc(noisy, noise=depth, splits=splits, ilc_bias=0).fit(mean)
        for depth, splits in ((600, None), (250, None), (250, pair))
    )
    assert wrong[2].ranks_[1] == 5
    assert right[2].ranks_[1] <= mended[2].ranks_[1] < 5
    save_pipeline(tmp_path / "p.gilc", mended)
    loaded = load_pipeline(tmp_path / "p.gilc")
    loaded[2].fit(loaded[:2].transform(mean))
    assert_array_equal(loaded[2].eigenvalues_[1], mended[2].eigenvalues_[1])


def test_a_fixed_number_of_modes_is_the_principal_component_analysis():
    maps = limited(make_sky(FIVE, 16, random_state=0).total)
    vectors = np.linalg.eigh(maps @ maps.T)[1][:, -2:]
    found = make_gilc(n_modes=2, deproject=(), **WHOLE).fit_transform(maps)
    assert mismatch(maps - found, maps - vectors @ vectors.T @ maps) < 0.02


@pytest.mark.parametrize("adaptive", [False, True])
def test_fixed_modes_go_by_band_and_still_cancel_the_cmb(adaptive):
    sky = make_sky(FIVE, 16, random_state=0)
    pipeline = make_gilc(FIVE, adaptive=adaptive, n_modes=[4, 1]).fit(sky.total)
    assert [np.unique(ranks).tolist() for ranks in pipeline[2].ranks_] == [[4], [1]]
    assert_allclose(
        np.trace(
            pipeline[3]
            .set_params(gain="unit")
            .fit(pipeline[:3].transform(sky.total))
            .weights_[1],
            axis1=2,
            axis2=3,
        ),
        1,
    )
    assert pipeline.transform(sky.cmb).std() < 1e-6 * sky.cmb.std()


@pytest.mark.parametrize("mask", [None, Z > -0.3])
def test_the_transfer_function_is_the_share_of_dimensions_and_modes_left(mask):
    # Removing k of n directions leaves 1 − k/n of a white signal. Fitting each to N
    # modes of the sky takes k/N more, which only a new fit shows.
    dish = Instrument(np.linspace(1, 1.2, 12), 0, 1.0, "mK_RJ")
    white = Spectra(np.full((12, 7), 1e-6))
    mocks = [
        make_sky(dish, 16, lmax=6, noise=white, random_state=s).noise for s in range(9)
    ]
    rng = np.random.default_rng(0)
    bright = limited(rng.normal(size=(12, 3)) @ rng.normal(size=(3, 3072)))
    maps = bright + mocks.pop()
    pipeline = make_gilc(n_modes=3, deproject=(), lmax=6, mask=mask, **WHOLE).fit(maps)
    _, shares = signal_transfer(pipeline, maps, mocks, bins=[2, 7])
    expected = (1 - 3 / 12) * (1 - 3 / (49 * pipeline[0].sky_fraction_))
    assert shares.shape == (12, 1)
    assert shares.mean() == pytest.approx(expected, abs=0.025)


def test_the_transfer_function_of_an_ilc_shows_its_bias():
    sky, cmb = (
        make_sky(FIVE, 16, random_state=0),
        make_sky(FIVE, 16, random_state=1).cmb,
    )
    kept = [
        signal_transfer(
            make_ilc(FIVE, ilc_bias=bias).fit(sky.total), sky.total, cmb, bins=31
        )[1][0]
        for bias in (0, 0.2)
    ]
    assert 0.8 < kept[1] < kept[0] - 0.02 < 0.985


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shared": "EB", "fields": "T"}, "shared needs polarisation"),
        ({"shared": True}, "shared"),
        ({"shared": "EB", "threshold": {"B": 2}}, "the same threshold"),
        ({"shared": "EB", "deproject": {"B": ()}}, "the same deproject"),
        ({"n_modes": 5}, "leave only 4"),
        ({"n_modes": 2, "method": "paper"}, "Use method='projected'"),
        ({"splits": [POLARISED.total] * 2}, "are the same in channel"),
        ({"splits": [POLARISED.total]}, "a pair of skies"),
        (
            {"splits": [POLARISED.total, POLARISED.cmb], "adaptive": True},
            "Leave out adaptive",
        ),
        (
            {"splits": [POLARISED.total, POLARISED.cmb], "borrow": True},
            "leave out splits",
        ),
    ],
)
def test_settings_that_cannot_hold_are_refused(options, message):
    options = {"fields": "EB"} | options
    maps = POLARISED.total[:, 0] if options["fields"] == "T" else POLARISED.total
    with pytest.raises(ValueError, match=message):
        make_gilc(FIVE, **options).fit(maps)


def test_the_threshold_curve_refuses_fixed_modes():
    with pytest.raises(ValueError, match="n_modes replaces the threshold"):
        ThresholdCV(make_gilc(FIVE, fields="EB", n_modes=2)).fit(
            [POLARISED.total], [POLARISED.foregrounds]
        )
