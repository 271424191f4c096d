"""The adaptive method's error maps, their parts, and the mask in which they hold."""

import healpy as hp
import numpy as np
import pytest
from helpers import PLANCK, TRIO, above, at_output_beam
from numpy.testing import assert_allclose

from gilc_sklearn import Instrument, _parallel, make_gilc, make_ilc
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.model_selection import error_maps, uncertainty
from gilc_sklearn.results import confidence_mask, local_resolution

HIGH = above(20, 32)


def decorrelated_foregrounds(data):
    """Return outside models, whose dust wanders by 5% between 217 and 353 GHz."""
    steps = np.log(PLANCK.frequencies)
    root = np.linalg.cholesky(np.exp(-((steps - steps[:, None]) ** 2) / 2))
    white = np.random.default_rng(0).normal(size=(9, 49152))
    gains = root @ [hp.smoothing(m, np.radians(5), iter=0) for m in white]
    gains -= gains[6]
    with np.load(data / "skies/other_models_64.npz") as stored:
        rows = np.isin(stored["ghz"], PLANCK.frequencies)
        dust, low = stored["dust"][rows], stored["low"][rows]
    maps = dust * (1 + 0.05 * gains / gains[5].std()) + low
    return np.array(
        [
            hp.smoothing(m, np.radians(fwhm / 60), lmax=128)
            for m, fwhm in zip(maps, PLANCK.beams, strict=True)
        ]
    )


def check_errors(nside, factor, foregrounds=None):
    pipeline = make_gilc(PLANCK, adaptive=True, output_fwhm=11520 / nside)
    true, predicted, high = 0, 0, above(20, nside)
    for seed in range(5):
        sky = make_sky(PLANCK, nside, random_state=seed)
        truth = sky.foregrounds if foregrounds is None else foregrounds
        maps = truth + sky.cmb + sky.noise
        true += (pipeline.fit_transform(maps) - at_output_beam(pipeline, truth)) ** 2
        predicted += uncertainty(pipeline, maps, 1, seed) ** 2
    for region in (high, ~high):
        ratios = np.sqrt(true[:, region].sum(axis=1) / predicted[:, region].sum(axis=1))
        assert 1 / factor < ratios.min() < ratios.max() < factor


def test_adaptive_errors_follow_the_truth():
    check_errors(32, 1.5)


@pytest.mark.slow
def test_they_are_within_a_factor_of_two_where_the_dust_decorrelates(data):
    check_errors(64, 2, decorrelated_foregrounds(data))


def test_the_parts_add_up_and_the_noise_is_that_of_the_weights():
    maps = make_sky(PLANCK, 16, random_state=0).total
    pipeline = make_ilc(PLANCK, adaptive=True).fit(maps)
    found = error_maps(pipeline, maps, 8, 0)
    assert_allclose(sum(part**2 for part in found.parts.values()), found.rms**2)
    assert_allclose(found.rms, uncertainty(pipeline, maps, 8, 0))
    noise = pipeline.transform(make_sky(PLANCK, 16, random_state=1).noise)
    assert np.mean(found.parts["noise"] ** 2) == pytest.approx(noise.var(), rel=0.5)
    assert np.median(found.parts["hidden"]) > 0


def test_all_six_covariances_form_a_positive_matrix():
    maps = make_sky(TRIO, 8, fields="TEB", random_state=0).total
    found = error_maps(make_ilc(TRIO, fields="TEB").fit(maps), maps, 4, 0)
    pairs = [["".join(sorted(a + b)) for b in "IQU"] for a in "IQU"]
    matrices = np.array([[found.covariances[pair] for pair in row] for row in pairs]).T
    assert len(found.covariances) == 6
    assert np.linalg.eigvalsh(matrices).min() > 0
    assert_allclose(np.diagonal(matrices, axis1=1, axis2=2).T, found.rms**2)


def test_the_confidence_mask_leaves_out_where_the_mask_spoils_the_map():
    sky, options = make_sky(TRIO, 32, random_state=0), {"output_fwhm": 600}
    whole, cut = (
        make_gilc(TRIO, mask=m, **options).fit(sky.total) for m in (None, HIGH)
    )
    change = np.abs(
        at_output_beam(cut, sky.foregrounds) - at_output_beam(whole, sky.foregrounds)
    )[0]
    kept = confidence_mask(cut)[0] > 0
    assert change[kept].max() < 1e-2 * change[HIGH].max()
    assert kept[above(42, 32)].all()
    assert confidence_mask(whole).all()


def test_the_resolution_is_the_beam_where_every_band_is_kept():
    bright = Instrument([30, 100, 353], 100, 60)
    maps = make_sky(bright, 16, random_state=0).total
    pipeline = make_gilc(bright, output_fwhm=240, threshold="full").fit(maps)
    assert_allclose(local_resolution(pipeline, 4), 240, rtol=1e-3)


def test_long_work_writes_a_line_now_and_then_to_a_log(monkeypatch, capsys):
    monkeypatch.setattr(_parallel, "_SECONDS_BETWEEN_LINES", 0)
    assert list(_parallel.progress("ab", "Work", True)) == ["a", "b"]
    assert capsys.readouterr().err.splitlines() == [
        "Work",
        "Work: 1 of 2",
        "Work: 2 of 2",
    ]
