"""What a file states of itself is used or checked, and damage is refused by name."""

import gzip
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from helpers import CLEAN, TRIO, above, write
from numpy.testing import assert_allclose, assert_array_equal

from gilc_sklearn import (
    GILCWarning,
    Instrument,
    make_gilc,
    read_mask,
    read_sky,
    read_variance,
)
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.model_selection import SkyFiles, error_budget
from gilc_sklearn.noise import Simulations, Variance, White

ONE = Instrument([100], 10)
SKY = make_sky(TRIO, 8, random_state=0)


def write_trio(folder, prefix="map", maps=SKY.total, **options):
    return [
        write(folder / f"{prefix}{ghz:g}.fits", values, header={"FREQ": ghz}, **options)
        for ghz, values in zip(TRIO.frequencies, maps, strict=True)
    ]


def test_files_of_another_channel_are_refused(tmp_path):
    paths = write_trio(tmp_path)
    with pytest.raises(
        ValueError, match=r"map143\.fits states .* 143 GHz, .* channel 100GHz"
    ):
        read_sky([paths[0], paths[2], paths[1]], TRIO)
    found = read_sky(paths[::-1], TRIO, frequencies=TRIO.frequencies)
    assert_array_equal(found, SKY.total[::-1])
    with pytest.warns(GILCWarning, match="right file"):
        read_sky(paths[2], ONE)
    effective = Instrument([74, 98, 149], 10)
    assert [label.frequency for label in read_sky(paths, effective).labels] == [
        70,
        100,
        143,
    ]


def test_a_sky_read_for_another_instrument_is_refused(tmp_path):
    sky = read_sky(write_trio(tmp_path), TRIO)
    with pytest.raises(
        ValueError, match="read into uK_CMB, but its channel is in K_CMB"
    ):
        make_gilc(replace(TRIO, units="K_CMB")).fit(sky)
    with pytest.raises(ValueError, match="channels' order"):
        make_gilc(Instrument([143, 100, 70], 10, 100)).fit(sky)


def test_coordinates_are_compared_between_everything(tmp_path):
    sky = read_sky(write_trio(tmp_path), TRIO)
    paths = write_trio(tmp_path, "other", SKY.noise, coord="C")
    other = read_sky(paths, TRIO)
    mask = read_mask(write(tmp_path / "mask.fits", 1.0 * above(10, 8), coord="C"))
    fitted = make_gilc(TRIO).fit(sky)
    for job in (
        lambda: make_gilc(TRIO, mask=mask > 0).fit(sky),
        lambda: make_gilc(TRIO, noise=White(hits=mask + 1)).fit(sky),
        lambda: make_gilc(TRIO, noise=Variance(read_variance(paths, TRIO))).fit(sky),
        lambda: make_gilc(TRIO, noise=Simulations(SkyFiles([paths], TRIO))).fit(sky),
        lambda: make_gilc(TRIO).fit([sky, other]),
        lambda: fitted.transform(other),
        lambda: error_budget(fitted, SKY, region=mask),
    ):
        with pytest.raises(ValueError, match=r"in celestial coordinates.* Galactic"):
            job()
    mended = read_mask(tmp_path / "mask.fits", coordinates="G")
    assert make_gilc(TRIO, mask=mended).fit(sky)[0].sky_fraction_ == mask.mean()


def test_other_spellings_of_coordinates_and_none(tmp_path):
    two, celestial = Instrument([23, 90], 10), write(tmp_path / "c.fits", coord="C")
    lambda_style = write(
        tmp_path / "a.fits", coord=None, header={"SKYCOORD": "Galactic"}
    )
    with pytest.raises(ValueError, match="two coordinate systems"):
        read_sky([lambda_style, celestial], two)
    with pytest.warns(GILCWarning, match=r"b\.fits states no coordinate system"):
        read_sky([write(tmp_path / "b.fits", coord=None), celestial], two)


def planck_table(path):
    columns = [CLEAN, 500 + 0 * CLEAN, 4e-10 + 0 * CLEAN]
    names, units = ["I_STOKES", "HITS", "II_COV"], ["Kcmb", "", "Kcmb^2"]
    return write(path, columns, column_names=names, column_units=units)


def test_hits_and_variances_are_not_taken_for_maps(tmp_path):
    path = planck_table(tmp_path / "map.fits")
    for instrument, fields in ((ONE, "TEB"), (TRIO, "T")):
        with pytest.raises(ValueError, match="not clear which"):
            read_sky(path, instrument, fields=fields, units="K_CMB")
    for units in (None, "K_CMB"):
        with pytest.raises(ValueError, match="read_variance"):
            read_sky(path, ONE, columns="II_COV", units=units)
    assert_allclose(read_variance(path, ONE), 400)


JANSKY = 20 * Instrument([100], 0, units="MJy/sr").response("cmb")[0]


@pytest.mark.parametrize(
    ("unit", "value", "options"),
    [
        ("(K_CMB)^2", 4e-10, {}),
        ("mK_CMB**2", 4e-4, {}),
        ("uK2_CMB", 400, {}),
        ("K^2_CMB", 4e-10, {}),
        ("mK_CMB", 0.02, {}),
        ("1/uK_CMB^2", 1 / 400, {}),
        ("uK_CMB^-2", 1 / 400, {}),
        ("(MJy/sr)^2", JANSKY**2, {}),
        ("MJy2 sr-2", JANSKY**2, {}),
        ("MJy sr-1", JANSKY, {}),
        ("", 0.02, {"kind": "rms", "units": "mK_CMB"}),
    ],
)
def test_variance_rms_and_inverse_variance_honour_their_units(
    tmp_path, unit, value, options
):
    path = write(tmp_path / "noise.fits", value * (CLEAN > 0), column_units=unit)
    assert_allclose(
        read_variance(path, ONE, **options)[0], np.where(CLEAN > 0, 400, np.nan)
    )


def test_a_noise_map_of_unclear_or_another_kind(tmp_path):
    with pytest.raises(ValueError, match="kind="):
        read_variance(write(tmp_path / "a.fits", column_units=""), ONE)
    with pytest.raises(ValueError, match="given as 'rms', but its unit"):
        read_variance(planck_table(tmp_path / "b.fits"), ONE, kind="rms")


def test_intensity_is_not_converted_silently_without_a_bandpass(tmp_path):
    path = write(tmp_path / "map.fits", column_units="MJy/sr")
    with pytest.warns(GILCWarning, match="for want of a bandpass"):
        read_sky(path, Instrument([857], 5))
    assert_array_equal(read_sky(path, Instrument([857], 5, units="MJy/sr")), [CLEAN])


def test_blank_values(tmp_path):
    holed = np.where(CLEAN < -290, -32768, CLEAN)
    path, expected = (
        write(tmp_path / "a.fits", holed),
        np.where(CLEAN < -290, np.nan, CLEAN),
    )
    with pytest.warns(GILCWarning, match="10 pixels of -32768.*blank=-32768"):
        read_sky(path, ONE)
    assert_array_equal(read_sky(path, ONE, blank=-32768), [expected])
    stated = write(tmp_path / "b.fits", holed, header={"BLANK": -32768})
    assert_array_equal(read_sky(stated, ONE), [expected])


def test_both_senses_of_a_flag_and_a_label(tmp_path):
    flags = np.arange(768) % 4
    path = write(tmp_path / "flags.fits", np.where(CLEAN < 0, np.nan, flags))
    assert_array_equal(read_mask(path, bit=1), (flags > 1) & (CLEAN >= 0))
    assert_array_equal(read_mask(path, bit=1, invert=True), (flags < 2) & (CLEAN >= 0))
    assert_array_equal(read_mask(path, value=0), (flags == 0) & (CLEAN >= 0))
    with pytest.raises(ValueError, match="Give bit or value"):
        read_mask(path, invert=True)


def test_region_0_of_wmaps_file_is_a_galactic_cut(data):
    mask = read_mask(
        data / "wmap9/wmap_ilc_rgn_defn_r7_9yr_v5.fits", column="N_OBS", value=0
    )
    assert mask.mean() == pytest.approx(0.88, abs=0.01)
    assert mask[~above(2, 128)].mean() < 0.2 < 0.95 < mask[above(30, 128)].mean()


def test_whole_files_in_odd_shapes_are_read_or_refused_for_the_true_cause(tmp_path):
    assert_array_equal(
        read_sky(write(tmp_path / "a.fits", header={"INDXSCHM": "EXPLICIT"}), ONE),
        [CLEAN],
    )
    header = fits.Header({"ORDERING": "RING", "NSIDE": 8})
    vector = fits.BinTableHDU.from_columns(
        [fits.Column("I", "3D", array=SKY.total.T)], header
    )
    vector.writeto(tmp_path / "vector.fits")
    with pytest.raises(
        ValueError, match="3 values for each pixel in its vector column"
    ):
        read_sky(tmp_path / "vector.fits", TRIO)
    assert_array_equal(fits.getdata(tmp_path / "vector.fits")["I"].T, SKY.total)
    fits.writeto(tmp_path / "cube.fits", SKY.total)
    with pytest.raises(ValueError, match="as an image or a cube"):
        read_sky(tmp_path / "cube.fits", TRIO)


def test_a_flipped_bit_is_refused_wherever_a_checksum_can_tell(tmp_path):
    zipped = write(tmp_path / "map.fits.gz", SKY.total[0])
    with fits.open(zipped) as hdus:
        hdus.writeto(tmp_path / "map.fits", checksum=True)
    for path, start in ((zipped, 500), (tmp_path / "map.fits", 5760)):
        sound = path.read_bytes()
        assert_array_equal(read_sky(path, ONE)[0], SKY.total[0])
        for place in range(start, start + 5000, 500):
            path.write_bytes(
                sound[:place] + bytes([sound[place] ^ 4]) + sound[place + 1 :]
            )
            with pytest.raises(ValueError, match=r"map\.fits.*(damaged|cut short)"):
                read_sky(path, ONE)


@pytest.mark.parametrize("whole", [True, False], ids=["after a map", "in a header"])
@pytest.mark.slow
def test_endless_padding_is_refused_in_bounded_memory(tmp_path, whole):
    start = write(tmp_path / "map.fits").read_bytes()[: None if whole else 80]
    with gzip.open(tmp_path / "bomb.fits.gz", "wb", 1) as file:
        file.write(start + bytes(2**26))
    tracemalloc.start()
    with pytest.raises(ValueError, match=r"bomb\.fits\.gz is truncated or damaged"):
        read_sky(tmp_path / "bomb.fits.gz", ONE)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**25
