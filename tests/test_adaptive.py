"""The adaptive method: its algebra, its identities and its gains."""

import healpy as hp
import numpy as np
import pytest
from helpers import (
    PLANCK,
    TRIO,
    WMAP,
    above,
    at_output_beam,
    band_limited,
    mismatch,
    rebeam,
    rms,
    white_noise,
)
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import inv
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import null_space
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from gilc_sklearn import EachSky, Instrument, make_gilc, make_ilc
from gilc_sklearn._algebra.borrowing import blend, prior_evidence, signal_modes
from gilc_sklearn._sphere.grids import WHOLE
from gilc_sklearn._sphere.tiling import Tiling
from gilc_sklearn.datasets import SimulatedSkies, cib_spectrum, make_sky
from gilc_sklearn.model_selection import error_budget
from gilc_sklearn.noise import HalfDifference, Simulations, Spectra, Variance, White

LITEBIRD = Instrument.preset("litebird")
seeds = st.integers(0, 2**32)


def ilc(R, A):
    return (inv(A.T @ inv(R) @ A) @ A.T @ inv(R))[0]


def wishart(rng, n, count):
    samples = rng.normal(size=(n, count))
    return samples @ samples.T


@given(seeds, st.floats(1, 20), st.integers(1, 2))
def test_blending_follows_mallows_criterion_literally(seed, slack, n_vectors):
    rng = np.random.default_rng(seed)
    P, E, A = (
        wishart(rng, 6, 200),
        50 * wishart(rng, 6, 3),
        rng.normal(size=(6, n_vectors)),
    )
    Q, shares = null_space(A.T), np.array([0, *np.geomspace(1e-3, 1, 13)])
    risks = np.array(
        [
            ilc(T, A) @ P @ ilc(T, A) + 2 * np.trace(inv(Q.T @ T @ Q) @ Q.T @ P @ Q)
            for T in P + shares[:, None, None] * E
        ]
    )
    faded = slack * min(slack / max(risks[-1] - risks.min(), 1e-9), 1) ** 2
    share, found = shares[risks <= risks.min() + faded].max(), blend(P, E, A, slack)
    assert found.share == share
    assert_allclose(found.weights[0], ilc(P + share * E, A), atol=1e-8)


@given(seeds)
def test_what_a_band_lends_is_free_of_its_noise(seed):
    rng = np.random.default_rng(seed)
    a, N, F = np.ones((5, 1)), np.diag(rng.uniform(0.5, 2, 5)), rng.normal(size=(5, 1))
    F *= 2 / np.linalg.norm(F - F.mean())
    modes = signal_modes(F @ F.T + 100 * a @ a.T + N, N, a)
    assert modes.shape == (5, 1)
    assert_allclose(modes / modes[0], F / F[0], rtol=1e-6)


@given(seeds)
def test_the_prior_is_a_gaussian_prediction_of_each_modes_cmb_part(seed):
    rng = np.random.default_rng(seed)
    laws, f, a = wishart(rng, 5, 12), rng.normal(size=(5, 1)), np.ones((5, 1))
    best, Q = ilc(laws, a), null_space(a.T)
    z, u = Q.T @ f, ilc(wishart(rng, 5, 9), a)
    variance = (best @ laws @ best) * (z.T @ inv(Q.T @ laws @ Q) @ z)
    assert_allclose(
        u @ prior_evidence(laws, f, a) @ u, ((u - best) @ f) ** 2 / variance[0]
    )


def test_nodes_are_interpolated_where_they_lie():
    def field(tiling):
        phi = (
            2
            * np.pi
            * (np.arange(tiling.n_columns) / tiling.n_columns - 0.5 / tiling.n_phi)
        )
        theta = tiling.node_colatitudes()[:, None]
        return np.sin(theta) * np.cos(phi - 1) + np.cos(theta)

    wide, narrow = (Tiling.for_window(64, sigma, WHOLE) for sigma in (0.2, 0.07))
    assert_allclose(wide.at_nodes_of(narrow, field(wide)), field(narrow), atol=0.008)


def test_the_filter_is_the_formula_of_the_manual(sky):
    pipeline = make_gilc(PLANCK, adaptive=True, borrow=False, prior=False, ilc_bias=0)
    found = pipeline.set_params(needlets__ell_peaks=[0]).fit(sky.total)[-1].weights_[0]
    narrow = pipeline[1]._state.narrow.matrices[0][0]
    beams = np.array([hp.gauss_beam(np.radians(b / 60), 64) for b in PLANCK.beams])
    modes = (beams[-1] / beams) ** 2 @ (2 * np.arange(65) + 1) / (4 * np.pi)
    sigma, a = np.radians(PLANCK.depths / 60) * np.sqrt(modes), np.ones((9, 1))
    u, Q = ilc(pipeline[1].covariances_[0][0, 0], a), null_space(a.T / sigma)
    for node in [(0, 0), (5, 7), (len(found) // 2, 3)]:
        d, V = np.linalg.eigh(Q.T @ (narrow[node] / np.outer(sigma, sigma)) @ Q)
        G = (Q @ V * np.where(d > 2, 1 - 1 / d, 0)) @ (Q @ V).T * sigma[:, None] / sigma
        expected = (np.eye(9) - a * u) @ G
        assert_allclose(found[node] * sigma, expected * sigma, rtol=1e-4, atol=1e-4)


def test_it_is_made_of_ordinary_parameters_and_a_keyword_wins(sky):
    adaptive, plain = make_gilc(PLANCK, adaptive=True, threshold=5), make_gilc(PLANCK)
    assert adaptive["rank"].threshold == 5
    plain.set_params(**{k: v for k, v in adaptive.get_params().items() if "__" in k})
    assert_array_equal(
        plain.fit_transform(sky.total), adaptive.fit_transform(sky.total)
    )
    N = adaptive[0].windows_ ** 2 @ (2 * np.arange(65) + 1)
    expected = np.degrees(np.sqrt(4 * np.pi * 40 / N)) * 60
    assert_allclose(adaptive[1].narrow_fwhm_, expected, rtol=1e-3)


HITS = 2 + hp.pix2vec(32, np.arange(12288))[0]
OTHER = make_sky(PLANCK, 32, random_state=1)
VARIANCE = np.outer((PLANCK.depths / hp.nside2resol(32, True)) ** 2, np.ones(12288))
SETTINGS = {
    "plain": {},
    "mask": {"mask": above(20, 32)},
    "hits": {"noise": White(hits=HITS), "mask": above(10, 32)},
    "variance": {"noise": Variance(VARIANCE)},
    "simulations": {"noise": Simulations(OTHER.noise)},
    "halves": {"noise": HalfDifference(OTHER.noise, -OTHER.noise)},
    "nuisance": {"nuisance": Spectra(cib_spectrum(PLANCK, 64))},
    "one window": {"narrow_modes": None},
    "whole sky": {"ilc_bias": 0},
    "by band": {"deproject": [("cmb", "sz", "cib"), ("cmb", "sz")]},
}


@pytest.mark.parametrize("name", SETTINGS)
def test_it_is_linear_cancels_exactly_and_beats_cmb_subtraction(sky, name):
    params = {"deproject": ("cmb", "sz"), "output_fwhm": 240} | SETTINGS[name]
    pipeline = make_gilc(PLANCK, adaptive=True, **params)
    whole, high = pipeline.fit_transform(sky.total), above(25, 32)
    parts = pipeline.transform([sky.foregrounds, sky.cmb, sky.sz, sky.noise])
    assert mismatch(parts.sum(axis=0)[:, high], whole[:, high]) < 1e-9
    for weights in pipeline[-1].weights_:
        for vector in map(PLANCK.response, ("cmb", "sz")):
            assert (
                np.abs(weights @ vector) <= 1e-9 * np.abs(weights) @ np.abs(vector)
            ).all()
    if name != "by band":
        plain = make_gilc(PLANCK, threshold="full", **params).fit_transform(sky.total)
        truth = rebeam(sky.foregrounds, PLANCK, 240)
        assert rms((whole - truth)[2, high]) < rms((plain - truth)[2, high])


def test_the_units_do_not_matter(sky):
    factor = Instrument(PLANCK.frequencies, 0, units="MJy/sr").response("cmb")
    other = Instrument(
        PLANCK.frequencies, PLANCK.beams, PLANCK.depths * factor, "MJy/sr"
    )
    found = make_gilc(other, adaptive=True).fit_transform(sky.total * factor[:, None])
    expected = make_gilc(PLANCK, adaptive=True).fit_transform(sky.total)
    assert mismatch(found / factor[:, None], expected) < 1e-6


def planted(slopes, seed=0):
    """One foreground mode, whose CMB-like part has a slope for each of two bands."""
    rng, ell = np.random.default_rng(seed), hp.Alm.getlm(64)[0]
    alm = hp.map2alm(band_limited(rng, 32, 1)[0], 64)
    parts = [hp.alm2map(alm * chosen, 32) for chosen in (ell < 12, ell >= 12)]
    laws = np.add.outer(slopes, [1.0, 0, -1])
    foregrounds = np.transpose(laws) @ parts
    return foregrounds, 3 * band_limited(rng, 32, 1) + white_noise(rng, [10] * 3, 32)


@pytest.mark.parametrize(("slopes", "most"), [((1, 1), 0.6), ((7, 1), 1.5)])
def test_a_band_borrows_only_as_far_as_its_data_agree(slopes, most):
    windows = 1.0 * np.array([np.arange(65) < 12, np.arange(65) >= 12])
    errors = np.zeros(2)
    for seed in range(6):
        foregrounds, rest = planted(slopes, seed)
        for borrow in (False, True):
            pipeline = make_gilc(noise=10, windows=windows, ilc_bias=0, borrow=borrow)
            weights = pipeline.fit(foregrounds + rest)[-1].weights_[0][0, 0]
            law = slopes[0] + np.array([1, 0, -1])
            errors[int(borrow)] += np.sum((weights @ law - law) ** 2)
    assert np.sqrt(errors[1] / errors[0]) < most


def test_the_weights_turn_local_where_the_law_changes():
    rng, z = np.random.default_rng(0), hp.pix2vec(32, np.arange(12288))[2]
    template = 30 * band_limited(rng, 32, 1, lmax=60)
    foregrounds = template * (np.array([[1], [0], [-1]]) + np.tanh(3 * z))
    observed = foregrounds + band_limited(rng, 32, 1) + white_noise(rng, [10] * 3, 32)
    local, whole_sky = (
        make_gilc(noise=10, adaptive=True, weighting=None, ilc_bias=bias).fit_transform(
            observed
        )
        - foregrounds
        for bias in (0.03, 0)
    )
    assert rms(local[1]) < 0.4 * rms(whole_sky[1])


@pytest.mark.parametrize(("cut", "most"), [(None, 0.75), (20, 0.65)])
def test_the_error_falls_on_the_full_and_the_cut_sky(cut, most):
    mask, far, squares = cut and above(cut, 64), above(25, 64), 0
    for seed in range(3):
        sky = make_sky(PLANCK, 64, random_state=seed)
        truth = rebeam(
            sky.foregrounds[:6], Instrument(range(1, 7), PLANCK.beams[:6]), 180
        )
        runs = (
            make_gilc(PLANCK, adaptive=on, mask=mask, output_fwhm=180)
            for on in (True, False)
        )
        errors = [(p.fit_transform(sky.total)[:6] - truth)[:, far] for p in runs]
        squares += rms(np.array(errors)) ** 2
    assert np.sqrt(squares[0] / squares[1]).mean() < most


@pytest.mark.parametrize(("preserve", "other"), [("cmb", "sz"), ("sz", "cmb")])
def test_the_adaptive_ilc_keeps_its_constraints_and_lowers_the_error(preserve, other):
    sky, errors = make_sky(PLANCK, 64, random_state=0), []
    for adaptive in (True, False):
        pipeline = make_ilc(
            PLANCK, preserve=preserve, deproject=other, adaptive=adaptive
        )
        budget = error_budget(pipeline.fit(sky.total), sky, region=above(20, 64))
        errors.append(budget.rms["total"][0])
        for weights in pipeline[-1].weights_:
            kept, gone = (weights @ PLANCK.response(law) for law in (preserve, other))
            assert_allclose(kept, 1)
            assert np.abs(gone).max() < 1e-9 * np.max(
                np.abs(weights) @ np.abs(PLANCK.response(other))
            )
    assert errors[0] < 0.85 * errors[1]


def test_each_field_takes_its_own_settings():
    maps = make_sky(WMAP, 16, fields="TEB", random_state=0).total
    each = {
        "T": {"deproject": ("cmb", "sz"), "threshold": 3},
        "E": {"threshold": ["full"]},
        "B": {
            "deproject": (),
            "nuisance": Spectra(np.ones((3, 5, 33))),
            "gain": "unit",
        },
    }
    common = {"fields": "TEB", "ell_peaks": [0], "n_iter": 4}
    by_field = {
        name: {field: given[name] for field, given in each.items() if name in given}
        for name in ("deproject", "threshold", "nuisance")
    }
    mixed = make_gilc(WMAP, **common, **by_field).fit(maps)
    for index, settings in enumerate(each.values()):
        alone = make_gilc(WMAP, **common, **settings).fit(maps)
        assert_allclose(
            mixed[-1].weights_[0][index], alone[-1].weights_[0][index], atol=1e-9
        )
        assert_array_equal(
            mixed["rank"].ranks_[0][index], alone["rank"].ranks_[0][index]
        )


def test_the_cmb_is_cancelled_in_e_and_is_a_nuisance_in_b():
    sky, errors = make_sky(LITEBIRD, 32, fields="EB", random_state=0), []
    for adaptive in (False, True):
        pipeline = make_gilc(LITEBIRD, fields="EB", adaptive=adaptive).fit(sky.total)
        errors.append(error_budget(pipeline, sky).spectra)
    default, adaptive = (
        {k: v[:, 6, 2:30].sum(axis=-1) for k, v in e.items()} for e in errors
    )
    assert (adaptive["total"] < [1, 0.3] * default["total"]).all()
    assert adaptive["cmb"][0] < 1e-3 * adaptive["cmb"][1]
    # A nuisance of the user's own must not leave the CMB in B as a foreground.
    own = make_gilc(LITEBIRD, fields="EB", adaptive=True, nuisance=White(1))
    assert own["rank"].deproject == ("cmb",)


def test_pooled_skies_and_a_search():
    X = SimulatedSkies(WMAP, 16, range(2))
    pipeline = make_gilc(WMAP, adaptive=True)
    twice = clone(pipeline).set_params(rank__borrow=False, rank__prior=False)
    assert (
        mismatch(twice.fit([X[0], X[0]]).transform(X[0]), twice.fit_transform(X[0]))
        < 1e-9
    )
    grid = {"covariance__narrow_modes": [40, 200], "rank__threshold": [2, 1e9]}
    search = GridSearchCV(pipeline, grid, cv=EachSky(), error_score="raise")
    search.fit(X, X.component("foregrounds"))
    assert search.best_params_["rank__threshold"] == 2
    assert len(set(search.cv_results_["mean_test_score"])) == 3


def test_degenerate_skies_give_sound_maps():
    sky = make_sky(TRIO, 16, random_state=0)
    everything = make_gilc(TRIO, adaptive=True, deproject=("cmb", "sz", "dust"))
    assert_array_equal(everything.fit_transform(sky.total), 0)
    keeping = make_gilc(TRIO, adaptive=True, deproject=())
    assert (
        mismatch(keeping.fit_transform(sky.total), at_output_beam(keeping, sky.total))
        < 0.02
    )
    noise = make_gilc(TRIO, adaptive=True).fit_transform(sky.noise + sky.cmb)
    assert (rms(noise) < 0.2 * rms(sky.noise)).all()


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"method": "paper"}, "one window"),
        ({"narrow_modes": 1}, "too few.*narrow_modes"),
        ({"narrow_modes": -3}, "narrow_modes must be"),
        ({"threshold": {"Q": 2}}, "key of threshold='Q'"),
        ({"nuisance": "cib"}, "nuisance='cib' is unknown"),
        ({"borrow": "yes"}, "True or False"),
        ({"first_peak": 0}, "first_peak"),
    ],
)
def test_bad_settings(sky, params, message):
    with pytest.raises(ValueError, match=message):
        make_gilc(PLANCK, adaptive=True, **params).fit(sky.total)
