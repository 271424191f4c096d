"""Beam and bandpass files."""

import numpy as np
import pytest
from astropy.io import fits
from helpers import beam
from numpy.testing import assert_allclose, assert_array_equal

from gilc_sklearn import read_bandpass, read_beam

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
        ("0 0\n1 5\n2 9\n", "does not hold a beam"),
    ],
    ids=range(5),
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
