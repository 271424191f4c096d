"""A map's ordering, coordinates, unit and pixels follow it wherever it goes."""

import pickle

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from helpers import TRIO, above, mismatch, write
from numpy.testing import assert_allclose, assert_array_equal
from pixell import enmap

from gilc_sklearn import (
    GILCWarning,
    Instrument,
    load_pipeline,
    make_gilc,
    make_ilc,
    read_mask,
    read_sky,
    results,
    save_pipeline,
    source_mask,
    write_sky,
)
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.model_selection import error_budget, uncertainty

FOUR = Instrument([30, 70, 100, 143], 240, 30)
MAPS = make_sky(FOUR, 16, random_state=0).total
HIGH, GRID = above(20, 16), enmap.zeros(*enmap.fullsky_geometry(np.radians(3.75)))
TURNED = {"coordinates": "G", "rotate_to": "C"}


def test_labels_survive_slicing_and_pickling():
    output = make_gilc(FOUR, nest=True, coordinates="G").fit_transform(MAPS)
    for each in (output[1], output[:2], 2 * output, pickle.loads(pickle.dumps(output))):
        assert (each.nest, each.coordinates) == (True, "G")


def test_our_masks_fall_in_place_on_nested_maps(tmp_path):
    maps = hp.reorder(MAPS, r2n=True)
    near = (
        hp.ang2vec(30, -60, lonlat=True) @ hp.pix2vec(16, np.arange(3072), True) > 0.99
    )
    from_file = read_mask(write(tmp_path / "mask.fits", 1.0 * HIGH))
    output = make_gilc(FOUR, nest=True, mask=from_file).fit_transform(maps)
    assert_array_equal(np.isfinite(output[0]), hp.reorder(HIGH, r2n=True))
    hole = source_mask([[30, -60]], FOUR, 16, radius=5)
    output = make_gilc(FOUR, nest=True, mask=hole).fit_transform(maps)
    assert np.isnan(output[0, near]).all()
    assert np.isfinite(output).mean() > 0.9


def test_a_mask_turns_with_the_maps(tmp_path):
    z = (hp.Rotator(coord="CG").mat @ hp.pix2vec(16, np.arange(3072)))[2]
    for given in (
        {"mask": read_mask(write(tmp_path / "mask.fits", 1.0 * HIGH))},
        {"mask": HIGH, "mask_coordinates": "G"},
    ):
        pipeline = make_gilc(FOUR, **given, **TURNED)
        output = pipeline.fit_transform(MAPS)
        assert np.isnan(output[:, np.abs(z) < 0.28]).all()
        assert np.isfinite(output[:, np.abs(z) > 0.5]).all()
    assert_array_equal(np.isnan(uncertainty(pipeline, MAPS, 2, 0)), np.isnan(output))
    with pytest.warns(GILCWarning, match="mask_coordinates"):
        make_gilc(FOUR, mask=HIGH, **TURNED).fit(MAPS)


def test_an_output_is_not_rotated_twice():
    turned = make_gilc(FOUR, **TURNED).fit_transform(MAPS)
    with pytest.raises(ValueError, match="coordinates"):
        make_ilc(FOUR, **TURNED).fit(MAPS).transform(turned)


def test_a_template_in_other_coordinates_is_refused():
    with pytest.raises(ValueError, match="rotate_to"):
        make_gilc(FOUR, coordinates="G", output_pixels=GRID[10:30]).fit(MAPS)


def test_rotated_alms_gain_no_pixel_window():
    alms = hp.map2alm(MAPS, 32, pol=False)
    beams = [results.output_beam(make_gilc(FOUR, **o).fit(alms)) for o in ({}, TURNED)]
    assert_allclose(*beams)


@pytest.mark.parametrize(
    "runs",
    [
        [(MAPS * u.def_unit(name), {}) for name in ("mK_CMB", "uK_CMB")],
        [(MAPS, {"output_fwhm": 5 * unit}) for unit in (u.deg, u.arcmin)],
        [(MAPS, {"output_pixels": GRID[10:30, k : k + 20].copy()}) for k in (0, 40)],
    ],
    ids=["maps' unit", "beam's unit", "wcs"],
)
def test_the_cache_tells_equal_numbers_apart(runs, tmp_path):
    for maps, params in runs:
        cached = make_ilc(FOUR, memory=str(tmp_path), **params).fit_transform(maps)
        assert_allclose(cached, make_ilc(FOUR, **params).fit_transform(maps))


def test_a_small_first_cutout_does_not_crop_the_others():
    whole = make_gilc(FOUR, output_pixels=GRID, threshold="full")[0]
    whole = whole.inverse_transform(whole.fit_transform(MAPS))
    maps = [whole[0, 10:30, 20:70], *whole[1:, 4:44]]
    output = make_gilc(FOUR, footprints="each", lmax=16).fit_transform(maps)
    assert np.isfinite(output[2]).sum() == maps[2].size


def test_three_polarised_channels_are_not_three_skies(tmp_path):
    maps = make_sky(TRIO, 16, fields="TEB", random_state=0).total
    write_sky(tmp_path / "sky.fits", maps, TRIO)
    sky = read_sky(tmp_path / "sky.fits", TRIO, fields="TEB")
    assert mismatch(sky, maps) < 1e-6
    with pytest.raises(ValueError, match="fields"):
        make_ilc(TRIO).fit(sky)


def test_channels_of_two_nsides_cannot_share_a_file(tmp_path):
    with pytest.raises(ValueError, match=r"nside|pixel"):
        write_sky(tmp_path / "sky.fits", [hp.ud_grade(MAPS[0], 8), *MAPS[1:]], FOUR)


def test_a_loaded_pipeline_lays_its_masks_where_they_were(tmp_path):
    mask = read_mask(write(tmp_path / "mask.fits", 1.0 * HIGH))
    pipeline = make_gilc(FOUR, nest=True, mask=mask, **TURNED)
    expected = pipeline.fit_transform(maps := hp.reorder(MAPS, r2n=True))
    save_pipeline(tmp_path / "saved.gilc", pipeline)
    assert_array_equal(
        load_pipeline(tmp_path / "saved.gilc").fit_transform(maps), expected
    )


def test_arithmetic_between_orderings_is_noticed():
    nested = make_gilc(FOUR, nest=True).fit_transform(hp.reorder(MAPS, r2n=True))
    with pytest.warns(GILCWarning, match="scrambles"):
        nested * source_mask([[30, -60]], FOUR, 16)


def test_an_error_budget_knows_that_simulations_are_ring():
    sky = make_sky(FOUR, 16, random_state=0)
    ring = error_budget(make_gilc(FOUR).fit(MAPS), sky)
    pipeline = make_gilc(FOUR, nest=True).fit(hp.reorder(MAPS, r2n=True))
    assert_allclose(error_budget(pipeline, sky).rms["total"], ring.rms["total"])


def test_a_nested_output_needs_a_power_of_two():
    with pytest.raises(ValueError, match="output_pixels must be a power of two"):
        make_gilc(FOUR, nest=True, output_pixels=24).fit(MAPS)
