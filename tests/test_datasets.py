"""The simulated sky."""

import healpy as hp
import numpy as np
import pytest
from helpers import PLANCK, WMAP, above, beam, mismatch, rms
from numpy.testing import assert_allclose, assert_array_equal

from gilc_sklearn import Instrument
from gilc_sklearn.datasets import cib_spectrum, cmb_spectrum, make_sky

GALAXY = ["dust", "synchrotron", "freefree", "spinning_dust"]
OTHERS = ["radio", "infrared", "cib", "cmb", "sz", "noise"]


def test_components_drawn_alone_add_up_to_the_total(sky):
    parts = [
        make_sky(PLANCK, 32, random_state=0).component(name) for name in GALAXY + OTHERS
    ]
    assert all(part.any() for part in parts)
    assert mismatch(sum(parts), sky.total) < 1e-12


def test_the_galaxy_can_be_held_fixed():
    first, second = (
        make_sky(WMAP, 8, random_state=seed, galaxy_state=7) for seed in (1, 2)
    )
    assert_array_equal(first.component(*GALAXY), second.component(*GALAXY))
    for name in OTHERS:
        assert mismatch(first.component(name), second.component(name)) > 0.05


def test_the_plane_outshines_the_poles(sky):
    contrast = rms(sky.foregrounds[:, ~above(2, 32)]) / rms(
        sky.foregrounds[:, above(70, 32)]
    )
    assert contrast.min() > 50
    assert contrast.max() > 100


@pytest.mark.parametrize("name", ["dust", "synchrotron"])
def test_spectral_laws_vary_over_the_sky(sky, name):
    maps = sky.component(name)[:, ~above(15, 32)]
    ratio = maps[6] / maps[3]
    assert np.std(ratio) > 0.03 * np.mean(ratio)


def test_noise_has_the_instruments_depths():
    noise = make_sky(PLANCK, 32, fields="TEB", random_state=0).noise
    depths = rms(noise) * hp.nside2resol(32, arcmin=True)
    assert_allclose(depths, np.outer(PLANCK.depths, np.sqrt([1, 2, 2])), rtol=0.03)


def test_the_cmb_has_its_spectra():
    maps = make_sky(Instrument([100], 60), 64, fields="TEB", random_state=0).cmb[0]
    found = hp.anafast(maps, lmax=128)[:4, 30:] / beam(60, 128)[30:] ** 2
    expected = cmb_spectrum(128)[:, 30:]
    assert_allclose((found[:3] / expected[:3]).mean(axis=1), 1, atol=0.04)
    assert found[3] @ expected[3] / (expected[3] @ expected[3]) == pytest.approx(
        1, abs=0.2
    )


def test_the_first_acoustic_peak_is_where_planck_found_it():
    ell = np.arange(1000)
    power = ell * (ell + 1) * cmb_spectrum(999)[0] / (2 * np.pi)
    assert (power.argmax(), power.max()) == pytest.approx((220, 5730), rel=0.01)


def test_the_cib_has_its_spectra():
    instrument = Instrument([217, 857], 0)
    maps = make_sky(instrument, 64, random_state=0).component("cib")
    found = hp.anafast(*maps, lmax=128)[30:] / cib_spectrum(instrument, 128)[0, 1, 30:]
    assert found.mean() == pytest.approx(1, abs=0.06)


def test_a_sky_with_no_cluster_of_the_largest_size():
    assert make_sky(WMAP, 4, random_state=37).sz.any()
