"""Channels that lost modes to a filter: stated, restored, simulated and noticed."""

import pickle
from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from helpers import PLANCK, above, beam, filtered, mismatch, rms, write
from numpy.testing import assert_allclose, assert_array_equal
from pixell import curvedsky, enmap

from gilc_sklearn import (
    GILCWarning,
    Instrument,
    ModeCut,
    NeedletTransform,
    load_pipeline,
    load_run,
    make_gilc,
    make_ilc,
    read_beam,
    results,
    save_pipeline,
)
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.model_selection import ResampledSkies
from gilc_sklearn.noise import Atmosphere, Simulations

ELL, ORDERS = np.arange(65), hp.Alm.getlm(64)[1]
HIGH_PASS, HIGH = ELL**4 / (ELL**4 + 12.0**4), above(20, 32)
SPACE = Instrument([30, 70, 100, 217, 353], [120, 90, 80, 60, 60], [60, 60, 30, 30, 90])
PLAIN = SPACE + Instrument([93, 145], [150, 70], 5)
GRID = enmap.fullsky_geometry(np.pi / 96)


def ground(**stated):
    return replace(
        PLAIN, **{key: [None] * 5 + [value] * 2 for key, value in stated.items()}
    )


def test_instruments_add_up():
    both = replace(SPACE, calibration_errors=0.01) + replace(
        SPACE, pol_depths=7, ell_ranges=[(5, None)] * 5
    )
    assert both.names[::5] == ("30GHz-1", "30GHz-2")
    assert_allclose(both.pol_depths[::5], [60 * np.sqrt(2), 7])
    assert_allclose(both.calibration_errors[::5], [0.01, 0])
    assert both.ell_ranges[::5] == (None, (5, None))
    assert pickle.loads(pickle.dumps(both)) == both != SPACE + SPACE
    with pytest.raises(ValueError, match="both have depths"):
        SPACE + Instrument([90], 10)


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        ({"transfers": ELL}, "between 0 and about 1"),
        ({"ell_ranges": (30,)}, "a pair"),
        ({"ell_ranges": (40, 20)}, "ℓ_max"),
        ({"ell_ranges": (100, None)}, "No needlet band lies within"),
        ({"mode_cuts": ModeCut(m=40)}, "no mode up to lmax"),
        ({"mode_cuts": 90}, "ModeCut"),
        ({"mode_cuts": ModeCut(lx=9)}, "only a CAR map has"),
    ],
)
def test_bad_filters_are_refused(stated, message):
    maps = make_sky(PLAIN, 16, random_state=0).total
    with pytest.raises((ValueError, TypeError), match=message):
        make_gilc(ground(**stated)).fit(maps)


def test_a_filter_given_as_a_beam_is_sent_to_its_place():
    with pytest.raises(ValueError, match="transfers="):
        Instrument([90], [HIGH_PASS])


def test_simulated_skies_filter_the_signal_and_not_the_noise():
    whole = make_sky(PLAIN, 32, random_state=0)
    sky = make_sky(
        ground(transfers=HIGH_PASS, mode_cuts=ModeCut(m=3)), 32, random_state=0
    )
    alm = hp.almxfl(hp.map2alm(whole.cmb[5], 64, iter=6), HIGH_PASS) * (ORDERS >= 3)
    assert mismatch(sky.cmb[5], hp.alm2map(alm, 32)) < 1e-6
    assert_array_equal(sky.noise, whole.noise)
    assert_array_equal(sky.total[:5], whole.total[:5])


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize(
    "stated",
    [{"transfers": HIGH_PASS}, {"mode_cuts": ModeCut(m=6)}],
    ids=["T_ℓ", "low m"],
)
def test_the_cmb_cancels_or_comes_back_whole(stated, adaptive):
    both, options = ground(**stated), {"adaptive": adaptive, "output_fwhm": 150}
    sky = make_sky(both, 32, random_state=0)
    gnilc, ilc = (
        make(both, **options).fit(sky.total) for make in (make_gilc, make_ilc)
    )
    assert rms(gnilc.transform(sky.cmb)[2]) < 2e-3 * rms(sky.cmb[2])
    assert (
        mismatch(
            ilc.transform(sky.cmb), filtered(sky.cmb[4], beam(150, 64) / beam(60, 64))
        )
        < 2e-3
    )


def test_a_filtered_channels_output_has_the_beam_that_is_reported():
    both, whole = ground(transfers=HIGH_PASS), make_sky(PLAIN, 32, random_state=0)
    sky = make_sky(both, 32, random_state=0)
    for fwhm, expected in ((None, beam(70, 64) * HIGH_PASS), (150, beam(150, 64))):
        pipeline = make_gilc(both, adaptive=True, output_fwhm=fwhm).fit(sky.total)
        assert_allclose(results.output_beam(pipeline)[6], expected, atol=1e-9)
        truth = filtered(whole.foregrounds[6], expected / beam(70, 64))
        assert mismatch(pipeline.transform(sky.total)[6], truth) < 0.05


def test_stripes_are_pixells_and_come_back_from_the_other_channels():
    sky, cut = make_sky(PLAIN, 32, random_state=0), ModeCut(lx=9, ly=5)

    def given(maps):
        strips = curvedsky.alm2map(
            hp.map2alm(maps, 64, iter=4, pol=False),
            enmap.zeros((7, *GRID[0]), GRID[1]),
            spin=0,
        )
        patch = strips[5:, 10:50, 20:150]
        ly, lx = np.abs(patch.lmap())
        return [
            *strips[:5],
            *enmap.ifft(enmap.fft(patch) * ((lx >= cut.lx) & (ly >= cut.ly))).real,
        ], strips

    step = NeedletTransform(ground(mode_cuts=cut), footprints="each").fit(
        given(sky.total)[0]
    )
    striped, whole = given(sky.cmb)
    found = step.inverse_transform(step.transform(striped))[6, 14:46, 26:144]
    assert np.std(striped[6] - whole[6, 10:50, 20:150]) > 0.3 * whole.std()
    assert np.std(found - whole[6, 14:46, 26:144]) < 2e-3 * whole.std()


def test_a_channel_has_no_say_outside_its_range():
    both, sky = ground(ell_ranges=(14, 50)), make_sky(PLAIN, 32, random_state=0)
    junk = filtered(1e3 * sky.cmb[0][::-1], 1.0 * ((ELL < 14) | (ELL > 50)))
    pipeline = make_gilc(both, n_iter=4)
    expected = pipeline.fit_transform(sky.total)
    used = pipeline[0].windows_[pipeline[0].channels_[:, 5]].any(axis=0)
    assert_array_equal(np.flatnonzero(used)[[0, -1]], [15, 49])
    spoilt = sky.total + junk * np.c_[[0] * 5 + [1] * 2]
    assert mismatch(pipeline.fit_transform(spoilt)[:5], expected[:5]) < 1e-3


def test_a_filter_that_all_share_is_undone_only_as_far_as_is_safe():
    shared = replace(PLAIN, transfers=[HIGH_PASS] * 7)
    sky, whole = (make_sky(each, 32, random_state=0) for each in (shared, PLAIN))
    pipeline = make_ilc(shared, output_fwhm=150).fit(sky.total)
    expected = (
        beam(150, 64)
        * np.minimum(2 * HIGH_PASS / HIGH_PASS[-1], 1)
        * (HIGH_PASS > 0.01)
    )
    assert_allclose(results.output_beam(pipeline), expected, atol=1e-9)
    assert (
        mismatch(
            pipeline.transform(sky.cmb), filtered(whole.cmb[4], expected / beam(60, 64))
        )
        < 2e-3
    )


def test_modes_that_no_channel_kept_are_named():
    maps = make_sky(replace(PLAIN, mode_cuts=ModeCut(m=2)), 16, random_state=0).total
    with pytest.warns(GILCWarning, match="Every channel has lost"):
        NeedletTransform(replace(PLAIN, mode_cuts=ModeCut(m=2))).fit(maps)
    south = hp.pix2vec(16, np.arange(3072))[2] < 0
    step = NeedletTransform(
        ground(mode_cuts=ModeCut(m=2)), mask=[south] * 5 + [None] * 2, footprints="each"
    )
    with pytest.warns(GILCWarning, match="5.% of the sky was seen only by filtered"):
        step.fit(maps)


@pytest.mark.parametrize(
    "stated",
    [{"transfers": HIGH_PASS}, {"mode_cuts": ModeCut(m=4)}],
    ids=["T_ℓ", "low m"],
)
def test_the_noise_model_follows_the_restored_modes(stated):
    """Noise that a filtered channel takes from others must not pass for foregrounds."""
    both = ground(**stated)
    sky = make_sky(both, 32, random_state=0)
    draws = [make_sky(both, 32, random_state=seed).noise for seed in range(1, 7)]
    options = {"ell_peaks": [0], "ilc_bias": 0}
    found, expected = (
        make_gilc(both, noise=model, **options).fit(sky.total)["rank"].eigenvalues_[0]
        for model in (None, Simulations(draws))
    )
    assert_allclose(found, expected, rtol=0.25)


def test_a_filtered_channel_is_calibrated():
    both = replace(ground(transfers=HIGH_PASS), calibration_errors=0.01)
    sky, gains = make_sky(both, 32, random_state=0), np.c_[[1] * 6 + [1.02]]
    pipeline = make_gilc(both, adaptive=True).fit(sky.total * gains)
    assert pipeline[0].gains_[6] / pipeline[0].gains_[5] == pytest.approx(
        1.02, abs=0.003
    )
    assert rms(pipeline.transform(sky.cmb * gains)[6]) < 0.005 * rms(sky.cmb[2])


def test_resampled_skies_are_filtered_as_the_data_are():
    both = ground(transfers=HIGH_PASS, mode_cuts=ModeCut(m=3))
    maps = make_sky(both, 32, random_state=0).total
    cmb = ResampledSkies(make_gilc(both).fit(maps), maps, [0]).component("cmb")[0]
    alm = hp.map2alm(np.asarray(cmb[4]), 64, iter=6)
    expected = hp.almxfl(alm, HIGH_PASS * beam(70, 64) / beam(60, 64)) * (ORDERS >= 3)
    assert mismatch(cmb[6], hp.alm2map(expected, 32)) < 1e-3


def test_a_run_file_states_filters_and_an_atmosphere(tmp_path):
    both = ground(transfers=HIGH_PASS, mode_cuts=ModeCut(m=2), ell_ranges=(8, None))
    hits = 2 + hp.pix2vec(32, np.arange(12288))[0]
    model = Atmosphere.preset(
        "so_sat", both, channels=both.names[5:], hits=hits, filtered=True
    )
    maps = make_sky(both, 32, noise=model, random_state=0).total
    np.savetxt(tmp_path / "tl.txt", np.c_[ELL, HIGH_PASS])
    assert_array_equal(read_beam(tmp_path / "tl.txt"), HIGH_PASS)
    write(tmp_path / "hits.fits", hits)
    text = '[atmosphere]\npreset = "so_sat"\nfiltered = true\n'
    text += 'channels = ["93GHz", "145GHz"]\n'
    text += '[output]\nfolder = "out"\n'
    for c, values in enumerate(maps):
        write(tmp_path / f"{c}.fits", values)
        text += f'[[channels]]\nmap = "{c}.fits"\nfrequency = {both.frequencies[c]}\n'
        text += f"beam = {both.beams[c]}\ndepth = {both.depths[c]}\n"
        text += 'transfer = "tl.txt"\nhits = "hits.fits"\n' * (c > 4)
        text += "ell_range = [8, inf]\nmode_cut = { m = 2 }\n" * (c > 4)
    (tmp_path / "run.toml").write_text(text)
    pipeline, sky = load_run(tmp_path / "run.toml")
    expected = make_gilc(both, noise=model).fit_transform(maps)
    assert mismatch(pipeline.fit_transform(sky), expected) < 1e-5
    save_pipeline(tmp_path / "saved.gilc", pipeline)
    loaded = load_pipeline(tmp_path / "saved.gilc")
    assert loaded[0].instrument == both
    assert mismatch(loaded.transform(sky), expected) < 1e-5
    assert mismatch(loaded.fit_transform(sky), expected) < 1e-5


@pytest.mark.parametrize(
    "seen", [None, hp.pix2vec(32, np.arange(12288))[2] < -0.4], ids=["whole", "patch"]
)
@pytest.mark.parametrize(
    "stated",
    [{"transfers": HIGH_PASS}, {"mode_cuts": ModeCut(m=8)}],
    ids=["T_ℓ", "low m"],
)
def test_an_unstated_filter_is_named(stated, seen):
    maps = make_sky(ground(**stated), 32, random_state=0).total
    options = {"mask": [None] * 5 + [seen] * 2, "footprints": "each"}
    with pytest.warns(
        GILCWarning, match=r"see, 93GHz holds [^G]*145GHz holds [^G]* transfers="
    ):
        make_gilc(PLAIN, **options).fit(maps)
    make_gilc(ground(**stated), **options).fit(maps)  # any warning fails the test


def test_a_mild_filter_is_named_too(sky):
    maps = sky.total.copy()
    maps[4] -= filtered(maps[4], 9 / (ELL**2 + 9))
    with pytest.warns(GILCWarning, match="143GHz holds 3.% at ℓ = 2"):
        make_gilc(PLANCK).fit(maps)


def test_a_cut_may_come_before_or_after_the_mask():
    """Either way the CMB cancels, though a cut reaches along the whole of a ring."""
    both, seen = (
        ground(mode_cuts=ModeCut(m=3)),
        hp.pix2vec(32, np.arange(12288))[0] < 0.5,
    )
    sky = make_sky(both, 32, random_state=0)
    pipeline = make_gilc(both, mask=seen).fit(sky.total)
    masked_first = make_sky(PLAIN, 32, random_state=0).cmb * seen
    for values in masked_first[5:]:
        values -= hp.alm2map(
            hp.map2alm(values, 95, mmax=2, iter=3), 32, mmax=2, lmax=95
        )
    for cmb in (sky.cmb, masked_first):
        assert rms(pipeline.transform(cmb)[6, seen]) < 0.02 * rms(sky.cmb[2])


def test_one_filter_may_serve_every_channel():
    assert replace(PLAIN, transfers=HIGH_PASS, ell_ranges=(9, None)) == replace(
        PLAIN, transfers=[HIGH_PASS] * 7, ell_ranges=[(9, None)] * 7
    )


@pytest.mark.parametrize("cut_off", [False, True])
def test_a_transfer_function_may_act_on_the_observed_sky_alone(cut_off):
    sky, seen = (
        make_sky(PLAIN, 32, random_state=0),
        hp.pix2vec(32, np.arange(12288))[2] < -0.2,
    )

    def given(maps):
        if cut_off:
            return [*maps[:5], *(filtered(m * seen, HIGH_PASS) for m in maps[5:])]
        return [*maps[:5], *(m - filtered(m * seen, 1 - HIGH_PASS) for m in maps[5:])]

    options = {"mask": [None] * 5 + [seen] * 2, "footprints": "each", "adaptive": True}
    pipeline = make_gilc(ground(transfers=HIGH_PASS), **options).fit(given(sky.total))
    assert rms(pipeline.transform(given(sky.cmb))[6, seen]) < 3e-3 * rms(sky.cmb[2])


@pytest.mark.parametrize("adaptive", [False, True])
def test_a_cut_that_is_stated_too_wide_does_no_harm(adaptive):
    sky = make_sky(ground(mode_cuts=ModeCut(m=2)), 32, random_state=0)
    options = {
        "adaptive": adaptive,
        "ell_peaks": [0, 24, 64],
    }  # one band is wholly lost
    errors = [
        rms((make_ilc(each, **options).fit_transform(maps) - sky.cmb[4])[HIGH])
        for each, maps in (
            (ground(mode_cuts=ModeCut(m=30)), sky.total),
            (SPACE, sky.total[:5]),
        )
    ]
    assert errors[0] < 1.3 * errors[1]


@pytest.mark.parametrize(("stated", "true"), [(0, 1), (0, 3), (4, 5)])
def test_one_lost_order_is_named(stated, true):
    maps = make_sky(ground(mode_cuts=ModeCut(m=true)), 32, random_state=0).total
    with pytest.warns(GILCWarning, match=r"93GHz holds \d+% at [mℓ] ="):
        make_gilc(ground(mode_cuts=ModeCut(m=stated))).fit(maps)


def test_a_score_does_not_count_what_a_range_leaves_out():
    sky = make_sky(PLAIN, 32, random_state=0)
    scores = [
        make_gilc(each, ell_peaks=[0, 20, 64])
        .fit(sky.total)
        .score(sky.total, sky.foregrounds)
        for each in (ground(ell_ranges=(20, None)), PLAIN)
    ]
    assert scores[0] > 3 * scores[1]
