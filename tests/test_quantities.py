"""Astropy quantities, as PySM returns them, are converted."""

import astropy.units as u
import numpy as np
import pytest
from helpers import TRIO, mismatch
from numpy.testing import assert_allclose

from gilc_sklearn import (
    GILCWarning,
    Instrument,
    load_pipeline,
    make_gilc,
    read_sky,
    save_pipeline,
    write_sky,
)
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.noise import Variance

uK_RJ, K_CMB = u.def_unit("uK_RJ"), u.def_unit("K_CMB")
MAPS = make_sky(TRIO, 16, random_state=0).total
INTENSITY = (MAPS * u.uK).to(
    u.MJy / u.sr,
    u.thermodynamic_temperature(TRIO.frequencies[:, None] * u.GHz, 2.7255 * u.K),
)
ANTENNA = INTENSITY.to_value(
    u.uK, u.brightness_temperature(TRIO.frequencies[:, None] * u.GHz)
)


def test_an_instrument_converts_its_numbers():
    instrument = Instrument(
        [7e4, 1e5, 1.43e5] * u.MHz,
        [14 * u.arcmin, 600 * u.arcsec, np.radians(7.1 / 60) * u.rad],
        TRIO.depths / 6e7 * K_CMB * u.deg,
        calibration_errors=1 * u.percent,
    )
    for name in ("frequencies", "beams", "depths"):
        assert_allclose(getattr(instrument, name), getattr(TRIO, name))
    assert_allclose(instrument.calibration_errors, 0.01)
    assert Instrument([30, 40], 1 * u.deg).beams == (60, 60)


@pytest.mark.parametrize(
    "maps", [INTENSITY, ANTENNA * uK_RJ, [MAPS[0] / 1e6 * K_CMB, INTENSITY[1], MAPS[2]]]
)
def test_maps_are_brought_to_the_instruments_units(maps, tmp_path):
    pipeline = make_gilc(TRIO, output_fwhm=4 * u.deg, fwhm=60 * u.deg)
    expected = make_gilc(TRIO, output_fwhm=240, fwhm=3600).fit_transform(MAPS)
    assert mismatch(pipeline.fit_transform(maps), expected) < 1e-6
    save_pipeline(tmp_path / "p.gilc", pipeline)
    assert (
        mismatch(load_pipeline(tmp_path / "p.gilc").fit_transform(maps), expected)
        < 1e-6
    )
    write_sky(tmp_path / "sky.fits", maps, TRIO)
    assert mismatch(read_sky(tmp_path / "sky.fits", TRIO), MAPS) < 1e-6


def test_a_variance_takes_the_square_of_a_unit():
    variance = np.ones_like(MAPS)
    found, expected = (
        make_gilc(TRIO, noise=Variance(v)).fit(MAPS)["rank"].eigenvalues_[1]
        for v in (1e-12 * variance * K_CMB**2, variance)
    )
    assert_allclose(found, expected)
    with pytest.raises(ValueError, match="to the power 2"):
        make_gilc(TRIO, noise=Variance(variance * K_CMB)).fit(MAPS)


def test_doubtful_quantities():
    with pytest.warns(GILCWarning, match="could be CMB or Rayleigh-Jeans"):
        make_gilc(TRIO).fit(MAPS * u.uK)
    with pytest.raises(ValueError, match="no Instrument to convert"):
        make_gilc().fit(INTENSITY)
