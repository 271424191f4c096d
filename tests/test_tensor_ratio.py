"""The B-mode ILC, its parts, and the way from its map to r."""

import json
from functools import cache

import healpy as hp
import numpy as np
import pytest
from helpers import PLANCK, TRIO, above, filtered, random_alm, rms
from numpy.testing import assert_allclose
from scipy import stats

from gilc_sklearn import (
    ComponentUnion,
    GILCWarning,
    Instrument,
    make_b_mode_ilc,
    make_gilc,
    make_ilc,
    write_sky,
)
from gilc_sklearn._algebra.likelihood import posterior
from gilc_sklearn._cli.main import main
from gilc_sklearn._masks.pure_modes import PureModes
from gilc_sklearn._pixels import Healpix, Pixelisation
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.noise import White
from gilc_sklearn.results import tensor_ratio

SIX = Instrument([40, 68, 100, 140, 235, 337], 60, [6, 3, 1.5, 1.5, 3, 6])
HIGH = above(25, 16)
FEW_MODES = pytest.mark.filterwarnings("ignore:Only .* modes are used")


@cache
def fitted():
    sky = make_sky(SIX, 16, fields="EB", random_state=0)
    return make_b_mode_ilc(SIX, mask=HIGH).fit(sky.total), sky


def test_the_posterior_of_a_few_modes_is_the_inverse_gamma():
    grid, density, best = posterior(
        np.array([3.0]),
        np.array([40.0]),
        np.array([1.0]),
        np.array([[1.0]]),
        np.zeros(1),
    )
    assert best[0] == pytest.approx(2)
    assert_allclose(density, stats.invgamma(19, scale=60).pdf(1 + grid), atol=1e-3)


def test_pure_modes_are_blind_to_the_masked_sky():
    modes, rng = PureModes.within(Healpix(16), HIGH, 16, 1e-3), np.random.default_rng(0)
    stokes = np.array(hp.alm2map_spin(random_alm(rng, 16, 2), 16, 2, 16))
    whole, hidden = (
        modes.amplitudes(hp.map2alm_spin(stokes * part, 2, 16)[1], 16)
        for part in (1, ~HIGH)
    )
    assert rms(hidden) < 0.03 * rms(whole)
    assert rms(whole) == pytest.approx(1, abs=0.25)


def test_a_bright_tensor_signal_is_measured_and_none_is_not_detected():
    for r in (0.0, 0.1):
        sky = make_sky(SIX, 32, fields="EB", r=r, random_state=0)
        pipeline = make_b_mode_ilc(SIX, mask=HIGH).fit(sky.total)
        found = tensor_ratio(pipeline, sky.total, HIGH, 0, n_draws=4)
        assert abs(found.r - r) < 2.5 * found.sigma < 0.08
        assert found.r < found.upper_limit(0.9) < found.upper_limit(0.99)
        assert not found.pixel_window


@FEW_MODES
def test_free_lensing_widens_the_posterior():
    pipeline, sky = fitted()
    known, free = (
        tensor_ratio(pipeline, sky.total, HIGH, 0, n_draws=3, lensing=lensing)
        for lensing in ("known", "free")
    )
    assert known.lensing == 1 != free.lensing
    assert free.sigma > known.sigma


@FEW_MODES
def test_a_spectrum_that_the_model_cannot_fit_is_reported():
    pipeline, sky = fitted()
    spike = make_sky(SIX, 16, fields="EB", r=30, random_state=1).cmb
    ring = 1.0 * (abs(np.arange(33) - 11) < 2)
    e, b = hp.map2alm_spin(spike[0], 2, 32)
    spike = np.array(hp.alm2map_spin([0 * e, hp.almxfl(b, ring)], 16, 2, 32))
    with pytest.warns(GILCWarning, match="fits the B spectrum badly"):
        tensor_ratio(pipeline, sky.total + spike, HIGH, 0, n_draws=3)


@pytest.mark.slow
def test_over_many_skies_r_is_unbiased_and_scatters_as_stated():
    pulls = []
    for seed in range(10):
        sky = make_sky(SIX, 32, fields="EB", r=0.02, random_state=seed)
        pipeline = make_b_mode_ilc(SIX, mask=HIGH).fit(sky.total)
        found = tensor_ratio(pipeline, sky.total, HIGH, seed, n_draws=4)
        pulls.append((found.r - 0.02) / found.sigma)
    assert abs(np.mean(pulls)) < 0.75
    assert 0.55 < np.std(pulls) < 1.5


@pytest.mark.slow
def test_e_shows_whether_the_maps_have_a_pixel_window(data):
    window = hp.read_cl(data / "pixel_windows/pixel_window_n0128.fits")[1][:257:2]
    sky = make_sky(SIX, 64, fields="EB", random_state=0)
    averaged = [
        hp.alm2map_spin(
            [hp.almxfl(a, window) for a in hp.map2alm_spin(m, 2, 128)], 64, 2, 128
        )
        for m in sky.component("foregrounds", "cmb")
    ]
    for maps, has_window in ((sky.total, False), (averaged + sky.noise, True)):
        found = tensor_ratio(make_b_mode_ilc(SIX).fit(maps), maps, HIGH, 0, n_draws=3)
        assert found.pixel_window is has_window


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask": HIGH / 2}, "only 0 and 1"),
        ({"lensing": "none"}, "lensing='none' is unknown"),
        ({"ell_range": (20, 29)}, "Widen ell_range"),
        ({"n_draws": 1}, "n_draws must be"),
    ],
)
def test_bad_options_are_refused(options, message):
    pipeline, sky = fitted()
    with pytest.raises(ValueError, match=message):
        tensor_ratio(pipeline, sky.total, **options)


def test_too_few_modes_are_reported():
    pipeline, sky = fitted()
    with pytest.warns(GILCWarning, match="r may be far too low"):
        tensor_ratio(pipeline, sky.total, n_draws=2, ell_range=(2, None))


def test_only_a_polarised_cmb_gives_r(sky):
    with pytest.raises(ValueError, match="make_b_mode_ilc"):
        tensor_ratio(make_ilc(PLANCK).fit(sky.total), sky.total)


def test_weighing_foregrounds_trades_them_for_noise():
    sky = fitted()[1]
    plain, weighed = (
        make_b_mode_ilc(SIX, foreground_weight=k).fit(sky.total) for k in (1, 30)
    )
    for name, sign in (("foregrounds", -1), ("noise", 1)):
        before, after = (
            rms(p.transform(getattr(sky, name)).ravel()) for p in (plain, weighed)
        )
        assert sign * (after - before) > 0


def test_a_donut_window_spares_the_signal(sky):
    high = 1.0 * (np.arange(65) > 24)
    true = filtered(sky.cmb[-1], high)
    losses = []
    for donut in (False, True):
        pipeline = make_ilc(
            PLANCK, ell_peaks=[0, 24, 64], ilc_bias=[0, 0.2, 0.2], donut=donut
        )
        found = filtered(pipeline.fit_transform(sky.total), high)
        losses.append(1 - found @ true / (true @ true))
    assert losses[0] > 0.03
    assert abs(losses[1]) < losses[0] / 4


def test_mexican_needlets_have_their_shape(sky):
    needlets = make_ilc(PLANCK, windows="mexican", ell_peaks=[0, 20, 21, 22, 64])[0]
    window = needlets.fit(sky.total).windows_[2]
    squared = (
        np.arange(65) * np.arange(1, 66) / (window.argmax() * (window.argmax() + 1))
    )
    assert_allclose(window / window.max(), squared * np.exp(1 - squared), atol=0.04)


def test_litebirds_22_channels_are_as_deep_as_its_15_frequencies():
    full, merged = map(Instrument.preset, ("litebird_22", "litebird"))
    weights = (full.frequencies == merged.frequencies[:, None]) @ full.depths**-2.0
    assert_allclose(weights**-0.5, merged.depths, rtol=0.01)


@pytest.mark.parametrize("adaptive", [False, True])
def test_a_union_gives_each_pipelines_maps_from_one_analysis(adaptive, monkeypatch):
    maps, calls = make_sky(TRIO, 16, random_state=0).total, []
    options = {"adaptive": adaptive, "ilc_bias": 0.1, "noise": White([90, 70, 40])}
    expected = {
        "foregrounds": make_gilc(TRIO, **options).fit_transform(maps),
        "y": make_ilc(TRIO, preserve="sz", **options).fit_transform(maps),
    }
    analyse = Pixelisation.analyse
    monkeypatch.setattr(
        Pixelisation, "analyse", lambda *a: calls.append(1) or analyse(*a)
    )
    union = ComponentUnion(make_gilc(TRIO, **options), {"y": {"preserve": "sz"}})
    found = union.fit_transform(maps)
    assert len(calls) == len(TRIO)
    for name, values in expected.items():
        for same in (found[name], union.transform(maps)[name]):
            assert_allclose(same, values, atol=1e-9 * values.std())
    with pytest.raises(ValueError, match="Did you mean 'preserve'"):
        union.set_params(components={"y": {"preserve": "sz", "preserved": 1}}).fit(maps)


@pytest.mark.slow
@FEW_MODES
def test_a_run_file_gives_the_r_of_the_functions(tmp_path, capsys):
    maps = fitted()[1].total
    write_sky(tmp_path / "sky.fits", maps, SIX)
    hp.write_map(tmp_path / "mask.fits", 1.0 * HIGH)
    text = '[output]\nfolder = "out"\n[needlets]\nfields = "EB"\n'
    text += '[tensor_ratio]\nmask = "mask.fits"\ndraws = 2\n'
    for ghz, depth in zip(SIX.frequencies, SIX.depths, strict=True):
        text += f'[[channels]]\nmap = "sky.fits"\nfrequency = {ghz}\nbeam = 60\n'
        text += f"depth = {depth}\n"
    (tmp_path / "run.toml").write_text(text)
    assert main(["run", str(tmp_path / "run.toml"), "--quiet"]) == 0
    pipeline = make_b_mode_ilc(SIX, mask=HIGH).fit(maps)
    expected = tensor_ratio(pipeline, maps, HIGH, 0, n_draws=2)
    found = json.loads((tmp_path / "out/tensor_ratio.json").read_text())
    assert found["r"] == pytest.approx(expected.r, abs=0.01 * expected.sigma)
    assert f"r < {expected.upper_limit():.2g}" in capsys.readouterr().out
    assert "the posterior of r" in (tmp_path / "out/report.html").read_text()
