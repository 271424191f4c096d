"""CAR patches on a wedge of the sphere, against pixell and against the whole sphere."""

from functools import cache

import healpy as hp
import numpy as np
import pytest
from helpers import beam, random_alm
from numpy.testing import assert_allclose, assert_array_equal
from pixell import curvedsky, enmap

from gilc_sklearn import (
    Instrument,
    ModeCut,
    load_pipeline,
    make_gilc,
    make_ilc,
    noise,
    results,
    save_pipeline,
    source_mask,
)
from gilc_sklearn._estimators.pipeline import frame_of
from gilc_sklearn._pixels import Healpix, Rotated, Wedge, recognise
from gilc_sklearn._pixels import wedge as wedges
from gilc_sklearn._pixels.carrying import carried
from gilc_sklearn._skies import placing
from gilc_sklearn.datasets import cmb_spectrum
from gilc_sklearn.model_selection import SkyScorer, uncertainty

LMAX, FWHM = 160, 160
FOUR = Instrument([90, 150, 220, 280], [130, 110, 100, 100], [60, 60, 100, 200])
SPHERE = enmap.fullsky_geometry(res=np.pi / 300, variant="fejer1")
GEOMETRY = enmap.subgeo(*SPHERE, box=np.radians([[-55, 25], [-20, -20]]))
INNER = np.s_[..., 8:-8, 10:-10]


@pytest.fixture(autouse=True)
def small_spheres_fold_too(monkeypatch):
    monkeypatch.setattr(wedges, "_LEAST_SPHERE", 0)
    monkeypatch.setattr(placing, "_LEAST_WEDGE_LMAX", 0)


def drawn(alms, fwhm):
    smooth = np.array([hp.almxfl(alm, beam(fwhm, LMAX)) for alm in alms])
    maps = enmap.zeros((len(alms), *GEOMETRY[0]), GEOMETRY[1])
    return curvedsky.alm2map(smooth, maps)


@cache
def sky(n_fields=1):
    """Return the a_ℓm of the CMB and of each channel's dust, and the noise."""
    rng, ell = np.random.default_rng(0), np.arange(LMAX + 1)
    spectra = cmb_spectrum(LMAX)[:n_fields]
    cmb, dust = (
        np.array(list(map(hp.almxfl, random_alm(rng, LMAX, n_fields), np.sqrt(cl))))
        for cl in (
            spectra,
            3 * spectra[:, 60, None] * (ell > 1) * ((ell + 20) / 80) ** -2.6,
        )
    )
    dust = np.multiply.outer(FOUR.response("dust") / FOUR.response("dust")[2], dust)
    rms = (
        np.radians(FOUR.depths / 60)[:, None, None, None]
        / enmap.pixsizemap(*GEOMETRY) ** 0.5
    )
    white = rng.normal(size=(4, n_fields, *GEOMETRY[0])) * rms
    white[:, 1:] *= np.sqrt(2)
    return cmb, dust, white


def observed(n_fields=1, parts=(1, 1, 1)):
    cmb, dust, white = (p * part for p, part in zip(parts, sky(n_fields), strict=True))
    maps = [drawn(cmb + d, fwhm) for d, fwhm in zip(dust, FOUR.beams, strict=True)]
    maps = enmap.enmap(np.array(maps) + white, GEOMETRY[1])
    return maps[:, 0] if n_fields == 1 else maps


def wedge():
    return recognise(enmap.zeros(*GEOMETRY), False, "map")


def test_a_wedge_draws_what_pixell_does_and_holds_a_fraction_of_the_sphere():
    alms, pixels = sky(3)[0], wedge()
    assert isinstance(pixels, Wedge)
    assert pixels.n_pix < 0.06 * np.prod(SPHERE[0])
    found = pixels.from_rings(pixels.sample(alms, LMAX))
    assert_allclose(found, drawn(alms, 0).reshape(3, -1), atol=1e-6)


@pytest.mark.parametrize("rotated", [False, True])
def test_a_whole_sky_is_carried_onto_it(rotated):
    alms = np.array([hp.almxfl(alm, beam(FWHM, LMAX)) for alm in sky(3)[0]])
    source, expected = Healpix(128), drawn(alms, 0).reshape(3, -1)
    if rotated:
        source = Rotated(source, "G", "C")
        alms = np.array([hp.Rotator(coord="CG").rotate_alm(alm) for alm in alms])
    found = carried(hp.alm2map(alms, 128), source, wedge(), 200)
    assert ((found - expected).std(axis=1) < 0.01 * expected.std(axis=1)).all()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"adaptive": True, "noise": noise.White(hits=enmap.ones(*GEOMETRY))},
        {"fields": "TEB", "shared": "QU"},
        {"regions": enmap.enmap(1 * (enmap.posmap(*GEOMETRY)[1] > 0), GEOMETRY[1])},
        {"mask": [None] * 3 + [enmap.posmap(*GEOMETRY)[1] < 0.2], "footprints": "each"},
    ],
    ids=lambda options: ", ".join(options) or "plain",
)
def test_a_wedge_is_as_good_as_the_whole_sphere(options, monkeypatch, tmp_path):
    n_fields = len(options.get("fields", "T"))
    # With no CMB in the fit, its chance correlations cannot decide the comparison.
    maps, truth = observed(n_fields, (0, 1, 1)), drawn(sky(n_fields)[1][2], FWHM)
    pipeline = make_gilc(
        FOUR, lmax=LMAX, output_fwhm=FWHM, ell_peaks=[0, 100, 160], **options
    )
    output = pipeline.fit_transform(maps)
    assert frame_of(pipeline).pixels.sector.fold > 3
    cmb = observed(n_fields, (1, 0, 0))
    assert pipeline.transform(cmb)[2][INNER].std() < 0.01 * cmb[2].std()
    save_pipeline(tmp_path / "patch.gilc", pipeline)
    assert_array_equal(load_pipeline(tmp_path / "patch.gilc").transform(maps), output)
    monkeypatch.setattr(placing, "_LEAST_WEDGE_LMAX", 1000)
    folded, whole = (
        (m[2] - truth)[INNER].std() for m in (output, pipeline.fit_transform(maps))
    )
    assert frame_of(pipeline).pixels.sector.fold == 1
    assert folded < 1.15 * whole


def test_errors_scores_and_spectra_count_a_patch_once():
    maps, truth = observed(), drawn(sky()[0], FWHM)[0]
    pipeline = make_ilc(FOUR, lmax=LMAX, output_fwhm=FWHM)
    output = pipeline.fit_transform(maps)
    error = (output - truth)[INNER].std()
    assert pipeline[0].sky_fraction_ == pytest.approx(
        output.area() / (4 * np.pi), rel=1e-3
    )
    assert (
        0.5
        < error / np.sqrt(np.mean(uncertainty(pipeline, maps, 4, 0)[INNER] ** 2))
        < 2
    )
    assert SkyScorer("cmb")(pipeline, maps) == pytest.approx(-1, abs=0.02)
    ell, edges = np.arange(LMAX + 1), [50, 85, 120]
    known = (ell * (ell + 1) * cmb_spectrum(LMAX)[0] / (2 * np.pi))[50:120].reshape(
        2, -1
    )
    found = results.bandpowers(pipeline, maps, bins=edges, apodisation=5)
    errors = np.sqrt(np.diag(found.covariance("TT")))
    modes = np.diff(np.square(edges)) * pipeline[0].sky_fraction_ * 0.55  # as tapered
    assert_allclose(errors / found.spectrum("TT"), np.sqrt(2 / modes), rtol=0.35)
    assert (np.abs(found.spectrum("TT") - known.mean(axis=1)) < 3 * errors).all()
    assert_allclose(
        results.power_spectra(pipeline, output, bins=edges)[1], known.mean(1), 0.4
    )
    again = curvedsky.alm2map(results.output_alms(pipeline, maps), 0 * output)
    assert (again - output)[INNER].std() < 0.01 * output.std()


def test_a_healpix_channel_joins_a_patch():
    maps, (cmb, dust, _) = observed(), sky()
    alm = hp.Rotator(coord="CG").rotate_alm(
        hp.almxfl((cmb + dust[3])[0], beam(100, LMAX))
    )
    white = np.random.default_rng(1).normal(size=12 * 128**2) * 200 / 27.5
    joined = [*maps[:3], hp.alm2map(alm, 128) + white]
    options = {"lmax": LMAX, "output_fwhm": FWHM, "pixel_windows": False}
    pipeline = make_ilc(
        FOUR, coordinates=[*"CCCG"], rotate_to="C", output_pixels=maps[0], **options
    )
    truth = drawn(cmb, FWHM)[0]
    errors = [
        (output - truth)[INNER].std()
        for output in (
            pipeline.fit_transform(joined),
            make_ilc(FOUR, **options).fit_transform(maps),
        )
    ]
    assert errors[0] < 1.2 * errors[1]
    assert np.isfinite(uncertainty(pipeline, joined, 1, 0)).all()


def test_holes_are_cut_only_where_the_sources_are():
    places = np.array([[0, -40], [90, -40], [180, -30], [339, -50]])
    mask = source_mask(places, FOUR, enmap.zeros(*GEOMETRY), coordinates="C")[0]
    dec, ra = enmap.posmap(*GEOMETRY)
    pixels = hp.ang2vec(np.pi / 2 - dec.ravel(), ra.ravel())
    cosines = (pixels @ hp.ang2vec(*places.T, lonlat=True).T).max(axis=1)
    distances = np.arccos(cosines).reshape(dec.shape)
    assert_array_equal(mask, distances > np.radians(260 / 60))


def test_a_cut_in_m_keeps_the_whole_circle():
    cut = Instrument(
        FOUR.frequencies, FOUR.beams, mode_cuts=[None] * 3 + [ModeCut(m=3)]
    )
    needlets = make_ilc(cut, lmax=40)[0].fit(observed())
    assert frame_of(needlets).pixels.sector.fold == 1
