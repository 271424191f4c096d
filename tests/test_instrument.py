"""Units and emission laws, against astropy and the Planck tables."""

import pickle

import astropy.units as u
import numpy as np
import pytest
from astropy.modeling.models import BlackBody
from helpers import PLANCK
from numpy.testing import assert_allclose

from gilc_sklearn import Emission, Instrument, read_bandpass

GHZ = PLANCK.frequencies
T_CMB = 2.7255 * u.K


def response(law, units):
    return Instrument(GHZ, 0, units=units).response(law)


def test_unit_conversions_are_astropys():
    intensity = (1 * u.uK).to(
        u.MJy / u.sr, u.thermodynamic_temperature(GHZ * u.GHz, T_CMB)
    )
    assert_allclose(response("cmb", "MJy/sr"), intensity.value, rtol=1e-7)
    antenna = intensity.to_value(u.mK, u.brightness_temperature(GHZ * u.GHz))
    assert_allclose(response("cmb", "mK_RJ"), antenna, rtol=1e-7)


@pytest.mark.parametrize(
    ("unit", "spellings"),
    [
        ("K_CMB", ["Kcmb", "K_cmb", "K CMB", r"$K_{\rm CMB}$", "Kelvin"]),
        ("mK_CMB", ["mK, thermodynamic", "mK,thermodynamic", "mKcmb"]),
        ("uK_CMB", ["µK_CMB", "μK", "muK_CMB", "microK"]),
        ("uK_RJ", ["uK_RJ", "uKrj", "uK, antenna"]),
        ("MJy/sr", ["MJy/sr", "MJy sr-1", "MJy / sr", "MJY/SR"]),
    ],
)
def test_spellings_of_units(unit, spellings):
    assert {Instrument([30], 0, units=text).units[0] for text in spellings} == {unit}


def test_sz_has_its_known_limits():
    low, null = Instrument([0.5, 217.5], 0, units="K_CMB").response("sz") / 2.7255
    assert low == pytest.approx(-2, abs=1e-3)
    assert abs(null) < 2e-3


def test_mu_is_a_chemical_potential_at_fixed_photon_number():
    ghz = np.geomspace(0.01, 2500, 2000)
    photons = Instrument(ghz, 0, units="Jy/sr").response("mu") / ghz
    assert abs(np.trapezoid(photons, ghz)) < 1e-3 * np.trapezoid(np.abs(photons), ghz)


def test_dust_is_a_modified_black_body():
    expected = GHZ**1.6 * BlackBody(21 * u.K)(GHZ * u.GHz).value
    found = response(Emission("dust", beta=1.6, temperature=21), "Jy/sr")
    assert_allclose(found / found[6], expected / expected[6], rtol=1e-7)
    assert response("dust", "uK_RJ")[6] == pytest.approx(1)


@pytest.mark.parametrize(
    ("law", "parameter", "value"),
    [
        ("dust", "beta", 1.5),
        ("dust", "temperature", 20),
        ("cib", "temperature", 12),
        ("synchrotron", "beta", -3),
        ("freefree", "beta", -2.1),
    ],
)
def test_moments_are_derivatives(law, parameter, value):
    up, down = (
        response(Emission(law, **{parameter: value + step}), "uK_RJ")
        for step in (1e-4, -1e-4)
    )
    found = response(Emission(f"{law}_{parameter}", **{parameter: value}), "uK_RJ")
    assert_allclose(found, (up - down) / 2e-4, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize(
    ("ghz", "mjy_per_kelvin", "y_per_kelvin"),
    [
        (30, 23.510, None),
        (44, 55.735, None),
        (70, 129.187, None),
        (100, 244.096, -0.24815),
        (143, 371.733, -0.35923),
        (217, 483.687, 5.152),
        (353, 287.452, 0.161098),
        (545, 58.036, 0.06918),
        (857, 2.268, 0.0380),
    ],
)
def test_bandpasses_give_plancks_published_conversions(
    data, ghz, mjy_per_kelvin, y_per_kelvin
):
    if ghz < 100:
        bandpass = read_bandpass(
            data / "beams/LFI_RIMO_R3.31.fits", hdu=f"BANDPASS_{ghz:03}"
        )
    else:
        bandpass = read_bandpass(data / f"bandpasses/HFI_BANDPASS_F{ghz}_reformat.txt")
    centre = {30: 28.4, 44: 44.1, 70: 70.4}.get(ghz, ghz)
    instrument = Instrument(
        [centre] * 2, 0, units=["MJy/sr", "K_CMB"], bandpasses=[bandpass] * 2
    )
    tolerance = 6e-3 if ghz == 857 else 5e-4
    assert 1e6 * instrument.response("cmb")[0] == pytest.approx(
        mjy_per_kelvin, rel=tolerance
    )
    if y_per_kelvin:
        assert 1 / instrument.response("sz")[1] == pytest.approx(
            y_per_kelvin, rel=tolerance
        )


def test_an_instrument_is_immutable_and_owns_its_arrays():
    depths = np.array([1.0, 2.0])
    instrument = Instrument([30, 70], [33, np.ones(9)], depths)
    depths[0] = 5
    copy = pickle.loads(pickle.dumps(instrument))
    assert copy == instrument != Instrument([30, 70], [33, np.ones(9)], depths)
    with pytest.raises(AttributeError):
        copy.depths = depths
    with pytest.raises(ValueError, match="read-only"):
        copy.depths[0] = 5


@pytest.mark.parametrize(
    ("name", "count"), [("wmap", 5), ("litebird", 15), ("so_sat", 6), ("so_lat", 6)]
)
def test_presets(name, count):
    instrument = Instrument.preset(name)
    assert instrument.depths.shape == (count,)
    assert (np.diff(instrument.beams) < 0).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"frequencies": [30e9, 70e9]}, "in GHz"),
        ({"frequencies": [30, 70] * u.K}, "not like GHz"),
        ({"beams": [33]}, "1 entries for 2"),
        ({"beams": [33, np.arange(10)]}, "starts near 1"),
        ({"depths": [1, 0]}, "positive"),
        ({"units": "Jy/beam"}, "unknown"),
        ({"names": ["a", "a"]}, "name of its own"),
        ({"bandpasses": [None, [[1, 2, 3], [0, 1, 0]]]}, "does not cover 70"),
    ],
)
def test_bad_instruments(arguments, message):
    with pytest.raises(ValueError, match=message):
        Instrument(**{"frequencies": [30, 70], "beams": 30} | arguments)
