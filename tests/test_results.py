"""Beams, spectra and transfer functions, against healpy and formulas."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from helpers import TRIO, above, mismatch
from numpy.testing import assert_allclose

from gilc_sklearn import Instrument, make_gilc, make_ilc, write_sky
from gilc_sklearn._sphere.coupling import coupling
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.results import (
    local_resolution,
    output_alms,
    output_beam,
    power_spectra,
    transfer_function,
)

SKY = make_sky(TRIO, 32, fields="TEB", random_state=0).total
ELL = np.arange(65)


def test_the_beam_is_healpys_and_the_files(tmp_path):
    pipeline = make_gilc(TRIO, fields="TEB", output_fwhm=300).fit(SKY)
    expected = hp.gauss_beam(np.radians(5), 64, pol=True).T[:3]
    assert_allclose(output_beam(pipeline)[1, :, 2:], expected[:, 2:], rtol=1e-6)
    write_sky(tmp_path / "a.fits", pipeline.transform(SKY), pipeline)
    assert_allclose(
        fits.getdata(tmp_path / "a.fits", "BEAMS")["B2"], output_beam(pipeline)[1, 0]
    )
    maps = [hp.alm2map(alm, 32) for alm in output_alms(pipeline, SKY)]
    assert mismatch(maps, pipeline.transform(SKY)) < 1e-9


def test_resolution_falls_where_the_small_scales_are_dropped():
    quiet = Instrument([70, 100, 143], 10, 30_000)
    pipeline = make_gilc(
        quiet, output_fwhm=400, ell_peaks=[0, 8, 16, 64], adaptive=True
    )
    widths = local_resolution(
        pipeline.fit(make_sky(quiet, 32, random_state=0).total), 16
    )[0]
    kept = pipeline["rank"].rank_maps(16) > 0
    beam = hp.gauss_beam(np.radians(400 / 60), 64)
    peaks = (pipeline[0].windows_ ** 2 * beam) @ (2 * ELL + 1)
    assert_allclose(widths, 400 * np.sqrt(peaks.sum() / (peaks @ kept)), rtol=0.01)
    assert widths.max() > 1.2 * widths.min()


@pytest.mark.parametrize("spins", [(0, 0), (2, 2), (2, -2)])
def test_the_full_sky_couples_nothing(spins):
    unit = np.eye(20)[2:]
    assert_allclose(coupling(np.array([4 * np.pi, 0]), unit, *spins), unit, atol=1e-12)


def test_spectra_of_a_cut_sky_are_those_that_it_was_drawn_from():
    mask, np_state = above(25, 32), np.random.default_rng(0)
    pipeline = make_ilc(TRIO, fields="TEB", output_fwhm=200, mask=mask).fit(SKY)
    levels, found = np.array([[9], [4], [1]]), []
    amplitudes = np.sqrt(
        2 * np.pi * levels * (ELL >= 2) / np.maximum(ELL * (ELL + 1), 1)
    )
    for _ in range(12):
        white = np_state.normal(size=(3, 12288)) * np.sqrt(12288 / (4 * np.pi))
        alms = hp.map2alm(white, 64, pol=False)
        alms = [
            hp.almxfl(a, f)
            for a, f in zip(alms, amplitudes * output_beam(pipeline), strict=True)
        ]
        maps = np.where(mask, hp.alm2map(np.array(alms), 32), np.nan)
        ell, spectra = power_spectra(pipeline, maps, bins=[10, 26, 42, 58])
        found.append(spectra)
    assert_allclose(ell, [17.5, 33.5, 49.5])
    assert_allclose(np.mean(found, axis=0) / levels, 1, atol=0.1)
    with pytest.raises(ValueError, match="edges from 2 to 65"):
        power_spectra(pipeline, maps, bins=[0, 10])
    with pytest.raises(ValueError, match="output for one sky"):
        power_spectra(pipeline, maps[0])


def test_a_cut_loses_b_on_large_scales_only():
    full, cut = (
        transfer_function(
            make_gilc(TRIO, fields="TEB", mask=mask).fit(SKY),
            bins=[2, 10, 40, 60],
            random_state=0,
        )[1]
        for mask in (None, above(20, 32))
    )
    assert_allclose(full, 1, atol=1e-3)
    assert 0.4 < cut[0] < 0.9 < cut[2] < 1.05
