"""The estimators as scikit-learn citizens."""

import pickle

import joblib
import numpy as np
import pytest
from astropy.io import fits
from helpers import PLANCK
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.utils import estimator_checks

import gilc_sklearn
from gilc_sklearn import make_gilc, make_ilc, write_sky
from gilc_sklearn.model_selection import SkyFiles, ThresholdCV
from gilc_sklearn.noise import White

STEPS = [*make_gilc(), gilc_sklearn.ConstrainedILC()]
ATTRIBUTES = ["windows_", "covariances_", "ranks_", "weights_", "weights_"]


@pytest.mark.parametrize(
    "estimator", [*STEPS, ThresholdCV(gilc_sklearn.MultiDimILC())], ids=repr
)
@pytest.mark.parametrize(
    "check",
    [
        "check_estimator_cloneable",
        "check_estimator_repr",
        "check_no_attributes_set_in_init",
        "check_parameters_default_constructible",
        "check_get_params_invariance",
        "check_set_params",
        "check_do_not_raise_errors_in_init_or_set_params",
        "check_mixin_order",
        "check_valid_tag_types",
    ],
)
def test_scikit_learns_shape_free_checks(estimator, check):
    getattr(estimator_checks, check)(type(estimator).__name__, estimator)


@pytest.mark.parametrize(
    ("step", "attribute"), list(zip(STEPS, ATTRIBUTES, strict=True))
)
def test_not_fitted(sky, step, attribute):
    assert not hasattr(step, attribute)
    with pytest.raises(NotFittedError):
        step.transform(sky.total)


@pytest.mark.parametrize("build", [make_gilc, make_ilc])
def test_fitting_is_repeatable_and_survives_pickling(sky, build):
    pipeline = build(
        PLANCK, ilc_bias=0.1, ell_peaks=[0, 30, 64], mask=np.arange(48) > 3
    )
    before = [joblib.hash(step.get_params()) for step in pipeline]
    expected = pipeline.fit_transform(sky.total)
    assert [joblib.hash(step.get_params()) for step in pipeline] == before
    assert_array_equal(
        pickle.loads(pickle.dumps(pipeline)).transform(sky.total), expected
    )
    pipeline.fit(2 * sky.total[:, ::-1])
    assert_array_equal(pipeline.fit(sky.total).transform(sky.total), expected)
    with pytest.raises(NotFittedError):
        clone(pipeline).transform(sky.total)


def test_parameters_set_after_fitting_do_not_change_the_map(sky, fitted):
    copy = pickle.loads(pickle.dumps(fitted))
    copy.set_params(needlets__output_fwhm=300, rank__threshold=100, ilc__gain="wiener")
    assert_array_equal(copy.transform(sky.total), fitted.transform(sky.total))


def test_fitted_attributes_agree_with_each_other(fitted):
    needlets, covariance, rank, ilc = fitted
    assert (needlets.lmax_, needlets.nside_, needlets.mask_) == (64, 32, None)
    for band, weights in enumerate(ilc.weights_):
        assert weights.shape == covariance.covariances_[band].shape
        assert_array_equal(
            rank.ranks_[band], (rank.eigenvalues_[band] > 4.505).sum(axis=-1)
        )
        assert_array_equal(
            np.trace(weights, axis1=-2, axis2=-1).round(5), rank.ranks_[band]
        )
        assert not weights.flags.writeable


def test_repr_is_short():
    text = repr(make_gilc(PLANCK, threshold=2))
    assert (
        "Instrument(9 channels, 30 to 857 GHz, uK_CMB, beams 5 to 33′, depths" in text
    )
    assert "SignalSubspaceRank(threshold=2)" in text


def test_memory_reuses_earlier_steps(sky, fitted, tmp_path, monkeypatch):
    cached = clone(fitted).set_params(memory=str(tmp_path))
    assert_array_equal(cached.fit_transform(sky.total), fitted.transform(sky.total))
    expected = clone(fitted).set_params(rank__threshold=2).fit_transform(sky.total)
    monkeypatch.delattr("gilc_sklearn._covariance.covariance.Pool")
    assert_array_equal(
        cached.set_params(rank__threshold=2).fit_transform(sky.total), expected
    )


def test_progress_bars_appear_only_when_asked_and_on_a_terminal(
    sky, capsys, monkeypatch
):
    make_gilc(PLANCK).fit(sky.total)
    assert capsys.readouterr() == ("", "")
    make_gilc(PLANCK, verbose=True).fit(sky.total)
    log = capsys.readouterr().err
    assert "Analysing maps\n" in log
    assert "\r" not in log
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    make_gilc(PLANCK, verbose=True).fit(sky.total)
    assert "\rAnalysing maps" in capsys.readouterr().err


def test_star_import_gives_the_documented_names():
    names = {
        "Instrument",
        "make_gilc",
        "EachSky",
        "read_sky",
        *(type(s).__name__ for s in STEPS),
    }
    assert names <= set(gilc_sklearn.__all__)
    assert np.all(
        [getattr(gilc_sklearn, name).__doc__ for name in gilc_sklearn.__all__]
    )


def test_the_cache_takes_masked_arrays_and_sees_rewritten_files(sky, tmp_path):
    hidden = np.arange(12288) < 100
    maps, ones = (
        np.ma.array(sky.total, mask=np.tile(hidden, (9, 1))),
        np.ma.array(1 - hidden, mask=hidden),
    )
    params = {"mask": ones, "noise": White(hits=ones)}
    assert_array_equal(
        make_gilc(PLANCK, memory=str(tmp_path), **params).fit_transform(maps),
        make_gilc(PLANCK, **params).fit_transform(maps),
    )
    cached, path = make_gilc(PLANCK, memory=str(tmp_path)), tmp_path / "sky.fits"
    for maps in (sky.total, sky.total - sky.sz):
        write_sky(path, maps, PLANCK, overwrite=True)
        found = cached.fit_transform(SkyFiles([path], PLANCK))[0]
        assert_array_equal(found, make_gilc(PLANCK).fit_transform(maps))


def test_outputs_are_labelled_as_they_were_fitted(sky, tmp_path):
    pipeline = make_ilc(PLANCK)
    cmb = pipeline.fit_transform(sky.total)
    gilc_sklearn.save_pipeline(
        tmp_path / "p.gilc", pipeline.set_params(ilc__preserve="sz")
    )
    loaded = gilc_sklearn.load_pipeline(tmp_path / "p.gilc")
    write_sky(tmp_path / "cmb.fits", cmb, loaded)
    header = fits.getheader(tmp_path / "cmb.fits", 1)
    assert (header["TUNIT1"], loaded["ilc"].preserve) == ("uK_CMB", "sz")
    assert '"ilc__preserve": "cmb"' in header["PARAMS"]
