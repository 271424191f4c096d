"""CAR maps against pixell, rotations against healpy, and a_ℓm as input."""

import sys

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from helpers import TRIO, mismatch, random_alm
from numpy.testing import assert_allclose, assert_array_equal
from pixell import curvedsky, enmap

from gilc_sklearn import (
    GILCWarning,
    Instrument,
    NeedletTransform,
    load_pipeline,
    make_gilc,
    plotting,
    read_sky,
    read_variance,
    results,
    save_pipeline,
    source_mask,
    write_sky,
)
from gilc_sklearn._cli.main import main
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.noise import Variance

LMAX, STEP = 32, np.radians(3)
SKY = make_sky(TRIO, 32, lmax=LMAX, fields="TEB", random_state=0)
ALMS = np.array([hp.map2alm(maps, LMAX, iter=6) for maps in SKY.total])
HEALPIX = np.array([hp.alm2map(alm, 32) for alm in ALMS])
OPTIONS = {"fields": "TEB", "lmax": LMAX, "ilc_bias": 0.05, "pixel_windows": False}
FULL = enmap.fullsky_geometry(STEP)


def on(geometry, alms=ALMS):
    shape, wcs = geometry
    return curvedsky.alm2map(alms.copy(), enmap.zeros((*alms.shape[:-1], *shape), wcs))


def alms_of(maps):
    return np.array([hp.map2alm(channel, LMAX, iter=6) for channel in maps])


def flat(maps):
    return np.reshape(maps, (*maps.shape[:-2], -1))


@pytest.fixture(scope="module")
def expected():
    return alms_of(make_gilc(TRIO, **OPTIONS).fit_transform(HEALPIX))


@pytest.mark.parametrize("variant", ["fejer1", "cc"])
@pytest.mark.parametrize("flip", [1, -1])
def test_car_gives_what_healpix_does(expected, variant, flip):
    maps = on(enmap.fullsky_geometry(STEP, variant=variant))[..., ::flip, ::flip]
    found = make_gilc(TRIO, **OPTIONS).fit_transform(maps)
    assert isinstance(found, enmap.ndmap)
    assert_allclose(np.cos(found.posmap() - maps.posmap()), 1, atol=1e-12)
    truth = on(enmap.fullsky_geometry(STEP, variant=variant), expected)[
        ..., ::flip, ::flip
    ]
    assert mismatch(flat(found), flat(truth)) < 1e-3


@pytest.mark.parametrize(
    "block", [np.s_[..., 10:40, :], np.s_[..., 8:45, 20:100]], ids=["strip", "cut-out"]
)
def test_part_of_the_grid_is_the_whole_with_a_mask(block, tmp_path):
    maps, mask = on(FULL)[:, 0], enmap.zeros(*FULL)
    mask[block] = 1
    pipeline = make_gilc(TRIO, lmax=LMAX)
    found = pipeline.fit_transform(maps[block])
    assert_allclose(
        found,
        make_gilc(TRIO, lmax=LMAX, mask=mask).fit_transform(maps)[block],
        atol=1e-6,
    )
    assert_allclose(np.cos(found.posmap() - maps[block].posmap()), 1, atol=1e-12)
    cmb = on(FULL, alms_of(SKY.cmb))[:, 0][block]
    assert pipeline.transform(cmb).std() < 1e-3 * cmb.std()
    assert pipeline.score(maps[block], found) < 0
    image = plotting.plot_maps({"y": found[0]}).axes[0].images[0].get_array()
    assert image.count() / (np.pi / 4 * image.size) == pytest.approx(
        pipeline[0].sky_fraction_, abs=0.02
    )
    plotting.plt.close("all")


def test_inverse_variance_whitens_noise_whose_pixels_shrink(tmp_path):
    rng = np.random.default_rng(0)
    ivar = (
        enmap.pixsizemap(*FULL)
        * (2 + np.sin(enmap.posmap(*FULL)[1]))
        * np.ones((3, 1, 1))
    )
    ivar = enmap.ndmap(1e3 * np.asarray(ivar), FULL[1])
    enmap.write_map(str(tmp_path / "ivar.fits"), ivar)
    variance = read_variance(
        tmp_path / "ivar.fits", TRIO, kind="inverse_variance", units="uK_CMB"
    )
    skies = [
        enmap.ndmap(rng.normal(size=ivar.shape), FULL[1]) / np.sqrt(ivar)
        for _ in range(8)
    ]
    pipeline = make_gilc(
        TRIO, noise=Variance(variance), deproject=(), fwhm=3000, ell_peaks=[0]
    )
    assert_allclose(
        pipeline.fit(skies)["rank"].eigenvalues_[0].mean(axis=-1), 1, atol=0.2
    )


def test_fits_images_in_and_out_with_or_without_pixell(tmp_path, monkeypatch):
    maps = on(FULL)[..., 5:50, :]
    paths = [str(tmp_path / f"{channel}.fits") for channel in range(3)]
    for path, channel in zip(
        paths, maps * np.array([1, 1, -1])[:, None, None], strict=True
    ):
        enmap.write_map(path, channel)
        with fits.open(path, mode="update") as hdus:
            hdus[0].header.update(BUNIT="uK_CMB", POLCCONV="IAU")
    monkeypatch.setitem(sys.modules, "pixell.enmap", None)
    sky = read_sky(paths, TRIO, fields="TEB")
    assert_array_equal(sky, maps)
    pipeline = make_gilc(
        TRIO, mask=source_mask([[10, 5]], TRIO, sky[0], radius=20), **OPTIONS
    )
    found = pipeline.fit_transform(sky)
    save_pipeline(tmp_path / "p.gilc", pipeline)
    write_sky(tmp_path / "out.fits", found, pipeline)
    assert_array_equal(read_sky(tmp_path / "out.fits", TRIO, fields="TEB"), found)
    monkeypatch.undo()
    assert_array_equal(load_pipeline(tmp_path / "p.gilc").fit_transform(maps), found)
    written = enmap.read_map(str(tmp_path / "out.fits"))
    assert_array_equal(written, found)
    assert np.isnan(
        written[0, 0][tuple(written.sky2pix(np.radians([5, 10])).round().astype(int))]
    )


def test_the_simons_observatorys_file(data):
    path = data / "simons/noise_ST3_uKCMB_classical_res30_seed1234_car.fits.gz"
    sky = read_sky(path, Instrument([225, 280], 10), fields="TEB", units="uK_CMB")
    assert_array_equal(sky, enmap.read_map(str(path))[:, 0])


def test_other_projections_and_huge_maps_are_refused():
    shape, wcs = enmap.geometry([0, 0], res=STEP, shape=(9, 9), proj="tan")
    with pytest.raises(ValueError, match="projection TAN"):
        NeedletTransform().fit(enmap.ones((2, *shape), wcs))
    shape, wcs = enmap.geometry([0, 0], res=np.radians(1.7), shape=(9, 9), force=True)
    with pytest.raises(ValueError, match="Fejér or Clenshaw-Curtis"):
        NeedletTransform().fit(enmap.ones((2, *shape), wcs))
    shape, wcs = enmap.band_geometry(np.radians([-63, 23]), res=np.radians(0.5 / 60))
    act = enmap.ndmap(np.broadcast_to(np.float32(1), (60, *shape)), wcs)
    with pytest.raises(
        MemoryError,
        match=r"0\.5′ and lmax 17000 needs .* times as wide, with lmax \d+, would fit",
    ):
        NeedletTransform(lmax=17000).fit(act)


def turned(alms, systems):
    return np.array([hp.Rotator(coord=systems).rotate_alm(alm) for alm in alms])


@pytest.mark.parametrize("output", [32, on(FULL)[0, 0]], ids=["healpix", "car"])
def test_channels_in_three_forms_and_three_systems(expected, output, tmp_path):
    maps = [HEALPIX[0], on(FULL, turned(ALMS[1], "GC")), turned(ALMS[2], "GE")]
    pipeline = make_gilc(
        TRIO, coordinates=list("GCE"), rotate_to="G", output_pixels=output, **OPTIONS
    )
    save_pipeline(tmp_path / "p.gilc", pipeline.fit(maps))
    found = load_pipeline(tmp_path / "p.gilc").transform(maps)
    if np.ndim(output):
        assert found.wcs.wcs.ctype[0] == "GLON-CAR"
        assert mismatch(flat(found), flat(on(FULL, expected))) < 1e-3
    else:
        assert mismatch(found, [hp.alm2map(alm, 32) for alm in expected]) < 1e-3
    with pytest.raises(ValueError, match=r"two coordinate systems.*rotate_to"):
        pipeline.set_params(needlets__rotate_to=None).fit(maps)
    with pytest.warns(GILCWarning, match="Channel 0 states no coordinate"):
        NeedletTransform(fields="TEB", lmax=LMAX).fit([HEALPIX[0], maps[1]])


@pytest.mark.parametrize("system", "CG")
@pytest.mark.parametrize("nside", [16, 32, 64])
def test_bad_car_pixels_stay_out_of_a_healpix_output(nside, system):
    maps = on(FULL)[:, 0]
    maps[:, np.random.default_rng(0).random(FULL[0]) < 0.01] = np.nan
    pipeline = make_gilc(TRIO, lmax=LMAX, rotate_to=system, output_pixels=nside)
    found = pipeline.fit_transform(maps)
    assert np.isfinite(found).mean() == pytest.approx(pipeline[0].sky_fraction_)
    assert pipeline[0].sky_fraction_ > 0.9


def test_harmonic_coefficients_as_input():
    alms = random_alm(np.random.default_rng(0), LMAX, 2)
    needlets = NeedletTransform()
    found = needlets.inverse_transform(needlets.fit_transform(alms))
    assert mismatch(found, [hp.alm2map(alm, 16) for alm in alms]) < 1e-10


@pytest.mark.slow
def test_a_strip_in_celestial_car_joins_galactic_healpix_from_a_run_file(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    maps = [*HEALPIX[:2, 0], on(FULL, turned(ALMS[2, :1], "GC"))[0, 10:40]]
    fits.BinTableHDU.from_columns(
        [fits.Column(n, "D", array=[40]) for n in ("GLON", "GLAT")]
    ).writeto("sources.fits")
    text = '[output]\nfolder = "out"\npipeline = true\ncmb = true\n'
    text += '[sources]\ncatalogue = "sources.fits"\nradius = 20\n'
    text += '[needlets]\nfootprints = "each"\nrotate_to = "G"\n'
    text += "lmax = 32\npixel_windows = false\n"
    for index, system in enumerate("GGC"):
        ghz, beam, depth = (
            TRIO.frequencies[index],
            TRIO.beams[index],
            TRIO.depths[index],
        )
        write_sky(
            f"{index}.fits", [maps[index]], Instrument([ghz], beam), coordinates=system
        )
        text += f"[[channels]]\nfrequency = {ghz}\nbeam = {beam}\n"
        text += f'depth = {depth}\nmap = "{index}.fits"\n'
    (tmp_path / "run.toml").write_text(text)
    assert main(["run", "run.toml", "--quiet"]) == 0
    found = np.asarray(read_sky("out/foregrounds.fits", TRIO))
    assert np.isfinite(found).mean(axis=1) == pytest.approx([1, 1, 0.68], abs=0.03)
    assert np.isnan(found[:, hp.ang2pix(32, 40, 40, lonlat=True)]).all()
    assert (
        "CAR of 30 × 120 pixels of 180′ in C"
        in (tmp_path / "out/report.html").read_text()
    )
    assert (
        main(
            [
                "apply",
                "out/pipeline.gilc",
                "0.fits",
                "1.fits",
                "2.fits",
                "--output",
                "again.fits",
            ]
        )
        == 0
    )
    assert_array_equal(read_sky("again.fits", TRIO), found)
    assert main(["inspect", "2.fits"]) == main(["inspect", "run.toml"]) == 0
    assert capsys.readouterr().out.count("CAR of 30 × 120") == 2


def test_the_pixel_window_is_pixells():
    """Two channels see one sky: as a_ℓm, and averaged over CAR pixels."""
    alm = random_alm(np.random.default_rng(0), LMAX, 1)[0]
    averaged = enmap.apply_window(on(FULL, alm[None])[0])
    needlets = NeedletTransform(
        output_fwhm=200, lmax=LMAX, output_pixels=64, coordinates="C"
    )
    maps = needlets.inverse_transform(needlets.fit_transform([alm, averaged]))
    powers = [hp.anafast(each, lmax=LMAX)[24:].sum() for each in maps]
    assert powers[1] == pytest.approx(powers[0], rel=0.04)


def test_healpix_and_car_channels_under_one_mask_cancel_the_cmb():
    z, sky = (
        np.abs(hp.pix2vec(16, np.arange(3072))[2]),
        make_sky(TRIO, 16, random_state=0),
    )
    grid = enmap.fullsky_geometry(np.radians(3.75))

    def mixed(maps):
        return [maps[0], on(grid, hp.map2alm(maps[1], 32)[None])[0], maps[2]]

    options = {"coordinates": "C", "output_pixels": 16, "pixel_windows": False}
    pipeline = make_gilc(TRIO, mask=z > 0.3, **options).fit(mixed(sky.total))
    left = pipeline.transform(mixed(sky.cmb))[1, z > 0.6].std() / sky.cmb.std()
    assert left < 0.008


@pytest.mark.parametrize("rows", [np.s_[24:37], np.s_[5:16]], ids=["equator", "south"])
def test_a_strip_has_the_window_of_its_own_declinations(rows):
    strip = enmap.zeros(*FULL)[rows]
    dec = strip.posaxes()[0]
    # The mean over directions of the two sinc functions, to second order.
    squares = STEP**2 * (1 + np.average(np.cos(dec) ** 2, weights=np.cos(dec)))
    options = {
        "output_pixels": enmap.zeros(*enmap.fullsky_geometry(STEP / 8)),
        "lmax": LMAX,
    }
    pipeline = make_gilc(Instrument(TRIO.frequencies, 0, TRIO.depths), **options)
    found = results.output_beam(pipeline.fit(on(FULL)[:, 0, rows]))[0, LMAX]
    assert found == pytest.approx(np.exp(-(LMAX**2) * squares / 48), rel=0.003)
