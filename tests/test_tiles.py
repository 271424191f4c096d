"""A survey in tiles, against the same survey whole."""

import os
import warnings
from functools import cache

import healpy as hp
import numpy as np
import pytest
from helpers import on_dask
from numpy.testing import assert_allclose, assert_array_equal
from pixell import enmap

from gilc_sklearn import (
    ComponentUnion,
    Instrument,
    make_gilc,
    make_ilc,
    noise,
    read_sky,
    separate_in_tiles,
    write_sky,
)
from gilc_sklearn._cli.main import main
from gilc_sklearn._pixels import Car
from gilc_sklearn._tiles import running
from gilc_sklearn._tiles.keeping import discard
from gilc_sklearn._tiles.layout import covering, inside, tiles_of
from gilc_sklearn.datasets import cmb_spectrum
from gilc_sklearn.results import power_spectra

THREE = Instrument([90, 150, 280], [9, 7, 6], [20, 20, 60])
SPHERE = enmap.fullsky_geometry(res=np.radians(4 / 60), variant="fejer1")
OPTIONS = {
    "lmax": 1500,
    "output_fwhm": 16,
    "ilc_bias": 0.05,
    "ell_peaks": [0, 400, 700, 1000, 1500],
}


@cache
def survey():
    """Return the maps of 20° by 8°, and their CMB at the output's beam."""
    shape, wcs = enmap.subgeo(*SPHERE, box=np.radians([[-4, 10], [4, -10]]))
    ell = np.arange(3001)
    cmb, dust = (
        enmap.rand_map(shape, wcs, cl, seed=seed)
        for seed, cl in enumerate([cmb_spectrum(3000)[0], 1e5 * (ell + 50.0) ** -2.6])
    )
    white, sed = (
        np.random.default_rng(0).normal(size=(3, *shape)),
        THREE.response("dust"),
    )
    maps = [
        enmap.smooth_gauss(cmb + dust * s / sed[2], np.radians(fwhm / 60) / 2.355)
        for s, fwhm in zip(sed, THREE.beams, strict=True)
    ]
    maps = enmap.enmap(maps + white * THREE.depths[:, None, None] / 4, wcs, np.float32)
    return maps, enmap.smooth_gauss(cmb, np.radians(16 / 60) / 2.355)


@cache
def tiled():
    return separate_in_tiles(make_ilc(THREE, **OPTIONS), survey()[0], degrees=8)


@pytest.mark.parametrize("width", [100, 360])
def test_the_weights_of_tiles_add_up_to_one(width):
    shape, wcs = enmap.band_geometry(np.radians([-60, 20]), np.radians(0.2))
    pixels = Car.of((shape[0], 5 * width), wcs, "map")
    total = np.zeros((shape[0], 5 * width))
    for tile in tiles_of(pixels, 20):
        total[inside(total, tile.written)] += np.outer(*tile.weights)
        part = pixels.part(*tile.read)
        assert pixels.part(*covering(pixels, part)) == part
    assert_allclose(total, 1)


def test_tiles_give_the_map_of_the_whole_with_no_seam():
    maps, truth = survey()
    whole = make_ilc(THREE, **OPTIONS).fit_transform(maps)
    change, error = (
        np.asarray(m)[15:-15, 15:-15] for m in (tiled() - whole, whole - truth)
    )
    assert change.std() < 0.2 * error.std()
    assert change.std(axis=0).max() < 0.4 * error.std()


@pytest.mark.slow
def test_tiles_take_masks_hits_and_several_components():
    maps, truth = survey()
    mask = enmap.posmap(maps.shape, maps.wcs)[1] < np.radians(0.1)  # one tile is empty
    hits = noise.White(hits=enmap.ones(truth.shape, maps.wcs))
    pipeline = make_gilc(THREE, adaptive=True, mask=mask, noise=hits, **OPTIONS)
    union = ComponentUnion(pipeline, {"cmb": {"preserve": "cmb"}})
    found, whole = separate_in_tiles(union, maps, degrees=8), union.fit_transform(maps)
    assert_array_equal(np.isnan(found["foregrounds"]), np.isnan(whole["foregrounds"]))
    change, error = (np.nanstd(whole["cmb"] - other) for other in (found["cmb"], truth))
    assert change < 0.2 * error


@pytest.mark.slow
def test_tiles_run_on_dask(tmp_path):
    with on_dask(tmp_path):
        found = separate_in_tiles(
            make_ilc(THREE, **OPTIONS), survey()[0], degrees=8, n_jobs=-1
        )
    assert_allclose(found, tiled(), atol=1e-3)


def dying_once(index, path, task, numbered=running._numbered):
    if index == 1 and not (flag := path.with_name("died")).exists():
        flag.touch()
        os._exit(1)
    return numbered(index, path, task)


@pytest.mark.slow
def test_a_lost_worker_costs_only_its_tile(tmp_path, monkeypatch):
    monkeypatch.setattr(running, "_numbered", dying_once)
    pipeline = make_ilc(THREE, **OPTIONS)
    found = separate_in_tiles(
        pipeline, survey()[0], degrees=8, folder=tmp_path, n_jobs=2
    )
    monkeypatch.undo()
    assert (tmp_path / "died").exists()
    assert_allclose(found, tiled(), atol=1e-3)


@pytest.mark.slow
def test_the_command_reads_tiles_from_a_file_and_resumes(tmp_path, monkeypatch, capsys):
    write_sky(tmp_path / "sky.fits", survey()[0], THREE)
    text = '[output]\nfolder = "out"\ncmb = true\n[tiles]\ndegrees = 8\n'
    text += "[covariance]\nilc_bias = 0.05\n[needlets]\n"
    text += "".join(f"{k} = {v}\n" for k, v in OPTIONS.items() if k != "ilc_bias")
    for ghz, fwhm, depth in zip(
        THREE.frequencies, THREE.beams, THREE.depths, strict=True
    ):
        text += f'[[channels]]\nmap = "sky.fits"\nfrequency = {ghz}\nbeam = {fwhm}\n'
        text += f"depth = {depth}\n"
    (tmp_path / "run.toml").write_text(text)
    calls, separate = [], running.separate_tile

    def interrupted(task):
        calls.append(task.tile.core)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return separate(task)

    monkeypatch.setattr(running, "separate_tile", interrupted)
    earlier = ["cmb_confidence.fits", "ranks.fits", "report.html"]
    for name in [*(f"out/{name}" for name in earlier), "out.tiles/notes.txt"]:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    command = ["run", str(tmp_path / "run.toml"), "--overwrite"]
    assert [main(command) for _ in range(2)] == [130, 0]
    assert len(calls) == 4
    assert "2 of them came from an earlier run" in capsys.readouterr().out
    assert os.listdir(tmp_path / "out.tiles") == ["notes.txt"]
    left = {"cmb.fits", "foregrounds.fits", *(f"{name}.earlier" for name in earlier)}
    assert set(os.listdir(tmp_path / "out")) == left
    monkeypatch.undo()
    assert_allclose(
        enmap.read_map(str(tmp_path / "out/cmb.fits"))[0], tiled(), atol=1e-2
    )
    assert np.isfinite(read_sky(tmp_path / "out/foregrounds.fits", THREE)).all()


def test_what_cannot_be_tiled_is_refused(sky):
    with pytest.raises(ValueError, match="cut from a CAR map"):
        separate_in_tiles(make_ilc(), sky.total)
    with pytest.raises(ValueError, match="short of both poles"):
        separate_in_tiles(
            make_ilc(),
            enmap.zeros((2, 90, 180), enmap.fullsky_geometry(res=np.pi / 90)[1]),
        )


def test_a_nested_healpix_channel_gives_the_map_of_a_ring_one():
    maps, ring = survey()[0], np.random.default_rng(0).normal(size=12 * 128**2)
    lon, lat = hp.pix2ang(128, np.arange(ring.size), lonlat=True)
    ring += maps[1].at(np.radians([lat, (lon + 180) % 360 - 180]))
    both = THREE + Instrument([143], 7, 30, ell_ranges=(0, 256))
    options = {"lmax": 800, "output_fwhm": 30, "output_pixels": maps[0]}
    with warnings.catch_warnings(action="ignore"):  # of this crude channel's beam
        found = [
            separate_in_tiles(make_ilc(both, nest=nest, **options), [*maps, channel])
            for nest, channel in ((False, ring), (True, hp.reorder(ring, r2n=True)))
        ]
    assert_allclose(*found, atol=0.01)


def test_a_tile_that_was_cut_short_or_damaged_is_done_again(tmp_path):
    job = make_ilc(THREE, lmax=800, output_fwhm=30), survey()[0]
    first = separate_in_tiles(*job, folder=tmp_path)
    path = next(tmp_path.iterdir())
    whole = path.read_bytes()
    for damaged in (whole[:1000], whole[:1000] + bytes(9000) + whole[10000:]):
        path.write_bytes(damaged)
        assert_array_equal(separate_in_tiles(*job, folder=tmp_path), first)
    discard(tmp_path)
    assert not tmp_path.exists()


def test_a_patchs_spectrum_is_the_cmbs_even_where_the_beam_is_low():
    pipeline = make_ilc(THREE, **OPTIONS)
    cmb, ell = pipeline.fit_transform(survey()[0]), np.arange(1301)
    theory = cmb_spectrum(1300)[0] * ell * (ell + 1) / (2 * np.pi)
    found = power_spectra(pipeline, cmb, bins=range(50, 1301, 50))[1]
    assert found[-8:].mean() == pytest.approx(theory[900:].mean(), rel=0.15)


def test_a_donuts_hole_may_be_wider_than_the_patch():
    maps, cmb = (each[..., :200] for each in survey())
    plain, holed = (
        make_ilc(THREE, lmax=1500, output_fwhm=16, donut=donut).fit_transform(maps)
        for donut in (False, True)
    )
    assert np.std(holed - cmb) < 1.5 * np.std(plain - cmb)
