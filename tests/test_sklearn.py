"""The estimators as scikit-learn citizens."""

import pickle
import threading

import joblib
import numpy as np
import pytest
from helpers import PLANCK, TRIO, make_ilc, mismatch
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.utils import estimator_checks

import gilc_sklearn
from gilc_sklearn import make_gilc
from gilc_sklearn._parallel import Workers, count_threads
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.model_selection import ThresholdCV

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
    assert "Instrument(9 channels, 30 to 857 GHz, uK_CMB)" in text
    assert "SignalSubspaceRank(threshold=2)" in text


def test_memory_reuses_earlier_steps(sky, fitted, tmp_path, monkeypatch):
    cached = clone(fitted).set_params(memory=str(tmp_path))
    assert_array_equal(cached.fit_transform(sky.total), fitted.transform(sky.total))
    expected = clone(fitted).set_params(rank__threshold=2).fit_transform(sky.total)
    monkeypatch.delattr("gilc_sklearn._estimators.local_covariance.local_covariances")
    assert_array_equal(
        cached.set_params(rank__threshold=2).fit_transform(sky.total), expected
    )


@pytest.mark.parametrize("n_jobs", [2, 4, -1])
def test_results_do_not_depend_on_n_jobs(sky, fitted, n_jobs):
    parallel = make_gilc(PLANCK, output_fwhm=120, ilc_bias=0.1, n_jobs=n_jobs)
    assert_array_equal(parallel.fit_transform(sky.total), fitted.transform(sky.total))


def test_small_threaded_runs_repeat_to_the_last_bit():
    # Threads inside transforms this small would make some of these runs differ.
    maps = make_sky(TRIO, 16, random_state=0).total
    expected = make_gilc(TRIO, output_fwhm=30).fit_transform(maps)
    pipeline = make_gilc(TRIO, output_fwhm=30, n_jobs=2)
    for _ in range(20):
        assert_array_equal(pipeline.fit_transform(maps), expected)


def test_threads_inside_large_transforms_keep_the_result():
    maps = make_sky(PLANCK, 128, random_state=0).total
    serial, threaded = (make_gilc(PLANCK, n_jobs=n).fit_transform(maps) for n in (1, 2))
    assert mismatch(threaded, serial) < 1e-10


def test_n_jobs_is_the_number_of_threads():
    meeting = threading.Barrier(3, timeout=30)

    def meet(_):
        meeting.wait()
        return threading.get_ident()

    assert len(set(Workers(3).map(meet, range(6), ""))) == 3
    assert set(Workers(None).map(lambda _: threading.get_ident(), range(6), "")) == {
        threading.get_ident()
    }


@pytest.mark.parametrize(("n_tasks", "n_shared"), [(0, 0), (2, 2), (6, 1), (8, 2)])
def test_only_the_last_transforms_share_the_threads(n_tasks, n_shared):
    given = Workers(3).map_transforms(lambda *task: task, range(n_tasks), "")
    assert given == [(i, 3 if i >= n_tasks - n_shared else 1) for i in range(n_tasks)]


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_nested_parallelism_does_not_oversubscribe(backend, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    counts = joblib.Parallel(2, backend=backend)(
        joblib.delayed(count_threads)(-1) for _ in range(2)
    )
    assert sum(counts) <= max(joblib.cpu_count(), 2)
    assert joblib.Parallel(1)([joblib.delayed(count_threads)(3)]) == [3]


def test_progress_bars_appear_only_when_asked(sky, capsys):
    make_gilc(PLANCK).fit(sky.total)
    assert capsys.readouterr() == ("", "")
    make_gilc(PLANCK, verbose=True).fit(sky.total)
    assert "Analysing maps" in capsys.readouterr().err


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
