"""One covariance for each labelled region: the multi-cluster ILC."""

import healpy as hp
import numpy as np
import pytest
from helpers import WMAP, above, mismatch, rms
from numpy.testing import assert_allclose, assert_array_equal
from pixell import enmap

from gilc_sklearn import (
    Instrument,
    equal_area_regions,
    load_pipeline,
    load_run,
    make_gilc,
    make_ilc,
    read_mask,
    read_sky,
    save_pipeline,
)
from gilc_sklearn._needlets import analysis
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.model_selection import ThresholdCV
from gilc_sklearn.noise import White

FLAT = Instrument(WMAP.frequencies, 240, 400)
SKY = make_sky(FLAT, 32, random_state=0, noise=White(smoothed=True))
X, _, Z = hp.pix2vec(32, np.arange(12288))
LABELS = 7 * (np.abs(Z) < 0.3) + 2 * (X > 0.2)  # 0, 2, 7 and 9
# From the header of LAMBDA's wmap_ilc_rgn_defn_9yr_v5.fits, for the largest regions.
PUBLISHED = {
    0: [0.1555, -0.7572, -0.2689, 2.2845, -0.4138],
    1: [0.0375, -0.5137, 0.0223, 2.0378, -0.5839],
    4: [-0.0762, 0.0907, -0.4273, 0.9707, 0.4421],
    6: [-0.0880, 0.1712, -0.5306, 1.0097, 0.4378],
}


def test_each_region_gets_the_ilc_of_its_own_pixels():
    pipeline = make_ilc(FLAT, regions=LABELS, ell_peaks=[0])
    found, expected = pipeline.fit_transform(SKY.total), np.empty(12288)
    for column, label in enumerate([0, 2, 7, 9]):
        maps = SKY.total[:, label == LABELS]
        covariance = maps @ maps.T / maps.shape[1]
        assert_allclose(pipeline[1].covariances_[0][0, column], covariance, rtol=0.06)
        weights = np.linalg.solve(covariance, np.ones(5))
        expected[label == LABELS] = weights @ maps / weights.sum()
    assert mismatch(found, expected) < 0.1
    assert (
        mismatch(make_ilc(FLAT, ell_peaks=[0]).fit_transform(SKY.total), expected) > 0.2
    )
    assert mismatch(pipeline.transform(SKY.cmb), SKY.cmb[0]) < 1e-3


@pytest.mark.parametrize(
    "windows", [{"regions": LABELS}, {"ilc_bias": 0}, {"fwhm": 3000, "mask": Z < 0.8}]
)
def test_centred_covariances_are_blind_to_offsets(windows):
    plain, shifted = (
        make_ilc(FLAT, centre=True, ell_peaks=[0], **windows).fit(SKY.total + offsets)
        for offsets in (0, np.array([[900], [-50], [0], [300], [10]]))
    )
    assert_allclose(shifted[1].covariances_[0], plain[1].covariances_[0], rtol=2e-3)
    if "regions" in windows:
        expected = np.cov(SKY.total[:, LABELS == 7])
        assert_allclose(plain[1].covariances_[0][0, 2], expected, rtol=0.06)


def test_one_region_is_the_whole_sky_and_a_band_may_keep_its_window():
    whole = make_gilc(FLAT, ilc_bias=0, noise=White(smoothed=True)).fit_transform(
        SKY.total
    )
    one = make_gilc(FLAT, regions=np.zeros(12, int), noise=White(smoothed=True))
    assert mismatch(one.fit_transform(SKY.total), whole) < 1e-8
    mixed = make_ilc(FLAT, regions=[None, LABELS], ilc_bias=0).fit(SKY.total)
    assert [m.shape[:2] for m in mixed[1].covariances_] == [(1, 1), (1, 4)]


@pytest.mark.parametrize("adaptive", [False, True])
def test_regions_work_with_a_mask_hits_nesting_and_saving(adaptive, tmp_path):
    sky, mask = make_sky(WMAP, 32, random_state=0), above(19, 32)
    maps, labels = sky.total, np.where(mask, LABELS, np.nan)

    def run(order, nest):
        options = {"mask": order(mask * 1.0), "noise": White(hits=order(3 + Z))}
        pipeline = make_gilc(
            WMAP, adaptive=adaptive, regions=order(labels), nest=nest, **options
        )
        return pipeline, pipeline.fit_transform(order(maps))

    pipeline, found = run(np.asarray, False)
    assert pipeline[1].covariances_[0].shape[:2] == (1, 2)
    assert rms((found - sky.foregrounds)[3, mask]) < 0.25 * sky.cmb.std()
    nested = run(lambda m: hp.reorder(m, r2n=True), True)[1]
    assert_allclose(nested, hp.reorder(found, r2n=True), atol=1e-5)
    save_pipeline(tmp_path / "p.gilc", pipeline)
    loaded = load_pipeline(tmp_path / "p.gilc")
    assert_array_equal(loaded.transform(maps), found)
    assert_array_equal(loaded[2].rank_maps(), pipeline[2].rank_maps())


def test_ranks_follow_the_regions_and_the_threshold_curve_is_exact():
    pipeline = make_gilc(FLAT, regions=LABELS, noise=White(smoothed=True), threshold=30)
    ranks = pipeline.fit(SKY.total)[2].rank_maps()[1]
    expected = pipeline[2].ranks_[1][0, np.searchsorted([0, 2, 7, 9], LABELS)]
    assert np.ptp(expected) > 0
    assert np.mean(ranks == expected) > 0.98
    curve = ThresholdCV(pipeline, [30]).fit([SKY.total], [SKY.foregrounds])
    assert curve.best_score_ == pytest.approx(
        pipeline.score(SKY.total, SKY.foregrounds)
    )


def test_equal_areas_follow_the_tracer_in_healpix_and_car():
    tracer = np.where(Z > -0.5, X + 1e-3 * Z, np.nan)
    labels = equal_area_regions(tracer, 6)
    assert_array_equal(labels < 0, np.isnan(tracer))
    assert np.ptp(np.bincount(labels[labels >= 0])) <= 1
    assert all(
        tracer[labels == n].max() <= tracer[labels == n + 1].min() for n in range(5)
    )
    shape, wcs = enmap.fullsky_geometry(np.radians(1))
    declination = enmap.posmap(shape, wcs)[0]
    labels = equal_area_regions(declination, 4)
    assert np.degrees(declination[labels == 3].min()) == pytest.approx(30, abs=1)
    with pytest.raises(ValueError, match="too few distinct values"):
        equal_area_regions(np.ones(12), 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regions": 5 * (np.arange(12288) == 77)}, "Region 5 holds about .* too few"),
        ({"regions": X + 1}, "whole numbers"),
        ({"regions": LABELS - 1}, "negative or NaN in"),
        ({"regions": [LABELS] * 3}, "3 entries but there are 2"),
        (
            {"regions": LABELS, "footprints": "each", "mask": [Z < 2] * 4 + [Z > 0]},
            "footprints='common'",
        ),
        ({"deproject": ("sz", "mu", "dust", "dust_beta", "freefree")}, "6 constraints"),
    ],
)
def test_impossible_settings_stop_before_any_transform(options, message, monkeypatch):
    monkeypatch.delattr(analysis, "analyse_channel")
    with pytest.raises(ValueError, match=message):
        make_ilc(FLAT, **options).fit(SKY.total)


def test_wmaps_regions_give_its_published_map(data):
    wmap = Instrument(WMAP.frequencies, 60)
    bands = ("K", "Ka", "Q", "V", "W")
    paths = [data / f"wmap9/wmap_band_smth_imap_r7_9yr_{b}_v5.fits" for b in bands]
    sky = read_sky(paths, wmap, units="mK_CMB")
    path = data / "wmap9/wmap_ilc_rgn_defn_r7_9yr_v5.fits"
    labels = read_mask(path, column="N_OBS")
    pipeline = make_ilc(wmap, regions=labels, ell_peaks=[0], centre=True)
    found = pipeline.fit_transform(sky)
    # Weights that minimise the variance leave each region's zero level free.
    for label, weights in PUBLISHED.items():
        assert np.std((found - weights @ np.asarray(sky))[labels == label]) < 10


def test_a_run_file_takes_regions(data, tmp_path, request):
    text = (request.config.rootpath / "examples/wmap_planck.toml").read_text()
    (tmp_path / "run.toml").write_text(
        f'{text}\n[covariance]\nregions_column = "N_OBS"\nshared = "QU"\n'
        'regions = "$GILC_DATA/wmap9/wmap_ilc_rgn_defn_r7_9yr_v5.fits"\n'
        "[rank]\nn_modes = 3\n"
    )
    pipeline, _ = load_run(tmp_path / "run.toml")
    assert_array_equal(np.unique(pipeline[1].regions), range(12))
    assert (pipeline[1].shared, pipeline[2].n_modes) == ("QU", 3)
