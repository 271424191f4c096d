"""What large and masked jobs skip, against the long way round."""

import healpy as hp
import numpy as np
import pytest
from helpers import PLANCK, TRIO, above, mismatch, random_alm, rms
from numpy.testing import assert_allclose

from gilc_sklearn import NeedletTransform, _limits, make_gilc
from gilc_sklearn._covariance.windows import run_memory
from gilc_sklearn._estimators.base import state_of
from gilc_sklearn._masks import purifying
from gilc_sklearn._masks.inpainting import Filler
from gilc_sklearn._masks.mask import Mask
from gilc_sklearn._needlets import memory
from gilc_sklearn._parallel import Workers
from gilc_sklearn._pixels import Healpix, depth
from gilc_sklearn._sphere import tiling
from gilc_sklearn._sphere.grids import WHOLE, Grid
from gilc_sklearn.datasets import cmb_spectrum, make_sky


def cap(nside, z=0.8):
    return hp.pix2vec(nside, np.arange(12 * nside**2))[2] > z


@pytest.fixture
def grids_made(monkeypatch):
    """Record the lmax and the number of rings of each grid."""
    made, synthesise = [], Grid.fill

    def watched(grid, maps, alm, lmax, threads, chosen):
        made.append((lmax, maps.shape[1] if chosen is None else chosen.sum()))
        synthesise(grid, maps, alm, lmax, threads, chosen)

    monkeypatch.setattr(Grid, "fill", watched)
    return made


def test_skipping_empty_rings_hardly_changes_a_patch(monkeypatch, grids_made):
    maps, kept = make_sky(PLANCK, 64, random_state=0).total, cap(64)
    pipeline = make_gilc(PLANCK, output_fwhm=120, ilc_bias=0.1, mask=kept)
    quick = pipeline.fit_transform(maps)
    assert max(rings for _, rings in grids_made) < 0.6 * 129
    monkeypatch.setattr(tiling, "_WORTH_SKIPPING", 0)
    slow = pipeline.fit_transform(maps)
    assert max(rings for _, rings in grids_made) == 129
    assert mismatch(quick[:, kept], slow[:, kept]) < 3e-3


def test_a_mask_is_sampled_at_each_point_of_a_grid():
    weights = above(20, 32) * np.where(cap(32), 0.5, 1)
    weights[hp.query_disc(32, (1, 0, -1), 0.2)] = 0
    cells = tiling.Tiling.for_window(64, 0.3, WHOLE)
    (found,) = Mask(Healpix(32), weights).on_grids({0: cells}, Workers()).values()
    theta = np.arccos(np.polynomial.legendre.leggauss(65)[0][::-1])
    # Just east of each point, since some lie on a pixel's border.
    phi = 2 * np.pi * np.arange(cells.n_phi) / cells.n_phi + 1e-9
    assert np.mean(found != weights[hp.ang2pix(32, theta[:, None], phi)]) < 5e-4


def diffused(values, observed):
    """Relax each level in turn, with healpy on whole maps."""
    sums, counts = (hp.reorder(m, r2n=True) for m in (values * observed, 1 * observed))
    filled = np.full(3, sums.sum() / counts.sum())
    for nside in 2 ** np.arange(int(np.log2(hp.get_nside(values))) + 1):
        total, n = (m.reshape(12 * nside**2, -1).sum(axis=1) for m in (sums, counts))
        filled = np.where(n > 0, total / np.maximum(n, 1), np.repeat(filled, 4))
        free = np.flatnonzero(n == 0)
        if nside > 128:
            seen = np.unique(np.flatnonzero(n) // 64)
            near = hp.get_all_neighbours(nside // 8, seen, nest=True)
            free = free[np.isin(free // 64, np.vstack([seen, near]))]
        around = hp.get_all_neighbours(nside, free, nest=True)
        around = np.where(around < 0, free, around)
        for _ in range(12):
            filled[free] = filled[around].mean(axis=0)
    return hp.reorder(filled, n2r=True)


def test_diffusion_leaves_out_only_what_it_would_not_change():
    observed = cap(256) & (hp.pix2vec(256, np.arange(12 * 256**2))[0] < 0.3)
    values = np.random.default_rng(0).normal(5, 1, observed.size)
    found = Filler(Healpix(256), observed).diffuse(
        np.where(observed, values, np.nan)[None]
    )
    assert_allclose(found[0], diffused(values, observed), atol=1e-12)


def test_small_scales_deep_behind_a_mask_do_not_reach_the_data():
    pixels, kept = Healpix(256), cap(256)
    values = np.random.default_rng(0).normal(100, 1, (1, kept.size))
    filler = Filler(pixels, kept)
    filled = filler.fill(values, 512, 1)
    quick, slow = (
        pixels.synthesise(pixels.analyse(filled, 512, depths=depths), 512)[0]
        for depths in (filler.depths, None)
    )
    assert rms((quick - slow)[kept]) < 1e-3 < np.abs(quick - slow).max()


def refilled(stokes, observed, lmax):
    """Take twelve of Nesterov's steps, with healpy on whole maps."""
    ahead, previous = stokes, stokes
    for step in range(12):
        e, b = hp.map2alm_spin(ahead, 2, lmax)
        found = hp.alm2map_spin([e, 0 * b], hp.get_nside(stokes), 2, lmax)
        found = np.where(observed, stokes, found)
        ahead, previous = found + step / (step + 3) * (found - previous), found
    return found


@pytest.mark.parametrize("large", [False, True])
def test_the_refill_leaks_no_more_than_the_literal_one(large, monkeypatch):
    if large:
        monkeypatch.setattr(depth, "QUICK_LMAX", 0)
        monkeypatch.setattr(purifying, "QUICK_LMAX", 0)
    white = random_alm(np.random.default_rng(0), 128, 1)[0]
    e = hp.almxfl(white, np.sqrt(cmb_spectrum(128)[1]) * hp.gauss_beam(0.04, 128))
    stokes, kept = np.array(hp.alm2map_spin([e, 0 * e], 64, 2, 128)), cap(64, 0.5)
    filler = Filler(Healpix(64), kept)
    found, literal = (
        filler.fill(stokes, 128, 1),
        refilled(filler.diffuse(stokes), kept, 128),
    )
    if large:
        ours, theirs = (
            rms(hp.alm2map(hp.map2alm_spin(maps, 2, 128)[1], 64)[cap(64, 0.55)])
            for maps in (found, literal)
        )
        assert ours < theirs
    else:
        assert mismatch(found, literal) < 1e-9


@pytest.mark.slow
def test_the_finest_bands_of_a_masked_run_are_split_once(grids_made):
    maps = make_sky(TRIO, 256, random_state=0, dtype=np.float32).component(
        "cmb", "noise"
    )
    options = {"ell_peaks": [0, 100, 504, 512], "mask": above(20, 256), "ilc_bias": 0.1}
    pipeline = make_gilc(TRIO, threshold="full", noise=None, **options)
    once = pipeline.fit_transform(maps)
    # For the noise's edges, each band has two grids.
    counts = [sum(lmax == top for lmax, _ in grids_made) - 2 for top in (503, 511, 512)]
    assert counts == [6, 6, 3]
    assert_allclose(pipeline.transform(maps), once, atol=1e-3)


@pytest.mark.parametrize("adaptive", [False, True])
def test_one_band_at_a_time_gives_the_same_maps(sky, adaptive, monkeypatch, grids_made):
    pipeline = make_gilc(PLANCK, ilc_bias=0.1, adaptive=adaptive, ell_peaks=[0, 32, 64])
    together, count = pipeline.fit_transform(sky.total), len(grids_made)
    monkeypatch.setattr(memory, "_GRIDS_AND_NODES", 0)
    assert mismatch(pipeline.fit_transform(sky.total), together) < 1e-10
    assert len(grids_made) > 2 * count


def test_the_memory_check_counts_the_narrow_windows(sky, monkeypatch):
    default, adaptive = (make_gilc(PLANCK, adaptive=a) for a in (False, True))
    found = state_of(default.fit(sky.total)["covariance"])
    room = 1.01 * run_memory(found.frame, [found.tilings], 8, 1)
    monkeypatch.setattr(_limits, "available_memory", lambda: room)
    default.fit(sky.total)
    NeedletTransform(PLANCK).fit(sky.total)
    with pytest.raises(MemoryError, match="narrow_modes"):
        adaptive.set_params(covariance__narrow_modes=12).fit(sky.total)
