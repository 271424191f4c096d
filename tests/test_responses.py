"""Beam and bandpass files."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from helpers import beam
from numpy.testing import assert_allclose, assert_array_equal

from gilc_sklearn import Instrument, read_bandpass, read_beam

BEAM = beam(60, 50).round(8)
TEXT = "".join(f"{ell} {value:.8f}\n" for ell, value in enumerate(BEAM))


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        ("Faisceau mesuré à 70 GHz\nell b\n" + TEXT).encode("latin-1"),
        ("# note\n\n" + TEXT.replace("\n", " # row\n")).encode(),
        ("ell,b\n" + TEXT.replace(" ", ",")).encode(),
        TEXT.replace(" ", ";").replace(".", ",").encode(),
        TEXT.replace(" ", "\t").replace(".", ",").encode(),
        "\n".join(map(str, BEAM)).encode(),
    ],
    ids=range(10),
)
def test_text_as_editors_save_it(tmp_path, content):
    (tmp_path / "beam.txt").write_bytes(content)
    assert_array_equal(read_beam(tmp_path / "beam.txt"), BEAM)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no table"),
        (TEXT.replace("\n7 ", "\n7 x"), "line 8"),
        (TEXT + "51\n", "line 52"),
        (TEXT.replace("\n7 ", "\n70 "), "one by one"),
        ("ell,b\n0,\n1,0.99\n2,0.98\n3,0.97\n", "line 2"),
        ("ell b\nO 1\n1 0.99\n2 0.98\n3 0.97\n", "line 2"),
        ("#N/A;1\n1;0.99\n2;0.98\n3;0.97\n", "line 1"),
        ("0 0\n1 5\n2 9\n", "does not hold a beam"),
    ],
    ids=range(8),
)
def test_damaged_text_is_refused_by_cause(tmp_path, text, message):
    (tmp_path / "beam.txt").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_beam(tmp_path / "beam.txt")


def test_every_hfi_and_wmap_beam(data):
    planck, wmap = (
        sorted((data / "beams").glob(pattern)) for pattern in ("Bl_*", "wmap_*")
    )
    assert (len(planck), len(wmap)) == (6, 10)
    for path in planck:
        assert_array_equal(read_beam(path), fits.getdata(path).field(0))
    for path in wmap:
        assert_array_equal(read_beam(path), np.loadtxt(path)[:, 1])


@pytest.mark.parametrize(
    ("ghz", "fwhm"), [("030", 32.29), ("044", 27.0), ("070", 13.22)]
)
def test_the_lfi_instrument_model(data, ghz, fwhm):
    path = data / "beams/LFI_RIMO_R3.31.fits"
    with pytest.raises(ValueError, match=f"hdu=.*BEAMWF_{ghz}X{ghz}"):
        read_beam(path)
    found = read_beam(path, hdu=f"BEAMWF_{ghz}X{ghz}")
    assert 0.989 < found[0] < 0.999
    assert_allclose(found[:200], beam(fwhm, 199), rtol=0.04)


def test_every_bandpass(data):
    paths = sorted((data / "bandpasses").glob("?FI_*"))
    assert len(paths) == 9
    for path in paths:
        expected = np.loadtxt(path)[:, :2]
        assert_array_equal(read_bandpass(path).T, expected[expected[:, 0] > 0])


def test_one_kind_of_file_is_not_taken_for_another(data):
    with pytest.raises(ValueError, match="multipoles"):
        read_beam(data / "bandpasses/LFI_BANDPASS_F030_reformat.txt")
    with pytest.raises(ValueError, match="holds no beam"):
        read_beam(data / "planck2015/CMB_I_SMICA_128_R2.00.fits")
    with pytest.raises(ValueError, match="holds no bandpass"):
        read_bandpass(data / "beams/Bl_T_R3.01_fullsky_100x100.fits")


def test_a_fits_beam_keeps_to_its_own_multipoles(tmp_path):
    for name, ell in {
        "from_2": np.arange(2, 51),
        "sparse": np.arange(0, 51, 5),
    }.items():
        Table({"ELL": ell, "BL": BEAM[ell]}).write(tmp_path / f"{name}.fits")
    assert_array_equal(read_beam(tmp_path / "from_2.fits")[2:], BEAM[2:])
    with pytest.raises(ValueError, match="one by one"):
        read_beam(tmp_path / "sparse.fits")


def test_acts_bandpasses_with_their_noise_and_two_bands_in_a_table(data):
    path = data / "bandpasses/PA5_90_150_response.dat"
    bands = [read_bandpass(path), read_bandpass(path, column=3)]
    assert_array_equal(bands[1][1], np.loadtxt(path)[-bands[1].shape[1] :, 3])
    bands.append(read_bandpass(data / "bandpasses/PA5_90_wErr.txt"))
    ghz = [97, 149, 97]
    found = Instrument(ghz, 2, bandpasses=bands).response("sz")
    assert_allclose(found, Instrument(ghz, 2).response("sz"), rtol=0.06)
    with pytest.raises(ValueError, match="does not cover 353"):
        Instrument([353], 2, bandpasses=bands[:1])


def test_the_two_conventions_of_antenna_temperature(data):
    band = [read_bandpass(data / "bandpasses/HFI_BANDPASS_F353_reformat.txt")]
    across, nominal = (
        Instrument(
            [353], 5, units="K_RJ", bandpasses=band, rj_convention=name
        ).response("cmb")
        for name in ("bandpass", "nominal")
    )
    one_kelvin = (1 * u.K).to_value(u.MJy / u.sr, u.brightness_temperature(353 * u.GHz))
    assert 1e6 * nominal * one_kelvin == pytest.approx(287.452, rel=5e-4)
    assert across / nominal == pytest.approx(1 - 0.065, abs=0.003)
