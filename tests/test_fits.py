"""HEALPix files as people have them, and as we write them."""

import json

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from helpers import CLEAN, PLANCK, beam, write
from numpy.testing import assert_allclose, assert_array_equal

from gilc_sklearn import (
    GILCWarning,
    Instrument,
    __version__,
    load_pipeline,
    make_gilc,
    make_ilc,
    read_mask,
    read_sky,
    save_pipeline,
    write_sky,
)

ONE, TWO = Instrument([100], 10), Instrument([100, 143], 10)
HOLED = np.where(CLEAN % 7 == 0, np.nan, CLEAN)


@pytest.mark.parametrize(
    "options",
    [
        {"nest": True},
        {"dtype": np.float32},
        {"dtype": np.int16},
        {"dtype": np.int64},
        {"header": {"NSIDE": "8", "LASTPIX": 50331647, "ORDERING": "ring"}},
        {
            "header": dict.fromkeys(
                ["NSIDE", "PIXTYPE", "INDXSCHM", "COORDSYS", "FIRSTPIX"]
            )
        },
        {"values": CLEAN / 1e3, "column_units": "mK, thermodynamic"},
        {"values": CLEAN / 1e6, "column_units": "Kcmb"},
        {
            "values": CLEAN * Instrument([100], 0, units="MJy/sr").response("cmb"),
            "column_units": "MJy/sr",
        },
        {"values": [CLEAN, CLEAN + 1, CLEAN + 2]},
        {"values": [CLEAN + 1, CLEAN], "column_names": ["HITS", "I_STOKES"]},
    ],
    ids=lambda options: "-".join(options),
)
@pytest.mark.parametrize("name", ["map.fits", "map.fits.gz"])
def test_each_form_reads_as_a_clean_file(tmp_path, name, options):
    assert_allclose(
        read_sky(write(tmp_path / name, **options), ONE), [CLEAN], atol=1e-9
    )


@pytest.mark.parametrize(
    ("marker", "options"),
    [
        (np.nan, {}),
        (hp.UNSEEN, {"dtype": np.float32}),
        (hp.UNSEEN, {"partial": True}),
        (hp.UNSEEN, {"partial": True, "nest": True}),
        (-9999, {"header": {"BAD_DATA": -9999}}),
        (-9999, {"dtype": np.int32, "header": {"TNULL1": -9999}}),
    ],
)
def test_bad_pixels_become_nan(tmp_path, marker, options):
    path = write(tmp_path / "map.fits", np.nan_to_num(HOLED, nan=marker), **options)
    assert_array_equal(read_sky(path, ONE), [HOLED])


def test_several_channels_in_one_table(tmp_path):
    path = write(tmp_path / "map.fits", [CLEAN, -CLEAN], column_names=["A", "B"])
    assert_array_equal(read_sky(path, TWO), [CLEAN, -CLEAN])
    assert_array_equal(read_sky(path, TWO, columns=["b", 0]), [-CLEAN, CLEAN])
    with pytest.raises(ValueError, match=r"map\.fits has the columns A, B.*columns="):
        read_sky(path, ONE)


def test_the_iau_convention_flips_u(tmp_path):
    stokes = np.array([CLEAN, CLEAN + 1, CLEAN + 2])
    path = write(tmp_path / "map.fits", stokes, header={"POLCCONV": "IAU"})
    assert_array_equal(read_sky(path, ONE, fields="TEB")[0], stokes * [[1], [1], [-1]])
    assert_array_equal(
        read_sky(path, ONE, fields="EB", pol_convention="COSMO")[0], stokes[1:]
    )


@pytest.mark.parametrize(
    ("header", "message", "mend"),
    [
        ({"TUNIT1": None}, "no unit.*units=", {"units": "uK_CMB"}),
        ({"TUNIT1": "counts"}, "'counts' is unknown.*units=", {"units": "uK_CMB"}),
        ({"ORDERING": None}, "RING or NESTED.*ordering=", {"ordering": "ring"}),
        ({"COORDSYS": "C"}, "is in C.*coordinates=", {"coordinates": "G"}),
    ],
)
def test_doubts_name_the_file_and_the_option_that_settles_them(
    tmp_path, header, message, mend
):
    paths = [write(tmp_path / "good.fits"), write(tmp_path / "odd.fits", header=header)]
    with pytest.raises(ValueError, match=rf"odd\.fits.*{message}"):
        read_sky(paths, TWO)
    assert_array_equal(read_sky(paths, TWO, **mend), [CLEAN, CLEAN])


@pytest.mark.parametrize(
    ("header", "message"),
    [({"TUNIT1": "uK"}, "read as uK_CMB"), ({"NSIDE": 2048}, "whole map of nside 8")],
)
def test_guesses_warn(tmp_path, header, message):
    with pytest.warns(GILCWarning, match=message):
        assert_array_equal(
            read_sky(write(tmp_path / "map.fits", header=header), ONE), [CLEAN]
        )


@pytest.mark.parametrize("name", ["cut.fits", "cut.fits.gz"])
@pytest.mark.parametrize("share", [0, 0.1, 0.3, 0.7])
def test_a_truncated_file_is_refused(tmp_path, name, share):
    path = write(tmp_path / name)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=r"cut\.fits.*(truncated|cut short)"):
        read_sky(path, ONE)


def test_what_is_not_healpix_is_refused(tmp_path):
    fits.writeto(tmp_path / "image.fits", np.ones((4, 4)))
    with pytest.raises(ValueError, match=r"image\.fits is not a HEALPix map"):
        read_sky(tmp_path / "image.fits", ONE)
    with pytest.raises(ValueError, match=r"NSIDE=1048576, or \d+ GB a map"):
        read_sky(write(tmp_path / "huge.fits", header={"NSIDE": 2**20}), ONE)


def test_different_nsides_go_through_a_pipeline(tmp_path, sky):
    paths = [
        write(tmp_path / f"{i}.fits", hp.ud_grade(m, 16) if i < 3 else m)
        for i, m in enumerate(sky.total)
    ]
    mixed = read_sky(paths, PLANCK)
    with pytest.raises(ValueError, match="different nsides"):
        np.asarray(mixed)
    assert make_gilc(PLANCK, lmax=32).fit_transform(mixed).shape == sky.total.shape


def test_outputs_say_what_they_hold(tmp_path, sky, fitted):
    maps = fitted.transform(sky.total)
    maps[:, :10] = np.nan
    write_sky(tmp_path / "out.fits", maps, fitted, coordinates="G")
    found, header = hp.read_map(tmp_path / "out.fits", field=None, h=True)
    assert_array_equal(found, np.nan_to_num(maps, nan=hp.UNSEEN))
    header = dict(header)
    assert [
        header[key] for key in ("ORDERING", "COORDSYS", "TUNIT3", "FREQ3", "FWHM3")
    ] == ["RING", "G", "uK_CMB", 70, 120]
    assert __version__ in header["CREATOR"]
    assert json.loads(header["PARAMS"])["covariance__ilc_bias"] == 0.1
    assert_allclose(fits.getdata(tmp_path / "out.fits", "BEAMS")["B3"], beam(120, 64))


def test_a_nested_y_map_is_labelled(tmp_path, sky):
    pipeline = make_ilc(PLANCK, preserve="sz", nest=True)
    found = pipeline.fit_transform(hp.reorder(sky.total, r2n=True))
    write_sky(tmp_path / "y.fits.gz", found, pipeline)
    assert_array_equal(hp.read_map(tmp_path / "y.fits.gz", nest=True), found)
    assert fits.getval(tmp_path / "y.fits.gz", "TUNIT1", 1) == "y"


@pytest.mark.parametrize("fields", ["T", "TEB", "EB"])
@pytest.mark.parametrize(
    "names", [None, ["K", "Q", "W"], ["I", "T", "U"], ["é/1", "é 1", "'&"]], ids=str
)
def test_what_we_write_we_read(tmp_path, fields, names):
    instrument = Instrument(
        [30, 70, 100], 10, units=["K_RJ", "MJy/sr", "uK_CMB"], names=names
    )
    maps = np.random.default_rng(0).normal(size=(3, len(fields), 48)).squeeze()
    write_sky(tmp_path / "sky.fits", maps, instrument)
    assert_array_equal(read_sky(tmp_path / "sky.fits", instrument, fields=fields), maps)


@pytest.mark.parametrize(
    "name",
    [
        "float_map_nest.fits",
        "hpx_ccube_implicit.fits",
        "simonsobs_ST0_UHF1_nside16.fits.gz",
        "total_hits_SA_classical.fits.gz",
        "wmap_band_iqumap_r9_7yr_W_v4_udgraded32_masked.fits",
    ],
)
def test_other_programs_files_read_as_in_healpy(data, name):
    expected = np.atleast_2d(
        hp.read_map(data / "fits_forms" / name, field=None)
    ).astype(float)
    count = len(expected)
    found = read_sky(
        data / "fits_forms" / name,
        Instrument([100] * count, 0),
        units="uK_CMB",
        columns=list(range(count)),
    )
    assert_array_equal(found, np.where(expected < -1e30, np.nan, expected))


def test_another_programs_explicit_index(data):
    path = data / "fits_forms/hpx_cmap_explicit.fits"
    table, header = fits.getdata(path, 1, header=True)
    listed = table.field(0).astype(int)
    pixels = hp.nest2ring(32, listed) if header["ORDERING"] == "NESTED" else listed
    (found,) = read_sky(path, ONE, units="uK_CMB").maps
    assert_array_equal(found[pixels], table.field(1))
    assert np.isfinite(found).sum() == len(table)


def test_another_programs_truncated_file(data):
    with pytest.raises(ValueError, match=r"10rows\.fits is truncated"):
        read_sky(data / "fits_forms/CMB_testmap_1024_5cols_10rows.fits", ONE)


def test_a_bit_of_wmaps_region_file(data):
    path = data / "wmap9/wmap_ilc_rgn_defn_r7_9yr_v5.fits"
    assert_array_equal(read_mask(path, bit=0), hp.read_map(path).astype(int) % 2)


@pytest.mark.parametrize(
    "stated",
    [
        {"FREQ": "143", "UNITFREQ": "GHz"},
        {"FREQ": 143000.0, "UNITFREQ": "MHz"},
        {"FREQ": "143 GHz"},
        {"FREQ1": 143},
    ],
    ids=str,
)
def test_what_files_say_reaches_the_fitted_state_and_the_outputs(tmp_path, stated):
    rng = np.random.default_rng(0)
    paths = [
        write(tmp_path / "a.fits", rng.normal(size=768), coord="E"),
        write(
            tmp_path / "b.fits", CLEAN, header=stated, coord="E", column_units="K_CMB"
        ),
    ]
    sky = read_sky(paths, TWO)
    save_pipeline(tmp_path / "p.gilc", make_gilc(TWO, threshold="full").fit(sky))
    pipeline = load_pipeline(tmp_path / "p.gilc")
    write_sky(tmp_path / "out.fits", pipeline.transform(sky), pipeline)
    header = fits.getheader(tmp_path / "out.fits", 1)
    assert header["COORDSYS"] == pipeline[0].coordinates_ == "E"
    first, second = json.loads(header["FITTEDON"])
    assert first["frequency"] is None
    assert (
        second
        == vars(sky.labels[1])
        == {
            "file": "b.fits",
            "frequency": 143,
            "coordinates": "E",
            "file_unit": "K_CMB",
            "unit": "uK_CMB",
        }
    )
