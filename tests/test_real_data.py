"""WMAP's foregrounds, against each band less Planck's SMICA map of the CMB."""

from dataclasses import replace
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from helpers import above, beam, filtered, rms

from gilc_sklearn import GILCWarning, Instrument, make_gilc, read_sky
from gilc_sklearn._cli.main import main
from gilc_sklearn._runs.run_file import read_run_file
from gilc_sklearn.noise import White

HIGH = above(20, 128)
SMOOTHED_WMAP = Instrument([22.8, 33.0, 40.7, 60.8, 93.5], beams=60, depths=400)


@pytest.fixture(scope="module")
def paths(data):
    return [
        data / f"wmap9/wmap_band_smth_imap_r7_9yr_{band}_v5.fits"
        for band in ("K", "Ka", "Q", "V", "W")
    ]


@pytest.fixture(scope="module")
def compare(data, paths):
    """Return a function that gives each band's rms difference, and W's correlation."""
    smica = 1e6 * hp.read_map(data / "planck2015/CMB_I_SMICA_128_R2.00.fits")
    smica = filtered(smica, beam(60, 256) / beam(5, 256))
    expected = (
        np.array([filtered(1e3 * hp.read_map(path), np.ones(257)) for path in paths])
        - smica
    )

    def compare(foregrounds, region=HIGH):
        def cleaned(values):
            cut = np.where(region, np.asarray(values, float), hp.UNSEEN)
            return np.asarray(hp.remove_dipole(cut))[region]

        differences = rms([cleaned(values) for values in foregrounds - expected])
        return differences, np.corrcoef(cleaned(foregrounds[4]), cleaned(smica))[0, 1]

    return compare


@pytest.mark.parametrize(
    "noise", [None, White(smoothed=True)], ids=["white", "smoothed"]
)
def test_five_wmap_bands(paths, compare, noise):
    sky = read_sky(paths, SMOOTHED_WMAP)
    differences, correlation = compare(
        make_gilc(SMOOTHED_WMAP, noise=noise).fit_transform(sky)
    )
    assert differences.max() < 9.5
    assert abs(correlation) < 0.05
    assert compare(np.asarray(sky))[1] > 0.9


def test_the_lower_error_settings_do_no_harm(paths, compare):
    sky = read_sky(paths, SMOOTHED_WMAP)
    default, tuned = (
        compare(
            make_gilc(
                SMOOTHED_WMAP, noise=White(smoothed=True), **settings
            ).fit_transform(sky)
        )
        for settings in ({}, {"weighting": "cmb", "gain": "wiener"})
    )
    assert tuned[0].mean() < default[0].mean()
    assert tuned[0].max() < default[0].max()
    assert abs(tuned[1]) < 0.05


def test_seven_maps_from_one_run_file(compare, tmp_path, capsys, monkeypatch, data):
    monkeypatch.setenv("GILC_DATA", str(data))
    monkeypatch.setattr("gilc_sklearn._cli.report.load_plotting", lambda: None)
    run_file = Path(__file__).parents[1] / "examples/wmap_planck.toml"
    assert main(["run", str(run_file), "--output", str(tmp_path), "--quiet"]) == 0
    assert capsys.readouterr().err == ""
    differences, correlation = compare(
        hp.read_map(tmp_path / "foregrounds.fits", field=range(5))
    )
    assert differences.max() < 9.5
    assert abs(correlation) < 0.05


@pytest.fixture
def seven_maps(data, monkeypatch):
    monkeypatch.setenv("GILC_DATA", str(data))
    run = read_run_file(Path(__file__).parents[1] / "examples/wmap_planck.toml")
    instrument = run.instrument()
    sky = read_sky(run.each("map"), instrument, **run.reading_options())
    noise = White(smoothed=run.each("smoothed_noise", False))
    del run.parameters["adaptive"]
    return instrument, sky, run.parameters | {"noise": noise}


def test_the_adaptive_method_is_nearer_to_smica(compare, seven_maps):
    instrument, sky, params = seven_maps

    def ratios(mask, *regions):
        outputs = [
            make_gilc(instrument, adaptive=on, mask=mask, **params).fit_transform(sky)[
                :5
            ]
            for on in (False, True)
        ]
        return [
            np.divide(*(compare(m, r)[0][2:] for m in outputs[::-1])) for r in regions
        ]

    high, plane = ratios(None, HIGH, ~above(10, 128))
    assert high.max() < 0.87
    assert plane.max() < 1
    assert ratios(HIGH, HIGH)[0].max() < 1


@pytest.mark.parametrize("adaptive", [False, True])
def test_gain_errors_and_the_dipole_in_the_real_maps(compare, seven_maps, adaptive):
    instrument, sky, params = seven_maps
    told = replace(instrument, calibration_errors=0.01)
    dipole = (
        3366.6
        * hp.ang2vec(264, 48.25, lonlat=True)
        @ hp.pix2vec(128, np.arange(196608))
    )
    gains = 1 + 0.01 * np.random.default_rng(0).normal(size=(7, 1))
    spoilt = gains * (sky + np.outer(instrument.response("cmb"), dipole))

    def distances(instrument, maps, gains=1):
        output = make_gilc(instrument, adaptive=adaptive, **params).fit_transform(maps)
        return compare((output / gains)[:5])[0][2:]

    plain = distances(instrument, sky)
    assert (distances(told, sky) < 1.01 * plain).all()
    assert (distances(told, spoilt, gains) < 1.1 * plain).all()


@pytest.mark.slow
def test_a_filtered_patch_of_100_ghz_does_no_harm_if_stated(data, compare, seven_maps):
    instrument, sky, params = seven_maps
    ell, hits = np.arange(257), hp.read_map(data / "simons/sat_hits_128.fits")
    seen = (
        hits[
            hp.ang2pix(
                128, *hp.Rotator(coord="GC")(*hp.pix2ang(128, np.arange(hits.size)))
            )
        ]
        > 0
    )
    transfer, maps = ell**4 / (ell**4 + 30.0**4), np.array(sky, float)
    maps[5] = np.where(seen, maps[5] - filtered(maps[5], 1 - transfer), np.nan)
    params = params | {"adaptive": True, "footprints": "each"}
    stated = replace(instrument, transfers=[None] * 5 + [transfer, None])
    joined = make_gilc(stated, **params).fit_transform(maps)[:5]
    rest = [0, 1, 2, 3, 4, 6]
    keys = ("frequencies", "beams", "depths", "units", "names", "bandpasses")
    six = Instrument(*([getattr(instrument, key)[c] for c in rest] for key in keys))
    params["noise"], noise = White(smoothed=[True] * 5 + [False]), params["noise"]
    alone = make_gilc(six, **params).fit_transform(maps[rest])[:5]
    for region in (HIGH, HIGH & seen):
        found, without = (compare(each, region)[0][2:] for each in (joined, alone))
        assert (found <= without).all()
    with pytest.warns(GILCWarning, match=r"100GHz holds \d%.*transfers="):
        make_gilc(instrument, **params | {"noise": noise}).fit(maps)
