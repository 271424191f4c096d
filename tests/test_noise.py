"""A right noise model whitens pure noise: every eigenvalue is near 1."""

import healpy as hp
import numpy as np
import pytest
from helpers import ARCMIN, PLANCK, above, beam, filtered, white_noise
from numpy.testing import assert_allclose, assert_array_equal

from gilc_sklearn import GILCWarning, Instrument, make_gilc
from gilc_sklearn.noise import HalfDifference, Simulations, Spectra, Variance, White

DEPTHS = np.array([50.0, 20, 90])
BARE = Instrument([30, 70, 143], beams=[200, 120, 60])
WHITE = np.outer((DEPTHS * ARCMIN) ** 2, np.ones(65))
HITS = np.exp(1.5 * np.array([0.6, 0, 0.8]) @ hp.pix2vec(32, np.arange(12 * 32**2)))
ONE_OVER_F = 1 + 50 / np.maximum(np.arange(65), 1)
MIXING = np.array([[1, 0, 0], [0.9, 1, 0], [-2, 3, 1]])


def white(rng):
    return white_noise(rng, DEPTHS, 32)


def uneven(rng):
    return white(rng) * np.sqrt(HITS.mean() / HITS)


def smoothed(rng):
    return np.array(
        [filtered(m, beam(b, 64)) for m, b in zip(white(rng), BARE.beams, strict=True)]
    )


def red(rng):
    return np.array([filtered(values, np.sqrt(ONE_OVER_F)) for values in white(rng)])


def correlated(rng):
    return MIXING @ uneven(rng)


def halves(rng):
    signal = 100 * white(rng)
    return HalfDifference(*(signal + np.sqrt(2) * correlated(rng) for _ in range(2)))


CASES = {
    "depths": (white, lambda rng: DEPTHS),
    "sum": (white, lambda rng: [White(0.6 * DEPTHS), Spectra(0.64 * WHITE)]),
    "hits": (uneven, lambda rng: White(DEPTHS, hits=7 * HITS)),
    "variance": (
        uneven,
        lambda rng: Variance(WHITE[:, :1] / hp.nside2pixarea(32) * HITS.mean() / HITS),
    ),
    "smoothed": (smoothed, lambda rng: White(DEPTHS, smoothed=True)),
    "on the sky": (smoothed, lambda rng: Spectra(WHITE, apply_beams=True)),
    "1/f": (red, lambda rng: Spectra(WHITE * ONE_OVER_F)),
    "cross spectra": (
        lambda rng: MIXING @ white(rng),
        lambda rng: Spectra(np.einsum("ik,jk,kl->ijl", MIXING, MIXING, WHITE)),
    ),
    "simulations": (
        correlated,
        lambda rng: Simulations([correlated(rng) for _ in range(4)]),
    ),
    "halves": (correlated, halves),
}


@pytest.mark.parametrize("mask", [None, above(20, 32)], ids=["full", "cut"])
@pytest.mark.parametrize("case", CASES)
def test_noise_is_whitened(case, mask):
    rng, (draw, model) = np.random.default_rng(0), CASES[case]
    options = {
        "output_fwhm": 120,
        "fwhm": 4000,
        "ell_peaks": [20, 64],
        "weighting": None,
    }
    pipeline = make_gilc(BARE, noise=model(rng), deproject=(), mask=mask, **options)
    for eigenvalues in pipeline.fit([draw(rng) for _ in range(6)])["rank"].eigenvalues_:
        assert eigenvalues.mean() == pytest.approx(1, abs=0.08)
        assert_allclose(eigenvalues, 1, atol=0.6 if case == "halves" else 0.3)


def test_nested_hits_follow_nested_maps():
    maps = uneven(np.random.default_rng(0))
    ring, nested = (
        make_gilc(
            BARE, noise=White(DEPTHS, hits=order(HITS)), fwhm=4000, nest=nest
        ).fit(order(maps))["rank"]
        for nest, order in (
            (False, np.array),
            (True, lambda m: hp.reorder(m, r2n=True)),
        )
    )
    assert_array_equal(ring.eigenvalues_[1], nested.eigenvalues_[1])


def test_a_nuisance_as_spectra_or_simulations_is_seen_through_the_beams():
    rng = np.random.default_rng(0)
    observed = white(rng) + 10 * smoothed(rng)
    for nuisance in (
        Spectra(100 * WHITE),
        Simulations([10 * smoothed(rng) for _ in range(4)]),
    ):
        rank = make_gilc(BARE, noise=DEPTHS, nuisance=nuisance).fit(observed)["rank"]
        assert rank.eigenvalues_[-1].mean() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (1e-6, r"30GHz: [\d.]+e-0[56]"),
        (1e3, "143GHz"),
        (np.where(np.arange(9) == 2, 1e-3, 1), r"is 70GHz: 0\.00\d+\. "),
    ],
)
def test_a_slip_of_units_warns_with_the_numbers(sky, slip, message):
    with pytest.warns(GILCWarning, match=f"does not fit the data.*{message}"):
        make_gilc(PLANCK).fit(sky.total * np.reshape(slip, (-1, 1)))


def test_depths_in_degrees_warn_but_too_few_channels_do_not(sky):
    with pytest.warns(GILCWarning, match=r"30GHz: [56]\d"):
        make_gilc(BARE, noise=DEPTHS / 60).fit(white(np.random.default_rng(0)))
    few = Instrument([30, 100, 353], [33, 10, 5], [180, 68, 200])
    assert_array_equal(make_gilc(few).fit(sky.total[[0, 3, 6]])["rank"].ranks_[1], 2)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (White(), "needs depths"),
        ([1, 2], "3 positive numbers"),
        (White(DEPTHS, hits=HITS * above(10, 32)), "not positive .* mask"),
        (Variance(np.ones((2, 768))), "2 channels"),
        (Spectra(WHITE[:, :40]), "above lmax=64"),
        (Spectra(-WHITE), "negative"),
        (Spectra(WHITE * [[1], [0], [1]]), "singular"),
        (HalfDifference(*[np.tile(HITS, (3, 1))] * 2), "singular"),
    ],
)
def test_bad_models(model, message):
    with pytest.raises(ValueError, match=message):
        make_gilc(BARE, noise=model).fit(white(np.random.default_rng(0)))


@pytest.mark.parametrize("kind", ["depths", "variance"])
def test_polarised_noise_is_whitened_from_the_lowest_multipoles(kind):
    """E and B have no ℓ < 2, and each holds the mean of the noise in Q and in U."""
    rng, shares = np.random.default_rng(0), np.array([[0.5], [3.5]])
    pixel_variance = (DEPTHS[:, None, None] / hp.nside2resol(4, arcmin=True)) ** 2
    variance = pixel_variance * shares * np.ones(192)
    skies = np.sqrt(variance) * rng.normal(size=(300, 3, 2, 192))
    model = DEPTHS if kind == "depths" else Variance(variance)
    pipeline = make_gilc(
        BARE, fields="EB", noise=model, lmax=3, ell_peaks=[0], ilc_bias=0
    )
    (eigenvalues,) = pipeline.fit(skies)["rank"].eigenvalues_
    assert_allclose(eigenvalues.mean(axis=-1), 1, atol=0.07)


def test_simulations_on_a_cut_sky_weigh_a_score_as_their_depths_do():
    rng = np.random.default_rng(0)
    maps = white(rng)
    first, second = (
        make_gilc(BARE, noise=model, mask=above(30, 32), threshold=1e3)
        .fit(maps)
        .score(maps, maps)
        for model in (DEPTHS, Simulations([white(rng) for _ in range(3)]))
    )
    assert second == pytest.approx(first, rel=0.15)


def test_spectra_may_start_at_the_quadrupole():
    maps, spectra = red(np.random.default_rng(0)), WHITE * ONE_OVER_F
    spectra[:, :2] = spectra[:, 2:3]
    first, second = (
        make_gilc(BARE, noise=model).fit(maps)["rank"].eigenvalues_[0]
        for model in (Spectra(spectra), Spectra(spectra[:, 2:], lmin=2))
    )
    assert_array_equal(first, second)
