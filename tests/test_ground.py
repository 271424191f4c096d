"""Ground channels beside a satellite's: their atmosphere, and that they do no harm."""

import healpy as hp
import numpy as np
import pytest
from helpers import ARCMIN, PLANCK, TRIO, rms
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from gilc_sklearn import GILCWarning, Instrument, make_gilc, make_ilc
from gilc_sklearn._algebra.borrowing import around_subset
from gilc_sklearn._algebra.filters import constrained_filter
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.noise import Atmosphere, Simulations

SIMONS = Instrument.preset("so_sat")
BOTH = PLANCK + SIMONS
X, Y, Z = hp.pix2vec(32, np.arange(12288))


def test_an_atmosphere_has_its_knee_slope_and_correlation():
    model = Atmosphere([0, 20, 40], [-3, -2, -3], pol_knees=10, correlation=0.8)
    maps = make_sky(TRIO, 32, fields="TEB", noise=model, random_state=0).noise
    ell, white = np.arange(10, 65), (TRIO.depths * ARCMIN) ** 2

    def over(a, b, field, expected):
        return np.average(
            hp.anafast(maps[a], maps[b], lmax=64)[field, 10:] / expected, weights=ell
        )

    second, third = white[1] * (ell / 20) ** -2.0, white[2] * (ell / 40) ** -3.0
    found = [
        over(0, 0, 0, white[0]),
        over(1, 1, 0, white[1] + second),
        over(2, 2, 0, white[2] + third),
        over(2, 2, 2, 2 * white[2] * (1 + (ell / 10) ** -3.0)),
    ]
    assert_allclose(found, 1, rtol=0.08)
    assert over(1, 2, 0, 0.8 * np.sqrt(second * third)) == pytest.approx(1, rel=0.25)


def test_an_atmosphere_with_hits_whitens_as_its_realisations_do():
    model = Atmosphere(
        [0, 30, 30], -1.5, correlation=0.9, hits=[None, 1.2 + Z, 1.2 + Z]
    )
    sky, *others = (make_sky(TRIO, 32, noise=model, random_state=s) for s in range(9))
    options = {"ell_peaks": [0], "fwhm": 2400, "deproject": (), "threshold": 2}
    found, expected = (
        make_gilc(TRIO, noise=each, **options).fit(sky.total)["rank"].eigenvalues_[0]
        for each in (model, Simulations([other.noise for other in others]))
    )
    assert np.median(np.abs(np.log(found / expected))) < 0.08
    north, south = (sky.noise[1, part].var() for part in (Z > 0.8, Z < -0.8))
    assert south / north == pytest.approx(2.1 / 0.29, rel=0.3)


def test_the_presets_are_the_published_ones():
    large = Atmosphere.preset(
        "so_lat", PLANCK + Instrument.preset("so_lat"), hits=1 + Z
    )
    # At 145 GHz, 12000 µK²·s over 8 bands' worth of tubes, against (6.7 µK·√s)².
    assert (1000 / large.knees[12]) ** large.slopes[12] == pytest.approx(
        12000 / 8 / 6.7**2
    )
    assert not large.knees[:9].any()
    assert [large.correlation[11, c] for c in (4, 10, 11, 12)] == [0, 0, 1, 0.9]
    assert [hits is None for hits in large.hits] == [True] * 9 + [False] * 6
    with pytest.raises(ValueError, match="with channels="):
        Atmosphere.preset("so_sat", Instrument.preset("litebird") + SIMONS)


@pytest.mark.parametrize(
    "params", [{"knees": -5}, {"slopes": 3}, {"correlation": 1.5}, {"knees": [1, 2]}]
)
def test_a_bad_atmosphere_is_refused(params):
    with pytest.raises(ValueError, match=next(iter(params))):
        make_sky(TRIO, 8, noise=Atmosphere(**{"knees": 30} | params)).noise  # noqa: B018


@given(st.integers(0, 2**32))
def test_a_step_from_a_subset_is_taken_only_if_it_is_significant(seed):
    rng, subset, cmb = np.random.default_rng(seed), np.arange(5) < 3, np.ones((5, 1))
    root = rng.normal(size=(5, 9))
    own, block = root @ root.T, np.ix_(subset, subset)
    padded = np.r_[constrained_filter(own[block], cmb[:3])[0], 0, 0]
    for n_modes, expected in ((1e-3, padded), (1e14, constrained_filter(own, cmb)[0])):
        total, _ = around_subset(
            n_modes * own, np.eye(5), cmb, subset, n_modes * own[block]
        )
        assert_allclose(constrained_filter(total, cmb)[0], expected, atol=1e-4)


def joined_over_alone(seen, model=None):
    errors = []
    for seed in (0, 2):
        sky = make_sky(BOTH, 32, noise=model, random_state=seed)
        options = {
            "mask": [None] * 9 + [seen] * 6,
            "footprints": "each",
            "noise": model,
        }
        alone = make_gilc(PLANCK, adaptive=True).fit_transform(sky.total[:9])
        joined = make_gilc(BOTH, adaptive=True, **options).fit_transform(sky.total)
        truth = (sky.foregrounds + sky.sz)[3]
        errors.append([(maps[3] - truth)[Z < -0.55].var() for maps in (joined, alone)])
    return np.sqrt(np.divide(*np.sum(errors, axis=0)))


def test_deep_channels_on_a_patch_lower_the_error():
    assert joined_over_alone(Z < -0.35) < 0.95


def test_channels_under_an_atmosphere_do_no_harm():
    assert joined_over_alone(None, Atmosphere([0] * 9 + [300] * 6)) < 1.05


def test_a_patch_with_a_wide_beam_leaks_no_cmb_and_draws_no_warning():
    sky, seen = make_sky(BOTH, 32, random_state=0), Z < -0.5
    pipeline = make_ilc(BOTH, mask=[None] * 9 + [seen] * 6, footprints="each").fit(
        sky.total
    )
    assert rms((pipeline.transform(sky.cmb) - sky.cmb[-2])[seen]) < 2e-3 * sky.cmb.std()


def test_cancelling_a_cmb_that_is_not_there_is_noticed():
    radio = Instrument([0.04, 0.05, 0.06, 0.08], 240, 1e4, units="K_RJ")
    maps = make_sky(radio, 16, random_state=0).total
    with pytest.warns(GILCWarning, match=r"deproject=\(\)"):
        make_gilc(radio).fit(maps)
    make_gilc(radio, deproject=()).fit(maps)
