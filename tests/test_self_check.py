"""A fit says so when the maps contradict the instrument. Any other warning fails."""

import itertools
from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from helpers import PLANCK, WMAP, above, beam, filtered, rms

from gilc_sklearn import GILCWarning, Instrument, NeedletTransform, make_gilc, make_ilc
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.model_selection import SkyScorer


@pytest.fixture(scope="module")
def maps():
    return make_sky(PLANCK, 64, random_state=0).total


@pytest.mark.parametrize("make", [make_gilc, make_ilc])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda m: 1.02 * m, r"100GHz: 1\.0(19|2\d) .* Check the calibration"),
        (lambda m: 1.3 * m, r"100GHz holds 1\.[23]\d* times.*unit"),
        (lambda m: 1e6 * m, r"100GHz holds .*(e\+0[56]) times.*unit"),
        (lambda m: filtered(m, beam(25, 128)), r"100GHz: 0\.9.* Check the beams"),
        (lambda m: hp.reorder(m, r2n=True), "100GHz .* ordering and its coordinates"),
        (hp.Rotator(coord="GE").rotate_map_pixel, "100GHz .* its coordinates"),
    ],
    ids=["gain", "K_RJ", "prefix", "beam", "ordering", "coordinates"],
)
def test_a_wrong_channel_is_named_with_its_likely_cause(maps, make, spoil, message):
    maps = maps.copy()
    maps[3] = spoil(maps[3])
    with pytest.warns(GILCWarning, match=message):
        make(PLANCK).fit(maps)


def test_faults_that_touch_several_channels(maps):
    with pytest.warns(GILCWarning, match="files were swapped"):
        make_gilc(PLANCK).fit(
            maps[[0, 1, 3, 2, 4, 5, 6, 7, 8]][[2, 1, 0, 3, 4, 5, 6, 7, 8]]
        )
    with pytest.warns(GILCWarning, match=r"CMB has 0\.[56]\d times its known power"):
        make_gilc(PLANCK).fit(0.78 * maps)
    smoothed = make_sky(replace(WMAP, beams=60), 64, random_state=0).total
    with pytest.warns(GILCWarning, match="beams"):
        make_gilc(replace(WMAP, beams=[120, 90, 60, 40, 20])).fit(smoothed)
    with pytest.warns(GILCWarning, match="radians"):
        NeedletTransform(
            replace(PLANCK, beams=np.radians(np.divide(PLANCK.beams, 60)))
        ).fit(maps)


def test_maps_with_no_pixel_window_are_noticed_and_can_be_declared():
    fine, coarse = (
        make_sky(PLANCK, nside, lmax=64, random_state=0) for nside in (64, 32)
    )
    signal, cmb = fine.total - fine.noise, fine.cmb

    def mixed(maps):
        return [hp.alm2map(hp.map2alm(m, 64), 32) for m in maps[:3]] + list(maps[3:])

    observed = [
        s + n
        for s, n in zip(
            mixed(signal), [*coarse.noise[:3], *fine.noise[3:]], strict=True
        )
    ]
    with pytest.warns(GILCWarning, match=r"Check that .*pixel_windows=False"):
        make_gilc(PLANCK, lmax=64).fit(observed)
    declared = make_gilc(PLANCK, lmax=64, pixel_windows=False).fit(observed)
    assert rms(declared.transform(mixed(cmb))[2]) < 2e-3 * rms(cmb[2])


def test_the_scorers_own_cmb_has_the_pixel_windows():
    fine = make_sky(PLANCK, 64, lmax=16, random_state=0).total
    maps = [hp.ud_grade(m, 8 if channel < 3 else 16) for channel, m in enumerate(fine)]
    pipeline = make_gilc(PLANCK, lmax=16).fit(maps)
    assert SkyScorer("cmb", channel=2)(pipeline, maps) > -0.005


@pytest.mark.parametrize("blank", [0, -32768, 7.5])
def test_unobserved_pixels_that_hold_a_number(maps, blank):
    maps, seen = maps.copy(), np.arange(49152) > 1500
    maps[4, ~seen] = blank
    with pytest.warns(GILCWarning, match=f"3.\\d% .* 143GHz are exactly {blank}"):
        NeedletTransform(PLANCK).fit(maps)
    NeedletTransform(PLANCK, mask=seen).fit(maps)
    NeedletTransform(PLANCK).fit(make_sky(PLANCK, 32, random_state=0).total.round())


def test_scales_that_every_channel_loses_are_named(maps):
    with pytest.warns(GILCWarning, match="cannot reach the input resolution"):
        NeedletTransform(Instrument([100, 143], 240)).fit(maps[:2])


def test_a_mask_says_what_it_keeps_and_what_coarse_pixels_cost(maps):
    needlets = NeedletTransform(mask=above(30, 64)).fit(maps)
    assert needlets.sky_fraction_ == pytest.approx(0.5, abs=0.01)
    holed = np.random.default_rng(0).uniform(size=12 * 256**2) > 0.05
    with pytest.warns(
        GILCWarning, match="keeps 95% .* nside 256, but only 44% .* nside 64"
    ):
        NeedletTransform(mask=holed).fit(maps)


PRESETS = ["planck_bluebook", "wmap", "litebird", "so_sat", "so_lat"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "case"),
    list(enumerate(itertools.product(PRESETS, ["T", "T", "TEB", "EB"], [0, 20, 50]))),
)
def test_sound_skies_raise_no_alarm(seed, case, recwarn):
    name, fields, cut = case
    instrument, nside = Instrument.preset(name), 64 if fields == "T" else 32
    maps = make_sky(instrument, nside, fields=fields, random_state=seed).total
    mask = above(cut, nside) if cut else None
    make_gilc(instrument, fields=fields, mask=mask, adaptive=seed % 2 == 1).fit(maps)
    assert [str(w.message) for w in recwarn if w.category is GILCWarning] == []
